"""Derivatives in a function's inputs, row by row."""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf


def input_gradient(tape: tf.GradientTape, y: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """∇y, dense and zero where y does not depend on x."""
    gradient = tape.gradient(y, x)
    return tf.zeros_like(x) if gradient is None else tf.convert_to_tensor(gradient)


def value_and_slope(
    function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        x = tf.identity(x)  # so that other uses of x inside `function` do not count
        tape.watch(x)
        value = function(x)
    return value, input_gradient(tape, value, x)
