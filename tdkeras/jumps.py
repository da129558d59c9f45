"""The jump part of the state, in operations that compile for any device.

TFP laws are sampled outside the compiled step, into a table that is renewed every few steps.
The n jumps of an interval are n consecutive rows of it, from a random first row.
"""

from __future__ import annotations

import abc
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special, stats

from tdkeras import compensator
from tdkeras.problem import PIDE, JumpTerm


class Table(NamedTuple):
    rows: tf.Tensor
    coordinates: tf.Tensor  # which one each row moves, under a clock for each coordinate
    by_size: tf.Tensor  # row numbers in order of size, for stratified draws
    mean: tf.Tensor


class Window(NamedTuple):
    """The jumps of one interval, for each path."""

    first: tf.Tensor
    count: tf.Tensor


def count_limit(mean: float) -> int:
    """A number of jumps that a Poisson count of this mean exceeds once in 10¹⁰ draws."""
    return int(stats.poisson.isf(1e-10, mean)) + 1


def poisson_counts(mean: tf.Tensor, uniform: tf.Tensor, limit: int) -> tf.Tensor:
    """Inverts the Poisson distribution function; TensorFlow's own sampler does not compile."""
    counts = np.arange(limit, dtype=np.float64)
    mean = tf.cast(mean, tf.float64)[:, None]
    log_mass = counts * tf.math.log(tf.maximum(mean, 1e-300)) - mean - special.gammaln(counts + 1)
    below = tf.cumsum(tf.exp(log_mass), axis=1) <= tf.cast(uniform, tf.float64)[:, None]
    return tf.reduce_sum(tf.cast(below, tf.int32), axis=1)


