"""The actions that are allowed at a point."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.point import Point, repeat
from tdkeras.support.derivatives import finite, finite_where

NUDGE = 1e-2  # in scales: a step that shows a slope in float32


class ActionSet(NamedTuple):
    """A box or some rows in it, less the actions that would take X out of its bounds while held."""

    low: np.ndarray
    high: np.ndarray
    scale: Any  # of typical actions
    slack: Callable[[Point, tf.Tensor], tf.Tensor] | None = None  # negative for such an action
    moment: float = 0.0  # for how long one is held, if that is not known
    limits: Callable[..., tf.Tensor] | None = None  # a smaller box at (t, x), as [n, 2, k]
    total: np.ndarray | None = None  # the ends of their sum
    rows: np.ndarray | None = None

    def project(self, point: Point, h: Any = None) -> Point:
        """With an action near its own, which lies in the box, that is allowed for the time h."""
        slack, h = self.slack, self.moment + 0 * point.t if h is None else h
        if self.rows is not None:
            return point._replace(action=_nearest_row(self, self.rows, point, h))
        point = self._limited(point)
        if not slack:
            return point
        kept = _kept_inside(self, lambda each: slack(each, h), point)
        return self._limited(point._replace(action=kept))

    def _limited(self, point: Point) -> Point:
        if not self.limits and self.total is None:
            return point
        (t, x, action), (low, high) = point, bounds_in(point.action.dtype, self.low, self.high)
        if self.limits:
            low, high = tf.unstack(self.limits(t, x), 2, axis=1)
        if self.total is not None:
            action = onto_total(action, low, high, self.total).wanted
        return Point(t, x, tf.maximum(tf.minimum(action, high), low))


class Shifted(NamedTuple):
    wanted: tf.Tensor
    shift: tf.Tensor  # [n, 1]
    pace: tf.Tensor  # at which each action moves with it, unless it is at a bound


def onto_total(
    wanted: tf.Tensor, low: tf.Tensor, high: tf.Tensor, total: np.ndarray, room: Any = None
) -> Shifted:
    """All move by one shift, until they have an allowed sum once they are within their bounds.

    One that must keep off a bound has the signed `room` to it, which changes by a factor instead.
    """
    least, most = bounds_in(wanted.dtype, total[:1], total[1:])
    least, most = tf.minimum(least, most), tf.maximum(least, most)

    def summed(actions: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.maximum(tf.minimum(actions, high), low), axis=1, keepdims=True)

    now = summed(wanted)
    goal = tf.stop_gradient(tf.clip_by_value(now, least, most))
    unit = tf.stop_gradient(
        tf.reduce_mean(tf.abs(wanted), 1, True) + tf.abs(goal) / wanted.shape[1]
    )
    room = tf.zeros_like(wanted) if room is None else room

    def moved(shift: tf.Tensor) -> tf.Tensor:
        factor = tf.math.expm1(tf.clip_by_value(tf.sign(room) * shift, -30, 30))
        return wanted + tf.where(room != 0, room * factor, unit * shift)

    def halved(level: tf.Tensor, width: tf.Tensor) -> list[tf.Tensor]:
        return [level + tf.where(summed(moved(tf.sinh(level))) > goal, -width, width), width / 2]

    first = [tf.zeros_like(goal), tf.constant(4.0, goal.dtype)]
    level = tf.while_loop(lambda *_: True, halved, first, maximum_iterations=24)[0]
    is_bound = (goal != now) | bool(total[0] == total[1])
    shift = tf.stop_gradient(tf.where(is_bound, tf.sinh(level), 0))
    found = moved(shift)
    pace = tf.stop_gradient(tf.where(room != 0, tf.abs(room + found - wanted), unit))
    # A step of Newton's method makes the sum exact, and gives the shift its derivatives.
    free = tf.where((low < found) & (found < high) & is_bound, pace, 0)
    share = tf.math.divide_no_nan(free, tf.reduce_sum(free, 1, True))
    return Shifted(found + share * (goal - summed(found)), shift, pace)


def _nearest_row(actions: ActionSet, rows: np.ndarray, point: Point, h: tf.Tensor) -> tf.Tensor:
    """Of those that keep X inside; or else the one that comes nearest to that."""
    table, (t, x, action) = tf.constant(rows, point.action.dtype), point.frozen()
    widths = np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), 1)
    gaps = (action[:, None] - table) * tf.constant(1 / widths, table.dtype)
    distances = tf.reduce_sum(tf.square(gaps), axis=2)
    if actions.slack:
        each = Point(
            repeat(t, len(rows)), repeat(x, len(rows)), tf.repeat(table, tf.shape(t)[0], 0)
        )
        short = tf.reduce_sum(tf.nn.relu(-actions.slack(each, repeat(h, len(rows)))), axis=1)
        short = tf.transpose(tf.reshape(short, [len(rows), -1]))
        distances = tf.where(short > tf.reduce_min(short, 1, True), table.dtype.max, distances)
    return tf.ensure_shape(tf.gather(table, tf.argmin(distances, axis=1)), action.shape)


def bounds_in(dtype: tf.DType, low: np.ndarray, high: np.ndarray) -> list[tf.Tensor]:
    """Finite, and rounded inwards so that they are kept exactly."""
    far, kind = dtype.max / 4, dtype.as_numpy_dtype
    least, most = (np.clip(end, -far, far).astype(kind) for end in (low, high))
    least = np.where(least < low, np.nextafter(least, most), least)
    most = np.where(most > high, np.nextafter(most, least), most)
    return [tf.constant(least), tf.constant(most)]


def _kept_inside(
    actions: ActionSet, slack: Callable[[Point], tf.Tensor], point: Point
) -> tf.Tensor:
    """By Newton's method. One step is exact if the slack is linear and no action has two limits."""
    action = point.action
    low, high = bounds_in(action.dtype, actions.low, actions.high)
    t, x, fixed = point.frozen()
    still = functools.partial(Point, t, x)
    nudge = NUDGE * (tf.cast(actions.scale, action.dtype) + tf.abs(fixed))

    def making_up(shortfall: tf.Tensor, is_active: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
        """The move that does so. All actions that bear on a limit take as many nudges."""
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(at)
            room = slack(still(at))

        def pulled(weights: tf.Tensor) -> tf.Tensor:
            return tape.gradient(room, at, weights, unconnected_gradients="zero")

        step = (
            tf.clip_by_value(
                at + nudge * tf.sign(pulled(finite_where(is_active, 1 + 0 * room))), low, high
            )
            - at
        )
        gain = slack(still(at + step)) - room
        weights = tf.stop_gradient(finite_where(is_active & (gain > 0), 1 / gain))
        share = tf.stop_gradient(finite_where(step != 0, step / pulled(weights)))
        return finite(share * pulled(finite_where(is_active, shortfall) * weights * weights))

    def newton(action: tf.Tensor, room: tf.Tensor, was_short: tf.Tensor) -> list[tf.Tensor]:
        move = making_up(-room * (1 + NUDGE**2), room < 0, action)  # more, against rounding
        action = tf.clip_by_value(action + move, low, high)
        return [action, slack(still(action)), was_short | (room < 0)]

    # A kink costs a second step, and an action that meets its own bound or a second limit more.
    room = slack(still(fixed))
    found, _, is_active = tf.while_loop(
        lambda _, room, __: tf.reduce_any(room < 0),
        newton,
        [fixed, room, room < 0],
        maximum_iterations=4,
    )
    # Its derivatives are those of an action that keeps the active limits as they are.
    found = tf.stop_gradient(found)
    room = finite_where(is_active, slack(point._replace(action=found + (action - fixed))))
    return found + (action - fixed) + making_up(tf.stop_gradient(room) - room, is_active, found)
