"""A short simulation before training, which tells where paths go."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.domain import Domain
from tdkeras.analysis.guide import Guide
from tdkeras.decisions.intervening import at_random
from tdkeras.dynamics import training_paths
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.lattice import Lattice
from tdkeras.dynamics.process import Dynamics, Tables, new_seed
from tdkeras.dynamics.training_paths import PathState, PathStep, Restarts
from tdkeras.equation.equation import Equation
from tdkeras.equation.jump_terms import checked_rates
from tdkeras.equation.point import Point
from tdkeras.equation.user_function import UserFunction
from tdkeras.support.program import Program
from tdkeras.tuning import TUNING

PATHS = 2048
_KEPT_STEPS = 32
_SAMPLE = 4096
PROBED_ROWS = 1024  # of that sample, at which functions are tried
_AGES = 2  # without a horizon, the pilot lasts for at least so many mean ages


class Pilot(NamedTuple):
    """A sample of points of training paths, in random order, and of their end states."""

    progress: np.ndarray
    t: np.ndarray
    x: np.ndarray
    final_x: np.ndarray
    domain: Domain
    dated_x: np.ndarray  # states that events have met
    exits: tuple[np.ndarray, np.ndarray]  # times and states beyond the boundary
    is_exploring: np.ndarray  # for each point: whether its path was led astray on purpose

    def has_strayed(self, x: tf.Tensor) -> tf.Tensor:
        """Whether a state is NaN, or so far from these that an unstable policy took it there."""
        middle, extent = np.median(self.x, axis=0), np.ptp(self.x, axis=0)
        reach = np.where(extent > 0, TUNING.strayed * extent, np.inf)
        low, floor = middle - reach, self.domain.whole_floor
        if np.isinf(self.domain.horizon):  # a price has the time to sink out of the network's sight
            low = np.where(floor > 0, floor, low)
        low, high = (end.astype(x.dtype.name) for end in (low, middle + reach))
        return ~tf.reduce_all((low <= x) & (x <= high), axis=1)


def run_pilot(
    dynamics: Dynamics, policy: Feedback, rng: np.random.Generator, guide: Guide | None = None
) -> Pilot:
    """Under a `guide`, paths begin again at its points before they have strayed far from them."""
    equation, grid = dynamics.equation, dynamics.grid
    length, count = grid.intervals, PATHS
    if time_scale := equation.time_scale:
        length = math.ceil(length * max(1, _AGES * grid.mean_age / time_scale.window))
    if equation.time_scale or equation.control:  # a long path sees more states
        count //= int(np.clip(length // 48, 1, 4))
    x = tf.constant(dynamics.draw_starts(rng, count), dynamics.dtype)
    paths = starts = PathState(tf.zeros(count, dynamics.dtype), x)

    rates = [term.varying_rate for term in equation.jumps if term.varying_rate]

    def is_sound(y: tf.Tensor) -> tf.Tensor:
        drift = equation.drift(tf.zeros_like(y[:, 0]), y)
        return tf.reduce_all(tf.math.is_finite(y + drift), axis=1) & tf.logical_not(
            policy.is_lost(y)
        )

    # An exploring action may lead to ruin. That path begins again.
    restarts = Restarts(starts, (lambda y, _: ~is_sound(y)) if equation.control else None)
    if guide:
        paths = _guided(dynamics, guide, starts.x, rng)
        chance = min(2 * grid.knots[-1] / grid.intervals / guide.cycle, 0.5)
        restarts = Restarts(paths, lambda y, uniform: ~is_sound(y) | (uniform < chance))

    @Program
    def step(before: PathState, seed: tf.Tensor, tables: Tables) -> tuple[PathStep, tf.Tensor]:
        """Also whether the rates were finite and not negative."""
        noise = training_paths.path_noise(dynamics, seed, before.x.shape[0])
        made = training_paths.step_or_restart(dynamics, policy, before, noise, tables, restarts)
        if equation.control:
            ends = tf.where(is_sound(made.moved.x)[:, None], made.moved.x, before.x)
            made = made._replace(moved=made.moved._replace(x=ends))
        found = (rate.at(made.point) for rate in rates)
        return made, tf.reduce_all([True, *(tf.reduce_all((r >= 0) & (r < np.inf)) for r in found)])

    visited, finals, dated, exits, moves = [paths], [], [], [], []
    tables = dynamics.tables(rng)
    stride, count = math.ceil(length / _KEPT_STEPS), length + grid.spans + 2
    for index in range(count):
        before = paths
        (interval, point, arrived, moved, paths, _), has_rates = step(before, new_seed(rng), tables)
        if dynamics.rules.events or dynamics.rules.absorbs:
            end = grid.end(interval)
            dated.append(arrived.numpy()[interval.is_last][: 1 + _SAMPLE // count])
            exits.append(
                np.column_stack([end, arrived])[dynamics.rules.is_absorbed(end, arrived)][:64]
            )
        finals.append(moved.x.numpy()[moved.progress.numpy() >= grid.spans])
        if not has_rates:  # only to name the place
            for rate in rates:
                checked_rates(rate, point)
        if not np.isfinite(moved.x).all():
            raise ValueError(
                "Simulated paths became NaN or infinite. Check that `drift`, `diffusion` and "
                "`jumps` are finite wherever a step can land (write tf.sqrt(tf.maximum(v, 0.0)), "
                "not tf.sqrt(v)) and do not explode before `horizon`; a stiff drift needs more "
                "`intervals`."
            )
        if index % stride == 0 or index >= count - 5:
            visited.append(moved)
            if equation.has_raw_jumps or guide:
                moves.append(np.stack([before.x, moved.x - before.x])[..., : equation.dim])
    progress, x = (np.stack(part) for part in zip(*visited, strict=True))
    t, own = grid.time(tf.constant(progress)).numpy(), x[..., : equation.dim]
    t *= not grid.lifetime
    lattice = dynamics.lattice
    if moves and not lattice:
        lattice = Lattice.fit(equation.start, *np.hstack(moves).astype(np.float64))
    domain = _domain(dynamics, t, own, lattice)
    steps, columns = np.nonzero(progress < grid.spans)
    chosen = rng.choice(len(steps), _SAMPLE)
    rows = steps[chosen], columns[chosen]
    final_x, beyond = (
        x[rows] if grid.lifetime else np.concatenate(finals)[:_SAMPLE],
        np.vstack([*exits, np.empty((0, 1 + x.shape[2]), x.dtype)]),
    )
    if (
        equation.control
        and (is_paid := np.isfinite(dynamics.equation.terminal(tf.constant(final_x)))).any()
    ):
        final_x = np.resize(final_x[is_paid], final_x.shape)
    dated_x = np.resize(np.vstack(dated), final_x.shape) if dated else final_x
    left, is_exploring = (beyond[:, 0], beyond[:, 1:]), policy.explores(rows[1])
    pilot = Pilot(progress[rows], t[rows], x[rows], final_x, domain, dated_x, left, is_exploring)
    _check_finite(equation, pilot)
    reached = Point(pilot.t, pilot.x)
    if equation.control and equation.limits:
        ends = equation.limits(*map(tf.constant, reached[:2])).numpy().swapaxes(0, 1)
        equation.control.check_not_empty(ends[0], ends[1], pilot.x)
    for part in (equation.drift, equation.volatility, equation.driver, equation.obstacle, *rates):
        if isinstance(part, UserFunction):
            part.check_tables(reached)
    if isinstance(terminal := equation.rules.terminal, UserFunction):
        terminal.check_tables(Point(0 * final_x[:, 0], final_x))
    return pilot


def _guided(
    dynamics: Dynamics, guide: Guide, starts: tf.Tensor, rng: np.random.Generator
) -> PathState:
    """Most begin at its points. The others begin at the start, or where a move at t = 0 leads."""
    grid, impulses, count = dynamics.grid, dynamics.rules.interventions, len(starts)
    assert impulses
    chosen, is_start = rng.choice(len(guide.x), count), np.arange(count) % 8 == 0
    places = np.append(0.0, np.cumsum(np.repeat(1 / grid.counts, grid.counts)))
    progress = np.minimum(np.interp(guide.t[chosen], grid.marks(1), places), places[-2])
    if impulses.at_the_start:
        uniform = tf.constant(rng.random((count, 1 + guide.sizes.centre.shape[1])), starts.dtype)
        tried = at_random(impulses, guide.sizes, 0 * starts[:, 0], starts, uniform)
        starts = tf.where(is_start[:, None], starts, tried.state)
        is_start = np.arange(count) % 8 < 3
    x = np.where(is_start[:, None], starts, guide.x[chosen])
    return PathState(*(tf.constant(part, dynamics.dtype) for part in (progress * ~is_start, x)))


def _domain(dynamics: Dynamics, t: np.ndarray, x: np.ndarray, lattice: Lattice | None) -> Domain:
    """A coordinate that stays positive is measured by its logarithm, unless it is of CIR type.

    u has a finite slope where that touches its floor, but a function of its logarithm has not.
    """
    equation, lowest = dynamics.equation, x.min(axis=(0, 1)).astype(np.float64)
    floor, least = np.where(lowest > 0, 0.1 * lowest, 0.0), np.full(equation.dim, -np.inf)
    if cir := dynamics.diffusion.cir:
        floor[cir.columns] = 0.0
        least[cir.columns] = np.minimum(cir.floors, lowest[cir.columns])
    if box := equation.reflection:  # likewise on a face, which paths touch between their points
        floor = np.where(np.isfinite(box.low), np.clip(0.1 * box.low, 0, floor), floor)
    if bounds := equation.state_bounds:  # or that an action takes them to
        rare, usual = np.quantile(x, [0.01, 0.5], axis=(0, 1))
        floor[np.isfinite(bounds.low) & (np.isfinite(bounds.high) | (rare < 0.005 * usual))] = 0.0
    if lattice:
        floor[lattice.spacing > 0] = 0.0
    domain = Domain.fit(t, x, equation.horizon, floor, equation.parameters)
    return dataclasses.replace(domain, low=np.maximum(domain.low, least), lattice=lattice)


def _check_finite(equation: Equation, pilot: Pilot) -> None:
    final_x = tf.constant(pilot.final_x)
    values = {"terminal": (pilot.final_x, equation.terminal(final_x))}
    if equation.time_scale:
        values = {"driver": (pilot.x, equation.flat_driver(Point(0 * final_x[:, 0], final_x), 0.0))}
    if equation.obstacle:
        values["obstacle"] = (
            pilot.x,
            equation.obstacle(tf.constant(pilot.t), tf.constant(pilot.x)),
        )
    t, x = tf.constant(pilot.t), tf.constant(pilot.x)
    if equation.rules.boundary and equation.rules.boundary.value:
        where = map(tf.constant, pilot.exits)
        values["boundary.value"] = pilot.exits[1], equation.rules.boundary.value(*where)
    for index, event in enumerate(equation.rules.events):
        if event.value:
            values[f"events[{index}].value"] = (
                pilot.x,
                event.flat_value(0 * t + float(event.dates[0]), x, 0 * t + 1),
            )
    for name, (x, value) in values.items():
        if (bad := ~np.isfinite(value)).any():
            raise ValueError(
                f"`{name}` is NaN or infinite at x = {x[bad][0][:4]}, where paths go. "
                "It must be finite there."
            )
