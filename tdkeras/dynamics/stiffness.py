"""How fast a problem changes, and when: from that follows its time grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.breaks import Breaks, find_breaks
from tdkeras.dynamics.diffusion import Diffusion
from tdkeras.dynamics.grid import Grid
from tdkeras.equation.problem import PIDE

_MOST_INTERVALS = 200
_INTERVALS_PER_TIME_CONSTANT = 12
# Only the ends of a run of jumps are tested against a boundary, so runs must be rare.
_INTERVALS_PER_WATCHED_JUMP = 6
_SPREADS = (0.0, 0.1, -0.35, 0.7, -0.7)  # of the probed states, as shares of the start
_SAME_DATE = 3e-6
_CHUNK_NUMBERS = 2**21


class Pace(NamedTuple):
    """The dates and the abrupt changes of a problem, and how fast it moves between them."""

    knots: np.ndarray
    is_date: np.ndarray  # for each span: whether it ends in an event or at T
    rate: float  # the fastest rate that is typical of the whole horizon
    span_rates: np.ndarray
    breaks: Breaks

    def intervals(self, fewest: int = 24, rate: float = 0.0) -> int:
        wanted = _INTERVALS_PER_TIME_CONSTANT * self.knots[-1] * max(self.rate, rate)
        return int(np.clip(round(wanted), fewest, _MOST_INTERVALS))

    def grid(self, intervals: int) -> Grid:
        """About this many intervals, and more where dates or a fast spell need them."""
        if len(self.knots) == 2:
            return Grid.plain(self.knots[-1], intervals)
        lengths = np.diff(self.knots)
        after_dates = np.where(self.is_date, np.clip(36 // self.is_date.sum(), 1, 4), 1)
        fast = np.minimum(_INTERVALS_PER_TIME_CONSTANT * lengths * self.span_rates, 24)
        counts = np.maximum(np.maximum(intervals * lengths / self.knots[-1], fast), after_dates)
        return Grid(self.knots, np.ceil(counts - 1e-6).astype(int), self.is_date)


def pace_of(problem: PIDE, as_format_1: bool = False) -> Pace:
    horizon, x = problem.horizon, problem.states_near()
    dates = np.union1d(problem.terms.rules.dates, horizon)
    breaks = find_breaks(lambda t: _coefficients(problem, t), horizon)
    others = [t for t in breaks.times if np.abs(dates - t).min() > _SAME_DATE * horizon]
    ends = np.union1d(dates, others)
    knots = np.append(0.0, ends)
    rates = np.median(_rates(problem, np.linspace(0.0, horizon, len(x)), x), axis=1)
    # The slope of a square root says little about its step, which knows its own needs.
    diffusion = Diffusion(problem, tf.float64, treats_roots=not as_format_1)
    kinds = 2 if diffusion.roots else 3
    rate = max(*rates[:kinds], diffusion.fastest_rate)
    if problem.terms.rules.boundary:
        jumps = sum(term.clock_rate for term in problem.terms.jumps)
        rate = max(rate, jumps * _INTERVALS_PER_WATCHED_JUMP / _INTERVALS_PER_TIME_CONSTANT)
    span_rates = np.zeros(len(ends))
    if len(breaks.times):
        middles = (knots[:-1] + ends) / 2
        span_rates = _rates(problem, middles, np.tile(x[:1], (len(ends), 1)))[:kinds].max(axis=0)
    return Pace(knots, np.isin(ends, dates), float(rate), span_rates, breaks)


def spectral_radii(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> np.ndarray:
    """Of the Jacobian at each row of x, by power iteration on differences."""
    scale = np.where(np.abs(x).max(axis=0) > 0, np.abs(x).max(axis=0), 1.0)
    vector = np.random.default_rng(0).uniform(0.5, 1.0, x.shape)
    growth, here = [], function(x)
    for _ in range(4):
        change = (function(x + 1e-3 * scale * vector) - here).numpy() / (1e-3 * scale)
        size = np.abs(np.nan_to_num(change, posinf=0, neginf=0)).max(axis=1, keepdims=True)
        vector = np.nan_to_num(change) / np.maximum(size, 1e-30)
        growth.append(size[:, 0])
    return np.sqrt(growth[-1] * growth[-2])


def _rates(problem: PIDE, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Those of the drift, the driver and the volatility, for each row."""
    terms, t, x = problem.terms, tf.constant(times), tf.constant(states)
    u, z = terms.terminal(x), tf.zeros([len(x), terms.noise_size], tf.float64)
    rates = [
        spectral_radii(lambda y: terms.drift(t, y), x),
        spectral_radii(lambda v: terms.driver(t, x, v[:, 0], z)[:, None], u[:, None]),
    ]
    if (volatility := terms.volatility) and len(volatility.row_shape) == 1:
        rates.append(spectral_radii(lambda y: volatility(t, y), x) ** 2)
    return np.array(rates)


def _coefficients(problem: PIDE, times: np.ndarray) -> np.ndarray:
    """A few numbers for each time from every function that reads t, at a few states."""
    terms, rng = problem.terms, np.random.default_rng(0)
    states, count = problem.states_near()[: len(_SPREADS)], len(_SPREADS)
    # A change may act on one side of the start alone, or only far from it.
    sizes = np.where(problem.start == 0, 1.5, problem.start)
    states[1:, : problem.dim] += np.outer(_SPREADS[1:], sizes)
    size = float(np.nanmax(np.abs([1e-3, *terms.terminal(tf.constant(states))])))
    u, z = (
        size * rng.uniform(0.5, 1, count),
        size * rng.uniform(0.1, 0.3, (count, terms.noise_size)),
    )
    edge = terms.rules.boundary or ()
    plain = [terms.drift, terms.volatility, terms.obstacle, *edge[:2]]
    calls: list[Any] = [
        (function, ()) for function in plain + [term.varying_rate for term in terms.jumps]
    ]
    calls += [(terms.driver, (u, z))]
    calls += [(term.effect, (term.law.draw(rng, count),)) for term in terms.jumps if term.effect]
    columns = [np.zeros((len(times), 1))]
    for function, extras in calls:
        if function and function.reads(0):
            numbers = max(int(np.prod(function.row_shape)), states.shape[1])
            chunks = np.array_split(times, 1 + count * len(times) * numbers // _CHUNK_NUMBERS)
            columns.append(np.vstack([_sampled(function, t, states, *extras) for t in chunks]))
    return np.hstack(columns)


def _sampled(function: Callable[..., tf.Tensor], t: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    tiled = (tf.constant(np.concatenate([part] * len(t))) for part in rest)
    values = (
        function(tf.constant(np.repeat(t, len(_SPREADS))), *tiled)
        .numpy()
        .reshape(len(t), len(_SPREADS), -1)
    )
    if values.shape[2] > 2:  # each entry counts in proportion to its size, in two mixtures
        values = values @ np.random.default_rng(0).uniform(0, 1, (values.shape[2], 2))
    return values.reshape(len(t), -1)
