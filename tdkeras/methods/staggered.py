"""The default method: fit u, ∇u and the non-local term to fixed low-noise targets."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import targets
from tdkeras.dynamics import training_paths as walk
from tdkeras.dynamics.branches import target_noise
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.pilot import run_pilot
from tdkeras.dynamics.process import Noise, Tables
from tdkeras.methods.method import Method
from tdkeras.methods.optimizers import Soap
from tdkeras.methods.recipes import Recipe
from tdkeras.methods.survey import Survey
from tdkeras.network.models import FieldNetwork, ResidualNetwork, SolutionModel
from tdkeras.support.derivatives import input_gradient, value_and_slope

_WARM_UP_STEPS = 50
_MOMENTUM = 0.6  # little, as its lag makes errors that travel through time oscillate
_NONLOCAL_WEIGHT = 0.1
_START_WEIGHT = 9.0
_LEAST_RESPONSE = 0.03
_GROSS_ERROR = 0.1  # as a share of the spread of u
_TAIL_DAMPING = 0.05
_TIME_TILT = 1.5
_LONG_PATHS = 100  # intervals
_FAMILY_RATE = 2.5  # a family is limited by its fit more than by noise
_BLOWN_UP = 1e3  # times the size that the survey expects of u
_LATE_SHARE, _LATE_TABLE_STEPS = 0.7, 5

StepNoise = tuple[Noise, walk.WalkNoise]


class Lesson(NamedTuple):
    """What the network should give at a batch of points."""

    value: tf.Tensor
    gradient: tf.Tensor
    has_gradient: tf.Tensor
    nonlocal_term: tf.Tensor


class StaggeredMethod(Method):
    """Every step moves all paths by one interval, and trains on the last k points of 1/k of them.

    Each point is so used once, and k-step targets cost no more network calls than one-step ones.
    """

    loss_names = ("td_loss", "gradient_loss", "nonlocal_loss")

    def __init__(self, found: Survey, recipe: Recipe, network: ResidualNetwork) -> None:
        self.recipe = recipe
        self.optimizer = Soap(_MOMENTUM)
        self.jit_compile = recipe.jit_compile
        self.dynamics, self.pilot, self.smoothness = found.dynamics, found.pilot, found.smoothness
        self.scouts = found.scouts
        self.model = self.network = network

    @property
    def effort(self) -> int:
        """More for long paths, which are seldom renewed, and where there is more to learn."""
        problem, network = self.dynamics.problem, self.network
        rules, intervals = problem.terms.rules, self.dynamics.grid.intervals
        ranks_many = isinstance(network, FieldNetwork) and network.ranks_many
        has_more = rules.events or rules.boundary or problem.parameters or ranks_many
        return 3 if intervals > _LONG_PATHS else 2 if has_more else 1

    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        weights, network = [], self.network
        for layer in network.layers:
            inputs, outputs = layer.kernel.shape
            matrix = rng.normal(size=(inputs + 1, outputs))
            if not isinstance(network, FieldNetwork) or layer in network.soft:
                matrix *= 0.0  # an older network is only ever resumed
            elif layer is network.entry:
                matrix *= np.append(network.features.initial_gains(), 0.5)[:, None]
            else:
                matrix[-1] = 0.0
                matrix *= 0.0 if outputs == 1 else inputs**-0.5  # u starts as its base
            weights.append(matrix)
        return weights

    def starts(self, rng: np.random.Generator) -> walk.Walkers:
        """Steered paths also begin on the pilot's, which are plain paths and scouts."""
        starts = super().starts(rng)
        if not self.scouts:
            return starts
        rows = rng.choice(len(self.pilot.x), 2048)
        own = rng.choice(len(starts.x), 1024)
        return walk.Walkers(
            tf.concat([tf.gather(starts.progress, own), self.pilot.progress[rows]], axis=0),
            tf.concat([tf.gather(starts.x, own), self.pilot.x[rows]], axis=0),
        )

    def has_blown_up(self, y0: np.ndarray) -> np.ndarray:
        return np.abs(y0) > _BLOWN_UP * (self.network.value_scale + abs(self.network.value_mean))

    def with_final_domain(self, model: SolutionModel) -> SolutionModel:
        """Where paths were steered, the domain follows them."""
        if not (scouts := self.scouts):
            return model

        def steer(interval: Interval, x: tf.Tensor) -> tf.Tensor:
            learned = self._steer(model, interval, x)
            return tf.where(np.arange(x.shape[0])[:, None] % 8 < 6, scouts(interval, x), learned)

        pilot = run_pilot(self.dynamics, np.random.default_rng(0), steer)
        return model.copy(model.get_weights(), domain=pilot.domain.to_json())

    def _steer(self, model: SolutionModel, interval: Interval, x: tf.Tensor) -> tf.Tensor:
        here = targets.local_solution(self.dynamics, model.continuation, interval.t, x)
        return targets.steering(self.dynamics, interval, x, here.u, here.z)

    def initial_paths(self, rng: np.random.Generator, rows: int) -> walk.Trails:
        chosen = rng.choice(len(self.pilot.x), rows * walk.path_groups(self.dynamics.problem))
        walkers = walk.Walkers(
            *(tf.constant(a[chosen]) for a in (self.pilot.progress, self.pilot.x))
        )
        return walk.new_trails(self.dynamics, walkers, self.recipe.td_steps)

    def noise(self, seed: tf.Tensor, rows: int) -> StepNoise:
        first, second = tf.unstack(tf.random.split(seed, 2))
        return (
            target_noise(self.dynamics, first, self.points(rows)),
            walk.walk_noise(self.dynamics, second, rows),
        )

    def points(self, rows: int) -> int:
        """How many a step makes targets for."""
        return self._turn(rows) * self.recipe.td_steps

    def _turn(self, rows: int) -> int:
        """How many paths a step trains on."""
        return math.ceil(rows / self.recipe.td_steps)

    def learning_rate(self, step: tf.Tensor, steps: Any) -> tf.Tensor:
        rate = tf.maximum(4e-3 * tf.sqrt(3500 / steps), 3e-3)
        rate *= _FAMILY_RATE if self.dynamics.problem.parameters else 1
        peak = self.recipe.learning_rate or tf.minimum(rate, self.highest_rate)
        warm_up = tf.minimum((step + 1) / _WARM_UP_STEPS, 1)
        return peak * warm_up * (1 - step / steps) ** 3

    @property
    def highest_rate(self) -> float:
        """Short runs need a high one, but it makes TD diverge on paths that are seldom renewed."""
        grid, is_family = self.dynamics.grid, bool(self.dynamics.problem.parameters)
        most = _LONG_PATHS if is_family else 24 + min(grid.spans - 1, 12)
        return 1e-2 if grid.intervals <= most else 3e-3

    def table_lifetime(self, step: int, steps: int) -> int | None:
        # All paths share a table's sampling error, and that of the last few tables stays in u.
        return (
            None
            if self.dynamics.has_balanced_tables or step < _LATE_SHARE * steps
            else _LATE_TABLE_STEPS
        )

    def losses(
        self, paths: Any, noise: Any, tables: Any, starts: walk.Walkers, tape: tf.GradientTape
    ) -> tuple[list[tf.Tensor], Any]:
        with tape.stop_recording():
            paths, visits, lesson = self.teach(paths, noise, tables, starts)
        return self.misfit(visits.interval.t, visits.x, lesson), paths

    def teach(
        self, paths: walk.Trails, noise: StepNoise, tables: Tables, starts: walk.Walkers
    ) -> tuple[walk.Trails, walk.Visits, Lesson]:
        """The paths one interval on, the points whose turn it is, and the targets there."""
        turn = self._turn(noise[1].choices.shape[0])
        steer = functools.partial(self._steer, self.network) if self.scouts else None
        paths, visits = walk.extend(self.dynamics, paths, noise[1], tables, starts, turn, steer)
        return paths, visits, self._lesson(visits, noise[0], tables)

    def misfit(self, t: tf.Tensor, x: tf.Tensor, lesson: Lesson) -> list[tf.Tensor]:
        network = self.network
        with tf.GradientTape() as tape:
            tape.watch(x)
            value, nonlocal_term, unbent = network.learning_outputs(t, x)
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
        # Where u is bent away from zero it hardly responds, and small values would stay too small.
        response = tf.stop_gradient(tf.maximum(network.response(t, value), _LEAST_RESPONSE))
        errors = (value - lesson.value)[:, None] / network.value_scale
        if network.never_negative:
            # Far under the bend u has no slope at all, and such a region spreads like a barrier.
            is_stuck = (response <= _LEAST_RESPONSE) & (errors[:, 0] < -_GROSS_ERROR)
            lift = _LEAST_RESPONSE * (unbent - tf.stop_gradient(unbent)) / network.value_scale
            errors += tf.where(is_stuck, lift, tf.zeros_like(lift))[:, None]
        td_loss = mean_square(errors, at_start / response)
        lengths = network.coordinates.lengths(x) / network.value_scale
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
        weight, ratio = self.network.slope_emphasis
        limit = tf.math.divide_no_nan(ratio * td_loss, slope_loss)
        return tf.stop_gradient(tf.minimum(limit, weight)) * slope_loss

    def _lesson(self, visits: walk.Visits, noise: Noise, tables: Tables) -> Lesson:
        dynamics, network, field = self.dynamics, self.network, self.network.continuation
        interval, x, follows = visits
        # Where an obstacle ends abruptly, the shortfall under it is no gain in time.
        can_stop = self.smoothness.obstacle_in_time
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            here, target = targets.td_target(
                dynamics, field, interval, x, noise, tables, can_stop, bool(self.scouts)
            )
        # After a stop, later errors no longer bear on the value.
        follows &= here.continuation >= here.u
        passed = tf.cast(follows, x.dtype)
        if dynamics.rules.events:
            passed *= self._passed_by_events(interval.t, x, here.continuation)
        value = target + self._later_errors((target - here.continuation)[:, None], passed)[:, 0]
        gradient, usable = tf.zeros_like(x), tf.zeros_like(follows)
        if self.smoothness.dynamics:
            # The target's own derivative in x: d more numbers to learn from, for each point.
            gradient = input_gradient(tape, target, x)
            usable = tf.math.is_finite(tf.reduce_sum(gradient, axis=1))
            usable &= ~interval.is_last | self.smoothness.dates
            usable &= (dynamics.grid.end(interval) < network.horizon) | self.smoothness.terminal
            gradient = tf.where(usable[:, None], gradient, here.gradient)
            # Later errors have mean zero at the solution, so a rough ∂X'/∂x brings no bias.
            lengths = self.network.coordinates.lengths(x)
            later = self._later_errors((gradient - here.gradient) * lengths, passed)
            gradient += tf.math.divide_no_nan(later, lengths)
        nonlocal_term = targets.nonlocal_target(dynamics, field, interval.t, x, here, noise, tables)
        return Lesson(value, gradient, tf.cast(usable, x.dtype), nonlocal_term)

    def _passed_by_events(self, t: tf.Tensor, x: tf.Tensor, continuation: tf.Tensor) -> tf.Tensor:
        """One if the events at a point left u to depend on what comes after, as far as x shows."""
        rules = self.dynamics.rules
        states = [x] * (len(rules.events) + 1)
        _, slope = value_and_slope(lambda c: rules.settle(t, states, c), continuation)
        return tf.clip_by_value(slope, 0, 1)

    def _later_errors(self, errors: tf.Tensor, passed: tf.Tensor) -> tf.Tensor:
        """For each point, the sum of the one-step errors `[n, c]` at its path's later points.

        Each point passes this share of its own and later errors to the point before.
        """
        k = self.recipe.td_steps
        is_later = np.triu(np.ones((k, k), bool), 1)
        shares = tf.where(is_later, tf.reshape(passed, [-1, 1, k]), 1)
        joined = tf.math.cumprod(shares, axis=2) * is_later.astype(float)
        return tf.reshape(
            tf.matmul(joined, tf.reshape(errors, [-1, k, errors.shape[1]])), errors.shape
        )
