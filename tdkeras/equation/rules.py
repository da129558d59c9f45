"""What turns the value of carrying on into u: g, the obstacle, the boundary and the events.

The TD target, the model and `verify` all ask here, with the user's callables or stored copies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation import calendar
from tdkeras.equation.impulses import Impulses
from tdkeras.equation.reflection import Reflection
from tdkeras.support.derivatives import value_and_slope

Function = Callable[..., tf.Tensor]
Field = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
# (t, x) → the value of not stopping, and the non-local term; both just after t.
Network = Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]


def _only(is_due: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """The same rows. A rule's slope may be NaN where it is not due, and must not get through."""
    return tf.where(
        is_due if rows.shape.rank == 1 else is_due[:, None], rows, tf.stop_gradient(rows)
    )


def _copies(rows: tf.Tensor, count: int) -> tf.Tensor:
    return tf.concat([rows] * count, axis=0) if count > 1 else rows


class EventRule(NamedTuple):
    """With several `moves`, its `value` takes a column of u for each."""

    dates: np.ndarray
    value: Function | None
    moves: tuple[Function, ...]

    @property
    def choices(self) -> int:
        return max(len(self.moves), 1)

    def flat_value(self, t: tf.Tensor, x: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        """If every move led to the same u."""
        return self.value_of(t, x, [u] * self.choices)

    def value_of(self, t: tf.Tensor, x: tf.Tensor, columns: list[tf.Tensor]) -> tf.Tensor:
        u = tf.stack(columns, axis=1) if columns[1:] else columns[0]
        return self.value(t, x, u) if self.value else u


class BoundaryRule(NamedTuple):
    """It has a `value` or a `move`, not both."""

    distance: Function
    value: Function | None
    move: Function | None


class Rules(NamedTuple):
    """u = `settle`(t, `states`(t, x), the continuation at the last of those states).

    A choice among m moves stacks m blocks of rows, so the last state has `outcomes` blocks.
    """

    horizon: float
    terminal: Function | None = None
    obstacle: Function | None = None
    boundary: BoundaryRule | None = None
    events: tuple[EventRule, ...] = ()
    reflection: Reflection | None = None
    interventions: Impulses | None = None  # they come after the events, and a policy makes them

    @property
    def outcomes(self) -> int:
        return math.prod(event.choices for event in self.events)

    @property
    def has_small_gains(self) -> bool:
        """Whether there are many interventions, and to put one off by an interval costs little."""
        members = self.interventions.members if self.interventions else ()
        return len(members) > 2 and all(each.dates is None for each in members) and not self.events

    @property
    def dates(self) -> np.ndarray:
        return np.unique(np.concatenate([[], *(event.dates for event in self.events)]))

    @property
    def absorbs(self) -> bool:
        return self.boundary is not None and self.boundary.value is not None

    def is_absorbed(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if self.boundary and self.boundary.value:
            return self.boundary.distance(t, x) <= 0
        return tf.zeros_like(t, tf.bool)

    def on_boundary(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """What a path gets that drifts onto the boundary: it can still stop a moment before."""
        assert self.boundary and self.boundary.value
        value = self.boundary.value(t, x)
        return tf.maximum(value, self.obstacle(t, x)) if self.obstacle else value

    def states(self, t: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        """The state that each event meets, and the one from which the path carries on."""
        states = [self.moved_inside(t, x)]
        for event in self.events:
            x = states[-1]
            if event.moves:
                date, is_due = calendar.nearest(event.dates, t)
                moved = [
                    tf.where(is_due[:, None], m(date, _only(is_due, x)), x) for m in event.moves
                ]
                t = _copies(t, event.choices)
                x = self.moved_inside(t, tf.concat(moved, axis=0))
            states.append(x)
        return states

    def at_outcomes(self, rows: tf.Tensor) -> tf.Tensor:
        return _copies(rows, self.outcomes)

    def carrying_on(
        self, t: tf.Tensor, states: list[tf.Tensor], network: Function
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The network's two outputs at the last state, with g for the first at the horizon."""
        t, x = self.at_outcomes(t), states[-1]
        continuation, nonlocal_term = network(t, x)
        if self.terminal:
            at_horizon = t >= self.horizon * (1 - calendar.rounding(t.dtype))
            last = self.pushed_inside(self.terminal, _only(at_horizon, x))
            continuation = tf.where(at_horizon, last, continuation)
        return continuation, nonlocal_term

    def followed(self, t: tf.Tensor, states: list[tf.Tensor], continuation: tf.Tensor) -> tf.Tensor:
        """`[outcomes × n]`: one for the outcome that u follows most, and zero for the others."""
        if self.outcomes == 1:
            return tf.ones_like(continuation)
        # An obstacle would hide the choice, as u then follows no outcome at all.
        free = self._replace(obstacle=None)
        _, slopes = value_and_slope(lambda u: free.settle(t, states, u), continuation)
        best = tf.argmax(tf.stack(tf.split(slopes, self.outcomes)), axis=0)
        return tf.reshape(tf.one_hot(best, self.outcomes, axis=0, dtype=t.dtype), [-1])

    def picked(self, followed: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Of a value or a state for each outcome, that of the followed one."""
        if self.outcomes == 1:
            return rows
        is_followed = followed > 0 if rows.shape.rank == 1 else followed[:, None] > 0
        return tf.add_n(tf.split(tf.where(is_followed, rows, tf.zeros_like(rows)), self.outcomes))

    def moved_inside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if not (self.boundary and self.boundary.move):
            return x
        return tf.where(self.boundary.distance(t, x)[:, None] > 0, x, self.boundary.move(t, x))

    def settle(
        self, t: tf.Tensor, states: list[tf.Tensor], continuation: tf.Tensor, margin: float = 0.0
    ) -> tf.Tensor:
        """u just before t. The obstacle and the boundary are read `margin` to each side of t."""
        blocks, after = self.outcomes, tf.minimum(t + margin, self.horizon)
        u = self.between_dates(_copies(after, blocks), states[-1], continuation)
        for event, x in reversed(list(zip(self.events, states, strict=False))):
            if event.value:
                blocks //= event.choices
                date, is_due = calendar.nearest(event.dates, _copies(t, blocks))
                columns = tf.split(u, event.choices) if event.moves[1:] else [u]
                value = event.value_of(date, _only(is_due, x), [_only(is_due, c) for c in columns])
                u = tf.where(is_due, value, columns[0])
        if self.events or margin:
            u = self.between_dates(tf.maximum(t - margin, 0), states[0], u)
        return u

    def between_dates(self, t: tf.Tensor, x: tf.Tensor, continuation: tf.Tensor) -> tf.Tensor:
        u = tf.maximum(continuation, self.obstacle(t, x)) if self.obstacle else continuation
        if self.boundary and self.boundary.value:
            u = tf.where(self.is_absorbed(t, x), self.boundary.value(t, x), u)
        return u

    def final_value(self, t: tf.Tensor, x: tf.Tensor, last: Function) -> tf.Tensor:
        """u just before t, if it is `last`(x) afterwards."""
        states = self.states(t, x)
        return self.settle(t, states, self.pushed_inside(last, states[-1]))

    def pushed_inside(self, value: Function, x: tf.Tensor) -> tf.Tensor:
        if not self.reflection:
            return value(x)
        inside, reward = self.reflection.landed(x)
        return value(inside) + reward
