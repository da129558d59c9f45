"""Plain paths of a problem's state, for plots and for measuring errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.process import Dynamics, Tables, draw_starts, new_seed
from tdkeras.equation.problem import PIDE


def _walk(
    problem: PIDE, ends: np.ndarray, intervals: int, rng: np.random.Generator
) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
    """Yields states and jump counts at even steps from time zero to each path's end, in float64."""
    dynamics, paths = Dynamics(problem, tf.float64, intervals), len(ends)
    h = tf.constant(ends / intervals)
    none = tf.zeros(paths, tf.int32)

    @tf.function(autograph=False)
    def step(t: tf.Tensor, x: tf.Tensor, seed: tf.Tensor, tables: Tables) -> tuple[tf.Tensor, ...]:
        draw = dynamics.draw(h, dynamics.noise(seed, paths), tables)
        counts = sum((window.count for window in draw.windows), none)
        return dynamics.advance(t, x, h, draw, tables), counts

    x = tf.constant(draw_starts(problem, rng, paths))
    yield x, none
    for index in range(intervals):
        x, counts = step(index * h, x, new_seed(rng), dynamics.tables(rng))
        yield x, counts


def simulate(
    problem: PIDE, paths: int, intervals: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times `[intervals + 1]`, states `[intervals + 1, paths, d]`, and jump counts before each."""
    steps = _walk(problem, np.full(paths, problem.horizon), intervals, rng)
    states, counts = (np.stack(part) for part in zip(*steps, strict=True))
    return np.linspace(0.0, problem.horizon, intervals + 1), states, counts


def path_points(
    problem: PIDE, count: int, rng: np.random.Generator, intervals: int = 24
) -> tuple[np.ndarray, np.ndarray]:
    """Points (t, X_t) of independent paths, with t spread evenly over [0, T]."""
    t = problem.horizon * rng.permutation((np.arange(count) + rng.random(count)) / count)
    for x, _ in _walk(problem, t, intervals, rng):
        last = x
    return t, last.numpy()
