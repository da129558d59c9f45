"""Knock-outs and knock-ins, as a boundary or as events. A knock-in's flag comes last in x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.conditions import Boundary, Event
from tdkeras.support import checks

Measure = Callable[[tf.Tensor], tf.Tensor]  # of the states, [batch]


def distance_within(name: str, levels: Any, watched: Measure) -> Measure:
    """Positive while the watched price lies between the levels (low, high)."""
    is_pair = isinstance(levels, list | tuple | np.ndarray) and np.shape(levels) == (2,)
    if not is_pair or all(level is None for level in levels):
        raise ValueError(
            f"`{name}` must be (low, high), with None for a side without a barrier; "
            f"got {checks.describe(levels)}."
        )
    low, high = (None if level is None else checks.real(name, level) for level in levels)
    if low is None:
        return lambda x: high - watched(x)
    if high is None:
        return lambda x: watched(x) - low
    if low >= high:
        raise ValueError(f"`{name}` must be (low, high) with low < high, got ({low:g}, {high:g}).")
    return lambda x: tf.minimum(watched(x) - low, high - watched(x))


def room_at_start(name: str, distance: Measure, spots: np.ndarray) -> float:
    room = float(distance(tf.constant(spots[None]))[0])
    if room <= 0:
        raise ValueError(
            f"`spots` are already at or beyond `{name}`, which is watched continuously."
        )
    return room


def flagged(x: tf.Tensor, is_hit: Any = True) -> tf.Tensor:
    flag = tf.where(is_hit, tf.ones_like(x[:, -1]), x[:, -1])
    return tf.concat([x[:, :-1], flag[:, None]], axis=1)


def knock_in_boundary(distance: Measure, room: float) -> Boundary:
    return Boundary(
        lambda t, x: tf.where(x[:, -1] > 0.5, room * tf.ones_like(t), distance(x)),
        move=lambda t, x: flagged(x),
    )


def knock_in_event(dates: np.ndarray, distance: Measure) -> Event:
    return Event(dates, move=lambda t, x: flagged(x, distance(x) <= 0))


def knock_out_event(dates: np.ndarray, distance: Measure, rebate: float) -> Event:
    return Event(dates, lambda t, x, u: tf.where(distance(x) > 0, u, rebate * tf.ones_like(u)))
