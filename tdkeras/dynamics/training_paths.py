"""Staggered training paths: each is at its own interval, so one batch covers all times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.intervening import at_random
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.dynamics.transition import Transition, advance
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.tuning import TUNING

_OBEYING = 0.25  # the chance that a path which explores makes an intervention that is due


class PathState(NamedTuple):
    progress: tf.Tensor  # along the grid
    x: tf.Tensor


class Restarts(NamedTuple):
    """Where paths begin again, and which do so before their end."""

    starts: PathState
    is_early: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None = None  # of x and a uniform draw


class PathNoise(NamedTuple):
    path: Noise
    # Uniform: the grid offset or the end, the rewind, the next start, the crossing.
    choices: tf.Tensor
    trials: Any = ()  # uniform: whether to intervene as the policy would not, and how

    def to_the_end(self, is_wanted: tf.Tensor, is_endless: bool) -> PathNoise:
        """The same, or one on which no path is rewound or ends at random."""
        offset, rewind, *rest = tf.unstack(self.choices, axis=-1)
        offset = tf.where(is_wanted & is_endless, 1 + 0 * offset, offset)
        rewind = tf.where(is_wanted, 0.5 + 0 * rewind, rewind)
        trials = tf.nest.map_structure(lambda a: tf.where(is_wanted, 0 * a, a), self.trials)
        return PathNoise(self.path, tf.stack([offset, rewind, *rest], axis=-1), trials)


def path_noise(dynamics: Dynamics, seed: tf.Tensor, rows: int) -> PathNoise:
    first, second = tf.unstack(tf.random.split(seed, 2))
    columns = 4 if dynamics.rules.boundary else 3
    choices = tf.random.stateless_uniform([rows, columns], second, dtype=dynamics.dtype)
    trials: Any = ()
    if dynamics.sizes:
        shape = rows, 3 + dynamics.sizes.centre.shape[1]
        trials = tf.random.stateless_uniform(shape, second + 1, dtype=dynamics.dtype)
    return PathNoise(dynamics.noise(first, rows), choices, trials)


class PathStep(NamedTuple):
    interval: Interval
    point: Point  # at its start
    arrived: tf.Tensor  # the state before the events
    moved: PathState  # after them
    next: PathState  # the same, or a new start
    follows: tf.Tensor  # the importance weight of the step to `next`, cut at one; zero on a restart


def step_or_restart(
    dynamics: Dynamics,
    policy: Feedback,
    paths: PathState,
    noise: PathNoise,
    tables: Tables,
    restarts: Restarts,
) -> PathStep:
    """Moves each path by one interval, and restarts those that have ended."""
    grid, rules, x = dynamics.grid, dynamics.rules, paths.x
    interval, progress = grid.next_interval(paths.progress, noise.choices[:, 0])
    point = policy.point(interval.t, x, interval.h)
    rates = dynamics.path_rates(point, dynamics.least_training_rate)
    draw = dynamics.draw(interval.h, noise.path, tables, rates)
    draw = policy.applied(point, interval.h, draw)
    given = point, interval, draw, tables, noise.choices[:, -1]
    step, (arrived, after, is_absorbed, _) = advance(dynamics, policy, *given)
    if dynamics.sizes:
        obeyed, after = after, _explored(dynamics, policy, step, interval.h, after, noise.trials)
    finished = progress >= grid.spans
    rewound = (interval.t == 0) & (noise.choices[:, 1] < TUNING.rewind_share)
    kept = tf.where(rewound, tf.zeros_like(progress), progress)
    if grid.lifetime:
        finished = is_absorbed | (noise.choices[:, 0] < interval.h / grid.mean_age)
    if rules.absorbs:
        # Such a path stays where it was, so that late times are trained as much as early ones.
        is_absorbed |= rules.is_absorbed(step.end + grid.margin, after)
        after = tf.where(is_absorbed[:, None], x, after)
        finished |= rules.is_absorbed(grid.time(kept) + grid.margin, after)  # a moving boundary
    starts, is_early = restarts
    if is_early:
        finished |= is_early(after, 1 - noise.choices[:, 1])
    count = starts.x.shape[0]
    rows = tf.minimum(tf.cast(noise.choices[:, 2] * count, tf.int32), count - 1)
    restarted = PathState(
        tf.where(finished, tf.gather(starts.progress, rows), kept),
        tf.where(finished[:, None], tf.gather(starts.x, rows), after),
    )
    # So that u is learned after an intervention at t = 0. Paths that are not for training try none.
    if dynamics.sizes and rules.interventions and rules.interventions.at_the_start:
        is_new = finished & (restarted.progress == 0) & (noise.trials[:, 0] < 1 - _OBEYING)
        moved = policy.intervened(0 * progress, restarted.x)[0]
        restarted = restarted._replace(x=tf.where(is_new[:, None], moved, restarted.x))
    # Else the errors where rare jumps land would be passed back as if those jumps were common.
    weight = tf.minimum(step.move.likelihood + 0 * progress, 1)
    follows = tf.where(finished | rewound | is_absorbed, tf.zeros_like(weight), weight)
    if dynamics.sizes:  # later errors are those of another rule
        follows *= tf.cast(tf.reduce_all(obeyed == after, axis=1), x.dtype)
    return PathStep(interval, point, arrived, PathState(progress, after), restarted, follows)


def _explored(
    dynamics: Dynamics,
    policy: Feedback,
    step: Transition,
    h: tf.Tensor,
    after: tf.Tensor,
    uniform: tf.Tensor,
) -> tf.Tensor:
    """Half of the paths mostly put interventions off, and make others at random.

    A rule is only as good as the value of carrying on from where it would not.
    """
    impulses, rows = dynamics.rules.interventions, after.shape[0]
    assert impulses and dynamics.sizes
    explores = (np.arange(rows) % 2 == 0) | (not policy.intervener)
    if policy.intervener:
        waits = explores & (uniform[:, 0] > _OBEYING)
        after = tf.where(waits[:, None], step.states[-1][:rows], after)
    # One that has dates is tried on them, so must make up for the times between.
    chance = tf.minimum(h * dynamics.trial_rate, _OBEYING) if impulses.at_any_time else _OBEYING
    tried = at_random(impulses, dynamics.sizes, step.end, after, uniform[:, 2:])
    return tf.where((explores & (1 - uniform[:, 1] < chance))[:, None], tried.state, after)


class Batch(NamedTuple):
    """Points of paths, each with the interval that began there."""

    interval: Interval
    x: tf.Tensor
    follows: tf.Tensor  # the weight with which the path came here from the point before


class Windows(NamedTuple):
    """Paths with the n-step window of their last few points, `[paths, k, ...]`, oldest first."""

    progress: tf.Tensor
    x: tf.Tensor
    follows: tf.Tensor
    past: Batch


def path_groups(equation: Equation) -> int:
    return TUNING.family_groups if equation.parameters else 1


def new_windows(dynamics: Dynamics, paths: PathState, length: int) -> Windows:
    """Windows that repeat the present point, until their paths have a past."""
    zero = tf.zeros_like(paths.progress)
    interval, _ = dynamics.grid.next_interval(paths.progress, zero)
    present = Batch(interval, paths.x, zero)
    past = tf.nest.map_structure(lambda a: tf.stack([a] * length, 1), present)
    return Windows(*paths, present.follows, past)


def extend(
    dynamics: Dynamics,
    policy: Feedback,
    windows: Windows,
    noise: PathNoise,
    tables: Tables,
    restarts: Restarts,
    turn: int,
) -> tuple[Windows, Batch]:
    """Moves the first group of paths by one interval, and puts it behind the other groups.

    Its first `turn` paths give up their points, and go to the back of the group.
    """
    rows = noise.choices.shape[0]
    is_whole = rows == windows.x.shape[0]
    group = windows if is_whole else tf.nest.map_structure(lambda a: a[:rows], windows)
    step = step_or_restart(
        dynamics, policy, PathState(group.progress, group.x), noise, tables, restarts
    )
    past = tf.nest.map_structure(
        lambda old, new: tf.concat([old[:, 1:], tf.expand_dims(new, 1)], axis=1),
        group.past,
        Batch(step.interval, group.x, group.follows),
    )
    batch = tf.nest.map_structure(lambda a: tf.reshape(a[:turn], [-1, *a.shape[2:]]), past)

    def requeued(moved: tf.Tensor, whole: tf.Tensor) -> tf.Tensor:
        first, others = tf.split(moved, [turn, rows - turn])
        return tf.concat([others, first] if is_whole else [whole[rows:], others, first], 0)

    return tf.nest.map_structure(requeued, Windows(*step.next, step.follows, past), windows), batch
