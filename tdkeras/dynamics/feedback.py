"""Policies that also change the measure: they give W a drift."""

from __future__ import annotations

from typing import Any, NamedTuple

import tensorflow as tf

from tdkeras.decisions.intervening import Intervener
from tdkeras.decisions.policy import Policy
from tdkeras.dynamics.local import Local, local_solution
from tdkeras.dynamics.process import Draw, Dynamics
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Field, Network
from tdkeras.support.derivatives import finite
from tdkeras.tuning import TUNING

_NEGLIGIBLE = 0.3  # of u at the start: what is smaller, after its growth, adds little to it
_SMALLEST = 1e-7  # of the spread of u; float32 resolves no less


class Tail(NamedTuple):
    """Most paths end where g is `base`, and u at the start comes from the few that do not."""

    base: float
    growth: float  # f_u at the base

    def size(self, t: tf.Tensor, u: tf.Tensor, y0: tf.Tensor, spread: float) -> tf.Tensor:
        """√((u − base)² + ε²). An error counts at the start by its share of this."""
        floor = _NEGLIGIBLE * (tf.abs(y0) + abs(self.base)) * tf.exp(-self.growth * t)
        floor = floor / spread + _SMALLEST
        return spread * tf.sqrt(tf.square((u - self.base) / spread) + tf.square(floor))


class Feedback(Policy):
    """A policy whose paths may have the drift θ = f_z, at the solution of a `network`.

    With that drift, paths go where the solution comes from.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        rule: Field | None = None,
        network: Network | None = None,
        chooser: Network | None = None,
        intervener: Intervener | None = None,
    ) -> None:
        margin = dynamics.grid.margin
        super().__init__(dynamics.actions, rule, chooser or network, margin, intervener)
        self._dynamics, self._network = dynamics, network

    def girsanov_drift(
        self, point: Point, h: tf.Tensor, here: Local | None = None
    ) -> tf.Tensor | None:
        """The drift θ `[n, m]` of W. Taking θ·z from f leaves the equation as it is, for any θ.

        `here` saves evaluating the solution, if that has been done.
        """
        if not self._network:
            return None
        here = here or local_solution(self._dynamics, self._network, point)
        return driver_drift(self._dynamics, point, h, **here.arguments)

    def applied(self, point: Point, h: tf.Tensor, draw: Draw) -> Draw:
        theta = self.girsanov_drift(point, h)
        return draw if theta is None else self._dynamics.with_drift(draw, theta, h)

    def sampled(self, point: Point, h: tf.Tensor, draw: Draw) -> tuple[Draw, Any]:
        """The draw for a path that carries weights, and its likelihood ratio."""
        return self.applied(point, h, draw), 1.0


class ImportanceSampling(Feedback):
    """Adds the drift σᵀ∇ log(size) of Doob's transform, which leads to where u comes from."""

    def __init__(
        self, dynamics: Dynamics, rule: Field | None, network: Network, tail: Tail, spread: float
    ) -> None:
        has_drift = dynamics.equation.has_girsanov_drift
        super().__init__(dynamics, rule, network if has_drift else None, network)
        self._solution, self._tail, self._spread = network, tail, spread

    def sampled(self, point: Point, h: tf.Tensor, draw: Draw) -> tuple[Draw, Any]:
        dynamics, t = self._dynamics, point.t
        inside = point.after(dynamics.grid.margin)
        here = local_solution(dynamics, self._solution, point)
        start = tf.constant(dynamics.equation.state[None], t.dtype)
        size = self._tail.size(t, here.u, self._solution(0 * t[:1], start)[0], self._spread)
        slope = here.gradient * (tf.sqrt(h) * (here.u - self._tail.base) / size / size)[:, None]
        shift = dynamics.sensitivity(inside, slope)  # of ΔW/√h
        cut = 1 / tf.maximum(tf.norm(shift, axis=1, keepdims=True) / TUNING.largest_tilt, 1)
        is_finite = tf.math.is_finite(tf.reduce_sum(shift * cut, axis=1, keepdims=True))
        shift, slope = (tf.where(is_finite, a * cut, tf.zeros_like(a)) for a in (shift, slope))
        # The draw is mixed already, so its product with the shift is taken as ∇ · σΔW.
        move = dynamics.displacement(inside, draw.brownian)
        exponent = tf.reduce_sum(slope * move, axis=1) + tf.reduce_sum(shift**2, axis=1) / 2
        tilted = draw._replace(brownian=draw.brownian + dynamics.mix(shift))
        return self.applied(point, h, tilted), tf.exp(-exponent)


def driver_drift(dynamics: Dynamics, point: Point, h: tf.Tensor, **at: tf.Tensor) -> tf.Tensor:
    """f_z, cut where it is wild."""
    theta = dynamics.equation.driver_slope("z", point.after(dynamics.grid.margin), **at)
    theta = finite(theta)
    size = tf.norm(theta, axis=1) * tf.sqrt(h) / TUNING.largest_drift
    return tf.stop_gradient(theta / tf.maximum(size, 1)[:, None])
