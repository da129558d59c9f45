"""The inputs of the default network: (t, x) in a form that does not depend on the units."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

Terminal = Callable[[tf.Tensor], tf.Tensor] | None

_TIME_FEATURES = 3
_POOLED_FROM = 4
# Single coordinates are scaled by d to this power, as the optimiser's jitter adds up over them.
_DAMPING = -0.25
_SQUARE_RANGE = 4.0  # in standard deviations


@dataclasses.dataclass(frozen=True)
class Features:
    """Time; each coordinate and a curved copy of it; sums over the coordinates; and g.

    The curved copy is the logarithm of a coordinate that stays positive, else its square. A narrow
    layer could not make d such curves by itself, and products and norms are built from them.
    """

    horizon: float
    floor: np.ndarray  # [d]; positive where the logarithm is taken
    mean: np.ndarray  # [2, d]: of x, and of its curved copy
    deviation: np.ndarray
    summary_mean: np.ndarray
    summary_deviation: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray, horizon: float, floor: np.ndarray, terminal: Terminal) -> Features:
        x = x.astype(np.float64)
        mean, deviation = moments(x)
        safe_log = np.log(np.maximum(x, np.maximum(floor, 1e-300)))
        curved = moments(np.where(floor > 0, safe_log, _square((x - mean) / deviation)))
        # Logarithms are scaled by their bulk, so that rare large jumps do not blur it.
        low, middle, high = np.quantile(safe_log, [0.25, 0.5, 0.75], axis=0)
        bulk = np.maximum((high - low) / 1.35, 0.25 * curved[1])
        curved = np.where(floor > 0, middle, curved[0]), np.where(floor > 0, bulk, curved[1])
        empty = np.zeros(0)
        features = cls(
            horizon,
            floor,
            np.stack([mean, curved[0]]),
            np.stack([deviation, curved[1]]),
            empty,
            empty,
        )
        states = tf.constant(x)
        summaries = features._summaries(states, *features._coordinates(states), terminal)
        if not summaries:
            return features
        centre, spread = moments(np.stack(summaries, axis=1))
        return dataclasses.replace(features, summary_mean=centre, summary_deviation=spread)

    @property
    def size(self) -> int:
        return _TIME_FEATURES + len(self.summary_mean) + 2 * len(self.floor)

    def initial_gains(self) -> np.ndarray:
        """First-layer weights on single coordinates start small: most directions do not matter."""
        dim, summaries = len(self.floor), len(self.summary_mean)
        gains = [0.5, 0.5 / max(summaries, 1) ** 0.5, 1.5 / dim]
        return np.repeat(gains, [_TIME_FEATURES, summaries, 2 * dim])

    def lengths(self, x: tf.Tensor) -> tf.Tensor:
        """The typical size of a move in each coordinate, at x."""
        relative = np.where(self.floor > 0, self.deviation[1], 0.0)
        return x * relative + np.where(self.floor > 0, 0.0, self.deviation[0])

    def __call__(self, t: tf.Tensor, x: tf.Tensor, terminal: Terminal) -> tf.Tensor:
        left = tf.maximum(1 - t / self.horizon, 0)
        # A kink in g spreads like √(T − t).
        root = tf.sqrt(left + 1e-6)
        columns = [tf.stack([3.4 * left - 1.5, 4 * root - 2.4, 0.3 / (root + 0.1) - 0.6], axis=1)]
        plain, curved = self._coordinates(x)
        if summaries := self._summaries(x, plain, curved, terminal):
            columns.append(
                (tf.stack(summaries, axis=1) - self.summary_mean) / self.summary_deviation
            )
        damping = len(self.floor) ** _DAMPING
        return tf.concat([*columns, damping * plain, damping * curved], axis=1)

    def _coordinates(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        plain = (x - self.mean[0]) * (1 / self.deviation[0])
        positive = self.floor > 0
        curved = _square(plain)
        if positive.any():
            logarithm = tf.math.log(tf.maximum(x, np.where(positive, self.floor, 1.0)))
            curved = logarithm if positive.all() else tf.where(positive, logarithm, curved)
        return plain, (curved - self.mean[1]) * (1 / self.deviation[1])

    def _summaries(
        self, x: tf.Tensor, plain: tf.Tensor, curved: tf.Tensor, terminal: Terminal
    ) -> list[tf.Tensor]:
        summaries = [terminal(x)] if terminal else []
        if len(self.floor) >= _POOLED_FROM:
            summaries += [tf.reduce_mean(plain, axis=1), tf.reduce_mean(curved, axis=1)]
            # Soft maxima and minima, at two sharpnesses.
            level = curved if (self.floor > 0).all() else plain
            rising = tf.exp(2 * tf.clip_by_value(level, -10, 10))
            for power in (rising, 1 / rising):
                summaries.append(tf.math.log(tf.reduce_mean(power, axis=1)))
                summaries.append(tf.math.log(tf.reduce_mean(tf.square(power), axis=1)))
        return summaries

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Features:
        arrays = {name: np.array(value) for name, value in fields.items() if name != "horizon"}
        return cls(horizon=fields["horizon"], **arrays)


def _square(standard: tf.Tensor) -> tf.Tensor:
    """The square, continued by its tangents.

    Jumps land beyond the training paths. There a true square would magnify the network's error,
    which returns through the targets, with infinite variance if the jumps' tail is heavy.
    """
    inside = tf.clip_by_value(standard, -_SQUARE_RANGE, _SQUARE_RANGE)
    return inside * (2 * standard - inside)


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation; a quantity that never varies is given its own size as scale."""
    mean, deviation = values.mean(axis=0), values.std(axis=0)
    varies = deviation > 1e-6 * np.abs(mean)
    return mean, np.where(varies, deviation, np.where(mean == 0, 1.0, np.abs(mean)))
