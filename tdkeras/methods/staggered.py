"""The default method: fit u, ∇u and the non-local term to fixed low-noise targets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import targets
from tdkeras.dynamics import training_paths as walk
from tdkeras.dynamics.process import Noise, Tables
from tdkeras.methods.method import Method
from tdkeras.methods.network_spec import network_spec
from tdkeras.methods.optimizers import Soap
from tdkeras.methods.recipes import Recipe
from tdkeras.methods.survey import Survey
from tdkeras.network.models import ValueNetwork

_WARM_UP_STEPS = 50
_GRADIENT_WEIGHT, _NONLOCAL_WEIGHT = 0.05, 0.1
_GRADIENT_TO_TD = 2.0  # the largest ratio of the two losses
_START_WEIGHT = 9.0
_TAIL_DAMPING = 0.05
_TIME_TILT = 1.5
_LATE_SHARE, _LATE_TABLE_STEPS = 0.7, 5

StepNoise = tuple[Noise, walk.WalkNoise]


class Lesson(NamedTuple):
    """What the network should give at a batch of points."""

    value: tf.Tensor
    gradient: tf.Tensor
    has_gradient: tf.Tensor
    nonlocal_term: tf.Tensor


def _peak_rate(steps: int, intervals: int) -> float:
    """Short runs need a higher rate, but it makes TD diverge on paths that are seldom renewed."""
    lowest, highest = 3e-3, 1e-2
    wanted = 4e-3 * math.sqrt(3500 / steps) if intervals <= 24 else lowest
    return min(max(wanted, lowest), highest)


class StaggeredMethod(Method):
    """Every step moves all paths by one interval, and trains on the last k points of 1/k of them.

    Each point is so used once, and k-step targets cost no more network calls than one-step ones.
    """

    loss_names = ("td_loss", "gradient_loss", "nonlocal_loss")

    def __init__(
        self, found: Survey, recipe: Recipe, rng: np.random.Generator, spec: str | None
    ) -> None:
        self.recipe = recipe
        self.optimizer = Soap()
        self.jit_compile = recipe.jit_compile
        self.dynamics, self.pilot, self.smoothness = found.dynamics, found.pilot, found.smoothness
        self.peak_rate = recipe.learning_rate or _peak_rate(recipe.steps, self.dynamics.intervals)
        spec = spec or network_spec(self.dynamics, recipe, self.pilot, self.smoothness, rng)
        self.network = ValueNetwork(spec, dtype=recipe.dtype, name="value_network")
        self.model = self.network

    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        weights = []
        for layer in self.network.layers:
            inputs, outputs = layer.kernel.shape
            matrix = rng.normal(size=(inputs + 1, outputs))
            if layer is self.network.entry:
                matrix *= np.append(self.network.features.initial_gains(), 0.5)[:, None]
            else:
                matrix[-1] = 0.0
                matrix *= 0.0 if outputs == 1 else inputs**-0.5  # u starts flat
            weights.append(matrix)
        return weights

    def initial_paths(self, rng: np.random.Generator, rows: int) -> walk.Trails:
        chosen = rng.choice(len(self.pilot.x), rows)
        walkers = walk.Walkers(
            *(tf.constant(a[chosen]) for a in (self.pilot.progress, self.pilot.x))
        )
        return walk.new_trails(self.dynamics, walkers, self.recipe.td_steps)

    def noise(self, seed: tf.Tensor, rows: int) -> StepNoise:
        first, second = tf.unstack(tf.random.split(seed, 2))
        points = self._turn(rows) * self.recipe.td_steps
        return (
            targets.target_noise(self.dynamics, first, points),
            walk.walk_noise(self.dynamics, second, rows),
        )

    def _turn(self, rows: int) -> int:
        """How many paths a step trains on."""
        return math.ceil(rows / self.recipe.td_steps)

    def learning_rate(self, step: tf.Tensor) -> tf.Tensor:
        warm_up = tf.minimum((step + 1) / _WARM_UP_STEPS, 1)
        return self.peak_rate * warm_up * (1 - step / self.recipe.steps) ** 3

    def table_lifetime(self, step: int) -> int | None:
        # All paths share a table's sampling error, and that of the last few tables stays in u.
        is_exact = all(process.measure.law.can_balance for process in self.dynamics.jumps)
        return None if is_exact or step < _LATE_SHARE * self.recipe.steps else _LATE_TABLE_STEPS

    def losses(
        self, paths: Any, noise: Any, tables: Any, starts: tf.Tensor, tape: tf.GradientTape
    ) -> tuple[list[tf.Tensor], Any]:
        with tape.stop_recording():
            turn = self._turn(paths.x.shape[0])
            paths, visits = walk.extend(self.dynamics, paths, noise[1], tables, starts, turn)
            lesson = self._lesson(visits, noise[0], tables)
        return self._misfit(visits.interval.t, visits.x, lesson), paths

    def _misfit(self, t: tf.Tensor, x: tf.Tensor, lesson: Lesson) -> list[tf.Tensor]:
        network = self.network
        with tf.GradientTape() as tape:
            tape.watch(x)
            value, nonlocal_term = network.outputs_at(t, x, shield_trunk=True)
        gradient = tape.gradient(value, x)
        # TD learning contracts in a norm that favours later times; otherwise errors can circle.
        weight = tf.exp(_TIME_TILT * (t / network.horizon - 0.5))
        # Far in a tail, errors count relative to u, so that rare huge values do not drown the rest.
        size = tf.stop_gradient(value - network.value_mean) / network.value_scale
        weight /= 1 + _TAIL_DAMPING * tf.square(size)

        def mean_square(errors: tf.Tensor, emphasis: Any = 1) -> tf.Tensor:
            return tf.reduce_mean(weight * emphasis * tf.reduce_sum(tf.square(errors), axis=1))

        # Most answers are read at t = 0, where a fit has data on one side only.
        at_start = 1 + (_START_WEIGHT - 1) * tf.cast(t == 0, t.dtype)
        td_loss = mean_square((value - lesson.value)[:, None] / network.value_scale, at_start)
        lengths = network.features.lengths(x) / network.value_scale
        steepness = tf.maximum(mean_square(lesson.gradient * lengths), 0.1 / network.dim)
        slope_loss = mean_square(
            (gradient - lesson.gradient) * lengths * lesson.has_gradient[:, None]
        )
        nonlocal_error = (nonlocal_term - lesson.nonlocal_term) / (network.nonlocal_scale or 1.0)
        return [
            td_loss,
            self._balanced(slope_loss / steepness, td_loss),
            _NONLOCAL_WEIGHT * mean_square(nonlocal_error[:, None]),
        ]

    def _balanced(self, slope_loss: tf.Tensor, td_loss: tf.Tensor) -> tf.Tensor:
        """The gradient's loss, which counts for more with d, but whose noise must not drown u."""
        weight = _GRADIENT_WEIGHT * math.sqrt(self.network.dim)
        limit = tf.math.divide_no_nan(_GRADIENT_TO_TD * td_loss, slope_loss)
        return tf.stop_gradient(tf.minimum(limit, weight)) * slope_loss

    def _lesson(self, visits: walk.Visits, noise: Noise, tables: Tables) -> Lesson:
        dynamics, field = self.dynamics, self.network.continuation
        interval, x, follows = visits
        # Where an obstacle ends abruptly, the shortfall under it is no gain in time.
        can_stop = self.smoothness.obstacle_in_time
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            here, target = targets.td_target(dynamics, field, interval, x, noise, tables, can_stop)
        # After a stop, later errors no longer bear on the value.
        follows &= here.continuation >= here.u
        value = target + self._later_errors((target - here.continuation)[:, None], follows)[:, 0]
        gradient, usable = tf.zeros_like(x), tf.zeros_like(follows)
        if self.smoothness.dynamics:
            # The target's own derivative in x: d more numbers to learn from, for each point.
            gradient = targets.input_gradient(tape, target, x)
            usable = tf.math.is_finite(tf.reduce_sum(gradient, axis=1))
            usable &= ~interval.is_last | self.smoothness.terminal
            gradient = tf.where(usable[:, None], gradient, here.gradient)
            # Later errors have mean zero at the solution, so a rough ∂X'/∂x brings no bias.
            lengths = self.network.features.lengths(x)
            later = self._later_errors((gradient - here.gradient) * lengths, follows)
            gradient += tf.math.divide_no_nan(later, lengths)
        nonlocal_term = targets.nonlocal_target(dynamics, field, interval.t, x, here, noise, tables)
        return Lesson(value, gradient, tf.cast(usable, x.dtype), nonlocal_term)

    def _later_errors(self, errors: tf.Tensor, follows: tf.Tensor) -> tf.Tensor:
        """For each point, the sum of the one-step errors `[n, c]` at its path's later points."""
        k = self.recipe.td_steps
        breaks = tf.cumsum(tf.cast(~tf.reshape(follows, [-1, k]), tf.int32), axis=1)
        joined = (breaks[:, :, None] == breaks[:, None, :]) & np.triu(np.ones((k, k), bool), 1)
        sums = tf.matmul(
            tf.cast(joined, errors.dtype), tf.reshape(errors, [-1, k, errors.shape[1]])
        )
        return tf.reshape(sums, errors.shape)
