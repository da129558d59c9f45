"""The default algorithm: fit u, ∇u and the non-local term to low-noise TD targets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics import training_paths
from tdkeras.dynamics.branches import opposed_lengths, target_noise
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.process import Noise
from tdkeras.dynamics.training_paths import PathNoise, PathState, Restarts, Windows
from tdkeras.methods import losses
from tdkeras.methods.algorithm import Algorithm, RandomInputs, State
from tdkeras.methods.n_step import Targets, n_step_targets
from tdkeras.network.models import ResidualNetwork
from tdkeras.support.optimizers import Matrices, Soap
from tdkeras.tuning import TUNING

_MOMENTUM = 0.6  # little, as its lag makes errors that travel through time oscillate


class Experience(NamedTuple):
    windows: Windows
    targets: Targets  # from the step before

    @property
    def x(self) -> tf.Tensor:
        return self.windows.x


class TemporalDifference(Algorithm):
    """A step moves all paths by one interval, and makes targets at the last k points of 1/k.

    So k-step targets cost no more network calls than one-step ones. Meanwhile the network learns
    from the targets of the step before, which lets a CPU use a second core.
    """

    model: ResidualNetwork
    optimizer = Soap(_MOMENTUM)
    waits_a_step = True

    @classmethod
    def names_of_losses(cls, plan: Plan) -> tuple[str, ...]:
        return losses.NAMES

    @property
    def policy(self) -> Feedback:
        network = self.model.outputs_at if self.plan.follows_driver else None
        return Feedback(self.dynamics, None, network, self.model.outputs_at)

    def _initial_paths(self, rng: np.random.Generator) -> Experience:
        pilot, groups = self.pilot, training_paths.path_groups(self.dynamics.equation)
        chosen = rng.choice(len(pilot.x), self.rows * groups)
        paths = PathState(tf.constant(pilot.progress[chosen]), tf.constant(pilot.x[chosen]))
        windows = training_paths.new_windows(self.dynamics, paths, self.recipe.td_steps)
        return Experience(windows, self._no_targets(rng, self._points))

    def _no_targets(self, rng: np.random.Generator, count: int) -> Targets:
        """For before the first step. They have no weight, so count for nothing."""
        x = tf.constant(rng.choice(self.pilot.x, count))
        zero = tf.zeros_like(x[:, 0])
        return Targets(zero, x, zero, 0 * x, zero[:, None], zero, zero)

    def step(self, state: State, random_inputs: RandomInputs) -> tuple[State, tf.Tensor]:
        (windows, targets), noise = state.own, self.noise(self._seed(state, random_inputs))
        after = self._part(self._new_targets)(state.weights, windows, *noise, random_inputs)
        return self._learn(state._replace(own=after), targets, (), random_inputs)

    def _learn(
        self, state: State, targets: Targets, noise: Any, random_inputs: RandomInputs
    ) -> tuple[State, tf.Tensor]:
        count, age, before, average, optimizer, own = state
        done, updates = (tf.cast(each, self.dynamics.dtype) for each in (tf.abs(count), age))
        updates += float(not self.waits_a_step)
        found = self._part(self._gradients)(before, targets, noise, random_inputs.tables)
        rate = self.learning_rate(done) * tf.minimum(updates / TUNING.warm_up_steps, 1)
        weights, optimizer, named = self._descend(
            before, optimizer, found, rate, tf.maximum(updates, 1)
        )
        weights = self._moved(state, weights)
        share = TUNING.averaging / (done + TUNING.averaging)
        if self.last_step:
            share = 1 / tf.maximum(done + 1 - (1 - TUNING.averaged_share) * self.last_step, 1)
        average, y0 = self._part(self._averaged)(average, weights, share)
        record = tf.concat([named, y0], 0)
        return State(count + 1, age + 1, weights, average, optimizer, own), record

    def _moved(self, state: State, weights: Matrices) -> Matrices:
        return weights

    def noise(self, seed: tf.Tensor) -> tuple[Noise, PathNoise]:
        """For the targets and the paths. Neighbours on a path get opposed lengths."""
        rows, seeds = self._points, tf.unstack(tf.random.split(seed, 5))
        levels = tf.random.stateless_uniform([rows], seeds[0])
        levels = tf.reshape(tf.stack([levels, 1 - levels], axis=1), [-1])[:rows]
        return self._noise_at(levels, seeds[1], seeds[2], self.rows)

    def _noise_at(
        self, levels: tf.Tensor, first: tf.Tensor, second: tf.Tensor, paths: int
    ) -> tuple[Noise, PathNoise]:
        for_targets = opposed_lengths(target_noise(self.dynamics, first, levels.shape[0]), levels)
        return for_targets, training_paths.path_noise(self.dynamics, second, paths)

    def learning_rate(self, step: tf.Tensor) -> tf.Tensor:
        grid, switches = self.dynamics.grid, self.plan.has_choices or self.dynamics.is_bang_bang or bool(self.plan.guide)
        is_broad = switches or bool(self.dynamics.equation.parameters)
        short = (
            TUNING.long_paths
            if is_broad
            else TUNING.usual_intervals + min(grid.spans - 1, TUNING.free_dates)
        )
        # Where u comes from afar, a tail or growth magnifies the same jitter.
        is_mild = grid.intervals <= short and not self.plan.exploration
        peak = TUNING.learning_rates[switches or is_mild]
        fall = (TUNING.steps_at_the_peak / (step + 1)) ** 0.75 * (TUNING.broad_rate**is_broad)
        if self.last_step:
            fall = (1 - step / (self.last_step + 0.5)) ** 3
        return (self.recipe.learning_rate or peak) * tf.minimum(fall, 1)

    @property
    def table_lifetime(self) -> int | None:
        return None if self.dynamics.has_balanced_tables else TUNING.table_steps

    @property
    def _points(self) -> int:
        """How many a step makes targets for."""
        return math.ceil(self.rows / self.recipe.td_steps) * self.recipe.td_steps

    def _starts(self, rng: np.random.Generator) -> PathState:
        """Paths that follow the solution also begin on the pilot's, which explore."""
        starts = super()._starts(rng)
        if not self.plan.explores:
            return starts
        counts = (
            TUNING.restarts_widely
            if self.plan.exploration or self.plan.has_choices
            else TUNING.restarts_under_control
        )
        rows, own = map(rng.choice, (len(self.pilot.x), len(starts.x)), counts)
        return PathState(
            tf.concat([tf.gather(starts.progress, own), self.pilot.progress[rows]], axis=0),
            tf.concat([tf.gather(starts.x, own), self.pilot.x[rows]], axis=0),
        )

    def _ends_early(self, x: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
        """A move that u undervalues is never made, so only the pilot's states set that right."""
        return uniform < TUNING.ending_with_choices * self.plan.has_choices

    def _new_targets(
        self,
        weights: Matrices,
        windows: Windows,
        noise: Noise,
        moves: PathNoise,
        random_inputs: RandomInputs,
    ) -> Experience:
        dynamics, tables, k = self.dynamics, random_inputs.tables, self.recipe.td_steps
        restarts = Restarts(random_inputs.starts, self._ends_early if self.plan.explores else None)
        with self.using(weights):
            windows, batch = training_paths.extend(
                dynamics, self.policy, windows, moves, tables, restarts, self._points // k
            )
            targets = n_step_targets(
                dynamics, self.plan.smoothness, self.model, self.policy, batch, k, noise, tables
            )
        return Experience(windows, targets)

    def _gradients(self, weights: Matrices, targets: Targets, noise: Any, tables: Any) -> Any:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            named = tf.stack(self._losses(weights, targets, noise, tables, tape))
        return tape.gradient(named, weights, unconnected_gradients="zero"), named

    def _losses(
        self, weights: Matrices, targets: Targets, noise: Any, tables: Any, tape: tf.GradientTape
    ) -> Any:
        with self.using(weights):
            return losses.losses(self.model, targets, self.plan, self.dynamics.equation.state)

    def _averaged(self, average: Matrices, weights: Matrices, share: tf.Tensor) -> Any:
        average = [old + share * (new - old) for old, new in zip(average, weights, strict=True)]
        return average, self._start_value(average)
