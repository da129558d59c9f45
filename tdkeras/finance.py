"""Option prices as PIDEs, under the risk-neutral measure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.problem import PIDE
from tdkeras.levy.compound_poisson import LevyMeasure
from tdkeras.support import checks

__all__ = ["option"]

_UNDERLYINGS = ("single", "mean", "geometric", "best", "worst")


def option(
    *,
    spots: Any,
    strike: float,
    maturity: float,
    volatilities: Any = 0.0,
    correlation: Any = None,
    rate: float = 0.0,
    dividends: Any = 0.0,
    jumps: LevyMeasure | Sequence[LevyMeasure] | None = None,
    kind: str = "call",
    on: str = "single",
    weights: Any = None,
    exercise: str = "european",
    region: Any = None,
) -> PIDE:
    """A call or put on assets that follow dS/S = (rate − dividends) dt + σ dW + compensated jumps.

    Args:
        spots: one price, or `[d]`.
        strike: K.
        maturity: T, in years.
        volatilities: one for all assets, or `[d]`.
        correlation: one for all pairs, or `[d, d]`.
        rate: the interest rate, continuously compounded.
        dividends: one yield for all assets, or `[d]`.
        jumps: Lévy measures of the log price, so with `effect="exponential"`.
        kind: `"call"` or `"put"`.
        on: `"single"` (one asset), `"mean"`, `"geometric"`, `"best"` or `"worst"`.
        weights: `[d]`, for the two means; 1/d each by default. They are used as given.
        exercise: `"european"` or `"american"`.
        region: a TFP distribution of spots across which to learn today's price.
    """
    start = np.atleast_1d(checks.real_array("spots", spots))
    if start.ndim != 1 or not start.size or (start <= 0).any():
        raise ValueError(
            f"`spots` must be positive prices of shape [d], got {checks.describe(spots)}."
        )
    dim = len(start)
    sigma = _per_asset("volatilities", volatilities, dim)
    if (sigma < 0).any():
        raise ValueError(f"`volatilities` must not be negative, got {sigma.min():g}.")
    rate = checks.real("rate", rate)
    growth = rate - _per_asset("dividends", dividends, dim)
    strike = checks.real("strike", strike)
    sign = 1.0 if checks.one_of("kind", kind, ("call", "put")) == "call" else -1.0
    is_american = checks.one_of("exercise", exercise, ("european", "american")) == "american"
    underlying = _underlying(checks.one_of("on", on, _UNDERLYINGS), weights, dim)
    if correlation is not None and checks.real_array("correlation", correlation).ndim == 0:
        correlation = np.where(np.eye(dim, dtype=bool), 1.0, correlation)
    for measure in jumps if isinstance(jumps, list | tuple) else [jumps]:
        if isinstance(measure, LevyMeasure) and measure.effect == "additive":
            raise ValueError(
                "`jumps` has the additive effect, which can make a price negative. "
                'Give the measure effect="exponential".'
            )

    def payoff(x: tf.Tensor) -> tf.Tensor:
        return tf.nn.relu(sign * (underlying(x) - strike))

    return PIDE(
        start=start,
        horizon=checks.positive("maturity", maturity),
        drift=lambda t, x: x * growth,
        diffusion=(lambda t, x: x * sigma) if sigma.any() else None,
        correlation=correlation,
        jumps=jumps,
        driver=lambda t, x, u, z: -rate * u,
        terminal=payoff,
        obstacle=(lambda t, x: payoff(x)) if is_american else None,
        region=region,
    )


def _per_asset(name: str, value: Any, dim: int) -> np.ndarray:
    array = checks.real_array(name, value)
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"`{name}` must be one number or one for each of the {dim} spots; "
            f"got shape {list(array.shape)}."
        )
    return np.broadcast_to(array, dim).copy()


def _underlying(on: str, weights: Any, dim: int) -> Callable[[tf.Tensor], tf.Tensor]:
    if on == "single" and dim > 1:
        raise ValueError(
            f"`on` must say how to combine the {dim} spots: {', '.join(_UNDERLYINGS[1:])}."
        )
    if weights is not None and on not in ("mean", "geometric"):
        raise ValueError(f'`weights` need on="mean" or on="geometric", got on="{on}".')
    shares = _per_asset("weights", 1 / dim if weights is None else weights, dim)
    return {
        "single": lambda x: x[:, 0],
        "mean": lambda x: tf.reduce_sum(x * shares, axis=1),
        "geometric": lambda x: tf.exp(tf.reduce_sum(tf.math.log(x) * shares, axis=1)),
        "best": lambda x: tf.reduce_max(x, axis=1),
        "worst": lambda x: tf.reduce_min(x, axis=1),
    }[on]
