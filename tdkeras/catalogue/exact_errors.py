"""Errors against a problem's `exact` solution, for reports and plots."""

from __future__ import annotations

import warnings

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.plain_paths import path_points
from tdkeras.equation.problem import PIDE
from tdkeras.solution import ExtrapolationWarning, Solution


def exact_values(problem: PIDE, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`problem.exact` at `t [n]`, `x [n, d]`. It may be written with TensorFlow or NumPy."""
    if problem.exact is None:
        raise ValueError("The problem has no `exact` solution to compare with.")
    try:
        values = problem.exact(tf.constant(t, tf.float64), tf.constant(x, tf.float64))
    except (tf.errors.InvalidArgumentError, TypeError):  # it closes over float32 tensors
        values = problem.exact(tf.constant(t, tf.float32), tf.constant(x, tf.float32))
    values = np.asarray(values, np.float64)
    if values.shape not in ((), t.shape):
        raise ValueError(f"`exact(t, x)` must return shape [{len(t)}], got {list(values.shape)}.")
    return np.broadcast_to(values, t.shape)


def relative_l2(approximate: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(approximate - exact) / (np.linalg.norm(exact) or 1.0))


def field_error(solution: Solution, problem: PIDE, points: int = 8192, seed: int = 0) -> float:
    """The relative L2 error of u over (t, X_t) on fresh paths."""
    t, x = path_points(problem, points, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        return relative_l2(solution.value(t, x), exact_values(problem, t, x))
