"""The state process X: random draws for one interval, and the step that they drive."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.callable_jumps import CallableJumps
from tdkeras.dynamics.diffusion import Diffusion
from tdkeras.dynamics.jump_tables import (
    CommutingJumps,
    Jumps,
    Table,
    Window,
    count_limit,
    poisson_counts,
)
from tdkeras.equation.problem import PIDE

Tables = Sequence[Table]

# Intervals shrink towards the horizon as (T − t)^(1 − 1/_GRADING), where u changes fastest.
_GRADING = 1.5
# Training paths see at least this many jumps of each measure, so u is learned where they land.
_MIN_TRAINING_JUMPS = 0.3


class Noise(NamedTuple):
    """Raw random numbers, one row a path. They are drawn outside the compiled step."""

    normal: tf.Tensor
    uniform: tf.Tensor


def draw_noise(seed: tf.Tensor, rows: int, normals: int, uniforms: int, dtype: tf.DType) -> Noise:
    first, second = tf.unstack(tf.random.split(seed, 2))
    return Noise(
        tf.random.stateless_normal([rows, normals], first, dtype=dtype),
        tf.random.stateless_uniform([rows, uniforms], second, dtype=dtype),
    )


def new_seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**62, size=2)


class Draw(NamedTuple):
    """Everything random in one interval."""

    brownian: tf.Tensor  # ΔW/√h, mixed, followed by the motions that stand in for small jumps
    signs: tf.Tensor
    windows: tuple[Window, ...]
    jumps_first: tf.Tensor


def elapsed_share(progress: tf.Tensor) -> tf.Tensor:
    """The time grid: t/T at a position in [0, 1] along evenly numbered intervals."""
    return 1 - tf.maximum(1 - progress, 0) ** _GRADING


class Dynamics:
    """Simulates X with weak order two.

    The jumps of an interval act before or after its diffusion on the toss of a coin, which cancels
    the first-order error of either order.
    """

    def __init__(self, problem: PIDE, dtype: tf.DType, intervals: int) -> None:
        self.problem = problem
        self.dtype = dtype
        self.intervals = intervals
        self.diffusion = Diffusion(problem, dtype)
        self.training_rates = [
            max(term.total_rate, _MIN_TRAINING_JUMPS / problem.horizon)
            for term in problem.terms.jumps
        ]
        longest = problem.horizon * min(1.0, 1.5 * _GRADING / intervals)
        limits = [count_limit(rate * longest) for rate in self.training_rates]
        self.jumps: list[Jumps] = [
            CallableJumps(term, problem.start, dtype, most, longest)
            if term.effect
            else CommutingJumps(term, problem.dim, dtype, most)
            for term, most in zip(problem.terms.jumps, limits, strict=True)
        ]
        self.rates = [process.rate for process in self.jumps]
        self._blocks = [self.diffusion.size] + [process.small_size for process in self.jumps]
        self.brownian_size = sum(self._blocks)
        self.has_brownian = not self.diffusion.is_zero or self.brownian_size > self.diffusion.size

    def tables(self, rng: np.random.Generator) -> tuple[Table, ...]:
        return tuple(process.table(rng) for process in self.jumps)

    def noise(self, seed: tf.Tensor, rows: int, uniforms: int | None = None) -> Noise:
        """Random numbers for `draw`, or with another number of uniform columns."""
        normals = self.brownian_size + self.diffusion.size * self.diffusion.is_coupled
        return draw_noise(seed, rows, normals, uniforms or 1 + 2 * len(self.jumps), self.dtype)

    def split_normals(self, noise: Noise) -> tuple[tf.Tensor, tf.Tensor]:
        """The unmixed ΔW/√h, and the mixed signs that a coupled σ needs."""
        brownian, spare = (
            noise.normal[:, : self.brownian_size],
            noise.normal[:, self.brownian_size :],
        )
        if not self.diffusion.is_coupled:
            return brownian, brownian[:, :1]  # unused
        return brownian, self.diffusion.mix(tf.sign(spare))

    def mix(self, brownian: tf.Tensor) -> tf.Tensor:
        size = self.diffusion.size
        return tf.concat([self.diffusion.mix(brownian[:, :size]), brownian[:, size:]], axis=1)

    def draw(
        self, h: tf.Tensor, noise: Noise, tables: Tables, rates: Sequence[float] | None = None
    ) -> Draw:
        """A plain draw, with the true jump rates unless others are given."""
        brownian, signs = self.split_normals(noise)
        windows = tuple(
            Window(
                process.row_at(table, noise.uniform[:, 1 + 2 * i]),
                poisson_counts(rate * h, noise.uniform[:, 2 + 2 * i], process.most),
            )
            for i, (process, table, rate) in enumerate(
                zip(self.jumps, tables, rates or self.rates, strict=True)
            )
        )
        return Draw(self.mix(brownian), signs, windows, noise.uniform[:, 0] < 0.5)

    def has_extra_jump(self, h: tf.Tensor, noise: Noise) -> tf.Tensor:
        """Whether a draw jumps at the training rates, but would not at the true ones."""
        extra = tf.zeros_like(h, tf.bool)
        for i, (true, raised) in enumerate(zip(self.rates, self.training_rates, strict=True)):
            level = noise.uniform[:, 2 + 2 * i]
            extra |= (tf.exp(-raised * h) <= level) & (level < tf.exp(-true * h))
        return extra

    def advance(
        self, t: tf.Tensor, x: tf.Tensor, h: tf.Tensor, draw: Draw, tables: Tables
    ) -> tf.Tensor:
        """X at t + h, from X = x at t."""
        mixed, smalls = self._unpack(draw.brownian)
        parts = list(zip(self.jumps, tables, draw.windows, smalls, strict=True))
        first = draw.jumps_first[:, None]

        def jump(time: tf.Tensor, state: tf.Tensor, order: int) -> tf.Tensor:
            for process, table, window, small in parts[::order]:
                increment = small * tf.sqrt(h)[:, None] if process.small_size else None
                state = process.compensate(time, state, h) if order == 1 else state
                state = process.apply(time, state, h, table, window, increment)
                state = state if order == 1 else process.compensate(time, state, h)
            return state

        if parts:
            x = tf.where(first, jump(t, x, 1), x)
        x = self.diffusion.step(self._drift, t, x, h, mixed, draw.signs)
        return tf.where(first, x, jump(t + h, x, -1)) if parts else x

    def sensitivity(self, t: tf.Tensor, x: tf.Tensor, gradient: tf.Tensor) -> tf.Tensor:
        """How u responds to each Brownian motion: z, then the same for the small jumps."""
        parts = [self.diffusion.transposed(t, x, gradient)]
        for process in self.jumps:
            if process.small_size:
                each = process.small_scale(t, x) * gradient
                parts.append(each if process.small_size > 1 else tf.reduce_sum(each, 1, True))
        return tf.concat(parts, axis=1)

    def _unpack(self, brownian: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        small_sizes = self._blocks[1:]
        mixed, *smalls = tf.split(brownian, [brownian.shape[1] - sum(small_sizes), *small_sizes], 1)
        return mixed, smalls

    def _drift(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        drift = self.problem.terms.drift(t, x)
        for process in self.jumps:
            if process.compensates_in_drift:
                drift -= process.compensator(t, x)
        return drift


def draw_starts(problem: PIDE, rng: np.random.Generator, count: int) -> np.ndarray:
    """Where paths begin: the region if there is one, with one path in eight from `start`."""
    starts = np.tile(problem.start, (count, 1))
    if region := problem.terms.region:
        draws = region.draw(rng, count * problem.dim // region.size).reshape(starts.shape)
        starts = np.where(rng.random((count, 1)) < 1 / 8, starts, draws)
    return starts
