"""The checked interventions: where each takes X, for what reward, and whether it may."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation import calendar
from tdkeras.equation.state_bounds import StateBounds


class Impulse(NamedTuple):
    """Its functions take a size only if it has one."""

    move: Callable[..., tf.Tensor]
    reward: Callable[..., tf.Tensor]
    low: np.ndarray  # [k], where k may be zero
    high: np.ndarray
    dates: np.ndarray | None

    def some_sizes(self, rows: int) -> np.ndarray:
        return some_sizes(self.low, self.high, rows)

    def arguments(self, t: Any, x: Any, size: Any) -> tuple[Any, ...]:
        """Of a size that may have more columns."""
        return (t, x, size[:, : len(self.low)]) if len(self.low) else (t, x)

    def outcome(self, t: tf.Tensor, x: tf.Tensor, size: Any) -> tuple[tf.Tensor, tf.Tensor]:
        given = self.arguments(t, x, size)
        return self.move(*given), self.reward(*given)


def some_sizes(low: np.ndarray, high: np.ndarray, rows: int) -> np.ndarray:
    """For probing functions."""
    first = np.where(np.isfinite(low), low, np.minimum(high - 1, 0))
    shares = np.random.RandomState(0).uniform(0.1, 0.9, (rows, len(low)))
    return first + np.where(np.isfinite(high), high - first, 1) * shares


class Outcome(NamedTuple):
    """Of m interventions at n points, `[n, m, ...]`; or of one at each, `[n, ...]`."""

    state: tf.Tensor
    reward: tf.Tensor
    size: tf.Tensor
    is_allowed: tf.Tensor

    def picked(self, which: tf.Tensor) -> Outcome:
        return Outcome(*(picked(part, which) for part in self))


def picked(rows: tf.Tensor, which: tf.Tensor) -> tf.Tensor:
    """From `[n, m, ...]`. A gather's gradient would be sparse."""
    is_picked = which[:, None] == tf.range(rows.shape[1], dtype=which.dtype)
    is_picked = is_picked[..., None] if rows.shape.rank > 2 else is_picked
    if rows.dtype == tf.bool:
        return tf.reduce_any(is_picked & rows, axis=1)
    return tf.reduce_sum(tf.where(is_picked, rows, tf.zeros_like(rows)), axis=1)


class Impulses(NamedTuple):
    """Sizes are `[n, m, k]`, with the widest k and at least one column. The spare ones are zero."""

    members: tuple[Impulse, ...]
    sign: int  # +1 if more is better
    bounds: StateBounds | None

    @property
    def width(self) -> int:
        return max(len(each.low) for each in self.members)

    @property
    def ends(self) -> np.ndarray:
        """Of the sizes, `[2, m, k]`."""
        ends = np.zeros((2, len(self.members), max(self.width, 1)))
        for index, each in enumerate(self.members):
            ends[:, index, : len(each.low)] = each.low, each.high
        return ends

    @property
    def at_any_time(self) -> bool:
        return any(each.dates is None for each in self.members)

    @property
    def at_the_start(self) -> bool:
        """Whether one has the date 0."""
        return any(each.dates is not None and each.dates[0] == 0 for each in self.members)

    def undated(self) -> Impulses:
        return self._replace(members=tuple(each._replace(dates=None) for each in self.members))

    def outcomes(self, t: tf.Tensor, x: tf.Tensor, sizes: tf.Tensor) -> Outcome:
        """One that is not allowed leaves X where it is."""
        found = []
        for each, size in zip(self.members, tf.unstack(sizes, axis=1), strict=True):
            date, is_due = (t, True) if each.dates is None else calendar.nearest(each.dates, t)
            if self.bounds and len(each.low):
                size = _shrunk(self.bounds, each, date, x, size)
            state, reward = each.outcome(date, x, size)
            is_allowed = tf.math.is_finite(tf.reduce_sum(state, axis=1) + reward) & is_due
            if self.bounds:
                slack = 1e-5 * (tf.abs(x) + tf.abs(state - x))  # for rounding
                excess = tf.abs(state - (state := self.bounds.inside(state)))
                is_allowed &= tf.reduce_all(excess <= slack, axis=1)
            state, reward = tf.where(is_allowed[:, None], state, x), tf.where(is_allowed, reward, 0)
            found.append((state, reward, size, is_allowed))
        return Outcome(*(tf.stack(part, axis=1) for part in zip(*found, strict=True)))


def _shrunk(
    bounds: StateBounds, impulse: Impulse, t: tf.Tensor, x: tf.Tensor, size: tf.Tensor
) -> tf.Tensor:
    """Towards the least size, until X keeps its bounds. That is exact if the move is affine."""
    least = np.clip(0, impulse.low, impulse.high)
    least = tf.zeros_like(size) + tf.constant(
        np.pad(least, (0, size.shape[1] - len(least))), x.dtype
    )
    near, far = (impulse.move(*impulse.arguments(t, x, each)) for each in (least, size))
    is_out = far != bounds.inside(far)
    shares = tf.where(is_out, (bounds.inside(far) - near) / tf.where(is_out, far - near, 1), 1)
    return least + tf.clip_by_value(tf.reduce_min(shares, 1, True), 0, 1) * (size - least)
