"""Moves training state between the host and the replicas of a `tf.distribute` strategy."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.methods.algorithm import State
from tdkeras.support import checks, devices

# Those in which each replica has a device and a copy of the weights of its own.
_SERVED = tuple(
    getattr(tf.distribute, f"{name}Strategy")
    for name in ("OneDevice", "Mirrored", "MultiWorkerMirrored")
)


class Replicas:
    def __init__(self, strategy: tf.distribute.Strategy | None, paths: int) -> None:
        if strategy is not None and not isinstance(strategy, tf.distribute.Strategy):
            raise TypeError(
                "`strategy` must be a tf.distribute strategy, such as MirroredStrategy(); "
                f"got {checks.describe(strategy)}."
            )
        self.strategy: Any = strategy or tf.distribute.get_strategy()
        if tf.distribute.has_strategy():
            raise ValueError(
                "Call `solve` outside `strategy.scope()`, and pass `strategy=strategy`."
            )
        if strategy not in (None, tf.distribute.get_strategy()) and not isinstance(
            strategy, _SERVED
        ):
            raise ValueError(
                f"`strategy` is a {type(strategy).__name__}, which tdkeras cannot train under. Use "
                "MirroredStrategy, MultiWorkerMirroredStrategy or OneDeviceStrategy."
            )
        self.count: int = self.strategy.num_replicas_in_sync
        if paths % self.count:
            raise ValueError(
                f"`paths` is shared among the {self.count} replicas, so must be a multiple of "
                f"{self.count}; got {paths}."
            )

    @property
    def is_chief(self) -> bool:
        resolver = getattr(self.strategy, "cluster_resolver", None)
        if resolver is None or resolver.task_type in (None, "chief"):
            return True
        has_chief = "chief" in resolver.cluster_spec().jobs
        return not has_chief and resolver.task_type == "worker" and resolver.task_id == 0

    @property
    def has_workers(self) -> bool:
        """Whether other processes take part."""
        return self.count > max(len(devices.of_replicas(self.strategy)), 1)

    def of_all(self, value: Any) -> list[Any]:
        """Each replica's `value`, through JSON; the chief's is first. All workers must call it."""
        if not self.has_workers:
            return [value]
        line = np.frombuffer(f"{json.dumps(value)}\n".encode(), np.uint8)
        lines = self.gather(self.each(lambda _: tf.constant(line, tf.int64)))
        return [*map(json.loads, lines.numpy().astype(np.uint8).tobytes().splitlines())]

    def chiefs(self, value: Any) -> Any:
        """The chief's `value`, so that all workers decide alike. All of them must call it."""
        return self.of_all(value)[0]

    def each(self, make: Callable[[int], Any]) -> Any:
        """Gives every replica `make(its number)`, made on the host and kept on its own device."""
        homes = devices.of_replicas(self.strategy)

        def placed(context: Any) -> Any:
            replica = context.replica_id_in_sync_group
            with tf.device(devices.HOST):
                value = make(replica)
            with devices.on(homes[replica % len(homes)] if homes else None):
                return tf.nest.map_structure(tf.identity, value)

        values = self.strategy.experimental_distribute_values_from_function(placed)
        # With one local replica a step returns plain tensors, and a loop needs the same going in.
        local = self.strategy.experimental_local_results(values)
        return values if len(local) > 1 else local[0]

    def first(self, values: Any) -> Any:
        """The copy on this process's first replica."""
        return self.strategy.experimental_local_results(values)[0]

    def gather(self, values: Any) -> Any:
        """The rows of all replicas, in their order."""
        if self.count == 1:
            return values

        def gathered(rows: Any) -> tf.Tensor:
            # Collective operations take no booleans; float64 holds every type used here exactly.
            wide = self.strategy.run(lambda part: tf.cast(part, tf.float64), (rows,))
            return tf.cast(self.strategy.gather(wide, axis=0), self.first(rows).dtype)

        return tf.nest.map_structure(gathered, values)

    def to_host(self, state: State) -> list[np.ndarray]:
        whole = self.first(state)._replace(own=self.gather(state.own))
        return [tensor.numpy() for tensor in tf.nest.flatten(whole)]

    def from_host(self, template: State, arrays: list[np.ndarray]) -> State:
        whole = tf.nest.pack_sequence_as(template, [tf.constant(array) for array in arrays])

        def share(replica: int) -> State:
            own = tf.nest.map_structure(lambda a: tf.split(a, self.count)[replica], whole.own)
            return whole._replace(own=own)

        return self.each(share)

    def check_same_step(self, step: int) -> None:
        """Workers that resumed from different checkpoints would silently drift apart."""
        if len(set(steps := self.of_all(step))) > 1:
            raise ValueError(
                f"The workers found checkpoints of different steps, {steps}. "
                "`checkpoint_dir` must be one directory that all of them can read."
            )
