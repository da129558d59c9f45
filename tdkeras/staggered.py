"""The default method: fit u, ∇u and the non-local term to fixed low-noise targets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras import targets
from tdkeras import walkers as walk
from tdkeras.calibration import build_network, smoothness_of
from tdkeras.method import Method
from tdkeras.optimizers import Soap
from tdkeras.paths import Dynamics, Noise, Tables
from tdkeras.pilot import choose_intervals, run_pilot
from tdkeras.problem import PIDE
from tdkeras.recipes import Recipe

_WARM_UP_STEPS = 50
TUNE = dict(gw=0.3, gfloor=0.05, rel=1.0, decay=1.0, reflect=True, nw=0.1, shield=True)

StepNoise = list[tuple[Noise, walk.WalkNoise]]


class Lesson(NamedTuple):
    """What the network should give at the paths' current points."""

    value: tf.Tensor
    gradient: tf.Tensor
    has_gradient: tf.Tensor
    nonlocal_term: tf.Tensor


class StaggeredMethod(Method):
    loss_names = ("td_loss", "gradient_loss", "nonlocal_loss")

    def __init__(self, problem: PIDE, recipe: Recipe, rng: np.random.Generator) -> None:
        self.recipe = recipe
        self.optimizer = Soap()
        intervals = recipe.intervals or choose_intervals(problem)
        self.dynamics = Dynamics(problem, tf.as_dtype(recipe.dtype), intervals)
        self.pilot = run_pilot(self.dynamics, rng)
        self.smoothness = smoothness_of(self.dynamics, self.pilot)
        self.model = self.network = build_network(self.dynamics, recipe, self.pilot, self.smoothness, rng)
        self.network.shield_trunk = TUNE["shield"]

    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        flat = self.network.initial_weights(rng)
        return [np.vstack(pair) for pair in zip(flat[::2], flat[1::2], strict=True)]

    def initial_paths(self, rng: np.random.Generator, rows: int) -> walk.Walkers:
        chosen = rng.choice(len(self.pilot.x), rows)
        return walk.Walkers(tf.constant(self.pilot.progress[chosen]), tf.constant(self.pilot.x[chosen]))

    def noise(self, seed: tf.Tensor, rows: int) -> StepNoise:
        seeds = tf.unstack(tf.random.split(seed, 2 * self.recipe.td_steps))
        return [
            (targets.target_noise(self.dynamics, a, rows), walk.walk_noise(self.dynamics, b, rows))
            for a, b in zip(seeds[::2], seeds[1::2], strict=True)
        ]

    def learning_rate(self, step: tf.Tensor) -> tf.Tensor:
        warm_up = tf.minimum((step + 1) / _WARM_UP_STEPS, 1)
        return self.recipe.learning_rate * warm_up * (1 - step / self.recipe.steps) ** TUNE["decay"]

    def losses(
        self, paths: Any, noise: Any, tables: Any, starts: tf.Tensor, tape: tf.GradientTape
    ) -> tuple[list[tf.Tensor], Any]:
        with tape.stop_recording():
            lesson = self._lesson(paths, noise, tables)
            t, x = walk.next_interval(self.dynamics, paths, noise[0][1])[0].t, paths.x
            for _, choices in noise:
                moved = walk.move(self.dynamics, paths, choices, tables)
                paths = walk.recycle(paths, moved, choices, starts)
        network = self.network
        with tf.GradientTape() as inner:
            inner.watch(x)
            value, nonlocal_term = network.outputs_at(t, x)
        gradient = inner.gradient(value, x)
        # Far in a tail, errors count relative to u, so that rare huge values do not drown the rest.
        size = tf.stop_gradient(value - network.value_mean) / network.value_scale
        weight = 1 / (1 + TUNE["rel"] * tf.square(size))
        td_error = (value - lesson.value) / network.value_scale
        slope_error = (gradient - lesson.gradient) * network.features.lengths(x) / network.value_scale
        # Near the horizon u varies over shorter distances, so the same slope error matters less.
        slope_weight = TUNE["gw"] * (1 - t / network.horizon + TUNE["gfloor"]) * lesson.has_gradient
        nonlocal_error = (nonlocal_term - lesson.nonlocal_term) / (network.nonlocal_scale or 1.0)
        return [
            tf.reduce_mean(weight * tf.square(td_error)),
            tf.reduce_mean(weight * slope_weight * tf.reduce_sum(tf.square(slope_error), axis=1)),
            TUNE["nw"] * tf.reduce_mean(weight * tf.square(nonlocal_error)),
        ], paths

    def _lesson(self, walkers: walk.Walkers, noise: StepNoise, tables: Tables) -> Lesson:
        dynamics, field = self.dynamics, self.network.continuation
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(walkers.x)
            here, value, reaches_horizon = self._k_step_target(walkers, noise, tables)
        gradient = tf.zeros_like(walkers.x)
        usable = tf.zeros_like(reaches_horizon)
        if self.smoothness.dynamics:
            # The target's own derivative in x: d more numbers to learn from, for each path.
            gradient = targets.input_gradient(tape, value, walkers.x)
            usable = tf.reduce_all(tf.math.is_finite(gradient), axis=1)
            usable &= ~reaches_horizon | self.smoothness.terminal
            gradient = tf.where(usable[:, None], gradient, tf.zeros_like(gradient))
        t = walk.next_interval(dynamics, walkers, noise[0][1])[0].t
        nonlocal_term = targets.nonlocal_target(dynamics, field, t, walkers.x, here, noise[0][0], tables)
        return Lesson(value, gradient, tf.cast(usable, value.dtype), nonlocal_term)

    def _k_step_target(
        self, walkers: walk.Walkers, noise: StepNoise, tables: Tables
    ) -> tuple[targets.Local, tf.Tensor, tf.Tensor]:
        """The one-step target, plus the TD errors of the next k − 1 intervals along the path."""
        dynamics = self.dynamics
        reflect = dynamics.problem.terms.obstacle is not None and TUNE["reflect"]
        for index, (branching, choices) in enumerate(noise):
            interval, _ = walk.next_interval(dynamics, walkers, choices)
            local, target = targets.td_target(
                dynamics, self.network.continuation, interval, walkers.x, branching, tables, reflect
            )
            if index == 0:
                here, total, ended = local, target, interval.is_last
                running = ~ended
            else:
                running &= local.continuation >= local.u
                total += tf.where(running, target - local.continuation, tf.zeros_like(target))
                running &= ~interval.is_last
                ended |= interval.is_last
            if index + 1 < len(noise):
                walkers = walk.move(dynamics, walkers, choices, tables)
        return here, total, ended
