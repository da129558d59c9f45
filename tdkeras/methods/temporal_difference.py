"""The default algorithm: fit u, ∇u and the non-local term to low-noise TD targets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics import training_paths
from tdkeras.dynamics.branches import opposed_lengths, target_noise
from tdkeras.dynamics.policy import Feedback, Policy
from tdkeras.dynamics.process import Noise
from tdkeras.dynamics.training_paths import PathNoise, PathState, Restarts, Windows
from tdkeras.methods import losses
from tdkeras.methods.algorithm import Algorithm, State, Supplies, mean_over_replicas
from tdkeras.methods.n_step import Targets, n_step_targets
from tdkeras.methods.optimizers import Matrices, Soap
from tdkeras.methods.policy_loss import policy_loss
from tdkeras.network.models import ResidualNetwork

# The learning rate: `_USUAL_RATE` over `_USUAL_STEPS`, and else as 1/√steps within these bounds.
_USUAL_RATE, _USUAL_STEPS, _RATES = 4e-3, 3500, (3e-3, 1e-2)
_BROAD_RATE = 2.5  # parameters, or the states that choices reach, make the fit the limit, not noise
# Long paths are seldom renewed, and TD diverges on them at more than the lowest rate.
LONG_PATHS, _SHORT_PATHS, _FREE_DATES = 100, 24, 12
_WARM_UP_STEPS = 50  # until the optimiser knows the gradients' sizes
_MOMENTUM = 0.6  # little, as its lag makes errors that travel through time oscillate
# The last weights remember too few targets to even out their noise, so late ones are averaged.
_AVERAGED_SHARE = 0.35  # of the steps
# All paths share a table's sampling error, so the tables that stay in the average must be many.
_LATE_TABLE_STEPS = 5
_LEVEL_SHARE = 0.02  # of the level's estimated error, that a step corrects
# Restarts on the pilot's paths, and from the start. A Girsanov drift or a choice narrows them.
_RESTARTS_WIDELY, _RESTARTS_UNDER_CONTROL = (2048, 1024), (1024, 2048)
_ENDING_WITH_CHOICES = 0.1  # the chance in an interval, so that paths last about one window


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
        return losses.NAMES + ("policy_loss",) * bool(plan.actions)

    @property
    def policy(self) -> Policy:
        network = self.model.outputs_at if self.plan.follows_driver else None
        return Feedback(self.dynamics, self.model.rule, network, self.model.outputs_at)

    def _initial_paths(self, rng: np.random.Generator) -> Experience:
        pilot, groups = self.pilot, training_paths.path_groups(self.dynamics.problem)
        chosen = rng.choice(len(pilot.x), self.rows * groups)
        paths = PathState(tf.constant(pilot.progress[chosen]), tf.constant(pilot.x[chosen]))
        windows = training_paths.new_windows(self.dynamics, paths, self.recipe.td_steps)
        # The first step has no targets yet. These have no trust, so count for nothing.
        x = tf.constant(rng.choice(pilot.x, self._points))
        zero = tf.zeros_like(x[:, 0])
        return Experience(windows, Targets(zero, x, zero, 0 * x, zero[:, None], zero, zero))

    def step(self, state: State, supplies: Supplies) -> tuple[State, tf.Tensor]:
        count, age, weights, average, optimizer, (windows, targets) = state
        *noise, policy_noise = self.noise(self._seed(state, supplies))
        after, error = self._part(self._new_targets)(weights, windows, *noise, supplies)
        done, updates = (tf.cast(each, self.dynamics.dtype) for each in (count, age))
        found = self._part(self._gradients)(weights, targets, policy_noise, supplies.tables)
        rate = self.learning_rate(done, supplies.steps) * tf.minimum(updates / _WARM_UP_STEPS, 1)
        weights, optimizer, named = self._descend(
            weights, optimizer, found, rate, tf.maximum(updates, 1)
        )
        if self.plan.pace:
            weights, after = self._levelled(weights, after, error)
        share = 1 / tf.maximum(done + 1 - (1 - _AVERAGED_SHARE) * supplies.steps, 1)
        average, y0 = self._part(self._averaged)(average, weights, share)
        return State(count + 1, age + 1, weights, average, optimizer, after), tf.concat(
            [named, y0], 0
        )

    def noise(self, seed: tf.Tensor) -> tuple[Noise, PathNoise, tuple[Any, ...]]:
        """For the targets, the paths and any policy. Neighbours on a path get opposed lengths."""
        dynamics, rows, seeds = self.dynamics, self._points, tf.unstack(tf.random.split(seed, 5))
        levels = tf.random.stateless_uniform([rows], seeds[0])
        levels = tf.reshape(tf.stack([levels, 1 - levels], axis=1), [-1])[:rows]
        for_policy: tuple[Any, ...] = ()
        if self.plan.actions:
            shape = rows, len(self.plan.actions.scale)
            shifts = tf.random.stateless_normal(shape, seeds[3], dtype=dynamics.dtype)
            for_policy = shifts, target_noise(dynamics, seeds[4], rows)
        for_targets = opposed_lengths(target_noise(dynamics, seeds[1], rows), levels)
        return for_targets, training_paths.path_noise(dynamics, seeds[2], self.rows), for_policy

    def learning_rate(self, step: tf.Tensor, steps: tf.Tensor) -> tf.Tensor:
        grid, has_choices = self.dynamics.grid, self.plan.has_choices
        is_broad = has_choices or bool(self.dynamics.problem.parameters)
        short = LONG_PATHS if is_broad else _SHORT_PATHS + min(grid.spans - 1, _FREE_DATES)
        is_short = has_choices or grid.intervals <= short  # with choices, paths end early
        rate = tf.maximum(_USUAL_RATE * tf.sqrt(_USUAL_STEPS / steps), _RATES[0])
        rate = tf.minimum(rate * (_BROAD_RATE if is_broad else 1), _RATES[is_short])
        return (self.recipe.learning_rate or rate) * (1 - step / steps) ** 3

    def table_lifetime(self, step: int, steps: int) -> int | None:
        is_late = step >= (1 - _AVERAGED_SHARE) * steps
        return _LATE_TABLE_STEPS if is_late and not self.dynamics.has_balanced_tables else None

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
            _RESTARTS_WIDELY
            if self.plan.exploration or self.plan.has_choices
            else _RESTARTS_UNDER_CONTROL
        )
        rows, own = map(rng.choice, (len(self.pilot.x), len(starts.x)), counts)
        return PathState(
            tf.concat([tf.gather(starts.progress, own), self.pilot.progress[rows]], axis=0),
            tf.concat([tf.gather(starts.x, own), self.pilot.x[rows]], axis=0),
        )

    def _ends_early(self, x: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
        """A move that u undervalues is never made, so only the pilot's states set that right."""
        ends = uniform < _ENDING_WITH_CHOICES * self.plan.has_choices
        return ends | self.pilot.has_strayed(x) if self.plan.actions else ends

    def _new_targets(
        self,
        weights: Matrices,
        windows: Windows,
        noise: Noise,
        moves: PathNoise,
        supplies: Supplies,
    ) -> tuple[Experience, tf.Tensor]:
        dynamics, tables, k = self.dynamics, supplies.tables, self.recipe.td_steps
        restarts = Restarts(supplies.starts, self._ends_early if self.plan.explores else None)
        with self.using(weights):
            windows, batch = training_paths.extend(
                dynamics, self.policy, windows, moves, tables, restarts, self._points // k
            )
            targets, one_step = n_step_targets(
                dynamics, self.plan.smoothness, self.model, self.policy, batch, k, noise, tables
            )
        u, target = tf.unstack(one_step)
        weight = targets.trust * losses.tail_weight(self.model, u)
        return Experience(windows, targets), tf.reduce_mean(weight * (target - u))

    def _levelled(
        self, weights: Matrices, after: Experience, error: tf.Tensor
    ) -> tuple[Matrices, Experience]:
        """Moves u and its pending targets towards the level at which the mean TD error vanishes.

        A target alone corrects only h/lifetime of the level's error, however slow the discount.
        """
        grid, head = self.dynamics.grid, self.model.layers.index(self.model.value_head)
        assert grid.lifetime
        gain = _LEVEL_SHARE * grid.lifetime * grid.intervals / grid.knots[-1]
        shift = mean_over_replicas(error) * float(gain)
        bias = tf.pad(
            tf.reshape(shift / self.model.value_scale, [1, 1]),
            [[weights[head].shape[0] - 1, 0], [0, 0]],
        )
        weights = [matrix + bias if i == head else matrix for i, matrix in enumerate(weights)]
        return weights, after._replace(
            targets=after.targets._replace(value=after.targets.value + shift)
        )

    def _gradients(self, weights: Matrices, targets: Targets, noise: Any, tables: Any) -> Any:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            with self.using(weights):
                parts = losses.losses(self.model, targets, self.plan, self.dynamics.problem.state)
                if noise:
                    parts.append(
                        policy_loss(self.dynamics, self.model, targets, noise, tables, tape)
                    )
            named = tf.stack(parts)
        return tape.gradient(named, weights, unconnected_gradients="zero"), named

    def _averaged(self, average: Matrices, weights: Matrices, share: tf.Tensor) -> Any:
        average = [old + share * (new - old) for old, new in zip(average, weights, strict=True)]
        return average, self._start_value(average)
