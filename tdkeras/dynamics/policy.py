"""What a path does at (t, x), apart from its noise."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.local import Local, Network, local_solution, with_action
from tdkeras.dynamics.process import Draw, Dynamics
from tdkeras.equation.rules import Field, Rules

_LARGEST_DRIFT = 3.0  # in standard deviations of an interval's ΔW
_EVENNESS = 0.6  # of a path's chances of the moves: so small that many paths favour just one
_LARGEST_TILT = 1.5  # likewise, for a drift that weights make up for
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


class Policy:
    """The null policy, that of plain paths."""

    def action(self, t: tf.Tensor, x: tf.Tensor, h: Any = None) -> tf.Tensor | None:
        """To be held for the time h, if that is known."""
        return None

    def girsanov_drift(
        self, interval: Interval, state: tf.Tensor, here: Local | None = None
    ) -> tf.Tensor | None:
        """The drift θ `[n, m]` of W. Taking θ·z from f leaves the equation as it is, for any θ.

        `here` saves evaluating the solution, if that has been done.
        """
        return None

    def chosen(
        self, rules: Rules, t: tf.Tensor, states: list[tf.Tensor], uniform: tf.Tensor
    ) -> tf.Tensor:
        """The state after the events at t."""
        if rules.outcomes == 1:
            return states[-1]
        worth = self.worth_of_outcomes(rules, t, states, uniform)
        return rules.picked(rules.followed(t, states, worth), states[-1])

    def worth_of_outcomes(
        self, rules: Rules, t: tf.Tensor, states: list[tf.Tensor], uniform: tf.Tensor
    ) -> tf.Tensor:
        """A random one is worth most, so it is taken unless the event rules it out.

        Each path has its own preference, or all would use up their rights at the same pace.
        """
        chances = np.random.default_rng(0).dirichlet([_EVENNESS] * rules.outcomes, t.shape[0])
        ends = tf.constant(np.cumsum(chances, axis=1)[:, :-1].T, t.dtype)
        index = tf.reduce_sum(tf.cast(ends < uniform, tf.int32), axis=0)
        liked = tf.one_hot(index, rules.outcomes, axis=0)
        paid = rules.settle(t, states, rules.at_outcomes(0 * t))
        bonus = 10 * tf.maximum(tf.abs(paid), tf.reduce_max(tf.abs(states[0]), axis=1) + 1)
        return tf.reshape(tf.cast(liked, t.dtype) * bonus, [-1])

    def is_lost(self, x: tf.Tensor) -> Any:
        """Whether a path has gone so far astray that it should begin again."""
        return False

    def acting(self, t: tf.Tensor, x: tf.Tensor, h: Any = None) -> tf.Tensor:
        """x, followed by the action if there is one."""
        return with_action(x, self.action(t, x, h))

    def applied(self, dynamics: Dynamics, interval: Interval, state: tf.Tensor, draw: Draw) -> Draw:
        theta = self.girsanov_drift(interval, state)
        return draw if theta is None else dynamics.with_drift(draw, theta, interval.h)

    def sampled(
        self, dynamics: Dynamics, interval: Interval, state: tf.Tensor, draw: Draw
    ) -> tuple[Draw, Any]:
        """The draw for a path that carries weights, and its likelihood ratio."""
        return self.applied(dynamics, interval, state, draw), 1.0


class Feedback(Policy):
    """Acts by a rule (t, x) → action, and has θ = f_z at a network's solution. Both are optional.

    With that drift, paths go where the solution comes from. A `chooser` values the moves on a date.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        rule: Field | None,
        network: Network | None,
        chooser: Network | None = None,
    ) -> None:
        self._dynamics, self._rule, self._network = dynamics, rule, network
        self._chooser = chooser or network

    def worth_of_outcomes(
        self, rules: Rules, t: tf.Tensor, states: list[tf.Tensor], uniform: tf.Tensor
    ) -> tf.Tensor:
        if not self._chooser:
            return super().worth_of_outcomes(rules, t, states, uniform)
        return rules.carrying_on(t, states, self._chooser)[0]

    def action(self, t: tf.Tensor, x: tf.Tensor, h: Any = None) -> tf.Tensor | None:
        t += self._dynamics.grid.margin
        return self._rule and self._dynamics.allowed(t, x, self._rule(t, x), h)

    def girsanov_drift(
        self, interval: Interval, state: tf.Tensor, here: Local | None = None
    ) -> tf.Tensor | None:
        if not self._network:
            return None
        here = here or local_solution(self._dynamics, self._network, interval.t, state)
        return driver_drift(self._dynamics, interval, state, **here.arguments)


class ImportanceSampling(Feedback):
    """Adds the drift σᵀ∇ log(size) of Doob's transform, which leads to where u comes from."""

    def __init__(
        self, dynamics: Dynamics, rule: Field | None, network: Network, tail: Tail, spread: float
    ) -> None:
        has_drift = dynamics.coefficients.has_girsanov_drift
        super().__init__(dynamics, rule, network if has_drift else None, network)
        self._solution, self._tail, self._spread = network, tail, spread

    def sampled(
        self, dynamics: Dynamics, interval: Interval, state: tf.Tensor, draw: Draw
    ) -> tuple[Draw, Any]:
        (t, h, _), inside = interval, interval.t + dynamics.grid.margin
        here = local_solution(dynamics, self._solution, t, state)
        start = tf.constant(dynamics.problem.state[None], t.dtype)
        size = self._tail.size(t, here.u, self._solution(0 * t[:1], start)[0], self._spread)
        slope = here.gradient * (tf.sqrt(h) * (here.u - self._tail.base) / size / size)[:, None]
        shift = dynamics.sensitivity(inside, state, slope)  # of ΔW/√h
        cut = 1 / tf.maximum(tf.norm(shift, axis=1, keepdims=True) / _LARGEST_TILT, 1)
        is_finite = tf.math.is_finite(tf.reduce_sum(shift * cut, axis=1, keepdims=True))
        shift, slope = (tf.where(is_finite, a * cut, tf.zeros_like(a)) for a in (shift, slope))
        # The draw is mixed already, so its product with the shift is taken as ∇ · σΔW.
        move = dynamics.without_action(dynamics.displacement(inside, state, draw.brownian))
        exponent = tf.reduce_sum(slope * move, axis=1) + tf.reduce_sum(shift**2, axis=1) / 2
        tilted = draw._replace(brownian=draw.brownian + dynamics.mix(shift))
        return self.applied(dynamics, interval, state, tilted), tf.exp(-exponent)


def driver_drift(
    dynamics: Dynamics, interval: Interval, x: tf.Tensor, **at: tf.Tensor
) -> tf.Tensor:
    """f_z, cut where it is wild."""
    theta = dynamics.coefficients.driver_slope("z", interval.t + dynamics.grid.margin, x, **at)
    theta = tf.where(tf.math.is_finite(theta), theta, tf.zeros_like(theta))
    size = tf.norm(theta, axis=1) * tf.sqrt(interval.h) / _LARGEST_DRIFT
    return tf.stop_gradient(theta / tf.maximum(size, 1)[:, None])
