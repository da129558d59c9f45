"""Paths on a fixed grid, for checks, plots and measuring errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.process import Draw, Dynamics, Noise, Tables, new_seed
from tdkeras.dynamics.transition import Arrival, Transition, advance
from tdkeras.equation.point import Point
from tdkeras.support.program import Program

# All paths share a table's sampling error, so a run of them uses about this many.
_TABLES = 12


class Step(NamedTuple):
    """One interval of every path. It is empty for a path that has not begun, or has ended."""

    t: Any
    end: Any
    start: Arrival  # at t
    arrival: Arrival
    likelihood: Any
    jumps: Any  # how many
    leap: Any  # their move
    reward: Any  # for being pushed back into a box
    earned: Any = ()  # only from an `Accountant`


class _Chance(NamedTuple):
    draw: Draw
    crossing: tf.Tensor


class Simulator:
    """Keeps the traced step between walks. `tables` is about how many a walk uses."""

    def __init__(self, dynamics: Dynamics, policy: Feedback, tables: int | None = None) -> None:
        self.dynamics = dynamics
        self.policy = policy
        self._tables_a_walk = tables or (1 if dynamics.has_balanced_tables else _TABLES)
        self._chance = Program(self._one_chance)
        self._chances = Program(self._coupled_chances)
        self._step = Program(self._one_interval)

    def walk(self, times: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> Iterator[Step]:
        """Through `times [marks, n]`, from the states x just before the first."""
        marks, at = self._begin(times, x)
        for t, end, tables in zip(marks, marks[1:], self._tables(len(marks), rng), strict=False):
            chance = self._chance(t, end, at.after, new_seed(rng), tables)
            yield (step := self._step(t, end, at, chance, tables))
            at = step.arrival

    def coupled_walks(
        self, times: np.ndarray, x: np.ndarray, rng: np.random.Generator
    ) -> tuple[list[Step], list[Step]]:
        """That walk, and one through every other mark on the same noise."""
        marks, fine_at = self._begin(times, x)
        coarse_at, fine, coarse = fine_at, [], []
        triples = marks[::2], marks[1::2], marks[2::2]
        for t, middle, end, tables in zip(
            *triples, self._tables(len(marks) // 2, rng), strict=False
        ):
            early, late, whole = self._chances(
                t, middle, end, coarse_at.after, new_seed(rng), tables
            )
            fine.append(self._step(t, middle, fine_at, early, tables))
            fine.append(self._step(middle, end, fine[-1].arrival, late, tables))
            coarse.append(self._step(t, end, coarse_at, whole, tables))
            fine_at, coarse_at = fine[-1].arrival, coarse[-1].arrival
        return fine, coarse

    def points(
        self, count: int, marks: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points (t, X_t) of independent paths, with t spread evenly over [0, T].

        Without a horizon the ages are spread as in training, and every t is zero.
        Paths that the boundary has absorbed give way to copies of the others.
        """
        grid, shares = (
            self.dynamics.grid,
            rng.permutation(np.arange(count) + rng.random(count)) / count,
        )
        t = marks[-1] * shares
        if grid.lifetime:
            t = -grid.mean_age * np.log1p(shares * np.expm1(-marks[-1] / grid.mean_age))
        x, is_absorbed = self.dynamics.draw_starts(rng, count), np.zeros(count, bool)
        for step in self.walk(np.minimum(marks[:, None], t), x, rng):
            is_absorbed |= step.arrival.is_absorbed.numpy()
        rows = np.flatnonzero(~is_absorbed)
        rows = np.resize(rows if len(rows) else np.arange(count), count)
        return t[rows] * (not grid.lifetime), step.arrival.before.numpy()[rows]

    def _begin(self, times: np.ndarray, x: np.ndarray) -> tuple[list[tf.Tensor], Arrival]:
        marks = [tf.constant(mark, self.dynamics.dtype) for mark in times]
        before = tf.constant(x, self.dynamics.dtype)
        rules, half = self.dynamics.rules, 0 * marks[0] + 0.5
        after = self.policy.chosen(rules, marks[0], rules.states(marks[0], before), half)
        after, reward = self.policy.intervened(marks[0], after)
        return marks, Arrival(before, after, tf.zeros(len(x), tf.bool), reward)

    def _tables(self, intervals: int, rng: np.random.Generator) -> Iterator[Tables]:
        lifetime = 1 + intervals // self._tables_a_walk
        while True:
            yield from [self.dynamics.tables(rng)] * lifetime

    def _one_chance(
        self, t: tf.Tensor, end: tf.Tensor, x: tf.Tensor, seed: tf.Tensor, tables: Tables
    ) -> _Chance:
        return self._drawn(end - t, self.dynamics.path_rates(self.policy.point(t, x)), seed, tables)

    def _noise_of(self, seed: Any, rows: int) -> Noise:
        return self.dynamics.noise(seed, rows, 2 + 2 * len(self.dynamics.jumps))

    def _drawn(self, h: tf.Tensor, rates: Any, seed: tf.Tensor, tables: Tables) -> _Chance:
        noise = self._noise_of(seed, h.shape[0])
        rates = [(rate + 0 * h, tf.constant(boost, h.dtype)) for rate, boost in rates]
        return _Chance(self.dynamics.draw(h, noise, tables, rates), noise.uniform[:, -1])

    def _coupled_chances(
        self,
        t: tf.Tensor,
        middle: tf.Tensor,
        end: tf.Tensor,
        x: tf.Tensor,
        seed: tf.Tensor,
        tables: Tables,
    ) -> list[_Chance]:
        """The noise of two intervals, and the same noise as that of one."""
        rates, seeds = (
            self.dynamics.path_rates(self.policy.point(t, x)),
            tf.unstack(tf.random.split(seed)),
        )
        early, a = self._drawn(middle - t, rates, seeds[0], tables)
        late, b = self._drawn(end - middle, rates, seeds[1], tables)
        pairs = list(zip(early.jumps, late.jumps, strict=True))
        late = late._replace(jumps=tuple(q._replace(first=p.first + p.count) for p, q in pairs))
        share = tf.math.divide_no_nan(middle - t, end - t)[:, None]
        whole = early._replace(
            brownian=tf.sqrt(share) * early.brownian + tf.sqrt(1 - share) * late.brownian,
            jumps=tuple(p._replace(count=p.count + q.count) for p, q in pairs),
        )
        if self.dynamics.rules.reflection:
            whole = whole._replace(extremes=(early.extremes + late.extremes) / 2**0.5)
        either = 1 - tf.square(1 - tf.minimum(a, b))  # uniform again
        return [_Chance(early, a), _Chance(late, b), _Chance(whole, either)]

    def _one_interval(
        self, t: tf.Tensor, end: tf.Tensor, start: Arrival, chance: _Chance, tables: Tables
    ) -> Step:
        dynamics, interval, x = self.dynamics, self.dynamics.grid.between(t, end), start.after
        point = self.policy.point(t, x, interval.h)
        draw, ratio = self.policy.sampled(point, interval.h, chance.draw)
        given = point, interval, draw, tables, chance.crossing
        step, (before, after, is_absorbed, reward) = advance(dynamics, self.policy, *given)
        is_absorbed |= dynamics.rules.is_absorbed(t + dynamics.grid.margin, x)
        moves = ((end > t) & ~is_absorbed)[:, None]
        arrival = Arrival(
            tf.where(moves, before, start.before),
            tf.where(moves, after, x),
            is_absorbed & (end > t),
            tf.where(moves[:, 0], reward, start.reward),
        )
        leap = (step.move.begin - x) + (step.move.x - step.move.end)
        return Step(
            t,
            end,
            start,
            arrival,
            step.move.likelihood * ratio + 0 * t,
            tf.cast(step.move.count, t.dtype) + 0 * t,
            leap,
            step.move.reward + 0 * t,
            self._earned(start, point, step, is_absorbed, chance.crossing),
        )

    def _earned(
        self, start: Arrival, point: Point, step: Transition, leaves: tf.Tensor, uniform: tf.Tensor
    ) -> Any:
        return ()


def lengths_lived(steps: Step) -> np.ndarray:
    """Of each interval of `stacked` steps; zero once a path has been absorbed."""
    is_absorbed = steps.arrival.is_absorbed
    return (steps.end - steps.t).astype(np.float64) * (
        np.cumsum(is_absorbed, axis=0) <= is_absorbed
    )


def stacked(steps: Any) -> Step:
    """The steps of a walk as arrays `[intervals, n, ...]`."""
    return tf.nest.map_structure(lambda *parts: np.stack(parts), *steps)
