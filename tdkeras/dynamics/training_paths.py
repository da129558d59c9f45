"""Staggered training paths: each is at its own interval, so one batch covers all times."""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from tdkeras.dynamics.process import Dynamics, Noise, Tables, elapsed_share

# The share of paths that keep their first move but go back to t = 0. They teach u(0, ·) around
# the start, where users bump the spot.
_REWIND_SHARE = 0.3


class Walkers(NamedTuple):
    progress: tf.Tensor  # from 0 at t = 0 to 1 at the horizon
    x: tf.Tensor


class Interval(NamedTuple):
    t: tf.Tensor
    h: tf.Tensor
    is_last: tf.Tensor


class WalkNoise(NamedTuple):
    path: Noise
    choices: tf.Tensor  # uniform: the grid offset, the rewind and the next start


def walk_noise(dynamics: Dynamics, seed: tf.Tensor, rows: int) -> WalkNoise:
    first, second = tf.unstack(tf.random.split(seed, 2))
    choices = tf.random.stateless_uniform([rows, 3], second, dtype=dynamics.dtype)
    return WalkNoise(dynamics.noise(first, rows), choices)


def next_interval(
    dynamics: Dynamics, walkers: Walkers, offset: tf.Tensor
) -> tuple[Interval, tf.Tensor]:
    """Each path's coming interval, and its progress afterwards.

    A first interval of random length shifts each path's grid, so u is trained at every t.
    """
    stride = tf.where(walkers.progress == 0, 0.5 + offset, 1) / dynamics.intervals
    progress = walkers.progress + stride
    horizon = dynamics.problem.horizon
    t = horizon * elapsed_share(walkers.progress)
    return Interval(t, horizon * elapsed_share(progress) - t, progress >= 1), progress


def move(dynamics: Dynamics, walkers: Walkers, noise: WalkNoise, tables: Tables) -> Walkers:
    interval, progress = next_interval(dynamics, walkers, noise.choices[:, 0])
    draw = dynamics.draw(interval.h, noise.path, tables, dynamics.training_rates)
    return Walkers(progress, dynamics.advance(interval.t, walkers.x, interval.h, draw, tables))


def recycle(before: Walkers, after: Walkers, noise: WalkNoise, starts: tf.Tensor) -> Walkers:
    """Restarts the paths that reached the horizon."""
    finished = after.progress >= 1
    rewound = (before.progress == 0) & (noise.choices[:, 1] < _REWIND_SHARE)
    rows = tf.minimum(tf.cast(noise.choices[:, 2] * starts.shape[0], tf.int32), starts.shape[0] - 1)
    return Walkers(
        tf.where(finished | rewound, tf.zeros_like(after.progress), after.progress),
        tf.where(finished[:, None], tf.gather(starts, rows), after.x),
    )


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


def new_trails(dynamics: Dynamics, walkers: Walkers, length: int) -> Trails:
    """Trails whose past is their present point, until they have one."""
    zero = tf.zeros_like(walkers.progress)
    interval, _ = next_interval(dynamics, walkers, zero)
    present = Visits(interval, walkers.x, zero > 0)
    past = tf.nest.map_structure(lambda a: tf.stack([a] * length, 1), present)
    return Trails(*walkers, present.follows, past)


def extend(
    dynamics: Dynamics,
    trails: Trails,
    noise: WalkNoise,
    tables: Tables,
    starts: tf.Tensor,
    turn: int,
) -> tuple[Trails, Visits]:
    """Moves every path one interval. The first `turn` give up their points and go to the back."""
    walkers = Walkers(trails.progress, trails.x)
    interval, _ = next_interval(dynamics, walkers, noise.choices[:, 0])
    present = Visits(interval, walkers.x, trails.follows)
    past = tf.nest.map_structure(
        lambda old, new: tf.concat([old[:, 1:], new[:, None]], axis=1), trails.past, present
    )
    visits = tf.nest.map_structure(lambda a: tf.reshape(a[:turn], [-1, *a.shape[2:]]), past)
    after = recycle(walkers, move(dynamics, walkers, noise, tables), noise, starts)
    # Else the errors where rare jumps land would be passed back as if those jumps were common.
    follows = (after.progress > 0) & ~dynamics.has_extra_jump(interval.h, noise.path)
    moved = Trails(*after, follows, past)
    return tf.nest.map_structure(lambda a: tf.concat([a[turn:], a[:turn]], 0), moved), visits
