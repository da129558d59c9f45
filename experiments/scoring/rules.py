"""A solution's policy in a form that a simulation can afford to call at each of its steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

import tdkeras as td

Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of t [n] and x [n, d]


def traced_rule(solution: td.Solution) -> Rule:
    """In the middle of the parameters' box. A stand-in for a solution needs only `policy`."""
    if not isinstance(solution, td.Solution):
        return solution.policy
    model = solution.policy_model
    middle = [[np.mean(ends) for ends in solution.parameters.values()]]

    def action(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        parameters = (
            [tf.tile(tf.constant(middle, x.dtype), [tf.shape(x)[0], 1])] if middle[0] else []
        )
        return model(
            (tf.cast(t, model.dtype), *(tf.cast(a, model.dtype) for a in [x, *parameters]))
        )

    shapes = [None], [None, len(solution.start)]
    traced = tf.function(action, autograph=False).get_concrete_function(
        *(tf.TensorSpec(shape, tf.float64) for shape in shapes)
    )
    return lambda t, x: traced(tf.constant(t, tf.float64), tf.constant(x, tf.float64)).numpy()
