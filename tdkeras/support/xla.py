"""Has XLA compile sooner on a CPU, where compiling is a good part of a short solve."""

from __future__ import annotations

import functools
import os

import tensorflow as tf

from tdkeras.support.devices import HOST

# The older emitters need a third less time and give code as fast. XLA aborts on a flag that it does
# not know, but ignores such a backend option.
_FLAGS = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"


@functools.cache
def prefer_quick_compiling() -> None:
    """XLA reads `XLA_FLAGS` once, at its first use. The user's own flags are left alone."""
    if "XLA_FLAGS" in os.environ:
        return
    os.environ["XLA_FLAGS"] = _FLAGS
    try:
        with tf.init_scope(), tf.device(HOST):
            tf.function(tf.negative, jit_compile=True, autograph=False)(tf.zeros(()))
    finally:
        del os.environ["XLA_FLAGS"]  # a child process may run another XLA
