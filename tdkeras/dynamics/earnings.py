"""What each path earns, by plain sums. No network serves as a control variate."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.intervening import at_best
from tdkeras.dynamics.simulator import Simulator, Step
from tdkeras.dynamics.transition import Arrival, Transition
from tdkeras.equation.point import Point
from tdkeras.support.derivatives import finite_where, value_and_slope


class Earned(NamedTuple):
    """From one interval on, a path earns `paid` + `kept` × what it earns from the next."""

    paid: Any
    kept: Any
    action: Any = ()


class Ledger:
    """What paths have earned so far, and what a later payment counts for: nothing once they end."""

    def __init__(self) -> None:
        self.total, self.weight = np.zeros(1), np.ones(1)

    def add(self, step: Step) -> None:
        paid, kept = (np.asarray(part, float) for part in step.earned[:2])
        weight = self.weight
        self.total = self.total + np.where(weight != 0, weight * paid, 0)
        self.weight = np.where(weight != 0, weight * kept * np.asarray(step.likelihood), 0)


class Accountant(Simulator):
    """The driver counts as affine in u, with z = 0.

    Choices follow the policy's `chooser`. Without one, no path takes the obstacle.
    """

    def totals(self, steps: Iterable[Step]) -> np.ndarray:
        """Discounted to their beginning. Without a horizon, up to their end."""
        ledger = Ledger()
        for step in steps:
            ledger.add(step)
        return self.closed(ledger, step)

    def closed(self, ledger: Ledger, step: Step) -> np.ndarray:
        """Its totals, with what is paid at the horizon after this last step."""
        total, weight = ledger.total, ledger.weight
        if not self.dynamics.rules.terminal:
            return total
        last = self._settled(step.end, step.arrival.before).paid
        return total + np.where(weight != 0, weight * np.asarray(last), 0)

    def _settled(self, t: tf.Tensor, x: tf.Tensor) -> Earned:
        """What the rules pay at t, and pass on."""
        rules, chooser, margin = self.dynamics.rules, self.policy.chooser, self.dynamics.grid.margin
        rules = rules if chooser else rules._replace(obstacle=None)
        states = rules.states(t, x)
        ahead = rules.carrying_on(t, states, chooser or (lambda s, _: (0 * s, 0 * s)))[0]
        ahead = at_best(rules, t, states, ahead, self.policy.intervener)
        value, slopes = value_and_slope(lambda u: rules.settle(t, states, u, margin), ahead)
        slopes = finite_where(rules.at_outcomes(t) < rules.horizon - margin, slopes)
        promised, kept = (
            tf.add_n(tf.split(each, rules.outcomes)) for each in (slopes * ahead, slopes)
        )
        return Earned(value - promised, kept)

    def _earned(
        self, start: Arrival, point: Point, step: Transition, leaves: tf.Tensor, uniform: tf.Tensor
    ) -> Earned:
        rules, margin = self.dynamics.rules, self.dynamics.grid.margin
        last, h, prize = point.at(step.states[0], step.end - margin), step.end - point.t, 0.0
        if step.crossing and rules.boundary and rules.boundary.value:
            chance, when, edge, by_jump, duration = step.crossing
            has_crossed = uniform < chance
            x = tf.where(has_crossed[:, None], edge, last.x)
            when, h = tf.where(has_crossed, when, last.t), tf.where(has_crossed, duration, h)
            prize = tf.where(
                has_crossed & ~by_jump, rules.on_boundary(when, x), rules.boundary.value(when, x)
            )
            prize = tf.where(leaves, prize, 0)
            # The driver need not be finite outside.
            last = last.at(tf.where((leaves & (by_jump | ~has_crossed))[:, None], point.x, x))
        (first, first_rate), (later, later_rate) = (
            value_and_slope(functools.partial(self.dynamics.equation.flat_driver, at), 0 * h)
            for at in (point.after(margin), last)
        )
        kept = tf.exp(h / 2 * (first_rate + later_rate))
        paid = h / 2 * (first + kept * later) + kept * prize + tf.sqrt(kept) * step.move.reward
        kept = tf.where(leaves, tf.zeros_like(kept), kept)
        if self.policy.intervener:
            paid += start.reward
        if rules.events or rules.obstacle:
            at_once, share, _ = self._settled(point.t, start.before)
            paid, kept = at_once + tf.where(share != 0, share * paid, 0), share * kept
        is_empty = step.end <= point.t
        return Earned(
            tf.where(is_empty, 0 * h, paid), tf.where(is_empty, 1 + 0 * h, kept), point.action
        )
