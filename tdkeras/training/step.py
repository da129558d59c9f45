"""The training step: one time interval, the same on one device or many."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tdkeras.methods.method import Method
from tdkeras.methods.optimizers import Matrices
from tdkeras.support import cores, devices
from tdkeras.support.disposable import DisposableFunction
from tdkeras.support.xla import prefer_quick_compiling
from tdkeras.training.replica_store import ReplicaStore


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
    starts: Any
    steps: tf.Tensor  # of the whole stage
    earlier: tf.Tensor  # of the stages before it


class TrainingStep:
    """Maps a state to a later one, and to a record of each step's losses and u(0, start)."""

    _has_run: bool  # since XLA was last switched on or off

    def __init__(self, method: Method, strategy: tf.distribute.Strategy, rows: int) -> None:
        self.method = method
        self.strategy = strategy
        self.rows = rows
        self._devices = devices.of_replicas(strategy)
        self._stores: dict[tuple[Any, ...], tuple[ReplicaStore, ...]] = {}
        self.refresh = tf.function(
            lambda state: strategy.run(self._refresh, (state,)), autograph=False
        )
        self.use_xla(method.jit_compile)

    def repeat(self, state: State, supplies: Supplies, count: int) -> tuple[State, tf.Tensor]:
        """Takes `count` steps without a return to Python, which would cost as much as a step."""
        stores = self._stores_for(state, supplies)
        try:
            with self._executor(), devices.on(self._devices[0] if self._devices else None):
                result = self._repeat(state, supplies, tf.constant(count), *stores)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError) as error:
            if self._has_run or not self._jit_compile:
                raise
            reason = error.message.strip().splitlines()[0][:200]
            warnings.warn(f"Training without XLA, which refused: {reason}", stacklevel=2)
            self.use_xla(False)
            return self.repeat(state, supplies, count)
        self._has_run = True
        return result

    def _stores_for(self, state: State, supplies: Supplies) -> tuple[ReplicaStore, ...]:
        """One for each of the two, where this process has several replicas."""
        if len(self._devices) < 2:
            return ()
        templates = self.strategy.experimental_local_results((state, supplies))[0]
        layout = tuple(map(tf.TensorSpec.from_tensor, tf.nest.flatten(templates)))
        if layout not in self._stores:
            self._stores[layout] = tuple(ReplicaStore(self.strategy, part) for part in templates)
        return self._stores[layout]

    def _executor(self) -> contextlib.AbstractContextManager[Any]:
        is_alone = self.strategy.num_replicas_in_sync == 1
        return (
            cores.repeatable() if is_alone and not self._jit_compile else contextlib.nullcontext()
        )

    def use_xla(self, jit_compile: bool) -> None:
        self._jit_compile = jit_compile
        self._has_run = False
        if jit_compile:
            prefer_quick_compiling()
        self._compiled_gradients = self._compiled(self.gradients)
        self._compiled_update = self._compiled(self._update)
        loop = self._loop if len(self._devices) < 2 else self._loop_in_place
        self._repeat: Any = tf.function(loop, autograph=False)
        if jit_compile and not self._devices and not tf.config.get_visible_devices("GPU"):
            self._repeat = DisposableFunction(self._repeat)

    def _compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if not self._jit_compile:
            return function
        return tf.function(function, jit_compile=True, autograph=False)

    def _loop(self, state: State, supplies: Supplies, count: tf.Tensor) -> tuple[State, tf.Tensor]:
        def body(index: tf.Tensor, state: State, records: tf.TensorArray) -> tuple[Any, ...]:
            state, record = self.strategy.run(self._step, (state, supplies))
            record = self.strategy.experimental_local_results(record)[0]
            return index + 1, state, records.write(index, record)

        empty = tf.TensorArray(self.method.dynamics.dtype, size=count)
        _, state, records = tf.while_loop(
            lambda index, *_: index < count, body, (tf.constant(0), state, empty)
        )
        return state, records.stack()

    def _loop_in_place(
        self, state: State, supplies: Supplies, count: tf.Tensor, *stores: ReplicaStore
    ) -> tuple[State, tf.Tensor]:
        """The same loop for several devices, between which only gradients travel."""
        kept_state, kept_supplies = stores

        def step() -> tf.Tensor:
            state, record = self._step(kept_state.read(), kept_supplies.read())
            kept_state.write(state)
            return record

        def body(index: tf.Tensor, records: tf.TensorArray) -> tuple[Any, ...]:
            record = self.strategy.experimental_local_results(self.strategy.run(step))[0]
            return index + 1, records.write(index, record)

        self.strategy.run(kept_state.write, (state,))
        self.strategy.run(kept_supplies.write, (supplies,))
        empty = tf.TensorArray(self.method.dynamics.dtype, size=count)
        _, records = tf.while_loop(lambda index, _: index < count, body, (tf.constant(0), empty))
        return self.strategy.run(kept_state.read), records.stack()

    def _step(self, state: State, supplies: Supplies) -> tuple[State, tf.Tensor]:
        """One time interval on one replica. Random numbers and the all-reduce stay outside XLA."""
        method = self.method
        noise = method.noise(self._seed(state, supplies), self.rows)
        mine, paths = self._compiled_gradients(state.weights, state.paths, noise, supplies)
        mine = self._averaged(mine)
        done = tf.cast(state.count, method.dynamics.dtype)
        scalars = (
            method.learning_rate(done, supplies.steps),
            method.optimizer.bias_corrections(done + 1),
        )
        weights, optimizer, record = self._compiled_update(
            state.weights, state.optimizer, *mine, *scalars
        )
        return State(state.count + 1, weights, optimizer, paths), record

    def _seed(self, state: State, supplies: Supplies) -> tf.Tensor:
        return supplies.seed + state.count * tf.constant([0, 1], tf.int64)

    def _averaged(self, mine: Any) -> Any:
        if self.strategy.num_replicas_in_sync == 1:
            return mine
        return tf.distribute.get_replica_context().all_reduce("MEAN", mine)

    def gradients(
        self, weights: Matrices, paths: Any, noise: Any, supplies: Supplies
    ) -> tuple[tuple[Matrices, tf.Tensor], Any]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            with self.method.using(weights):
                losses, paths = self.method.losses(
                    paths, noise, supplies.tables, supplies.starts, tape
                )
            total = tf.add_n(losses)
        gradients = tape.gradient(total, weights, unconnected_gradients="zero")
        return (gradients, tf.stack(losses)), paths

    def _update(
        self,
        weights: Matrices,
        states: Any,
        gradients: Matrices,
        losses: tf.Tensor,
        rate: tf.Tensor,
        corrections: tf.Tensor,
    ) -> tuple[Matrices, Any, tf.Tensor]:
        weights, states = self._descend(weights, states, gradients, rate, corrections)
        return weights, states, tf.concat([losses, self._start_value(weights)], axis=0)

    def _descend(
        self,
        weights: Matrices,
        states: Any,
        gradients: Matrices,
        rate: tf.Tensor,
        corrections: tf.Tensor,
    ) -> tuple[Matrices, Any]:
        moves = [
            self.method.optimizer.direction(gradient, state, corrections)
            for gradient, state in zip(gradients, states, strict=True)
        ]
        weights = [matrix - rate * move for matrix, (move, _) in zip(weights, moves, strict=True)]
        return weights, [state for _, state in moves]

    def _start_value(self, weights: Matrices) -> tf.Tensor:
        method = self.method
        start = tf.constant(method.dynamics.problem.state[None], method.dynamics.dtype)
        with method.using(weights):
            return method.model.solution_at(tf.zeros(1, start.dtype), start)[0]

    def _refresh(self, state: State) -> State:
        state = state._replace(optimizer=self.method.optimizer.refresh(state.optimizer))
        # What a function hands back untouched would otherwise move to the first device.
        return tf.nest.map_structure(tf.identity, state)