class Jumps(abc.ABC):
    """The compensated jumps of one Lévy measure, with the diffusion for its small ones."""

    def __init__(self, term: JumpTerm, dim: int, dtype: tf.DType, most: int) -> None:
        self.measure = term.measure
        self.rate = term.total_rate
        self.most = most
        self.dim = dim
        self.dtype = dtype
        self.small_volatility = term.small_variance**0.5
        self.small_size = (dim if self.measure.per_coordinate else 1) if term.small_variance else 0
        is_wide = self.measure.per_coordinate or self.measure.law.size > 1
        self.table_size = max(2**13 if is_wide and dim > 8 else 2**15, 8 * most)

    def table(self, rng: np.random.Generator) -> Table:
        sizes = self.measure.law.balanced_draws(rng, self.table_size)
        coordinates = (
            rng.permutation(np.arange(self.table_size) + rng.integers(self.dim)) % self.dim
        )
        by_size = np.argsort(sizes.sum(axis=1), kind="stable")
        wrapped = np.arange(self.table_size + 2 * self.most + 2) % self.table_size
        rows, mean = self._tabulate(sizes[wrapped], coordinates[wrapped])
        return Table(
            tf.constant(rows, self.dtype),
            tf.constant(coordinates[wrapped], tf.int32),
            tf.constant(by_size, tf.int32),
            tf.constant(mean, self.dtype),
        )

    def row_at(self, table: Table, level: tf.Tensor) -> tf.Tensor:
        """The row whose size is at this quantile."""
        rank = tf.cast(level * self.table_size, tf.int32)
        return tf.gather(table.by_size, tf.clip_by_value(rank, 0, self.table_size - 1))

    @abc.abstractmethod
    def _tabulate(
        self, sizes: np.ndarray, coordinates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The table's rows, and what was subtracted from each."""

    @abc.abstractmethod
    def single(self, t: tf.Tensor, x: tf.Tensor, table: Table, row: tf.Tensor) -> tf.Tensor:
        """G(t, x, z) for one jump."""

    @abc.abstractmethod
    def compensator(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """∫ G(t, x, z) ν(dz)."""

    @abc.abstractmethod
    def small_scale(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The volatility that stands in for the small jumps, `[n, d]`."""

    @abc.abstractmethod
    def apply(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        h: tf.Tensor,
        table: Table,
        window: Window,
        small: tf.Tensor | None,
    ) -> tf.Tensor:
        """The state after the window's jumps, one after another, and the small ones' ΔW."""

    @abc.abstractmethod
    def martingale(
        self, t: tf.Tensor, x: tf.Tensor, h: tf.Tensor, table: Table, window: Window
    ) -> tf.Tensor:
        """A displacement of mean zero that is close to that of the window's jumps."""

    # Whether `apply` leaves the compensator for the drift to subtract.
    compensates_in_drift = False


class CommutingJumps(Jumps):
    """Additive or exponential jumps. Any number of them costs two look-ups in running sums."""

    def _tabulate(
        self, sizes: np.ndarray, coordinates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.measure.per_coordinate:
            sizes = sizes * (coordinates[:, None] == np.arange(self.dim))
        mean = sizes.mean(axis=0)  # centred sums stay small enough for float32
        centred = sizes - mean
        return np.cumsum(centred, axis=0) - centred, mean

    @property
    def _is_additive(self) -> bool:
        return self.measure.effect == "additive"

    @property
    def _mean_rate(self) -> tf.Tensor:
        return tf.constant(self.measure.rate * self.measure.mean_effect, self.dtype)

    def _total(self, table: Table, window: Window) -> tf.Tensor:
        end = tf.gather(table.rows, window.first + window.count)
        centred = end - tf.gather(table.rows, window.first)
        return centred + tf.cast(window.count, self.dtype)[:, None] * table.mean

    def _effect(self, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return z + tf.zeros_like(x) if self._is_additive else x * (tf.exp(z) - 1)

    def single(self, t: tf.Tensor, x: tf.Tensor, table: Table, row: tf.Tensor) -> tf.Tensor:
        return self._effect(x, self._total(table, Window(row, tf.ones_like(row))))

    def compensator(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self._mean_rate * (tf.ones_like(x) if self._is_additive else x)

    def small_scale(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.small_volatility * (tf.ones_like(x) if self._is_additive else x)

    def apply(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        h: tf.Tensor,
        table: Table,
        window: Window,
        small: tf.Tensor | None,
    ) -> tf.Tensor:
        z = self._total(table, window) - h[:, None] * self._mean_rate
        if small is not None:
            z += self.small_volatility * small
            if not self._is_additive:
                z -= 0.5 * self.small_volatility**2 * h[:, None]
        return x + z if self._is_additive else x * tf.exp(z)

    def martingale(
        self, t: tf.Tensor, x: tf.Tensor, h: tf.Tensor, table: Table, window: Window
    ) -> tf.Tensor:
        return self._effect(x, self._total(table, window) - h[:, None] * self._mean_rate)


class CallableJumps(Jumps):
    """Jumps with the user's own G, applied in turn and compensated by quadrature."""

    compensates_in_drift = True

    def __init__(self, term: JumpTerm, dim: int, dtype: tf.DType, most: int) -> None:
        super().__init__(term, dim, dtype, most)
        assert term.effect is not None
        self._function = term.effect
        nodes, weights = compensator.short_rule(self.measure.law)
        self._nodes = tf.constant(nodes, dtype)
        self._masses = tf.constant(self.measure.rate * weights, dtype)

    def _tabulate(
        self, sizes: np.ndarray, coordinates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return sizes, np.zeros(1)

    def single(self, t: tf.Tensor, x: tf.Tensor, table: Table, row: tf.Tensor) -> tf.Tensor:
        move = self._function(t, x, tf.gather(table.rows, row))
        if self.measure.per_coordinate:
            move *= tf.one_hot(tf.gather(table.coordinates, row), self.dim, dtype=self.dtype)
        return move

    def compensator(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        count = self._masses.shape[0]
        z = tf.tile(self._nodes[:, None], [1, tf.shape(x)[0], 1])
        z = tf.reshape(z, [-1, self._nodes.shape[1]])
        moves = self._function(tf.tile(t, [count]), tf.tile(x, [count, 1]), z)
        return tf.reduce_sum(
            tf.reshape(moves, [count, -1, self.dim]) * self._masses[:, None, None], 0
        )

    def small_scale(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        z = tf.fill([tf.shape(x)[0], 1], tf.constant(0.1 * self.small_volatility, self.dtype))
        return (self._function(t, x, z) - self._function(t, x, -z)) / 0.2

    def apply(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        h: tf.Tensor,
        table: Table,
        window: Window,
        small: tf.Tensor | None,
    ) -> tf.Tensor:
        if small is not None:
            x += self.small_scale(t, x) * small
        return x + self._sum_moves(t, x, table, window, compose=True)

    def martingale(
        self, t: tf.Tensor, x: tf.Tensor, h: tf.Tensor, table: Table, window: Window
    ) -> tf.Tensor:
        total = self._sum_moves(t, x, table, window, compose=False)
        return total - h[:, None] * self.compensator(t, x)

    def _sum_moves(
        self, t: tf.Tensor, x: tf.Tensor, table: Table, window: Window, compose: bool
    ) -> tf.Tensor:
        def add_jump(index: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            move = self.single(t, x + total if compose else x, table, window.first + index)
            total = tf.where((index < window.count)[:, None], total + move, total)
            return index + 1, tf.ensure_shape(total, x.shape)

        # A fixed trip count, so that a GPU need not report back to the host.
        return tf.while_loop(
            lambda index, _: index < self.most,
            add_jump,
            (tf.constant(0), tf.zeros_like(x)),
            maximum_iterations=self.most,
        )[1]


def build_jumps(problem: PIDE, dtype: tf.DType, most: list[int]) -> list[Jumps]:
    """One process for each measure, with room for `most` jumps in an interval."""
    return [
        (CommutingJumps if term.effect is None else CallableJumps)(term, problem.dim, dtype, limit)
        for term, limit in zip(problem.terms.jumps, most, strict=True)
    ]
