"""Fresh paths on a fixed grid, steered by the driver, with all that the estimate needs of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import targets
from tdkeras.dynamics.crossing import sampled_arrival
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.jump_tables import Window
from tdkeras.dynamics.process import Draw, Dynamics, Tables, new_seed
from tdkeras.network.rules import Field

# All paths share a table's sampling error, so a run of them uses about this many.
_TABLES = 12


class Leg(NamedTuple):
    """One interval of every path. It is empty for a path that has not yet begun."""

    t: Any
    end: Any
    arrived: Any  # the state just before t
    x: Any  # just after
    next_x: Any
    likelihood: Any
    is_absorbed: Any  # by its end


class Chance(NamedTuple):
    draw: Draw
    rates: list[tf.Tensor]
    crossing: tf.Tensor


class FreshPaths:
    def __init__(self, dynamics: Dynamics, field: Field) -> None:
        self.dynamics = dynamics
        self.field = field
        self.steers = not dynamics.diffusion.is_zero and dynamics.problem.terms.driver.reads(3)
        self._chances = tf.function(self._two_intervals, autograph=False)
        self._leg = tf.function(self._one_interval, autograph=False)

    def run(
        self, t: np.ndarray, x: np.ndarray, marks: np.ndarray, both: bool, rng: np.random.Generator
    ) -> list[Leg]:
        """`[intervals, n, ...]` on `marks`; with `both`, also on every other one, on that noise."""
        dtype = self.dynamics.dtype
        times = [tf.constant(np.maximum(mark, t), dtype) for mark in marks]
        fine_x = coarse_x = tf.constant(x, dtype)
        fine, coarse = [], []
        for index, tables in zip(
            range(0, len(marks) - 1, 1 + both),
            self._tables(len(marks) // (1 + both), rng),
            strict=False,
        ):
            first, middle, last = times[index], times[index + 1], times[index + 1 + both]
            early, late, whole = self._chances(
                first, middle, last, coarse_x if both else fine_x, new_seed(rng), tables
            )
            fine.append(self._leg(first, middle, fine_x, early, tables))
            if both:
                fine.append(self._leg(middle, last, fine[-1].next_x, late, tables))
                coarse.append(self._leg(first, last, coarse_x, whole, tables))
                coarse_x = coarse[-1].next_x
            fine_x = fine[-1].next_x
        return [Leg(*map(np.stack, zip(*legs, strict=True))) for legs in (fine, coarse) if legs]

    def _tables(self, intervals: int, rng: np.random.Generator) -> Iterator[Tables]:
        while True:
            yield from [self.dynamics.tables(rng)] * (
                1 + intervals // (1 if self.dynamics.has_balanced_tables else _TABLES)
            )

    def _two_intervals(
        self,
        first: tf.Tensor,
        middle: tf.Tensor,
        last: tf.Tensor,
        x: tf.Tensor,
        seed: tf.Tensor,
        tables: Tables,
    ) -> list[Chance]:
        """The noise of two intervals, and the same noise as that of one."""
        dynamics, columns = self.dynamics, 2 + 2 * len(self.dynamics.jumps)
        rates = dynamics.drawing_rates(first, dynamics.rules.states(first, x)[-1])
        noises = [
            dynamics.noise(own, x.shape[0], columns) for own in tf.unstack(tf.random.split(seed))
        ]
        early = dynamics.draw(middle - first, noises[0], tables, rates)
        late = dynamics.draw(last - middle, noises[1], tables, rates)
        pairs = list(zip(early.windows, late.windows, strict=True))
        late = late._replace(windows=tuple(Window(a.first + a.count, b.count) for a, b in pairs))
        share = tf.math.divide_no_nan(middle - first, last - first)[:, None]
        whole = early._replace(
            brownian=tf.sqrt(share) * early.brownian + tf.sqrt(1 - share) * late.brownian,
            windows=tuple(Window(a.first, a.count + b.count) for a, b in pairs),
        )
        rates = [rate + 0 * first for rate in rates]
        a, b = (noise.uniform[:, -1] for noise in noises)
        either = 1 - tf.square(1 - tf.minimum(a, b))  # uniform again
        return [Chance(early, rates, a), Chance(late, rates, b), Chance(whole, rates, either)]

    def _one_interval(
        self, t: tf.Tensor, end: tf.Tensor, arrived: tf.Tensor, chance: Chance, tables: Tables
    ) -> Leg:
        dynamics, rules, h, draw = self.dynamics, self.dynamics.rules, end - t, chance.draw
        x = rules.states(t, arrived)[-1]
        if self.steers:
            here = targets.local_solution(dynamics, self.field, t, x)
            tilt = targets.steering(dynamics, Interval(t, h, h < 0), x, here.u, here.z)
            draw = dynamics.tilted(draw, tilt, h)
        move = dynamics.advance(t, x, h, draw, tables)
        likelihood = dynamics.likelihood(t, x, h, draw, move, chance.rates) + 0 * h
        next_x, is_absorbed = sampled_arrival(dynamics, t, h, move, chance.crossing)
        is_absorbed = (is_absorbed | rules.is_absorbed(t + dynamics.grid.margin, x)) & (h > 0)
        next_x = tf.where(((h > 0) & ~is_absorbed)[:, None], next_x, arrived)
        return Leg(t, end, arrived, x, next_x, likelihood, is_absorbed)
