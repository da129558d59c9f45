"""Whether a step leaves the boundary: by a jump, or unseen between its two ends."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.faces import Faces
from tdkeras.dynamics.process import Dynamics, Move
from tdkeras.equation.point import Point, repeat
from tdkeras.equation.rules import Function
from tdkeras.support.derivatives import finite, value_and_slope

_LARGEST_EXPONENT = 30.0  # smaller chances would have no finite slope in float32
_REACH, _HALVINGS = 5.0, 5  # deviations of an interval, from beyond which hardly a path crosses
_TINY = 1e-9
_WATCHED = 3  # faces in a step; it is seldom within reach of more
_MILLS_SERIES = 8.0  # from here a continued fraction is as good, and cannot overflow


class Crossing(NamedTuple):
    """Up to the end of the continuous stretch. Jumps after that show in the state itself."""

    chance: tf.Tensor
    t: tf.Tensor  # when and where it would most likely have left
    x: tf.Tensor
    by_jump: tf.Tensor
    duration: tf.Tensor  # the mean time until it left, if it did so between its jumps


def crossing(dynamics: Dynamics, point: Point, h: tf.Tensor, move: Move) -> Crossing:
    """The likeliest few faces are each watched, as if they were crossed independently."""
    assert dynamics.rules.boundary is not None
    if not (faces := dynamics.faces) or faces.size == 1:
        return _of_one_face(dynamics, dynamics.rules.boundary.distance, point, h, move)
    count, rows = min(faces.size, _WATCHED), h.shape[0]
    watched = tf.repeat(tf.range(count), rows)
    if faces.size > count:
        nearest = tf.math.top_k(-_remoteness(dynamics, faces, point, h, move), count).indices
        watched = tf.reshape(tf.transpose(nearest), [-1])
    is_own = tf.one_hot(watched, faces.size, True, False)

    def distance(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.where(is_own, faces.distances(t, x), 0), axis=1)

    moves = move._replace(begin=repeat(move.begin, count), end=repeat(move.end, count))
    each = _of_one_face(dynamics, distance, point.repeated(count), repeat(h, count), moves)
    each = Crossing(*(tf.split(part, count) for part in each))
    found, most, survival = Crossing(*(part[0] for part in each)), 0 * h - 1, 1
    for other in map(Crossing._make, zip(*each, strict=True)):
        # Of two faces that are both crossed, the earlier counts.
        rank = other.chance * (2 - other.duration / (h + _TINY)) + 2 * tf.cast(
            other.by_jump, h.dtype
        )
        is_first, most = rank > most, tf.maximum(most, rank)
        found = Crossing._make(
            tf.where(is_first if a.shape.rank == 1 else is_first[:, None], a, b)
            for a, b in zip(other, found, strict=True)
        )
        survival *= 1 - other.chance
    return found._replace(chance=1 - survival)


def _remoteness(
    dynamics: Dynamics, faces: Faces, point: Point, h: tf.Tensor, move: Move
) -> tf.Tensor:
    """About −log of each face's chance, with its noise from a few probes."""
    (t, x, _), size = point.at(move.begin).frozen(), dynamics.brownian_size
    first, last = faces.distances(t, x), faces.distances(t + h, tf.stop_gradient(move.end))
    variance = 1e-30
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (_WATCHED + 1, 1, size)):
        probe = dynamics.mix(tf.sqrt(h)[:, None] * tf.constant(signs, x.dtype))
        moved = faces.distances(t, x + dynamics.displacement(point.at(x), probe))
        variance += tf.square(finite(moved - first))
    return tf.stop_gradient(tf.nn.relu(first) * tf.nn.relu(last) / variance)


