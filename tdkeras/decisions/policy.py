"""What a path decides: its action between dates, and its move on one."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import ActionSet
from tdkeras.decisions.intervening import Intervener, at_best
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Field, Network, Rules

_EVENNESS = 0.6  # of a path's chances of the moves: so small that many paths favour just one


class Policy:
    """A `rule` gives the action, and a `chooser` values the moves. Plain paths have neither."""

    def __init__(
        self,
        actions: ActionSet | None = None,
        rule: Field | None = None,
        chooser: Network | None = None,
        margin: float = 0.0,
        intervener: Intervener | None = None,
    ) -> None:
        self.intervener = intervener
        self.actions, self.rule, self.chooser, self._margin = actions, rule, chooser, margin

    def point(self, t: tf.Tensor, x: tf.Tensor, h: Any = None) -> Point:
        """With the action just after t, to be held for the time h if that is known."""
        if not (self.actions and self.rule):
            return Point(t, x)
        inside = t + self._margin
        return self.actions.project(Point(inside, x, self.rule(inside, x)), h)._replace(t=t)

    def chosen(
        self, rules: Rules, t: tf.Tensor, states: list[tf.Tensor], uniform: tf.Tensor
    ) -> tf.Tensor:
        """The state after the events at t."""
        if rules.outcomes == 1:
            return states[-1]
        worth = self.worth_of_outcomes(rules, t, states, uniform)
        return rules.picked(rules.followed(t, states, worth), states[-1])

    def intervened(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The state after the interventions at t, and their reward."""
        if not self.intervener:
            return x, tf.zeros_like(t)
        made = self.intervener(t, x)
        return made.state, made.reward

    def worth_of_outcomes(
        self, rules: Rules, t: tf.Tensor, states: list[tf.Tensor], uniform: tf.Tensor
    ) -> tf.Tensor:
        """By the `chooser`. Without one a random one is worth most, so is taken if allowed.

        Each path has its own preference, or all would use up their rights at the same pace.
        """
        if self.chooser:
            return at_best(
                rules, t, states, rules.carrying_on(t, states, self.chooser)[0], self.intervener
            )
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

    def explores(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of these paths is led astray on purpose."""
        return np.zeros(len(rows), bool)
