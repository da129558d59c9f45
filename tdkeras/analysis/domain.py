"""Where training went. Outside it a network extrapolates, and its answer means little."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.lattice import Lattice
from tdkeras.support.checks import within_horizon
from tdkeras.support.records import Record

_TIME_BINS = 12
_DIRECTIONS = 4
_MARGIN = 1.15
# With more leftover dimensions than this, paths keep to a shell and never visit its middle.
_SHELL_DIMENSIONS = 16


@dataclasses.dataclass(frozen=True)
class Domain(Record):
    """For each span of time: a box, limits along the main directions, and limits off them."""

    horizon: float
    floor: np.ndarray  # [d]; positive where the coordinate is measured by its logarithm
    low: np.ndarray  # [bins, d]
    high: np.ndarray  # [bins, d]
    mean: np.ndarray  # [bins, d]
    deviation: np.ndarray  # [d]
    directions: np.ndarray  # [d, k]
    reach: np.ndarray  # [bins, k]
    shell: np.ndarray  # [bins, 2]
    # Of the parameters, which follow x in a state.
    box: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    lattice: Lattice | None = None

    @classmethod
    def fit(
        cls,
        t: np.ndarray,
        x: np.ndarray,
        horizon: float,
        floor: np.ndarray,
        box: dict[str, tuple[float, float]],
    ) -> Domain:
        """From times `[steps, paths]` and states `[steps, paths, d]` of training paths."""
        y = np.where(floor > 0, np.log(np.maximum(x, np.maximum(floor, 1e-30))), x)
        # Bins overlap, and each is fitted on half of the paths and widened to hold the others.
        masks = []
        for middle in (np.arange(_TIME_BINS) + 0.5) / _TIME_BINS:
            distance = np.abs(t / horizon - middle)
            masks.append(distance <= max(0.9 / _TIME_BINS, np.quantile(distance, 0.1)))
        fitted = np.arange(t.shape[1]) % 2 == 0
        mean = np.stack([y[mask].mean(0, dtype=np.float64) for mask in masks])
        sample = np.concatenate(
            [y[m & fitted][::8] - mu for m, mu in zip(masks, mean, strict=True)]
        )
        rounding = max(84 * np.finfo(x.dtype).eps, 1e-12) * np.maximum(
            np.abs(mean).max(0), floor > 0
        )
        rounding += 1e-12
        deviation = np.maximum(sample.std(0), rounding)
        directions = _main_directions(sample / deviation)
        bins = []
        for mask, centre in zip(masks, mean, strict=True):
            # Each side has its own reach, as jumps often go one way.
            sides = np.stack([centre - y[mask & fitted].min(0), y[mask & fitted].max(0) - centre])
            sides = np.maximum(sides, 0.25 * deviation)
            furthest = np.stack([centre - y[mask].min(0), y[mask].max(0) - centre])
            sides *= _MARGIN * np.maximum((furthest / sides).max(axis=1, keepdims=True), 1)
            standard = (y[mask] - centre) / deviation
            along = standard @ directions
            off = np.linalg.norm(standard - along @ directions.T, axis=1)
            hollow = len(floor) - directions.shape[1] > _SHELL_DIMENSIONS
            shell = [0.5 * off.min() if hollow else 0.0, _MARGIN * off.max() + 0.01]
            bins.append(
                (centre - sides[0], centre + sides[1], _MARGIN * np.abs(along).max(0) + 0.01, shell)
            )
        low, high, reach, shells = (np.stack(part) for part in zip(*bins, strict=True))
        return cls(horizon, floor, low, high, mean, deviation, directions, reach, shells, box)

    @property
    def whole_floor(self) -> np.ndarray:
        """With the parameters; one that spans a factor of three is measured by its logarithm."""
        own = [0.1 * low if 0 < 3 * low <= high else 0.0 for low, high in self.box.values()]
        return np.append(self.floor, own)

    def ranges(self, t: np.ndarray) -> np.ndarray:
        """For each coordinate, the lowest and highest value covered at all these times."""
        bins = np.minimum(t / self.horizon * _TIME_BINS, _TIME_BINS - 1).astype(int)
        ends = np.stack([self.low[bins].max(axis=0), self.high[bins].min(axis=0)])
        return np.where(self.floor > 0, np.exp(np.minimum(ends, 700)), ends)

    def in_box(self, x: tf.Tensor) -> tf.Tensor:
        """Whether a state is finite, and its parameters are in their ranges."""
        low, high = np.reshape(list(self.box.values()), (-1, 2)).T
        slack, p = 1e-6 * np.maximum(np.abs(low), np.abs(high)), x[:, len(self.floor) :]
        is_finite = tf.math.is_finite(tf.reduce_sum(x, axis=1))
        low, high = (tf.constant(end, x.dtype) for end in (low - slack, high + slack))
        return is_finite & tf.reduce_all((low <= p) & (p <= high), axis=1)

    def contains(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """One flag a row; false for NaN."""
        in_time = within_horizon(t, self.horizon)
        if self.box:
            in_time &= self.in_box(x)
            x = x[:, : len(self.floor)]
        if self.lattice:
            in_time &= self.lattice.contains(x)
        share = tf.where(in_time, t / self.horizon, tf.zeros_like(t))
        index = tf.minimum(tf.cast(share * _TIME_BINS, tf.int32), _TIME_BINS - 1)

        def at_time(table: np.ndarray) -> tf.Tensor:
            return tf.gather(tf.constant(table, x.dtype), index)

        y = tf.where(self.floor > 0, tf.math.log(x), x)
        in_range = tf.reduce_all((at_time(self.low) <= y) & (y <= at_time(self.high)), 1)
        standard = (y - at_time(self.mean)) / tf.constant(self.deviation, x.dtype)
        directions = tf.constant(self.directions, x.dtype)
        along = tf.matmul(standard, directions)
        off = tf.norm(standard - tf.matmul(along, directions, transpose_b=True), axis=1)
        inner, outer = tf.unstack(at_time(self.shell), axis=1)
        in_reach = tf.reduce_all(tf.abs(along) <= at_time(self.reach), 1)
        return in_time & in_range & in_reach & (inner <= off) & (off <= outer)


def _main_directions(standard: np.ndarray) -> np.ndarray:
    """The leading principal directions, by subspace iteration so that the cost is linear in d."""
    count = min(_DIRECTIONS, standard.shape[1])
    basis = np.random.default_rng(0).normal(size=(standard.shape[1], count))
    for _ in range(8):
        basis = np.linalg.qr(standard.T @ (standard @ basis))[0]
    return basis
