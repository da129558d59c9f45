"""Time as the network sees it: left to T, left to the next event, and turning at every date."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation import calendar
from tdkeras.support.records import Record

_ALWAYS_LEFT = 0.25  # of the window, without a horizon: it sets how sharp kinks may be
_MOST_LABELS = 16  # each is an input; with more dates, neighbouring spans share them


class Reading(NamedTuple):
    left: tf.Tensor  # to T, as a share of T
    near: tf.Tensor  # to the next event or T, likewise
    columns: tf.Tensor


@dataclasses.dataclass(frozen=True)
class TimeFeatures(Record):
    """On a date they are those of the time just after."""

    knots: np.ndarray  # [spans + 1]
    dates: np.ndarray  # the knots at which u jumps, and T
    table: np.ndarray  # [spans, 2, c]: columns at both ends of each span; linear between
    waves: int = 0  # cosines over the horizon, for the seasons of a policy

    @classmethod
    def fit(cls, knots: np.ndarray, dates: np.ndarray, turning: np.ndarray) -> TimeFeatures:
        """`turning` holds continuous columns at the knots. Labels for the spans join them."""
        columns = [np.stack([turning[:-1], turning[1:]], axis=1)]
        if len(dates) > 1:
            labels = min(len(dates), _MOST_LABELS)
            place = np.searchsorted(dates, knots[1:]) * (labels - 1) / (len(dates) - 1)
            hats = np.maximum(1 - np.abs(place[:, None] - np.arange(labels)), 0)
            both = np.column_stack([0.5 * hats, 3.4 * place / (labels - 1) - 1.7])
            columns.append(np.stack([both, both], axis=1))
        return cls(knots, dates, np.concatenate(columns, axis=2))

    @property
    def is_endless(self) -> bool:
        return bool(np.isinf(self.dates[-1]))

    @property
    def size(self) -> int:
        if self.is_endless:
            return 0
        return 3 + 3 * (len(self.dates) > 1) + self.table.shape[2] + self.waves

    def __call__(self, t: tf.Tensor) -> Reading:
        if self.is_endless:
            left = tf.zeros_like(t) + _ALWAYS_LEFT
            return Reading(left, left, left[:, None][:, :0])
        horizon = float(self.knots[-1])
        near = left = tf.maximum(1 - t / horizon, 0)
        columns = [time_left_columns(left)]
        if len(self.dates) > 1:
            _, before, length = _span(np.append(0.0, self.dates), t)
            near = tf.maximum(length - before, 0) / horizon
            columns.append(time_left_columns(near * horizon / length))
        if self.table.size:
            span, before, length = _span(self.knots, t)
            first, last = tf.unstack(tf.gather(tf.constant(self.table, t.dtype), span), axis=1)
            columns.append(first + (last - first) * (before / length)[:, None])
        if self.waves:
            turns = tf.constant(np.pi * np.arange(1, self.waves + 1), t.dtype)
            columns.append(tf.cos(left[:, None] * turns))
        return Reading(left, near, tf.concat(columns, axis=1))


def time_left_columns(left: tf.Tensor) -> tf.Tensor:
    """Three curves of about unit size. Stored networks depend on these very numbers."""
    spread = tf.sqrt(left + 1e-6)  # a kink spreads like √(time left)
    return tf.stack([3.4 * left - 1.5, 4 * spread - 2.4, 0.3 / (spread + 0.1) - 0.6], axis=1)


def _span(knots: np.ndarray, t: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Which span each time is in, how far into it, and its length."""
    span = calendar.count_reached(knots[1:-1], t)
    first, length = (tf.gather(tf.constant(a, t.dtype), span) for a in (knots, np.diff(knots)))
    return span, t - first, length
