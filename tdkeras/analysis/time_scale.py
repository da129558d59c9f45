"""For an equation without a horizon: how long its paths count, and how fast they change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import integrate

from tdkeras.analysis.guide import Guide
from tdkeras.analysis.pilot import PATHS
from tdkeras.analysis.readings import discounts
from tdkeras.analysis.stiffness import stiffness_of
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.simulator import Simulator
from tdkeras.equation.endless import TimeScale
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.tuning import TUNING

# The trial's steps grow by this factor from the first, until they are as long as is stable.
_FIRST_STEP, _GROWTH, _LONGEST_STEP, _MOST_STEPS = 1e-7, 1.3, 1e7, 220
_MOST_JUMPS_A_STEP = 20
_NEGLIGIBLE = 2e-3  # the weight that paths have left, at which the trial ends
_STEADY = 0.6  # a rate of absorption that keeps this share as time doubles is no power law's


class _Trial(NamedTuple):
    t: np.ndarray
    weight: np.ndarray  # the mean of discount × survival
    discount: float  # the mean rate on the paths that are left
    may_gain: np.ndarray  # whether many paths have done better than by stopping at once
    income: np.ndarray  # the mean of weight × |f|, without the costs that stopping would end


def with_time_scale(equation: Equation) -> Equation:
    """The same problem. Without a horizon it now knows its times, unless the search finds them."""
    if not equation.time_scale or equation.control or equation.average:
        return equation
    if equation.rules.interventions:  # paths that are left alone may grow faster than any discount
        discount = np.median(discounts(equation, equation.states_near()))
        if discount > 0:
            return with_lifetime(equation, 1 / discount, 0.0)
    return with_lifetime(equation, _lifetime(_trial(_dynamics(equation))), 0.0)


def with_cycle(equation: Equation, guide: Guide) -> Equation:
    """The interval also resolves the time between two interventions of a kind."""
    if not equation.time_scale:
        return equation
    lifetime, interval, _ = equation.time_scale
    if equation.average:
        lifetime, interval = TUNING.cycles_per_lifetime * guide.cycle, np.inf
    most = max(1 / interval, TUNING.intervals_per_cycle / guide.cycle)
    rate = most / TUNING.intervals_per_time_constant
    return with_lifetime(equation, lifetime, rate, guide.values.average)


def with_lifetime(
    equation: Equation, lifetime: float, rate: float, average: float = 0.0
) -> Equation:
    """The interval resolves the lifetime, the coefficients and this `rate`."""
    count = (
        TUNING.intervals_at_low_order if equation.obstacle else TUNING.intervals_per_time_constant
    )
    rates = [*stiffness_of(equation).rates.values(), rate]
    clock_rates = [term.clock_rate for term in equation.jumps if term.rate_changes]
    most = max(
        count / lifetime,
        TUNING.intervals_per_time_constant * max(rates),
        TUNING.intervals_per_jump * max(clock_rates, default=0.0),
    )
    return equation.measured(TimeScale(lifetime, 1 / most, average))


def _dynamics(equation: Equation) -> Dynamics:
    """On a grid whose one interval is the longest stable step."""
    stiffness = stiffness_of(equation)
    jumps = sum(term.total_rate for term in equation.jumps) / _MOST_JUMPS_A_STEP
    longest = 1 / max(*stiffness.rates.values(), jumps, 1 / _LONGEST_STEP)
    scheme = stiffness.scheme(Grid.plain(longest, 1))._replace(least_jump_rate=0.0)
    return Dynamics(equation, tf.float64, scheme)


def _trial(dynamics: Dynamics) -> _Trial:
    equation, rng = dynamics.equation, np.random.default_rng(0)
    longest = dynamics.grid.longest
    steps = np.minimum(_FIRST_STEP * min(longest, 1) * _GROWTH ** np.arange(_MOST_STEPS), longest)
    marks, x = np.append(0.0, np.cumsum(steps)), tf.constant(dynamics.draw_starts(rng, PATHS))
    zero, obstacle = 0 * x[:, 0], equation.obstacle
    level = _flat_solution(dynamics, x)
    weight, earned = np.ones(PATHS), -obstacle(zero, x).numpy() if obstacle else 0.0
    weights, may_gain, incomes = [1.0], [True], []
    walk = Simulator(dynamics, Feedback(dynamics), 1).walk(
        np.outer(marks, np.ones(PATHS)), x.numpy(), rng
    )
    for h, step in zip(steps, walk, strict=False):
        state = step.arrival.after
        rate = discounts(equation, state, level)
        income = weight * equation.flat_driver(Point(zero, state), 0.0).numpy()
        earned += h * income
        incomes.append(np.mean(np.maximum(income, 0) if obstacle else np.abs(income)))
        weight = weight * np.exp(np.minimum(-h * rate, 1)) * ~step.arrival.is_absorbed.numpy()
        weights.append(weight.mean())
        gains = earned + weight * obstacle(zero, step.arrival.after).numpy() if obstacle else 1.0
        may_gain.append(not np.mean(gains) + np.std(gains) < 0)
        if not _NEGLIGIBLE < weights[-1] < 1 / _NEGLIGIBLE:
            break
    discount = float(weight @ rate / (weight.sum() or 1))
    return _Trial(
        marks[: len(weights)], np.array(weights), discount, np.array(may_gain), np.array(incomes)
    )


def _flat_solution(dynamics: Dynamics, states: tf.Tensor) -> float:
    """A stable u at which f vanishes in the mean, or zero. f_u is read there."""
    sizes, some = np.geomspace(1e-3, 1e6, 28), states[:64]
    levels = np.concatenate([-sizes[::-1], sizes])
    x, u = tf.tile(some, [len(levels), 1]), tf.constant(np.repeat(levels, len(some)))
    f = (
        dynamics.equation.flat_driver(Point(0 * u, x), u)
        .numpy()
        .reshape(len(levels), -1)
        .mean(axis=1)
    )
    falls = np.flatnonzero((f[:-1] > 0) & (f[1:] <= 0))
    return float(levels[falls[-1] : falls[-1] + 2].mean()) if len(falls) else 0.0


def _lifetime(trial: _Trial) -> float:
    """The mean of t under the weight. What is left at the trial's end decays at its last rate."""
    t, weight, discount, may_gain, income = trial
    if weight[-1] <= _NEGLIGIBLE and income[-1] > income[:-1].max() / 2 > 0:
        raise ValueError(
            f"Under an infinite `horizon` this u is infinite: by t = {t[-1]:.3g} the `driver` has "
            "grown as fast as it is discounted. Discount faster, or give a finite `horizon`."
        )
    last = np.flatnonzero(may_gain)[-1]
    # A start at which it never pays to wait says nothing of how long others do.
    stopping = t[last] if 0 < last < len(t) - 1 and t[last] > 1e-4 * t[-1] else np.inf
    tail = 0.0, 0.0
    if weight[-1] > _NEGLIGIBLE:
        quarter, half, end = np.interp(t[-1] * np.array([0.25, 0.5, 1]), t, np.log(weight))
        is_steady = half - end > max(2 * _STEADY * (quarter - half), 10 / PATHS / weight[-1])
        rate = max(discount, 2 * (half - end) / t[-1] * is_steady)
        if rate > 0:
            tail = weight[-1] / rate, weight[-1] / rate * (t[-1] + 1 / rate)
        elif np.isfinite(stopping):
            return float(stopping)
        else:
            raise ValueError(
                "Under an infinite `horizon` the equation must discount, stop or be absorbed, but "
                f"at t = {t[-1]:.3g} its paths still have {weight[-1]:.0%} of their weight. Add "
                "-r * u to the `driver`, or a `boundary` that every path reaches."
            )
    mass, moment = (integrate.trapezoid(w, t) for w in (weight, t * weight))
    return float(min((moment + tail[1]) / (mass + tail[0]), stopping))
