"""The state in a form that does not depend on its units."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.support.records import Record

SQUARE_RANGE = 4.0  # in standard deviations


@dataclasses.dataclass(frozen=True)
class Coordinates(Record):
    """Each coordinate, standardised, and a curved copy of it.

    The curved copy is the logarithm of a coordinate that stays positive, else its square. A narrow
    layer could not make d such curves by itself, and products and norms are built from them. Under
    a heavy tail it is an inverse hyperbolic sine, which keeps the bulk apart.
    """

    floor: np.ndarray  # [d]; positive where the logarithm is taken
    mean: np.ndarray  # [2, d]: of x, and of its curved copy
    deviation: np.ndarray
    is_exponent: bool = False  # so a positive coordinate must count only as its logarithm far out
    bulk: np.ndarray | None = None  # [2, d]: the median and the spread under a heavy tail; else 0
    box: np.ndarray | None = None  # [2, d], beyond which they no longer change

    @classmethod
    def fit(
        cls, x: np.ndarray, floor: np.ndarray, is_exponent: bool = False, t: Any = None
    ) -> Coordinates:
        kind, (mean, deviation), x = x.dtype, moments(x), x.astype(np.float64)
        low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
        # A few states far out make up the whole deviation, beside which the rest would be a point.
        is_heavy = (low < high) & (2 * (high - low) < deviation) & (floor == 0)
        is_heavy &= np.abs(x - middle).max(axis=0) > 15 * deviation
        body = np.stack([middle, (high - low) / 4]) * is_heavy
        if np.any(t):  # so would the early states be, if the spread grows exponentially
            early = x[t <= np.quantile(t, 0.1)]
            grows = (early.std(axis=0) > 0) & (25 * early.std(axis=0) < deviation) & (floor == 0)
            body = np.where(grows, [np.median(early, axis=0), early.std(axis=0)], body)
        body = body if body.any() else None
        bent = np.asarray(_bent(tf.constant(x), tf.constant((x - mean) / deviation), body))
        safe_log = np.log(np.maximum(x, np.maximum(floor, 1e-300)))
        curved = moments(np.where(floor > 0, safe_log, bent), kind)
        # Logarithms are scaled by their bulk, so that rare large jumps do not blur it.
        low, middle, high = np.quantile(safe_log, [0.25, 0.5, 0.75], axis=0)
        bulk = np.maximum(
            (high - low) / 1.35, 0.25 * curved[1]
        )  # format 1's refit needs this ratio
        curved = np.where(floor > 0, middle, curved[0]), np.where(floor > 0, bulk, curved[1])
        mean, deviation = np.stack([mean, curved[0]]), np.stack([deviation, curved[1]])
        return cls(floor, mean, deviation, is_exponent, body)

    @property
    def damping(self) -> float:
        """A factor for single coordinates, as the optimiser's jitter adds up over them."""
        return len(self.floor) ** -0.25

    def lengths(self, x: tf.Tensor) -> tf.Tensor:
        """The typical size of a move in each coordinate, at x."""
        relative = np.where(self.floor > 0, self.deviation[1], 0.0)
        absolute = np.where(self.floor > 0, 0.0, self.deviation[0])
        lengths = x * tf.constant(relative, x.dtype) + tf.constant(absolute, x.dtype)
        if self.bulk is None:
            return lengths
        middle, spread = tf.unstack(tf.constant(self.bulk, x.dtype))
        return tf.where(spread > 0, spread + tf.abs(x - middle), lengths)

    def __call__(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        x = (
            x
            if self.box is None
            else tf.clip_by_value(x, *tf.unstack(tf.constant(self.box, x.dtype)))
        )
        plain = self._standardised(x, 0)
        positive = self.floor > 0
        if positive.any():
            curved = tf.math.log(tf.maximum(x, np.where(positive, self.floor, 1.0)))
            curved = (
                curved if positive.all() else tf.where(positive, curved, _bent(x, plain, self.bulk))
            )
            plain = tf.where(positive, tf.asinh(plain), plain) if self.is_exponent else plain
        else:
            curved = _bent(x, plain, self.bulk)
        return plain, self._standardised(curved, 1)

    def level(self, plain: tf.Tensor, curved: tf.Tensor) -> tf.Tensor:
        """Of the two, the one in which a coordinate spreads evenly: a positive one's logarithm."""
        return tf.where(self.floor > 0, curved, plain)

    def _standardised(self, x: tf.Tensor, row: int) -> tf.Tensor:
        mean, factor = (tf.constant(a[row], x.dtype) for a in (self.mean, 1 / self.deviation))
        return (x - mean) * factor


def _bent(x: tf.Tensor, standard: tf.Tensor, bulk: np.ndarray | None) -> tf.Tensor:
    if bulk is None:
        return _square(standard)
    middle, spread = (tf.constant(a, x.dtype) for a in (bulk[0], np.where(bulk[1], bulk[1], 1)))
    return tf.where(bulk[1] > 0, tf.asinh((x - middle) / spread), _square(standard))


def _square(standard: tf.Tensor) -> tf.Tensor:
    """The square, continued by its tangents.

    Jumps land beyond the training paths. There a true square would magnify the network's error,
    which returns through the targets, with infinite variance if the jumps' tail is heavy.
    """
    inside = tf.clip_by_value(standard, -SQUARE_RANGE, SQUARE_RANGE)
    return inside * (2 * standard - inside)


def moments(values: np.ndarray, kind: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation; a quantity that never varies is given its own size as scale.

    It varies by more than the rounding of its own float type, or of that `kind`.
    """
    mean, deviation = values.mean(axis=0, dtype=float), values.std(axis=0, dtype=float)
    varies = deviation > max(8 * np.finfo(kind or values.dtype).eps, 1e-13) * np.abs(mean)
    return mean, np.where(varies, deviation, np.where(mean == 0, 1.0, np.abs(mean)))