def _of_one_face(
    dynamics: Dynamics, distance: Function, point: Point, h: tf.Tensor, move: Move
) -> Crossing:
    """A Brownian bridge crosses with probability exp(−2 d₀d₁ / (‖σᵀ∇d‖² h))."""
    margin, t = dynamics.grid.margin, point.t
    first, last = distance(t + margin, move.begin), distance(t + h - margin, move.end)
    share = tf.math.divide_no_nan(tf.abs(first), tf.abs(first) + tf.abs(last))
    when, near = t + share * h, move.begin + share[:, None] * (move.end - move.begin)
    edge = on_boundary(dynamics, point.at(near, when), _REACH * tf.sqrt(h), distance)
    # The volatility half-way to the boundary makes the formula second order in the distance.
    middle = (move.begin + move.end) / 4 + edge / 2
    spread = normal_variance(dynamics, point.at(middle, t + h / 2), distance) * h
    product = 2 * tf.nn.relu(first) * tf.nn.relu(last)
    chance = tf.exp(-product / tf.maximum(spread, product / _LARGEST_EXPONENT + 1e-18))
    jumped_out = first <= 0
    return Crossing(
        chance,
        tf.where(jumped_out, t, when),
        tf.where(jumped_out[:, None], move.begin, edge),
        jumped_out,
        h * _share_before_exit(tf.abs(first), tf.abs(last), tf.sqrt(spread + 1e-18)),
    )


def on_boundary(
    dynamics: Dynamics, point: Point, reach: Any, face: Function | None = None
) -> tf.Tensor:
    """Where a path from x would most likely meet the boundary, which is along σσᵀ∇d.

    Newton's step alone would overshoot wildly where d is flat, as 1 − ‖x‖² is at the centre. So
    bisection first brackets the place, within a `reach` of ‖ΔW‖.
    """
    assert dynamics.rules.boundary is not None
    distance, x = functools.partial(face or dynamics.rules.boundary.distance, point.t), point.x
    gap, normal = value_and_slope(distance, x)
    pull = dynamics.sensitivity(point, normal)
    newton = tf.abs(gap) / (tf.norm(pull, axis=1) + _TINY**2)
    pull = tf.math.l2_normalize(pull, axis=1, epsilon=_TINY**2) * -tf.sign(gap)[:, None]
    way = dynamics.displacement(point, dynamics.mix(pull))
    # No further than need be, as a table of distances may end soon after the boundary.
    short, width = tf.zeros_like(gap), tf.stop_gradient(tf.minimum(2 * newton, reach))
    for _ in range(_HALVINGS):
        width /= 2
        is_short = distance(x + (short + width)[:, None] * way) * tf.sign(gap) > 0
        short = tf.stop_gradient(tf.where(is_short, short + width, short))
    gap, normal = value_and_slope(distance, x + short[:, None] * way)
    slope = tf.abs(tf.reduce_sum(normal * way, axis=1))
    rest = tf.abs(gap) / tf.maximum(slope, tf.abs(gap) / (width + _TINY) + _TINY**2)
    return x + (short + rest)[:, None] * way


def _share_before_exit(first: tf.Tensor, last: tf.Tensor, deviation: tf.Tensor) -> tf.Tensor:
    """E[τ/h] of a bridge that crosses: (d₀/s) × Mills's ratio at (d₀ + |d₁|)/s."""
    reach = (first + last) / deviation
    near, far = tf.minimum(reach, _MILLS_SERIES), tf.maximum(reach, _MILLS_SERIES)
    exact = (math.pi / 2) ** 0.5 * tf.exp(near**2 / 2) * tf.math.erfc(near / 2**0.5)
    return first / deviation * tf.where(reach < _MILLS_SERIES, exact, 1 / (far + 1 / far))


def normal_variance(dynamics: Dynamics, point: Point, face: Function | None = None) -> tf.Tensor:
    """‖σᵀ∇d‖², with the diffusion that stands in for small jumps."""
    assert dynamics.rules.boundary is not None
    distance = face or dynamics.rules.boundary.distance
    _, normal = value_and_slope(lambda y: distance(point.t, y), point.x)
    return tf.reduce_sum(tf.square(dynamics.sensitivity(point, normal)), axis=1)
