"""How fast a problem changes, and when: from that follows its time grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.breakpoints import find_breakpoints
from tdkeras.analysis.volatility import find_cir, is_separable
from tdkeras.dynamics.cir import CirCoordinates
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.scheme import Scheme
from tdkeras.equation.equation import Equation
from tdkeras.equation.jump_terms import JumpTerm
from tdkeras.equation.point import Point
from tdkeras.equation.reflection import Reflection
from tdkeras.support.derivatives import finite, value_and_slope
from tdkeras.support.numbers import NUMBERS_A_CALL
from tdkeras.tuning import TUNING

_SPREADS = (0.0, 0.1, -0.35, 0.7, -0.7)  # of the probed states, as shares of the start
_SAME_DATE = 3e-6  # as a share of the horizon


class Stiffness(NamedTuple):
    """All that can be told of a problem's steps without simulating it."""

    knots: np.ndarray  # 0, the dates, the breakpoints and T
    is_date: np.ndarray  # for each span: whether it ends in an event or at T
    time_columns: np.ndarray  # [knots, ≤4]: inputs for the network that turn at the breakpoints
    rates: dict[str, float]  # that are typical of the whole horizon, by their cause
    span_rates: np.ndarray
    cir: CirCoordinates | None
    is_coupled: bool
    compensator_rates: tuple[float, ...]
    lifetime: float | None = None  # without a horizon; T is then the end of a window
    may_be_stiff: bool = False

    def intervals(self, fewest: int = 0) -> int:
        """A first guess. Beyond the usual most, only as many as keep the step stable."""
        wanted = TUNING.intervals_per_time_constant * self.knots[-1] * max(self.rates.values())
        fastest = max(self.rates.get(name, 0) for name in ("drift", "driver"))
        stable = TUNING.intervals_for_stability * self.knots[-1] * fastest
        most = max(TUNING.most_intervals, 0 if self.lifetime or self.may_be_stiff else stable)
        return max(round(min(wanted, most)), fewest or TUNING.usual_intervals)

    def grid(self, intervals: int) -> Grid:
        """About this many intervals, and more where dates or a fast spell need them."""
        if self.lifetime:
            return Grid(self.knots, np.array([intervals]), np.array([False]), self.lifetime)
        if len(self.knots) == 2:
            return Grid.plain(self.knots[-1], intervals)
        lengths = np.diff(self.knots)
        each_date = np.clip(
            TUNING.intervals_for_dates // self.is_date.sum(), 1, TUNING.intervals_per_date
        )
        fast = TUNING.intervals_per_time_constant * lengths * self.span_rates
        counts = np.maximum(
            intervals * lengths / self.knots[-1], np.where(self.is_date, each_date, 1)
        )
        counts = np.maximum(counts, np.minimum(fast, TUNING.intervals_in_a_fast_span))
        return Grid(self.knots, np.ceil(counts - 1e-6).astype(int), self.is_date)

    def scheme(self, grid: Grid) -> Scheme:
        least_rate = TUNING.least_training_jumps / float(self.knots[-1])
        scheme = Scheme(grid, self.cir, self.is_coupled, self.compensator_rates, least_rate)
        wanted = TUNING.intervals_per_time_constant * self.knots[-1] * self.rates.get("control", 0)
        lags = bool(wanted > grid.intervals + 1)
        return scheme._replace(may_be_stiff=self.may_be_stiff, lags_policy=lags)


