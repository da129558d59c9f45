"""The method under a tolerance: the default one, but each lesson is learned from several times."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import training_paths as walk
from tdkeras.dynamics.branches import opposed_lengths
from tdkeras.dynamics.process import Dynamics
from tdkeras.methods.optimizers import Soap
from tdkeras.methods.recipes import Recipe
from tdkeras.methods.staggered import Lesson, StaggeredMethod, StepNoise
from tdkeras.methods.survey import Survey
from tdkeras.network.models import ResidualNetwork

_KEPT_STEPS = 100
_MOST_NUMBERS = 2**21  # in the memory, which every checkpoint holds
_AGEING = 4  # only the last 1/4 of the steps so far count: earlier targets are much worse
_MOMENTUM = 0.9
_WARM_UP_STEPS = 20


def has_costly_targets(dynamics: Dynamics) -> bool:
    return bool(dynamics.jumps) and dynamics.problem.dim >= 10


class Memory(NamedTuple):
    trails: walk.Trails
    lessons: tf.Tensor  # a ring with a row for each point

    @property
    def x(self) -> tf.Tensor:
        return self.trails.x


class ReplayMethod(StaggeredMethod):
    """New targets cost more than an update on them, so recent ones are kept and drawn from.

    An update then also sees many steps' paths, and does not chase the latest.
    """

    waits_a_step = True

    def __init__(self, found: Survey, recipe: Recipe, network: ResidualNetwork) -> None:
        super().__init__(found, recipe, network)
        self.optimizer = Soap(_MOMENTUM)
        # A step's updates should take about as long as its targets, which they run beside.
        self.updates, self._batch = (3, 2.0) if has_costly_targets(found.dynamics) else (2, 1.5)

    def initial_paths(self, rng: np.random.Generator, rows: int) -> Any:
        trails, points = super().initial_paths(rng, rows), self.points(rows)
        # Until there are lessons, these rows keep the losses finite. They count for nothing.
        x = tf.gather(trails.x, np.arange(points) % rows)
        zero = tf.zeros_like(x[:, 0])
        blank = _packed(zero, x, Lesson(zero, 0 * x, zero, zero))
        kept = np.clip(_MOST_NUMBERS // blank.shape.num_elements(), 1, _KEPT_STEPS)
        return Memory(trails, tf.tile(blank, [kept, 1]))

    def noise(self, seed: tf.Tensor, rows: int) -> StepNoise:
        target, path = super().noise(seed, rows)
        levels = tf.random.stateless_uniform([target.normal.shape[0]], seed + [1, 0])
        order = np.arange(levels.shape[0])
        levels = tf.gather(levels, order - order % 2)
        return opposed_lengths(target, tf.where(order % 2 == 0, levels, 1 - levels)), path

    def learning_rate(self, step: tf.Tensor, steps: Any, earlier: Any = 0) -> tf.Tensor:
        """Lower after `earlier` steps of other stages, so as not to undo them."""
        rate = tf.math.rsqrt(self.updates * (steps + 4 * earlier))
        peak = self.recipe.learning_rate or tf.minimum(rate, 4 * self.highest_rate) / self.updates
        warm_up = tf.minimum((step + 1) / _WARM_UP_STEPS, 1)
        return peak * warm_up * (1 - step / steps) ** 2

    def new_lessons(
        self, trails: walk.Trails, noise: StepNoise, tables: Any, starts: walk.Walkers
    ) -> tuple[tf.Tensor, walk.Trails]:
        """Rows for the memory, and the paths one interval on."""
        trails, visits, lesson = self.teach(trails, noise, tables, starts)
        return _packed(visits.interval.t, visits.x, lesson), trails

    def recalled(
        self, lessons: tf.Tensor, count: tf.Tensor, seed: tf.Tensor, rows: int
    ) -> tf.Tensor:
        """A batch for each update of the step after `count` others."""
        points, size = self.points(rows), lessons.shape[0]
        live = tf.minimum((1 + count // _AGEING) * points, size)
        shape = self.updates, round(self._batch * points)
        ages = tf.random.stateless_uniform(shape, seed + [2, 0], 0, live, tf.int64)
        return tf.gather(lessons, (count * points - 1 - ages) % size)

    def remembered(self, lessons: tf.Tensor, new: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        points = new.shape[0]
        rows = count * points % lessons.shape[0] + np.arange(points)[:, None]
        return tf.tensor_scatter_nd_update(lessons, rows, new)

    def losses_on(self, batch: tf.Tensor) -> list[tf.Tensor]:
        dim = len(self.dynamics.problem.state)
        x, gradient, scalars = tf.split(batch, [dim, dim, 4], axis=1)
        t, value, has_gradient, nonlocal_term = tf.unstack(scalars, axis=1)
        return self.misfit(t, x, Lesson(value, gradient, has_gradient, nonlocal_term))


def _packed(t: tf.Tensor, x: tf.Tensor, lesson: Lesson) -> tf.Tensor:
    scalars = t, lesson.value, lesson.has_gradient, lesson.nonlocal_term
    return tf.concat([x, lesson.gradient, tf.stack(scalars, axis=1)], axis=1)
