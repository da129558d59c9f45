"""Calls on the mean of equally correlated lognormal assets, by quasi-Monte Carlo."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

_SCRAMBLES = 8


def basket_calls(
    spots: Any,
    left: Any,
    rate: Any,
    volatilities: Any,
    correlation: Any,
    strike: float = 100.0,
    *,
    paths: int = 8192,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Prices and their standard errors, both `[n]`. `paths` is best a power of two.

    `spots` and `volatilities` broadcast to `[n, d]`; the time `left`, the `rate` and the
    `correlation`, which is from 0 to 1, to `[n]`. All points use the same draws.
    """
    spots, volatilities = np.broadcast_arrays(np.atleast_2d(spots), volatilities)
    left, rate, correlation = (np.broadcast_to(a, len(spots)) for a in (left, rate, correlation))
    if not ((correlation >= 0) & (correlation <= 1) & (left >= 0)).all():
        raise ValueError("`correlation` must lie in [0, 1], and `left` must not be negative.")
    rng, size = np.random.default_rng(seed), spots.shape[1] + 1
    uniforms = [
        stats.qmc.Sobol(size, seed=rng).random(paths // _SCRAMBLES) for _ in range(_SCRAMBLES)
    ]
    normals = special.ndtri(np.array(uniforms) + 2.0**-31)  # the centres of Sobol's cells
    spreads, strikes = volatilities * np.sqrt(left)[:, None], strike * np.exp(-rate * left)
    points = zip(spots, spreads, correlation, strikes, strict=True)
    estimates = np.array([_estimates(normals, *point) for point in points])
    return estimates.mean(axis=1), estimates.std(axis=1, ddof=1) / _SCRAMBLES**0.5


def _estimates(
    normals: np.ndarray, spots: np.ndarray, spreads: np.ndarray, correlation: float, strike: float
) -> np.ndarray:
    """One price for each scramble, with a weighted geometric mean as the control variate."""
    dim, mean, shares = len(spots), spots.mean(), spots / spots.sum()
    factors = np.vstack([np.full(dim, correlation**0.5), (1 - correlation) ** 0.5 * np.eye(dim)])
    loadings = factors * spreads
    arithmetic = np.exp(normals @ loadings - spreads**2 / 2) @ spots / dim
    spread = max(float(np.linalg.norm(loadings @ shares)), 1e-12)
    geometric = mean * np.exp(normals @ (loadings @ shares) - spread**2 / 2)
    # The option that is out of the money has the smaller variance; parity gives the other.
    sign = 1.0 if mean < strike else -1.0
    upper = np.log(mean / strike) / spread + spread / 2
    control = mean * special.ndtr(sign * upper) - strike * special.ndtr(sign * (upper - spread))
    gap = np.maximum(sign * (arithmetic - strike), 0) - np.maximum(sign * (geometric - strike), 0)
    return gap.mean(axis=1) + sign * control + max(mean - strike, 0.0)
