"""Where things are computed, and in what precision."""

from __future__ import annotations

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator

import tensorflow as tf

HOST = "/CPU:0"

_lock = threading.Lock()
_open_scopes = 0
_users_tf32 = True


def take_memory_as_needed() -> None:
    """Or TensorFlow takes a whole GPU at its first operation, and leaves none to other processes.

    Its API for this would start CUDA, after which a process can neither fork nor choose its cards.
    """
    if (name := "TF_FORCE_GPU_ALLOW_GROWTH") not in os.environ:
        os.putenv(name, "true")


def describe(strategy: tf.distribute.Strategy | None = None) -> str:
    """What a run uses, such as "CPU" or "2 × GPU (NVIDIA L4), 4 replicas in all"."""
    strategy = strategy or tf.distribute.get_strategy()
    local = of_replicas(strategy) or [tf.zeros(()).device]
    counts = Counter(_kind(tf.DeviceSpec.from_string(name)) for name in local)
    parts = [kind if count == 1 else f"{count} × {kind}" for kind, count in counts.items()]
    if strategy.num_replicas_in_sync > len(local):
        parts.append(f"{strategy.num_replicas_in_sync} replicas in all")
    return ", ".join(parts)


def of_replicas(strategy: tf.distribute.Strategy) -> list[str]:
    """The devices of this process's replicas; none where TensorFlow is left to choose."""
    try:
        return list(strategy.extended.worker_devices)
    except RuntimeError:  # the default strategy
        return []


def on(device: str | None) -> contextlib.AbstractContextManager[object]:
    """Unlike `tf.device(None)`, this leaves a scope of the user's in force."""
    return tf.device(device) if device else contextlib.nullcontext()


def _kind(device: tf.DeviceSpec) -> str:
    if device.device_type != "GPU":
        return str(device.device_type)
    cards = tf.config.get_visible_devices("GPU")
    # A card that is split into logical devices takes several numbers.
    owners = [c for c in cards for _ in tf.config.get_logical_device_configuration(c) or [c]]
    details = tf.config.experimental.get_device_details(owners[device.device_index or 0])
    return f"GPU ({details['device_name']})" if "device_name" in details else "GPU"


@contextlib.contextmanager
def full_float32() -> Iterator[None]:
    """Keeps TF32, which rounds a product's factors to 10 bits, out of what runs inside.

    TensorFlow has one switch for the whole process, so other threads see it off meanwhile; the last
    scope to close puts it back. Kernels read it when they run and XLA when it compiles, so a scope
    must surround the calls of a `tf.function`, not its tracing. No graph records it.
    """
    global _open_scopes, _users_tf32
    with _lock:
        if not _open_scopes:
            _users_tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
            tf.config.experimental.enable_tensor_float_32_execution(False)
        _open_scopes += 1
    try:
        yield
    finally:
        with _lock:
            _open_scopes -= 1
            if not _open_scopes:
                tf.config.experimental.enable_tensor_float_32_execution(_users_tf32)
