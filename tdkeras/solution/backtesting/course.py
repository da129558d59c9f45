"""The times that paths go through. No policy has a say in them, so all can share their noise."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from tdkeras.analysis.analyse import analyse
from tdkeras.analysis.plain_paths import even_grid
from tdkeras.analysis.plan import Plan
from tdkeras.analysis.stiffness import stiffness_of
from tdkeras.analysis.time_scale import with_time_scale
from tdkeras.dynamics.scheme import Scheme
from tdkeras.equation.endless import TimeScale
from tdkeras.equation.equation import Equation
from tdkeras.equation.problem import PIDE
from tdkeras.recipes import Recipe
from tdkeras.solution.simulation import INTERVALS
from tdkeras.support import checks
from tdkeras.tuning import TUNING

_SAME_TIME = 4e-6  # as a share of the horizon
_MOST_TIMES = int(0.2 / _SAME_TIME)
_RINGS = 8  # that an interval has room for, of a clock whose rate changes
# Without a horizon.
_FINER = 4  # than training's, as to hold an action has a cost of first order
_LIFETIMES, _AVERAGED_LIFETIMES, _MOST_STEPS = 40, 5, 20_000


class Course(NamedTuple):
    equation: Equation  # knowing its time scale
    scheme: Scheme
    marks: np.ndarray  # the ends of all intervals
    shown: np.ndarray  # the indices of those that the result holds
    settled: int = 0  # the index from which an average is taken
    lifetime: float | None = None  # if paths may be left once the rest of them does not count


def checked_times(times: Any, horizon: float) -> np.ndarray:
    times = np.atleast_1d(checks.real_array("times", times))
    if times.ndim != 1 or not 1 <= len(times) <= _MOST_TIMES:
        raise ValueError(
            f"`times` must have shape [m], with m from 1 to {_MOST_TIMES:,}; got "
            f"{list(times.shape)}."
        )
    if (outside := ~checks.within_horizon(times, horizon)).any():
        raise ValueError(f"`times` must lie in [0, {horizon:g}], got {times[outside][0]:g}.")
    if not (span := horizon if horizon < math.inf else times[-1]):
        raise ValueError("Without a horizon, paths end at the last of `times`; it must exceed 0.")
    if (bad := np.flatnonzero(np.diff(times) <= 2 * _SAME_TIME * span)).size:
        raise ValueError(
            f"`times` must increase by more than {2 * _SAME_TIME * span:.2g}, but "
            f"{times[bad[0]]:.9g} is followed by {times[bad[0] + 1]:.9g}."
        )
    return times


def course_of(problem: PIDE, times: np.ndarray | None) -> Course:
    """Through the problem's own dates, and through `times`, which are then the ones shown."""
    equation, intervals, impulses = (
        problem.equation,
        INTERVALS,
        problem.equation.rules.interventions,
    )
    if equation.time_scale and times is not None:
        equation = equation.measured(TimeScale.of_window(times[-1]))
    elif equation.time_scale:
        is_plain = not (equation.control or equation.average or impulses)
        equation = (
            with_time_scale(equation) if is_plain else equation.measured(_plan(problem).time_scale)
        )
        assert equation.time_scale
        intervals = round(_FINER * equation.duration / equation.time_scale.interval)
    elif impulses and impulses.at_any_time and times is None:
        intervals = max(intervals, _plan(problem).intervals)
    stiffness, terms = stiffness_of(equation), equation.jumps
    rings = equation.duration * max((t.clock_rate for t in terms if t.rate_changes), default=0)
    for_jumps = round(min(TUNING.intervals_per_jump * rings, TUNING.limit_of_intervals))
    needed = min(stiffness.intervals(), TUNING.limit_of_intervals)
    grid = even_grid(equation, stiffness, max(intervals, for_jumps, needed))
    scheme = stiffness.scheme(grid)._replace(least_jump_rate=0.0)
    if any(term.rate_changes for term in terms):
        scheme = scheme._replace(highest_rates=(_RINGS / grid.longest,) * len(terms))
    if equation.control:  # the projection onto `state_bounds` needs a scale
        ends = [equation.trial_actions(1, (share, share))[0] for share in (0.0, 1.0)]
        equation = dataclasses.replace(equation, typical_actions=np.array(ends))
    steps = np.diff(grid.knots) / grid.counts
    if times is not None:
        return Course(equation, scheme, *_marks_through(times, grid.knots, steps))
    if not grid.lifetime:
        marks, _ = _marks_through(grid.knots, grid.knots, steps)
        return Course(equation, scheme, marks, np.arange(len(marks)))
    lifetimes = _AVERAGED_LIFETIMES if equation.average else _LIFETIMES
    count = min(math.ceil(lifetimes * grid.lifetime / steps[0]), _MOST_STEPS)
    marks, shown = steps[0] * np.arange(count + 1), np.arange(min(count, grid.intervals) + 1)
    if equation.average:
        return Course(equation, scheme, marks, shown, count // lifetimes)
    return Course(equation, scheme, marks, shown, lifetime=grid.lifetime)


def _plan(problem: PIDE) -> Plan:
    """Decisions may set all of X's rates, so those are measured under the solver's first policy."""
    try:
        return analyse(problem, Recipe()).plan
    except ValueError as error:
        raise ValueError(f"{error} Or give the backtest its `times`.") from error


def _marks_through(
    times: np.ndarray, knots: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """No further apart than the step of their span; and the index of each time among them."""
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, times)]
    times = np.where(np.abs(times - nearest) <= _SAME_TIME * knots[-1], nearest, times)
    ends = np.union1d(knots, times)
    counts = np.ceil(np.diff(ends) / steps[np.searchsorted(knots, ends[1:]) - 1] * (1 - 1e-9))
    parts = zip(ends, ends[1:], counts, strict=False)
    marks = np.hstack([*(np.linspace(a, b, int(n), endpoint=False) for a, b, n in parts), ends[-1]])
    return marks, np.searchsorted(marks, times)
