"""The training step: one `tf.function` call a time interval, the same on one device or many."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import tensorflow as tf

from tdkeras.method import Method
from tdkeras.optimizers import Matrices


class State(NamedTuple):
    """All that changes in training. Replicas differ only in their paths."""

    count: tf.Tensor
    weights: Matrices
    optimizer: Any
    paths: Any


class Supplies(NamedTuple):
    """What is sampled from TFP for a block of steps."""

    seed: tf.Tensor
    tables: Any
    starts: tf.Tensor


class TrainingStep:
    """Maps a state to the next one and to a record of its losses and u(0, start)."""

    def __init__(
        self, method: Method, strategy: tf.distribute.Strategy, rows: int, jit_compile: bool
    ) -> None:
        self.method = method
        self.strategy = strategy
        self.rows = rows
        self.jit_compile = jit_compile
        self._concrete: Any = None
        self.refresh = tf.function(
            lambda state: strategy.run(self._refresh, (state,)), autograph=False
        )

    def __call__(self, state: State, supplies: Supplies) -> tuple[State, tf.Tensor]:
        if self._concrete is None:
            try:
                return self._first_call(state, supplies)
            except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError) as error:
                if not self.jit_compile:
                    raise
                reason = error.message.strip().splitlines()[0][:200]
                warnings.warn(f"Training without XLA, which refused: {reason}", stacklevel=2)
                self.jit_compile = False
                return self._first_call(state, supplies)
        return self._concrete(state, supplies)

    def _first_call(self, state: State, supplies: Supplies) -> tuple[State, tf.Tensor]:
        gradients, update = (
            tf.function(part, jit_compile=self.jit_compile, autograph=False)
            for part in (self._gradients, self._update)
        )

        def on_replica(state: State, supplies: Supplies) -> tuple[State, tf.Tensor]:
            # Random numbers and the all-reduce stay outside XLA; both still run on the device.
            seed = supplies.seed + state.count * tf.constant([0, 1], tf.int64)
            noise = self.method.noise(seed, self.rows)
            mine, paths = gradients(state.weights, state.paths, noise, supplies)
            if self.strategy.num_replicas_in_sync > 1:
                mine = tf.distribute.get_replica_context().all_reduce("MEAN", mine)
            weights, optimizer, record = update(state.count, state.weights, state.optimizer, *mine)
            return State(state.count + 1, weights, optimizer, paths), record

        step = tf.function(lambda *parts: self.strategy.run(on_replica, parts), autograph=False)
        concrete = step.get_concrete_function(state, supplies)
        result = concrete(state, supplies)
        self._concrete = concrete
        return result

    def _gradients(
        self, weights: Matrices, paths: Any, noise: Any, supplies: Supplies
    ) -> tuple[tuple[Matrices, tf.Tensor], Any]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            with self.method.using(weights):
                losses, paths = self.method.losses(paths, noise, supplies.tables, supplies.starts, tape)
            total = tf.add_n(losses)
        gradients = tape.gradient(total, weights, unconnected_gradients="zero")
        return (gradients, tf.stack(losses)), paths

    def _update(
        self, count: tf.Tensor, weights: Matrices, states: Any, gradients: Matrices, losses: tf.Tensor
    ) -> tuple[Matrices, Any, tf.Tensor]:
        method = self.method
        done = tf.cast(count, losses.dtype)
        rate = method.learning_rate(done)
        moves = [
            method.optimizer.direction(gradient, state, done + 1)
            for gradient, state in zip(gradients, states, strict=True)
        ]
        weights = [matrix - rate * move for matrix, (move, _) in zip(weights, moves, strict=True)]
        start = tf.constant(method.dynamics.problem.start[None], losses.dtype)
        with method.using(weights):
            y0, _ = method.model.call((tf.zeros(1, losses.dtype), start))
        return weights, [state for _, state in moves], tf.concat([losses, y0], axis=0)

    def _refresh(self, state: State) -> State:
        return state._replace(optimizer=self.method.optimizer.refresh(state.optimizer))
