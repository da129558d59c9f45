"""Paths of X itself on an even grid, in float64. Under control, an `Actor` gives the action."""

from __future__ import annotations

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.analyse import seen_on_paths
from tdkeras.analysis.pilot import run_pilot
from tdkeras.analysis.stiffness import Stiffness, stiffness_of
from tdkeras.analysis.time_scale import with_time_scale
from tdkeras.decisions.intervening import Intervener
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.simulator import Simulator
from tdkeras.equation.endless import TimeScale
from tdkeras.equation.equation import Equation
from tdkeras.equation.problem import PIDE
from tdkeras.equation.rules import Field, Network
from tdkeras.tuning import TUNING

DISTORTED = 0.2  # about the number of jumps that a path lacks
_TABLES = 25  # with no control variate, even a balanced table's sampling error would show


class Actor(NamedTuple):
    rule: Field | None
    typical: tuple[np.ndarray, np.ndarray] | None  # the centre and the scale of its actions
    chooser: Network | None = None  # among the moves of an event
    window: float | None = None  # without a horizon
    intervener: Intervener | None = None

    def policy(self, dynamics: Dynamics) -> Feedback:
        return Feedback(dynamics, self.rule, None, self.chooser, self.intervener)


def even_grid(equation: Equation, stiffness: Stiffness, intervals: int) -> Grid:
    """With at least so many intervals, and enough for the drift and the diffusion."""
    if equation.time_scale:
        intervals = max(intervals, round(equation.duration / equation.time_scale.interval))
    fastest = max(stiffness.rates.get(name, 0.0) for name in ("drift", "diffusion"))
    wanted = TUNING.intervals_per_time_constant * equation.duration * fastest
    return stiffness.grid(max(intervals, round(min(wanted, TUNING.limit_of_intervals))))


def _even(equation: Equation, intervals: int, actor: Actor | None) -> tuple[Simulator, np.ndarray]:
    actor = actor or Actor(None, None)
    typical, window = actor.typical, actor.window
    equation = equation.measured(
        TimeScale.of_window(window) if window else with_time_scale(equation).time_scale, typical
    )
    stiffness = stiffness_of(equation)
    grid = even_grid(equation, stiffness, intervals)
    marks = dataclasses.replace(grid, is_graded=0 * grid.is_graded).marks(1)
    scheme = stiffness.scheme(grid)

    def simulator() -> Simulator:
        dynamics = Dynamics(equation, tf.float64, scheme)
        return Simulator(dynamics, actor.policy(dynamics), _TABLES)

    changes = any(term.rate_changes for term in equation.jumps)
    if changes or (equation.has_raw_jumps and equation.region):
        first = simulator()
        pilot = run_pilot(first.dynamics, first.policy, np.random.default_rng(0))
        scheme = scheme._replace(**seen_on_paths(equation, scheme, pilot, first.policy))
    return simulator(), marks


def simulate(
    problem: PIDE, paths: int, intervals: int, rng: np.random.Generator, actor: Actor | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, even but for the dates; states `[times, paths, d]`; and whether it jumped before each.

    The state is NaN once the boundary has absorbed the path.
    """
    simulator, marks = _even(problem.equation, intervals, actor)
    states, jumped = [simulator.dynamics.draw_starts(rng, paths)], [np.zeros(paths, bool)]
    distortion = 0.0
    for step in simulator.walk(np.outer(marks, np.ones(paths)), states[0], rng):
        is_gone = step.arrival.is_absorbed.numpy() | np.isnan(states[-1][:, 0])
        states.append(np.where(is_gone[:, None], np.nan, step.arrival.before))
        jumped.append(step.jumps.numpy() > 0)
        distortion += np.mean(np.abs(step.likelihood - 1))
    if distortion > DISTORTED:
        warnings.warn(
            "A jump `rate` rose far above its size near the start, so these paths lack jumps.",
            stacklevel=4,
        )
    return marks, np.stack(states), np.stack(jumped)


def path_points(
    problem: PIDE,
    count: int,
    rng: np.random.Generator,
    intervals: int = 24,
    actor: Actor | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    simulator, marks = _even(problem.equation, intervals, actor)
    return simulator.points(count, marks, rng)
