"""The algorithm under control or without a horizon: TD learning in rounds of whole paths.

There, errors of u come back to where they began, through the policy or through time. A target that
looks a few intervals ahead can then drive them round and up, the more so on a fine grid. One that
sums the errors of a whole path is nearly the policy's true value, whatever u is, so cannot.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics import training_paths
from tdkeras.dynamics.branches import along_paths, target_noise
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.process import Noise
from tdkeras.dynamics.training_paths import PathNoise, PathState, Restarts
from tdkeras.methods import losses
from tdkeras.methods.algorithm import RandomInputs, State, mean_over_replicas
from tdkeras.methods.n_step import Targets
from tdkeras.methods.policy_loss import policy_loss, size_loss
from tdkeras.methods.temporal_difference import TemporalDifference
from tdkeras.methods.whole_paths import Sweep, whole_path_targets
from tdkeras.support.optimizers import Matrices
from tdkeras.tuning import TUNING


class Round(NamedTuple):
    paths: PathState  # where the next one begins
    targets: Targets  # in random order
    earned: tf.Tensor  # as in a `Sweep`
    shift: tf.Tensor  # [1], of u's level
    average: tf.Tensor  # [1]: the long-run reward, if that is sought; else zero
    rate_share: tf.Tensor  # [1]: the policy's highest learning rate, as a share of u's
    steady: Matrices  # a moving average of the weights, which has far less of their jitter
    kept: Matrices  # weights from earlier in the run, to compare with

    @property
    def x(self) -> tf.Tensor:
        return self.paths.x


class PolicyIteration(TemporalDifference):
    """A round walks the present policy for about a lifetime. Its steps then fit u to the targets
    on those paths, and move the policy up the Hamiltonian.
    """

    waits_a_step = False

    @classmethod
    def names_of_losses(cls, plan: Plan) -> tuple[str, ...]:
        return losses.NAMES + ("policy_loss",) * plan.has_policy

    @property
    def policy(self) -> Feedback:
        """Errors travel with the drift f_z, so must be summed along paths that have it."""
        network = self.model.outputs_at if self.dynamics.equation.has_girsanov_drift else None
        rule = self._held_rule if self.dynamics.is_bang_bang else self.model.rule
        return Feedback(self.dynamics, rule, network, self.model.outputs_at, self.model.intervener)

    def _held_rule(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """A bang-bang policy has a slope only where it switches, which is all noise to u's."""
        return tf.stop_gradient(self.model.action_at(t, tf.stop_gradient(x)))

    @property
    def shape(self) -> tuple[int, int]:
        """The intervals and the paths of a round. A finer grid renews its states no slower."""
        grid = self.dynamics.grid
        # Longer stretches would leave too few paths for the network to generalise from.
        length = max(
            min(grid.intervals, TUNING.round_intervals), grid.intervals / 6, TUNING.round_steps - 1
        )
        length = 2 * math.ceil(length / 2)
        return length, max(math.ceil(TUNING.round_steps * self.rows / length), self.rows // 4, 2)

    def init(self, weights: Sequence[np.ndarray], rng: np.random.Generator, count: int) -> State:
        state = super().init(weights, rng, count)
        return state._replace(own=state.own._replace(steady=state.weights, kept=state.weights))

    def on_trial(
        self, weights: Sequence[np.ndarray], rng: np.random.Generator, paths: PathState | None
    ) -> State:
        """Its first step shows what the weights' policy earns along `paths`, or from the start."""
        state = self.init(weights, rng, -1)
        x = tf.constant(self.dynamics.draw_starts(rng, self.shape[1]), self.dynamics.dtype)
        return state._replace(own=state.own._replace(paths=paths or PathState(0 * x[:, 0], x)))

    def _initial_paths(self, rng: np.random.Generator) -> Any:
        pilot, chosen = self.pilot, rng.choice(len(self.pilot.x), self.shape[1])
        paths = PathState(tf.constant(pilot.progress[chosen]), tf.constant(pilot.x[chosen]))
        targets = self._no_targets(rng, TUNING.round_steps * self.rows)
        earned, shift = (tf.zeros(shape, paths.x.dtype) for shape in ([len(chosen), 3], [1]))
        rate_share = self.plan.actions.rate_share if self.plan.actions else 0.0
        return Round(
            paths,
            targets,
            earned,
            shift,
            shift + (self.plan.time_scale.average if self.plan.time_scale else 0.0),
            shift + rate_share,
            [],
            [],
        )

    def step(self, state: State, random_inputs: RandomInputs) -> tuple[State, tf.Tensor]:
        seeds = tf.unstack(tf.random.split(self._seed(state, random_inputs), 3))
        turn, own = tf.cast(state.age % TUNING.round_steps, tf.int32), state.own
        own = tf.cond(
            turn == 0,
            lambda: self._new_round(state, seeds[0], random_inputs),
            lambda: own._replace(shift=0 * own.shift),
        )
        if self.dynamics.grid.lifetime:
            state = state._replace(weights=self._levelled(state.weights, own.shift))
            own = own._replace(steady=self._levelled(own.steady, own.shift))
        rows = turn * self.rows + tf.range(self.rows)
        targets = tf.nest.map_structure(lambda a: tf.gather(a, rows), own.targets)
        acting: Any = ()
        dtype, sizing = self.dynamics.dtype, ()
        if head := self.model.policy_head:
            shifts = tf.random.stateless_normal((self.rows, len(head.scale)), seeds[1], dtype=dtype)
            acting = shifts, target_noise(self.dynamics, seeds[2], self.rows)
        if sizes := self.dynamics.sizes:
            sizing = tf.random.stateless_normal(
                (self.rows, 1 + sizes.centre.shape[1]), seeds[1] + 1, dtype=dtype
            )
        noise = (own.steady, acting, sizing) if self.plan.has_policy else ()
        state, record = self._learn(state._replace(own=own), targets, noise, random_inputs)
        pairs = zip(own.steady, state.weights, strict=True)
        steady = [old + 2 / TUNING.round_steps * (new - old) for old, new in pairs]
        if self.dynamics.equation.average:  # in place of y0, which is zero by definition
            record = tf.concat([record[:-1], own.average], 0)
        return state._replace(own=own._replace(steady=steady)), record

    @property
    def table_lifetime(self) -> int | None:
        return None if self.dynamics.has_balanced_tables else TUNING.round_steps

    def _new_round(self, state: State, seed: tf.Tensor, random_inputs: RandomInputs) -> Any:
        (length, count), seeds = self.shape, tf.unstack(tf.random.split(seed, 4))
        # Neighbours on a path get opposed lengths.
        levels = tf.random.stateless_uniform([length // 2, 1, count], seeds[0])
        levels = tf.reshape(tf.concat([levels, 1 - levels], axis=1), [-1])
        noise = tf.nest.map_structure(
            lambda a: tf.reshape(a, [length, count, *a.shape[1:]]),
            self._noise_at(levels, seeds[1], seeds[2], length * count),
        )
        noise = along_paths(noise[0]), noise[1]
        moves = noise[1].to_the_end(state.count < 0, bool(self.dynamics.grid.lifetime))
        paths = self._renewed(state, random_inputs.starts, seeds[3])
        given = state.own.steady, paths, noise[0], moves, random_inputs, state.own.average
        found = self._part(self._sweep)(*given)
        order = tf.argsort(tf.random.stateless_uniform([length * count], seed))
        targets = tf.nest.map_structure(
            lambda a: tf.gather(a, order[: TUNING.round_steps * self.rows]), found.targets
        )
        return state.own._replace(**found._asdict() | {"targets": targets})

    def _renewed(self, state: State, starts: PathState, seed: tf.Tensor) -> PathState:
        """Where few paths end in a round, more begin anew, unless it is a trial.

        A good policy soon leaves the fringe of the states. Unless it is brought back there, it
        drifts into a trap that the rare path which gets there cannot leave.
        """
        paths, (length, count), grid = state.own.paths, self.shape, self.dynamics.grid
        ending = length / grid.intervals * (grid.knots[-1] / grid.mean_age if grid.lifetime else 1)
        rows = tf.random.stateless_uniform([count], seed, 0, starts.x.shape[0], tf.int32)
        is_new = (np.arange(count) < (TUNING.renewed_share - ending) * count) & (state.count >= 0)
        return PathState(
            tf.where(is_new, tf.gather(starts.progress, rows), paths.progress),
            tf.where(is_new[:, None], tf.gather(starts.x, rows), paths.x),
        )

    def _sweep(
        self,
        weights: Matrices,
        paths: PathState,
        noise: Noise,
        moves: PathNoise,
        given: RandomInputs,
        average: tf.Tensor,
    ) -> Sweep:
        dynamics, policy, tables = self.dynamics, self.policy, given.tables
        restarts = Restarts(given.starts, self._ends_early)

        def advance(paths: PathState, moves: PathNoise) -> training_paths.PathStep:
            return training_paths.step_or_restart(dynamics, policy, paths, moves, tables, restarts)

        with self.using(weights):
            return whole_path_targets(
                dynamics,
                self.plan,
                self.model,
                policy,
                advance,
                paths,
                moves,
                noise,
                tables,
                average,
            )

    def _ends_early(self, x: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
        return super()._ends_early(x, uniform) | self.pilot.has_strayed(x)

    def _levelled(self, weights: Matrices, shift: tf.Tensor) -> Matrices:
        """Moves u by the shift that its targets have had."""
        head = self.model.layers.index(self.model.value_head)
        shift = mean_over_replicas(shift) / self.model.value_scale
        rows, columns = weights[head].shape
        bias = tf.pad(shift[:, None], [[rows - 1, 0], [0, columns - 1]])
        return [each + bias if i == head else each for i, each in enumerate(weights)]

    def _losses(
        self, weights: Matrices, targets: Targets, noise: Any, tables: Any, tape: tf.GradientTape
    ) -> Any:
        parts = super()._losses(weights, targets, noise, tables, tape)
        if noise:
            (steady, acting, sizing), model = noise, self.model
            first, own = len(weights) - len(model.acting) - len(model.sizing), []
            with self.using([*steady[:first], *weights[first:]]):
                if model.acting:
                    own.append(policy_loss(self.dynamics, model, targets, acting, tables, tape))
                if model.sizing:
                    own.append(size_loss(model, targets, sizing, tape))
            parts.append(tf.add_n(own) if own else 0 * parts[0])
        return parts

    def _moved(self, state: State, weights: Matrices) -> Matrices:
        """The policy waits until u is about its value, or it would follow noise.

        Its rate is cut at a share of u's first one, until that has fallen so far.
        """
        dtype = self.dynamics.dtype
        waited = tf.cast(state.age, dtype) / min(self.recipe.steps / 10, 6 * TUNING.round_steps)
        peak, rate = (self.learning_rate(tf.cast(n, dtype)) for n in (0, tf.abs(state.count)))
        share = tf.clip_by_value(waited - 1, 0, 1) * tf.minimum(
            state.own.rate_share[0] * peak / rate, 1
        )
        return [
            old + share * (new - old) if layer in self.model.acting else new
            for old, new, layer in zip(state.weights, weights, self.model.layers, strict=True)
        ]
