"""The step of `ReplayMethod`: one core makes the next lessons while another learns the last."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tdkeras.methods.optimizers import Matrices
from tdkeras.methods.replay import Memory, ReplayMethod
from tdkeras.support import cores
from tdkeras.training.step import State, Supplies, TrainingStep


class ReplayStep(TrainingStep):
    method: ReplayMethod

    def __init__(self, method: ReplayMethod, strategy: tf.distribute.Strategy, rows: int) -> None:
        super().__init__(method, strategy, rows)
        self._parts: list[Any] = [self._teach, self._fit, self._descend]
        # Without branches or loops, one trace also serves a later stage under XLA.
        self._traced = [tf.function(part, autograph=False) for part in self._parts]
        self._is_side_by_side: bool | None = None

    def repeat(self, state: State, supplies: Supplies, count: int) -> tuple[State, tf.Tensor]:
        if self._is_side_by_side is None and not self._devices:
            noise = self.method.noise(supplies.seed, self.rows)
            arguments = state.weights, state.paths.trails, noise, supplies
            self._is_side_by_side = cores.can_share(self._traced[0], *arguments)
        return super().repeat(state, supplies, count)

    def _executor(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self._is_side_by_side else super()._executor()

    def _whole(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if self._is_side_by_side and not self._jit_compile:
            return functools.partial(cores.as_one_operation, function)
        return self._compiled(lambda *arguments: function(*arguments))

    def _step(self, state: State, supplies: Supplies) -> tuple[State, tf.Tensor]:
        method, (count, weights, optimizer, memory) = self.method, state
        teach, fit, descend = self._traced if self._is_side_by_side else self._parts
        if self.strategy.num_replicas_in_sync == 1:
            learn = self._whole(functools.partial(self._learn, fit, descend))
        else:  # the all-reduce stays outside XLA
            learn = functools.partial(self._learn, self._whole(fit), self._whole(descend))
        seed = self._seed(state, supplies)
        noise = method.noise(seed, self.rows)
        new, trails = self._whole(teach)(weights, memory.trails, noise, supplies)
        batches = method.recalled(memory.lessons, count, seed, self.rows)
        done = tf.cast(count, method.dynamics.dtype)
        rate = method.learning_rate(done, supplies.steps, supplies.earlier)
        weights, optimizer, record = learn(weights, optimizer, batches, done, rate)
        with tf.control_dependencies([batches]):  # or TensorFlow could never write in place
            lessons = method.remembered(memory.lessons, new, count)
        return State(count + 1, weights, optimizer, Memory(trails, lessons)), record

    def _teach(
        self, weights: Matrices, trails: Any, noise: Any, supplies: Supplies
    ) -> tuple[tf.Tensor, Any]:
        with self.method.using(weights):
            return self.method.new_lessons(trails, noise, supplies.tables, supplies.starts)

    def _learn(
        self,
        fit: Callable[..., Any],
        descend: Callable[..., Any],
        weights: Matrices,
        optimizer: Any,
        batches: tf.Tensor,
        done: tf.Tensor,
        rate: tf.Tensor,
    ) -> tuple[Matrices, Any, tf.Tensor]:
        """An update for each batch. The first step has no lessons yet, and changes nothing."""
        has_lessons, updates = tf.minimum(done, 1), tf.maximum(done - 1, 0) * batches.shape[0]
        for index, batch in enumerate(tf.unstack(batches), 1):
            gradients, losses = self._averaged(fit(weights, batch, has_lessons))
            corrections = self.method.optimizer.bias_corrections(updates + index)
            weights, optimizer = descend(weights, optimizer, gradients, rate, corrections)
        return weights, optimizer, tf.concat([losses, self._start_value(weights)], axis=0)

    def _fit(
        self, weights: Matrices, batch: tf.Tensor, share: tf.Tensor
    ) -> tuple[Matrices, tf.Tensor]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            with self.method.using(weights):
                losses = self.method.losses_on(batch)
            total = share * tf.add_n(losses)
        return tape.gradient(total, weights, unconnected_gradients="zero"), tf.stack(losses)