def stiffness_of(equation: Equation) -> Stiffness:
    horizon, x = (equation.duration, equation.states_near())
    dates = np.union1d(equation.rules.dates, horizon)
    breakpoints = find_breakpoints(lambda t: _time_curves(equation, t), horizon)
    others = [t for t in breakpoints.times if np.abs(dates - t).min() > _SAME_DATE * horizon]
    ends = np.union1d(dates, others)
    knots = np.append(0.0, ends)
    cir, cir_rate = find_cir(equation)
    # Coordinates past the problem's own are parameters, which never move.
    held = np.arange(x.shape[1]) >= equation.dim
    held[cir.columns if cir else []] = True

    def probed(t: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        found = local_rates(equation, t, states)
        if cir:  # the slope of a square root says little about its step
            found["diffusion"] = np.full(len(t), TUNING.cir_rate_share * cir_rate)
        return found

    typical = probed(np.linspace(0.0, horizon, len(x)), x)
    rates = {name: float(np.median(each)) for name, each in typical.items()}
    if box := equation.rules.reflection:
        rates["reflection"] = _crossing_rate(equation, box)
    if equation.rules.boundary:
        jumps = sum(term.clock_rate for term in equation.jumps)
        rates["jumps"] = (
            jumps * TUNING.intervals_per_watched_jump / TUNING.intervals_per_time_constant
        )
    if equation.reads_jumps:  # f_U U acts as more jumps, for which the step is explicit
        t, states = tf.zeros(len(x), tf.float64), tf.constant(x)
        at = {
            "u": equation.terminal(states),
            "z": tf.zeros([len(x), equation.noise_size], tf.float64),
        }
        gain = np.median(
            np.abs(equation.driver_slope("nonlocal_term", Point(t, states), **at, nonlocal_term=t))
        )
        jumps = np.nan_to_num(gain) * sum(term.total_rate for term in equation.jumps)
        rates["nonlocal_term"] = (
            float(jumps) * TUNING.intervals_per_jump / TUNING.intervals_per_time_constant
        )
    span_rates = np.zeros(len(ends))
    if len(breakpoints.times):
        by_span = probed((knots[:-1] + ends) / 2, np.tile(x[:1], (len(ends), 1)))
        span_rates = np.max(list(by_span.values()), axis=0)
    return Stiffness(
        knots,
        np.isin(ends, dates),
        breakpoints.columns(knots),
        rates,
        span_rates,
        cir,
        equation.volatility is not None and not is_separable(equation, held),
        tuple(_compensator_rate(equation, term) for term in equation.jumps),
        equation.time_scale.lifetime if equation.time_scale else None,
        _action_sets_a_rate(equation),
    )


def _action_sets_a_rate(equation: Equation) -> bool:
    """Whether what an action adds to the drift depends on x."""
    if not equation.control:
        return False
    x = equation.states_near()
    tried = (equation.trial_actions(1, (s, s)).repeat(len(x), 0) for s in (0.3, 0.7))
    t, drift = tf.zeros(len(x), tf.float64), equation.drift
    change = np.subtract(*(drift.at(Point(t, *map(tf.constant, (x, action)))) for action in tried))
    return not np.allclose(change, change[0], rtol=1e-3, atol=0, equal_nan=True)


def _crossing_rate(equation: Equation, box: Reflection) -> float:
    """How fast X crosses the box, as an interval must not touch both of its ends."""
    x = tf.constant(equation.states_near())
    variance, drift = (
        np.abs(part(Point(0 * x[:, 0], x)))[:, : equation.dim].max(axis=0)
        for part in (equation.variances, equation.drift.at)
    )
    width = box.high - box.low
    return float(np.max(TUNING.faces_apart * variance / width**2 + drift / width / 4))


def _compensator_rate(equation: Equation, term: JumpTerm) -> float:
    if not (term.effect and term.measure.compensated):
        return 0.0
    x = tf.constant(equation.states_near())
    radii = spectral_radii(
        lambda y: term.mean_move(Point(0 * y[:, 0], y), slice(equation.dim, None)), x
    )
    return term.clock_rate * float(np.median(radii))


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


def half_turns(equation: Equation) -> float:
    """That the drift makes over the horizon, in its fastest oscillation that outlasts a turn."""
    if not (equation.drift.reads("x") and 1 < equation.dim <= 256):
        return 0.0
    x = tf.constant(np.tile(equation.state, (equation.dim, 1)))
    rows = value_and_slope(lambda y: tf.linalg.diag_part(equation.drift(0 * x[:, 0], y)), x)[1]
    roots = np.linalg.eigvals(finite(rows)[:, : equation.dim])
    return float(
        roots.imag[-2 * roots.real < roots.imag].max(initial=0) * equation.duration / np.pi
    )


def local_rates(equation: Equation, times: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
    """How fast the drift, the driver and the diffusion act, at each row."""
    t, x = (tf.constant(times), tf.constant(states))
    u = equation.terminal(x)[:, None]
    rates = {
        "drift": spectral_radii(lambda y: equation.drift(t, y), x),
        "driver": spectral_radii(lambda v: equation.flat_driver(Point(t, x), v[:, 0])[:, None], u),
    }
    if (volatility := equation.volatility) and len(volatility.row_shape) == 1:
        rates["diffusion"] = spectral_radii(lambda y: volatility(t, y), x) ** 2
    return rates


def _time_curves(equation: Equation, times: np.ndarray) -> np.ndarray:
    """A few numbers for each time from every function that reads t, at a few states."""
    rng = np.random.default_rng(0)
    states, count = equation.states_near()[: len(_SPREADS)], len(_SPREADS)
    # A change may act on one side of the start alone, or only far from it.
    sizes = np.where(equation.start == 0, 1.5, equation.start)
    states[1:, : equation.dim] += np.outer(_SPREADS[1:], sizes)
    size = float(np.nanmax(np.abs([1e-3, *equation.terminal(tf.constant(states))])))
    u, z = (
        size * rng.uniform(0.5, 1, count),
        size * rng.uniform(0.1, 0.3, (count, equation.noise_size)),
    )
    edge = equation.rules.boundary or ()
    plain = [equation.drift, equation.volatility, equation.obstacle, *edge[:2]]
    calls: list[Any] = [
        (function, ()) for function in plain + [term.varying_rate for term in equation.jumps]
    ]
    calls += [
        (equation.driver, (u, z, 0.1 * u)),
        (equation.integrand, (0.1 * u, 0.1 * states)),
    ]
    calls += [(term.effect, (term.law.draw(rng, count),)) for term in equation.jumps if term.effect]
    columns = [np.zeros((len(times), 1))]
    for function, extras in calls:
        if function and function.reads("t"):
            numbers = max(int(np.prod(function.row_shape)), states.shape[1])
            chunks = np.array_split(times, 1 + count * len(times) * numbers // NUMBERS_A_CALL)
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
