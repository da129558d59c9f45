"""Plain paths of a problem's state, for plots and for measuring errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.crossing import sampled_arrival
from tdkeras.dynamics.process import Dynamics, Tables, draw_starts, new_seed
from tdkeras.dynamics.stiffness import pace_of
from tdkeras.equation.problem import PIDE


def _walk(
    dynamics: Dynamics, marks: np.ndarray, ends: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[tf.Tensor, ...]]:
    """At each mark, or a path's earlier end: the state, the jumps before it, and if absorbed."""
    paths, rules, dtype = len(ends), dynamics.rules, dynamics.dtype
    none = tf.zeros(paths, tf.int32)

    @tf.function(autograph=False)
    def step(
        span: tf.Tensor, x: tf.Tensor, absorbed: tf.Tensor, seed: tf.Tensor, tables: Tables
    ) -> tuple[tf.Tensor, ...]:
        t, h = span[0], span[1] - span[0]
        begin = rules.states(t, x)[-1]
        noise = dynamics.noise(seed, paths, 1 + 2 * len(dynamics.jumps) + bool(rules.boundary))
        draw = dynamics.draw(h, noise, tables, dynamics.drawing_rates(t, begin))
        move = dynamics.advance(t, begin, h, draw, tables)
        moved, leaves = sampled_arrival(dynamics, t, h, move, noise.uniform[:, -1])
        absorbed |= leaves & (h > 0)
        counts = sum((window.count for window in draw.windows), none)
        return tf.where((absorbed | (h <= 0))[:, None], x, moved), counts, absorbed

    x, absorbed = tf.constant(draw_starts(dynamics.problem, rng, paths), dtype), none > 0
    yield x, none, absorbed
    for index in range(len(marks) - 1):
        if index % max(len(marks) // 24, 1) == 0:
            tables = dynamics.tables(rng)
        span = tf.constant(np.minimum(marks[index : index + 2, None], ends), dtype)
        x, counts, absorbed = step(span, x, absorbed, new_seed(rng), tables)
        yield x, counts, absorbed


def _even(problem: PIDE, intervals: int) -> tuple[Dynamics, np.ndarray]:
    grid = pace_of(problem).grid(intervals)
    marks = dataclasses.replace(grid, is_graded=0 * grid.is_graded).marks(1)
    return Dynamics(problem, tf.float64, grid), marks


def simulate(
    problem: PIDE, paths: int, intervals: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, even but for the dates; states `[times, paths, d]`; and jump counts before each.

    The state is NaN once the boundary has absorbed the path.
    """
    dynamics, marks = _even(problem, intervals)
    steps = _walk(dynamics, marks, np.full(paths, problem.horizon), rng)
    states, counts, absorbed = (np.stack(part) for part in zip(*steps, strict=True))
    return marks, np.where(absorbed[..., None], np.nan, states), counts


def path_points(
    problem: PIDE, count: int, rng: np.random.Generator, intervals: int = 24
) -> tuple[np.ndarray, np.ndarray]:
    """Points (t, X_t) of independent paths, with t spread evenly over [0, T].

    A path that the boundary has absorbed stays at its last state inside.
    """
    t = problem.horizon * rng.permutation((np.arange(count) + rng.random(count)) / count)
    for x, *_ in _walk(*_even(problem, intervals), t, rng):
        last = x
    return t, last.numpy()
