"""Uses a CPU's cores so that a seed still fixes the result.

Outside XLA, parallel operations add up in varying order. So each function runs its own in turn, and
whole functions run side by side.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import tensorflow as tf

_MOST_THREADS = 4  # each holds its own temporary arrays
_CALLS_OUT = re.compile("(If|Case|While|PartitionedCall)$|PyFunc")


def _threads() -> int:
    """How many TensorFlow has to run functions on."""
    given = os.environ.get("TF_NUM_INTEROP_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = tf.config.threading.get_inter_op_parallelism_threads()
    return max(chosen or (int(given) if given.isdigit() else 0) or cores or 1, 1)


def _has_several() -> bool:
    return _threads() > 1 and not tf.config.get_visible_devices("GPU")


def repeatable() -> contextlib.AbstractContextManager[object]:
    """Operations run in turn. A lone thread does so anyway, and here would hang on a `tf.cond`."""
    if not _has_several():
        return contextlib.nullcontext()
    return tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR")


def can_share(function: Any, *arguments: Any) -> bool:
    """Whether this call of a `tf.function` may run beside another.

    One that calls a further function holds its thread while it waits for a second, so two of them
    could wait for ever. Our own calls are inlined, unless the graph optimiser is switched off.
    """
    options = tf.config.optimizer.get_experimental_options()
    inlines = options.get("function_optimization", True) and not options["disable_meta_optimizer"]
    if not (inlines and _has_several()):
        return False
    with repeatable():
        graph = function.get_concrete_function(*arguments).graph
    return not any(_CALLS_OUT.search(operation.type) for operation in graph.get_operations())


def as_one_operation(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a graph, calls `function` so that it takes one core while the others go on."""
    whole = tf.function(autograph=False, experimental_attributes={"_noinline": True})
    with repeatable():
        return whole(lambda *inputs: function(*inputs))(*arguments)


def side_by_side(function: Any, calls: Sequence[Sequence[Any]]) -> list[Any]:
    """A `tf.function`'s result for each call's arguments."""
    if not can_share(function, *calls[0]):
        return [function(*arguments) for arguments in calls]

    def run(arguments: Sequence[Any]) -> Any:
        with repeatable():
            return function(*arguments)

    first = run(calls[0])  # which may compile
    with futures.ThreadPoolExecutor(min(_threads(), _MOST_THREADS)) as pool:
        return [first, *pool.map(run, calls[1:])]
