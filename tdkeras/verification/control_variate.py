"""Samples of the network's error u − û, from its TD errors along fresh paths.

With the driver linearised around û, the error at a point is the expected sum of the later TD
errors, each weighted by the discount and change of measure that f_u and f_z give. That is plain
Monte Carlo with û as a control variate, and it is unbiased for any û when f is affine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import targets
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.jump_tables import Window
from tdkeras.dynamics.process import Draw, Dynamics, Noise, Tables, new_seed
from tdkeras.network.models import SolutionModel


class Tally(NamedTuple):
    """The running sums of a batch of paths on one time grid."""

    x: tf.Tensor
    weight: tf.Tensor
    last_h: tf.Tensor
    total: tf.Tensor  # of weighted TD errors
    is_running: tf.Tensor  # under the learned stopping rule
    until_stopped: tf.Tensor  # `total` at the stop: the lower bound's correction
    best_stop: tf.Tensor  # the best stop in hindsight, less the martingale: the upper bound's
    plain: tf.Tensor  # the payoff without a control variate


class Samples(NamedTuple):
    """Corrections `[2, n]` on each grid: for the lower and the upper bound, or equal."""

    fine: np.ndarray
    coarse: np.ndarray
    plain: np.ndarray


class Corrector:
    """Simulates `rows` paths at a time, on a grid and on one twice as fine with the same noise."""

    def __init__(self, dynamics: Dynamics, model: SolutionModel, rows: int, jit: bool) -> None:
        self.dynamics = dynamics
        self.model = model
        self.rows = rows
        self._use_xla(jit)

    def _use_xla(self, jit: bool) -> None:
        self._jit = jit
        self._step = tf.function(self._one_interval, jit_compile=jit, autograph=False)
        self._run = tf.function(self._to_horizon, autograph=False)

    def base(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The value that the corrections add to."""
        point = (tf.constant(part, self.dynamics.dtype) for part in (t, x))
        local = targets.local_solution(self.dynamics, self.model.continuation, *point)
        return local.u.numpy().astype(np.float64)

    def sample(
        self,
        t: np.ndarray,
        x: np.ndarray,
        intervals: int,
        rng: np.random.Generator,
        both: bool = True,
    ) -> Samples:
        """From `rows` points. Unless `both`, the coarse grid is skipped."""
        try:
            return self._sample(t, x, intervals, rng, both)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
            if not self._jit:
                raise
            self._use_xla(False)
            return self._sample(t, x, intervals, rng, both)

    def _sample(
        self, t: np.ndarray, x: np.ndarray, intervals: int, rng: np.random.Generator, both: bool
    ) -> Samples:
        first, states = (tf.constant(part, self.dynamics.dtype) for part in (t, x))
        tables = self.dynamics.tables(rng)
        fine, coarse = self._run(
            first, states, np.array(intervals), new_seed(rng), tables, np.array(both)
        )
        return Samples(self._corrections(fine), self._corrections(coarse), fine.plain.numpy())

    def _to_horizon(
        self,
        first: tf.Tensor,
        x: tf.Tensor,
        intervals: tf.Tensor,
        seed: tf.Tensor,
        tables: Tables,
        both: tf.Tensor,
    ) -> tuple[Tally, Tally]:
        def advance(index: tf.Tensor, fine: Tally, coarse: Tally) -> tuple[tf.Tensor, Tally, Tally]:
            marks = (tf.cast(index, x.dtype) + [0.0, 0.5, 1.0]) / tf.cast(intervals, x.dtype)
            own_seed = seed + index * tf.constant([0, 1], tf.int64)
            return index + 1, *self._coarse_interval(
                fine, coarse, first, marks, own_seed, tables, both
            )

        zero = tf.zeros_like(first)
        fresh = Tally(x, zero + 1, zero, zero, zero == 0, zero, zero - np.inf, zero)
        start = tf.zeros_like(intervals), fresh, fresh
        return tf.while_loop(lambda index, *_: index < intervals, advance, start)[1:]

    def _corrections(self, tally: Tally) -> np.ndarray:
        upper = tally.total
        if self.dynamics.problem.terms.obstacle:
            upper = tf.maximum(upper, tally.best_stop)
        return np.stack([tally.until_stopped, upper]).astype(np.float64)

    def _coarse_interval(
        self,
        fine: Tally,
        coarse: Tally,
        first: tf.Tensor,
        marks: tf.Tensor,
        seed: tf.Tensor,
        tables: Tables,
        both: tf.Tensor,
    ) -> tuple[Tally, Tally]:
        dynamics = self.dynamics
        seeds = tf.random.split(seed, 5)
        left = tf.maximum(dynamics.problem.horizon - first, 0)
        t0, t1, t2 = (first + left * share for share in tf.unstack(elapsed_share(marks)))
        is_last = tf.fill([self.rows], marks[2] >= 1)
        spans = [Interval(t0, t1 - t0, tf.zeros_like(is_last)), Interval(t1, t2 - t1, is_last)]
        spans.append(Interval(t0, t2 - t0, is_last))
        noises = [dynamics.noise(seeds[i], self.rows) for i in range(2)]
        early, late = (dynamics.draw(s.h, n, tables) for s, n in zip(spans, noises, strict=False))
        pairs = list(zip(early.windows, late.windows, strict=True))
        late = late._replace(windows=tuple(Window(a.first + a.count, b.count) for a, b in pairs))
        share = tf.math.divide_no_nan(spans[0].h, spans[2].h)[:, None]

        def joined(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
            return tf.sqrt(share) * a + tf.sqrt(1 - share) * b

        whole = early._replace(
            brownian=joined(early.brownian, late.brownian),
            windows=tuple(Window(a.first, a.count + b.count) for a, b in pairs),
        )
        raw = [noise.normal[:, : dynamics.diffusion.size] for noise in noises]

        jobs = zip(spans, (early, late, whole), (*raw, joined(*raw)), strict=True)
        stacked = tf.nest.map_structure(lambda *parts: tf.stack(parts), *jobs)

        # Two fine steps and a coarse one, in a loop because XLA compiles each call site anew.
        def step(index: tf.Tensor, fine: Tally, coarse: Tally) -> tuple[tf.Tensor, Tally, Tally]:
            def choose(if_fine: Tally, if_coarse: Tally) -> Tally:
                return tf.cond(index < 2, lambda: if_fine, lambda: if_coarse)

            job = tf.nest.map_structure(lambda parts: tf.gather(parts, index), stacked)
            branching = targets.target_noise(dynamics, tf.gather(seeds, 2 + index), self.rows)
            result = self._step(choose(fine, coarse), *job, branching, tables)
            return index + 1, choose(result, fine), choose(coarse, result)

        count = 2 + tf.cast(both, tf.int32)
        return tf.while_loop(lambda i, *_: i < count, step, (tf.constant(0), fine, coarse))[1:]

    def _one_interval(
        self,
        tally: Tally,
        span: Interval,
        draw: Draw,
        brownian: tf.Tensor,
        noise: Noise,
        tables: Tables,
    ) -> Tally:
        dynamics, terms = self.dynamics, self.dynamics.problem.terms
        (t, h, is_last), x = span, tally.x
        here, target = targets.td_target(dynamics, self.model.continuation, span, x, noise, tables)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([here.u, here.z])
            u, z = tf.identity(here.u), tf.identity(here.z)
            f = terms.driver(t, x, u, z)
        f_u, f_z = (targets.input_gradient(tape, f, part) for part in (u, z))
        # The two halves of the trapezoid rule for the discount.
        arrived = tally.weight * (1 + 0.5 * tally.last_h * f_u)
        weight = arrived / (1 - 0.5 * h * f_u)
        total = tally.total + weight * (target - u)
        is_running, best_stop, plain = tally.is_running, tally.best_stop, tally.plain
        until_stopped = tally.until_stopped
        if terms.obstacle:
            reward = terms.obstacle(t, x)
            if_stopped = tally.total + arrived * (reward - u)
            best_stop = tf.maximum(best_stop, if_stopped)
            stops = is_running & self.model.should_stop(t, x)
            plain += tf.where(stops, arrived * reward, tf.zeros_like(u))
            until_stopped = tf.where(stops, if_stopped, until_stopped)
            is_running &= ~stops
        next_x = dynamics.advance(t, x, h, draw, tables)
        source = weight * h * (f - f_u * u - tf.reduce_sum(f_z * z, 1))
        tilt = f_z * tf.sqrt(h)[:, None]
        weight *= tf.exp(tf.reduce_sum(tilt * (brownian - 0.5 * tilt), 1))
        source += tf.where(is_last, weight * terms.terminal(next_x), tf.zeros_like(u))
        plain += tf.where(is_running, source, tf.zeros_like(u))
        until_stopped = tf.where(is_running, total, until_stopped)
        return Tally(next_x, weight, h, total, is_running, until_stopped, best_stop, plain)
