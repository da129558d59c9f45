"""Staggered training paths: each is at its own interval, so one batch covers all times."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from tdkeras.dynamics.crossing import sampled_arrival
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.equation.problem import PIDE

# The share of paths that keep their first move but go back to t = 0. They teach u(0, ·) around
# the start, where users bump the spot.
_REWIND_SHARE = 0.3

Steer = Callable[[Interval, tf.Tensor], tf.Tensor] | None  # the drift of W, given x


class Walkers(NamedTuple):
    progress: tf.Tensor  # along the grid
    x: tf.Tensor


class WalkNoise(NamedTuple):
    path: Noise
    choices: tf.Tensor  # uniform: the grid offset, the rewind, the next start, the crossing


def walk_noise(dynamics: Dynamics, seed: tf.Tensor, rows: int) -> WalkNoise:
    first, second = tf.unstack(tf.random.split(seed, 2))
    columns = 4 if dynamics.rules.boundary else 3
    choices = tf.random.stateless_uniform([rows, columns], second, dtype=dynamics.dtype)
    return WalkNoise(dynamics.noise(first, rows), choices)


class Stride(NamedTuple):
    interval: Interval
    after: Walkers
    is_true: tf.Tensor  # whether X itself would have moved so
    arrived: tf.Tensor  # where, before the events and the boundary


def move(
    dynamics: Dynamics, walkers: Walkers, noise: WalkNoise, tables: Tables, steer: Steer = None
) -> Stride:
    """One interval, and the events at its end."""
    interval, progress = dynamics.grid.next_interval(
        walkers.progress, noise.choices[:, 0], snaps=not dynamics.as_format_1
    )
    (t, h, _), rules = interval, dynamics.rules
    rates = dynamics.drawing_rates(t, walkers.x)
    draw = dynamics.draw(h, noise.path, tables, dynamics.raised_for_training(rates))
    if steer:
        draw = dynamics.tilted(draw, steer(interval, walkers.x), h)
    step = dynamics.advance(t, walkers.x, h, draw, tables)
    x, is_absorbed = sampled_arrival(dynamics, t, h, step, noise.choices[:, -1])
    end = dynamics.grid.end(interval)
    arrived, x = x, rules.states(end, x)[-1]
    if rules.absorbs:
        # Such a path stays where it was, so that late times are trained as much as early ones.
        is_absorbed |= rules.is_absorbed(end + dynamics.grid.margin, x)
        x = tf.where(is_absorbed[:, None], walkers.x, x)
    is_true = ~is_absorbed & ~dynamics.has_extra_jump(h, noise.path, rates)
    return Stride(interval, Walkers(progress, x), is_true, arrived)


def recycle(
    dynamics: Dynamics, stride: Stride, noise: WalkNoise, starts: Walkers
) -> tuple[Walkers, tf.Tensor]:
    """Restarts the paths that have ended, and says which others have simply gone on."""
    after, count = stride.after, starts.x.shape[0]
    finished = after.progress >= dynamics.grid.spans
    rewound = (stride.interval.t == 0) & (noise.choices[:, 1] < _REWIND_SHARE)
    progress = tf.where(rewound, tf.zeros_like(after.progress), after.progress)
    if dynamics.rules.absorbs:  # the boundary may have moved past a path that stayed
        t = dynamics.grid.time(progress) + dynamics.grid.margin
        finished |= dynamics.rules.is_absorbed(t, after.x)
    rows = tf.minimum(tf.cast(noise.choices[:, 2] * count, tf.int32), count - 1)
    walkers = Walkers(
        tf.where(finished, tf.gather(starts.progress, rows), progress),
        tf.where(finished[:, None], tf.gather(starts.x, rows), after.x),
    )
    return walkers, ~finished & ~rewound


class Visits(NamedTuple):
    """Points of paths, each with the interval that began there."""

    interval: Interval
    x: tf.Tensor
    follows: tf.Tensor  # whether the path came here from the point before, under X's own law


class Trails(NamedTuple):
    """Paths with their last few points, `[paths, k, ...]`, oldest first."""

    progress: tf.Tensor
    x: tf.Tensor
    follows: tf.Tensor
    past: Visits


def path_groups(problem: PIDE) -> int:
    """A family's paths take turns in groups, or the network would chase one group's parameters."""
    return 8 if problem.parameters else 1


def new_trails(dynamics: Dynamics, walkers: Walkers, length: int) -> Trails:
    """Trails whose past is their present point, until they have one."""
    zero = tf.zeros_like(walkers.progress)
    interval, _ = dynamics.grid.next_interval(walkers.progress, zero)
    present = Visits(interval, walkers.x, zero > 0)
    past = tf.nest.map_structure(lambda a: tf.stack([a] * length, 1), present)
    return Trails(*walkers, present.follows, past)


def extend(
    dynamics: Dynamics,
    trails: Trails,
    noise: WalkNoise,
    tables: Tables,
    starts: Walkers,
    turn: int,
    steer: Steer = None,
) -> tuple[Trails, Visits]:
    """Moves the first group of paths by one interval, and puts it behind the other groups.

    Its first `turn` paths give up their points, and go to the back of the group.
    """
    rows, everyone = noise.choices.shape[0], trails
    trails = tf.nest.map_structure(lambda a: a[:rows], everyone)
    stride = move(dynamics, Walkers(trails.progress, trails.x), noise, tables, steer)
    present = Visits(stride.interval, trails.x, trails.follows)
    past = tf.nest.map_structure(
        lambda old, new: tf.concat([old[:, 1:], new[:, None]], axis=1), trails.past, present
    )
    visits = tf.nest.map_structure(lambda a: tf.reshape(a[:turn], [-1, *a.shape[2:]]), past)
    after, went_on = recycle(dynamics, stride, noise, starts)
    # Else the errors where rare jumps land would be passed back as if those jumps were common.
    moved = Trails(*after, went_on & stride.is_true, past)
    return tf.nest.map_structure(
        lambda a, whole: tf.concat([whole[rows:], a[turn:], a[:turn]], 0), moved, everyone
    ), visits
