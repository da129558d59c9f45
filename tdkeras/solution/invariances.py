"""What a fit to quotes assumes of an equation whose first coordinate is a price.

It is measured when a family is solved, as a saved solution does not hold its equation.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import tensorflow as tf

from tdkeras.analysis.pilot import PROBED_ROWS
from tdkeras.equation.equation import Equation
from tdkeras.equation.jump_terms import JumpTerm
from tdkeras.equation.point import Point
from tdkeras.support.numbers import NUMBERS_A_CALL, SAME_IN_FLOAT32
from tdkeras.support.records import Record


@dataclasses.dataclass(frozen=True)
class Invariances(Record):
    """The names are arguments of `PIDE`."""

    vary_in_time: tuple[str, ...]
    vary_with_level: tuple[str, ...]  # in which returns depend on x1 itself
    growth: tuple[float, ...] | None  # E dx1/x1 per unit of time is growth · (1, parameters)

    @classmethod
    def of(cls, equation: Equation) -> Invariances | None:
        """`None` where the problem can be no family of European options."""
        rules, width = equation.rules, len(equation.state)
        decides = equation.control or rules.obstacle or rules.interventions
        is_european = not (equation.time_scale or decides or rules.boundary)
        if not is_european or rules.events or equation.start[0] <= 0 or width == 1:
            return None
        volatility = equation.volatility
        rows = NUMBERS_A_CALL // max(math.prod(volatility.row_shape) if volatility else 1, width)
        x = equation.states_near(min(max(rows, 2 + len(equation.parameters)), PROBED_ROWS))
        t = equation.horizon * (np.arange(len(x)) + 0.5) / len(x)
        moved = x.copy()
        moved[:, 0] *= np.geomspace(0.4, 2.5, len(x))
        try:
            points = (t, x), (np.full_like(t, t[0]), x), (t, moved)
            here, earlier, scaled = (_returns(equation, *map(tf.constant, p)) for p in points)
        except Exception:  # a user's function may end short of these states, and raise anything
            return None
        growth = _affine(here["drift"][:, 0], x[:, equation.dim :])
        return cls(_differing(here, earlier), _differing(here, scaled), growth)


def _affine(values: np.ndarray, parameters: np.ndarray) -> tuple[float, ...] | None:
    """The constant and the slopes, if those give the values. A slope from rounding is zero."""
    terms = np.column_stack([np.ones(len(values)), parameters])
    slopes = np.linalg.lstsq(terms, np.nan_to_num(values), rcond=None)[0][1:]
    slopes[np.abs(slopes) * np.ptp(parameters, axis=0) < SAME_IN_FLOAT32 / 10] = 0.0
    rest = values - parameters @ slopes
    return (float(rest.mean()), *slopes.tolist()) if np.ptp(rest) <= SAME_IN_FLOAT32 else None


def _differing(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> tuple[str, ...]:
    close = functools.partial(
        np.allclose, rtol=SAME_IN_FLOAT32, atol=SAME_IN_FLOAT32**2, equal_nan=True
    )
    return tuple(name for name in first if not close(first[name], second[name]))


def _returns(equation: Equation, t: tf.Tensor, x: tf.Tensor) -> dict[str, np.ndarray]:
    """The coefficients, by row, with those of the first coordinate over its value."""
    units = np.ones(x.shape)
    units[:, 0] = x[:, 0]
    volatility = equation.volatility(t, x) if equation.volatility else None
    spread = np.sqrt(equation.variances(Point(t, x))) if volatility is None else volatility.numpy()
    drift, jumps = equation.drift(t, x).numpy() / units, [units[:, :0]]
    for term in equation.undivided_jumps:
        rates = term.clock_rates(Point(t, x)).numpy() + 0 * units[:, :1]
        sizes = tf.constant(term.law.draw(np.random.default_rng(0), len(units)), x.dtype)
        jumps += [rates, _moves(term, t, x, sizes) / units]
        if not term.measure.compensated:
            drift[:, 0] += rates[:, 0] * _mean_move(equation, term, t, x) / units[:, 0]
    return {
        "drift": drift,
        "diffusion": (spread.T / units.T).T,
        "jumps": np.hstack(jumps),
        "driver": equation.flat_driver(Point(t, x), 1.0).numpy(),
    }


def _moves(term: JumpTerm, t: tf.Tensor, x: tf.Tensor, sizes: tf.Tensor) -> np.ndarray:
    """A callable effect's; of the others, enough to show how the first coordinate's scales."""
    if term.effect:
        return term.effect(t, x, sizes).numpy()
    return sizes.numpy()[:, :1] * (x.numpy() if term.measure.effect == "exponential" else 1.0)


def _mean_move(equation: Equation, term: JumpTerm, t: tf.Tensor, x: tf.Tensor) -> np.ndarray:
    """Of the first coordinate."""
    if term.effect:
        return term.mean_move(Point(t, x), slice(equation.dim, None)).numpy()[:, 0]
    family_mean = term.family_mean
    mean = family_mean(x[:, equation.dim :]).numpy() if family_mean else term.measure.mean_effect[0]
    return mean * (x.numpy()[:, 0] if term.measure.effect == "exponential" else 1.0)
