"""A solution at a batch of points, with its slopes and the driver's value there."""

from __future__ import annotations

from typing import Any, NamedTuple

import tensorflow as tf

from tdkeras.decisions.intervening import Intervener, at_best
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Network
from tdkeras.support.derivatives import input_gradient


class Local(NamedTuple):
    continuation: tf.Tensor  # the value of not stopping; u itself without an obstacle
    u: tf.Tensor
    nonlocal_term: tf.Tensor
    gradient: tf.Tensor
    z: tf.Tensor
    f: tf.Tensor

    @property
    def arguments(self) -> dict[str, tf.Tensor]:
        """The driver's, after t and x."""
        return {"u": self.u, "z": self.z, "nonlocal_term": self.nonlocal_term}


def local_solution(dynamics: Dynamics, network: Network, point: Point) -> Local:
    """Just after its time."""
    inside = point.after(dynamics.grid.margin)

    def evaluate(y: tf.Tensor) -> tuple[Any, ...]:
        continuation, nonlocal_term = network(point.t, y)
        return continuation, dynamics.rules.between_dates(inside.t, y, continuation), nonlocal_term

    return _local(dynamics, evaluate, inside, True)


def arrival_solution(
    dynamics: Dynamics, network: Network, t: tf.Tensor, states: list[tf.Tensor], action: Any, intervener: Intervener | None
) -> Local:
    """Just before t, which may be a date or the horizon. Its slopes are zero unless f reads z."""
    rules, margin, needs_z = (
        dynamics.rules,
        dynamics.grid.margin,
        dynamics.equation.driver.reads("z"),
    )

    def evaluate(y: tf.Tensor) -> tuple[Any, ...]:
        met = rules.states(t, y) if needs_z else states  # a tape must see the events' moves too
        continuation, nonlocal_term = rules.carrying_on(t, met, network)
        u = rules.settle(t, met, at_best(rules, t, met, continuation, intervener), margin)
        if rules.outcomes > 1:  # they differ only on a date, where neither of these is read
            continuation, nonlocal_term = (a[: y.shape[0]] for a in (continuation, nonlocal_term))
        return continuation, u, nonlocal_term

    return _local(dynamics, evaluate, Point(t - margin, states[0], action), needs_z)


def _local(dynamics: Dynamics, evaluate: Any, point: Point, has_slopes: bool) -> Local:
    x = point.x
    if has_slopes:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            continuation, u, nonlocal_term = evaluate(x)
        gradient = input_gradient(tape, u, x)
        z = dynamics.diffusion.transposed(point, gradient)
    else:
        continuation, u, nonlocal_term = evaluate(x)
        gradient, z = tf.zeros_like(x), tf.zeros([x.shape[0], dynamics.diffusion.size], x.dtype)
    f = dynamics.equation.driver.at(point, u, z, nonlocal_term=nonlocal_term)
    return Local(continuation, u, nonlocal_term, gradient, z, f)
