"""Probes σ for square-root coordinates: those whose variance vanishes linearly at a floor."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.problem import PIDE
from tdkeras.support.callables import states_near

Field = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]

# From this Feller ratio on, the floor is met too seldom to spoil a second-order step.
_SAFE_FELLER_RATIO = 2.0
# So it is while the variance at the horizon stays under this share of the squared mean height.
_SAFE_SPREAD = 0.1
_NUMBERS_A_CALL = 2**22


class Roots(NamedTuple):
    """The square-root coordinates that can come near their floors."""

    columns: np.ndarray
    floors: np.ndarray
    heights: np.ndarray  # typical distances from the floors
    drives: np.ndarray  # [roots, width]: whether a coordinate's σ, or a root's drift, depends on it
    rate: float  # the inverse of the shortest time in which noise moves one by its own height


def probe_states(problem: PIDE) -> tuple[np.ndarray, np.ndarray]:
    x = problem.states_near() if hasattr(problem, "states_near") else states_near(problem.start)
    return np.linspace(0.0, problem.horizon, len(x)), x


def find_roots(problem: PIDE, variance: Field, is_separable: bool) -> Roots | None:
    """`variance(t, x)` is the diagonal of σσᵀ."""
    try:
        with np.errstate(all="ignore"):
            return _search(problem, variance, is_separable)
    except tf.errors.InvalidArgumentError:  # a table or a check that ends short of the probes
        return None


def _search(problem: PIDE, variance: Field, is_separable: bool) -> Roots | None:
    t, x = probe_states(problem)
    typical = np.maximum(x[0], x[1])  # off the floor, even if the start is on it

    def at(field: Field, column: int, value: float | np.ndarray) -> np.ndarray:
        moved = x.copy()
        moved[:, column] = value
        return field(tf.constant(t), tf.constant(moved)).numpy()

    found = []
    for column, floor in _candidates(problem, variance, typical, is_separable):
        height = typical[column] - floor
        low, lower = (at(variance, column, floor + s * height) for s in (1e-2, 1e-3))
        if not _is_tenfold(low[:, column], lower[:, column]).all():
            continue  # the floor moves with time or with the other coordinates
        slope = low[:, column] / (1e-2 * height)
        bottom, top = (at(problem.terms.drift, column, floor + s * height) for s in (1e-6, 1))
        inflow = bottom[:, column]
        pull = (inflow - top[:, column]) / height
        exponent = np.clip(np.where(pull == 0, 1e-9, pull) * problem.horizon, -50, 50)
        memory = problem.horizon * -np.expm1(-exponent) / exponent
        left = np.maximum(x[:, column] - floor, 0) * np.exp(-exponent)
        mean = np.maximum(left + inflow * memory, 0)
        spreads = slope * memory * (left + mean) / 2 >= _SAFE_SPREAD * mean**2
        # With jumps, the drift overstates the push from the floor by their mean.
        is_weak = (2 * inflow < _SAFE_FELLER_RATIO * slope) | bool(problem.terms.jumps)
        if (spreads & is_weak).any():
            drives = ~np.isclose(low, at(variance, column, floor + height), rtol=1e-6, atol=0)
            pushes = ~np.isclose(bottom, top, rtol=1e-6, atol=0)
            reach = np.maximum(mean, x[:, column] - floor)
            rate = np.max(slope / np.where(reach > 1e-3 * height, reach, height))
            found.append((column, floor, height, drives.any(axis=0), pushes.any(axis=0), rate))
    if not found:
        return None
    columns, floors, heights, drives, pushes, rates = map(np.array, zip(*found, strict=True))
    drives[:, columns] = pushes[:, columns] | np.eye(len(columns), dtype=bool)
    return Roots(columns, floors, heights, drives, float(rates.max()))


def _candidates(
    problem: PIDE, variance: Field, state: np.ndarray, is_separable: bool
) -> list[tuple[int, float]]:
    """Coordinates with their floors: zero, or else where the variance's chord reaches zero."""
    assert problem.terms.volatility is not None
    rows = max(1, _NUMBERS_A_CALL // int(np.prod(problem.terms.volatility.row_shape)))

    def at(x: np.ndarray) -> np.ndarray:
        t = tf.constant(np.full(len(x), problem.horizon / 2))
        return variance(t, tf.constant(x)).numpy()

    def own(values: np.ndarray) -> np.ndarray:
        """Each coordinate's variance when it alone is moved to its value."""
        if is_separable:
            return at(values[None])[0]
        result = np.full(len(state), np.nan)
        moving = np.flatnonzero(np.isfinite(values))
        for first in range(0, len(moving), rows):
            columns = moving[first : first + rows]
            x, diagonal = np.tile(state, (len(columns), 1)), (np.arange(len(columns)), columns)
            x[diagonal] = values[columns]
            result[columns] = at(x)[diagonal]
        return result

    here, shift = at(state[None])[0], np.abs(state)
    chord = state - here * shift / (own(state + shift) - here)
    floors = np.full(len(state), np.nan)
    for guess in (np.zeros_like(state), chord):
        height = np.where(np.isnan(floors) & (guess < state), state - guess, np.nan)
        low, lower = own(guess + 1e-2 * height), own(guess + 1e-3 * height)
        floors = np.where(np.isfinite(height) & (low > 0) & _is_tenfold(low, lower), guess, floors)
    return [(int(column), floors[column]) for column in np.flatnonzero(np.isfinite(floors))]


def _is_tenfold(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    return np.isfinite(larger) & np.isclose(larger, 10 * smaller, rtol=0.05, atol=0)
