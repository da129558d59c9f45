"""Runs a `tf.function` on the CPU so that what XLA compiles for it is freed with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorflow as tf


class DisposableFunction:
    """Calls `function`, which maps nested tensors to nested tensors, in sessions of its own.

    XLA's cache belongs to a device and never evicts. Eager devices last as long as the process,
    while a session's end with it. A function that reads variables has to stay on the eager ones.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._runners: dict[tuple[tf.TensorSpec, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        layout = tuple(tf.TensorSpec(part.shape, part.dtype) for part in tf.nest.flatten(arguments))
        if layout not in self._runners:
            concrete = self._function.get_concrete_function(*arguments)
            has_state = any(held.dtype == tf.resource for held in concrete.captured_inputs)
            self._runners[layout] = concrete if has_state else _in_session(concrete)
        return self._runners[layout](*arguments)


def _in_session(concrete: Any) -> Callable[..., Any]:
    with tf.Graph().as_default() as graph:
        tf.graph_util.import_graph_def(concrete.graph.as_graph_def(), name="")
    settings = tf.compat.v1.ConfigProto(
        device_count={"GPU": 0},
        allow_soft_placement=True,
        intra_op_parallelism_threads=tf.config.threading.get_intra_op_parallelism_threads(),
        inter_op_parallelism_threads=tf.config.threading.get_inter_op_parallelism_threads(),
    )
    settings.graph_options.rewrite_options.disable_meta_optimizer = True  # XLA does that work
    session = tf.compat.v1.Session(graph=graph, config=settings)
    inputs = [graph.get_tensor_by_name(tensor.name) for tensor in concrete.inputs]
    outputs = [graph.get_tensor_by_name(tensor.name) for tensor in concrete.outputs]

    def run(*arguments: Any) -> Any:
        values = (part.numpy() for part in tf.nest.flatten([arguments, concrete.captured_inputs]))
        results = session.run(outputs, dict(zip(inputs, values, strict=True)))
        tensors = [tf.constant(result) for result in results]
        return tf.nest.pack_sequence_as(concrete.structured_outputs, tensors)

    return run
