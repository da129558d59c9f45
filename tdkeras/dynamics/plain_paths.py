"""Plain paths of a problem's state, for plots and for measuring errors."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.crossing import sampled_arrival
from tdkeras.dynamics.process import Dynamics, Tables, draw_starts, new_seed
from tdkeras.dynamics.stiffness import pace_of
from tdkeras.equation.problem import PIDE


class PointSampler:
    """Keeps the traced step between runs."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._step = tf.function(self._one_interval, autograph=False)

    def points(
        self, count: int, rng: np.random.Generator, marks: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points (t, X_t) of independent paths, with t spread evenly over [0, T].

        Paths that the boundary has absorbed give way to copies of the others.
        """
        shares = rng.permutation((np.arange(count) + rng.random(count)) / count)
        t = self.dynamics.problem.horizon * shares
        steps = self.walk(self.dynamics.grid.marks(1) if marks is None else marks, t, rng)
        ((x, _, absorbed),) = collections.deque(steps, maxlen=1)
        rows = np.flatnonzero(~absorbed.numpy())
        rows = np.resize(rows if len(rows) else np.arange(count), count)
        return t[rows], x.numpy()[rows]

    def walk(
        self, marks: np.ndarray, ends: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[tf.Tensor, ...]]:
        """At each mark, or a path's earlier end: the state, its latest jumps, and if absorbed."""
        dynamics, none = self.dynamics, tf.zeros(len(ends), tf.int32)
        x = tf.constant(draw_starts(dynamics.problem, rng, len(ends)), dynamics.dtype)
        absorbed = none > 0
        yield x, none, absorbed
        for index in range(len(marks) - 1):
            if index % max(len(marks) // 24, 1) == 0:
                tables = dynamics.tables(rng)
            span = tf.constant(np.minimum(marks[index : index + 2, None], ends), dynamics.dtype)
            x, counts, absorbed = self._step(span, x, absorbed, new_seed(rng), tables)
            yield x, counts, absorbed

    def _one_interval(
        self, span: tf.Tensor, x: tf.Tensor, absorbed: tf.Tensor, seed: tf.Tensor, tables: Tables
    ) -> tuple[tf.Tensor, ...]:
        dynamics, t, h = self.dynamics, span[0], span[1] - span[0]
        begin = dynamics.rules.states(t, x)[-1]
        columns = 1 + 2 * len(dynamics.jumps) + bool(dynamics.rules.boundary)
        noise = dynamics.noise(seed, x.shape[0], columns)
        draw = dynamics.draw(h, noise, tables, dynamics.drawing_rates(t, begin))
        move = dynamics.advance(t, begin, h, draw, tables)
        moved, leaves = sampled_arrival(dynamics, t, h, move, noise.uniform[:, -1])
        absorbed |= leaves & (h > 0)
        counts = sum((window.count for window in draw.windows), tf.zeros_like(t, tf.int32))
        return tf.where((absorbed | (h <= 0))[:, None], x, moved), counts, absorbed


def _even(problem: PIDE, intervals: int) -> tuple[PointSampler, np.ndarray]:
    grid = pace_of(problem).grid(intervals)
    marks = dataclasses.replace(grid, is_graded=0 * grid.is_graded).marks(1)
    return PointSampler(Dynamics(problem, tf.float64, grid)), marks


def simulate(
    problem: PIDE, paths: int, intervals: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, even but for the dates; states `[times, paths, d]`; and jump counts before each.

    The state is NaN once the boundary has absorbed the path.
    """
    sampler, marks = _even(problem, intervals)
    steps = sampler.walk(marks, np.full(paths, problem.horizon), rng)
    states, counts, absorbed = (np.stack(part) for part in zip(*steps, strict=True))
    return marks, np.where(absorbed[..., None], np.nan, states), counts


def path_points(
    problem: PIDE, count: int, rng: np.random.Generator, intervals: int = 24
) -> tuple[np.ndarray, np.ndarray]:
    """`PointSampler.points` on an even grid, in float64."""
    sampler, marks = _even(problem, intervals)
    return sampler.points(count, rng, marks)
