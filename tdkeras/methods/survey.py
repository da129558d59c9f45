"""One pass over a problem before training. The network and the method read what it found."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import scales, scouts, targets
from tdkeras.dynamics.grid import Grid, Interval
from tdkeras.dynamics.pilot import PATHS, Pilot, run_pilot
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.smoothness import Smoothness, smoothness_of
from tdkeras.dynamics.stiffness import Pace, pace_of
from tdkeras.dynamics.training_paths import Steer
from tdkeras.equation.jump_terms import checked_rates
from tdkeras.equation.problem import PIDE
from tdkeras.methods.limits import check_size
from tdkeras.methods.recipes import PaperRecipe, Recipe
from tdkeras.support.derivatives import value_and_slope

# Paths are steered if the driver moves W by more deviations than this: typically, or at most.
_TYPICAL_LEAN, _LARGEST_LEAN = 1.2, 2.5
_STEERED_INTERVALS = 48


@dataclasses.dataclass(frozen=True)
class Survey:
    pace: Pace
    intervals: int  # over the horizon, before dates add theirs
    dynamics: Dynamics
    pilot: Pilot
    smoothness: Smoothness
    scouts: Steer  # of half of the pilot's paths, if the driver leans hard on z


def survey(
    problem: PIDE,
    recipe: Recipe | PaperRecipe,
    rows: int,
    rng: np.random.Generator,
    grid: Grid | None = None,
    may_steer: bool = True,
    as_format_1: bool = False,
    fewest: int | None = None,
) -> Survey:
    """`fewest` is of intervals. The three arguments before it are for a run that has begun."""
    pace, is_paper = pace_of(problem), isinstance(recipe, PaperRecipe)

    def grid_for(intervals: int) -> Grid:
        return Grid.plain(problem.horizon, intervals) if is_paper else pace.grid(intervals)

    def dynamics_on(chosen: Grid) -> Dynamics:
        check_size(problem, recipe, rows, chosen.intervals)
        dynamics = Dynamics(problem, tf.as_dtype(recipe.dtype), chosen, as_format_1)
        if is_paper:
            dynamics.least_training_rate = 0.0
        return dynamics

    # Over a shorter interval, the gain from stopping would be lost in the network's error.
    fewest = 10 if problem.terms.obstacle else fewest or 24
    intervals = recipe.intervals or pace.intervals(fewest)
    # A resumed run must meet the same pilots as it did at first, so its own grid comes last.
    dynamics = dynamics_on(grid if grid and as_format_1 else grid_for(intervals))
    pilot, steer, scouting = run_pilot(dynamics, rng), None, None
    if not is_paper:
        scouting = _scouting(dynamics, pilot) if may_steer else None
        fewest = _STEERED_INTERVALS if scouting else fewest
        intervals = recipe.intervals or pace.intervals(fewest, _rate_of_change(dynamics, pilot))
    grid = grid or grid_for(intervals)
    if scouting or grid.to_json() != dynamics.grid.to_json():
        dynamics = dynamics_on(grid)
        steer = _steer_half(dynamics, *scouting) if scouting else None
        pilot = run_pilot(dynamics, rng, steer)
    return Survey(pace, intervals, dynamics, pilot, smoothness_of(dynamics, pilot), steer)


def _rate_of_change(dynamics: Dynamics, pilot: Pilot) -> float:
    """What the pilot adds to the problem's pace: there must not be many jumps an interval."""
    rates = [
        term.clocks * np.quantile(checked_rates(term.varying_rate, pilot.t, pilot.x), 0.999) / 12
        for term in dynamics.problem.terms.jumps
        if term.varying_rate
    ]
    return float(max(rates, default=0.0))


def _scouting(dynamics: Dynamics, pilot: Pilot) -> tuple[float, np.ndarray] | None:
    """A typical u and each scout's z, or `None` if plain paths go wherever u comes from."""
    problem = dynamics.problem
    if dynamics.diffusion.is_zero or not problem.terms.driver.reads(3):
        return None
    x = tf.constant(pilot.final_x[:PATHS])
    t = pilot.t[: len(x)]
    rules, horizon = dynamics.rules, problem.horizon + 0 * x[:, 0]

    def payoff(y: tf.Tensor) -> tf.Tensor:
        states = rules.states(horizon, y)
        return rules.settle(horizon, states, problem.terms.terminal(states[-1]))

    g, slope = value_and_slope(payoff, x)
    u, spread = float(np.mean(g)), float(np.ptp(g))
    if rules.events or rules.boundary:  # they pay too
        spread = max(spread, 4 * scales.value_range(dynamics, pilot)[1])
    z = np.nan_to_num(dynamics.diffusion.transposed(tf.constant(t), x, slope))
    tilt = np.nan_to_num(scouts.drift_and_cost(problem, t, x.numpy(), u, z)[0])
    typical = np.sqrt(problem.horizon * np.mean(np.sum(tilt**2, axis=1)))
    seen, feared = (
        scouts.paying_controls(problem, pilot.t, pilot.x, u, gain or 1.0)
        for gain in (spread or abs(u), max(spread, abs(u)))
    )
    leans = typical > _TYPICAL_LEAN or seen.reach > _LARGEST_LEAN
    if leans or feared.freedom > scouts.FOUND_BY_PLAIN_PATHS:
        return u, feared.spread(PATHS)
    return None


def _steer_half(dynamics: Dynamics, u: float, z: np.ndarray) -> Steer:
    def steer(interval: Interval, x: tf.Tensor) -> tf.Tensor:
        tilt = targets.steering(dynamics, interval, x, u + 0 * interval.t, tf.constant(z, x.dtype))
        return tilt * (np.arange(PATHS)[:, None] % 4 < 2)

    return steer
