"""One interval of X: its move, then the boundary, then the events at its end.

Training paths, TD targets and checks all take this step. A target weighs its two outcomes by their
chances, and a path samples one of them.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from tdkeras.dynamics.crossing import Crossing, crossing
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.policy import Policy
from tdkeras.dynamics.process import Draw, Dynamics, Move, Tables


class Transition(NamedTuple):
    end: tf.Tensor  # t + h
    move: Move
    crossing: Crossing | None
    states: list[tf.Tensor]  # those that the events meet; the last has each outcome
    crossed_states: list[tf.Tensor] | None  # the same after crossing a boundary that has a `move`


class Arrival(NamedTuple):
    """Where one path ends its interval."""

    before: tf.Tensor  # the events
    after: tf.Tensor
    is_absorbed: tf.Tensor


def transition(
    dynamics: Dynamics, interval: Interval, x: tf.Tensor, draw: Draw, tables: Tables
) -> Transition:
    """From X = x just after t. An action that follows x is held over the interval."""
    (t, h, _), rules, end = interval, dynamics.rules, dynamics.grid.end(interval)
    move = dynamics.advance(t, x, h, draw, tables)
    boundary, arrived = rules.boundary, dynamics.without_action(move.x)
    if bounds := dynamics.problem.state_bounds:  # the action keeps them, but for a step's error
        arrived = bounds.inside(arrived)
    return Transition(
        end,
        move,
        crossing(dynamics, t, h, move) if boundary else None,
        rules.states(end, arrived),
        rules.states(end, boundary.move(end, arrived)) if boundary and boundary.move else None,
    )


def sampled(dynamics: Dynamics, policy: Policy, step: Transition, uniform: tf.Tensor) -> Arrival:
    before, after = step.states[0], policy.chosen(dynamics.rules, step.end, step.states, uniform)
    has_crossed = uniform < (step.crossing.chance if step.crossing else 0)
    if step.crossed_states:
        before = tf.where(has_crossed[:, None], step.crossed_states[0], before)
        crossed = policy.chosen(dynamics.rules, step.end, step.crossed_states, uniform)
        after = tf.where(has_crossed[:, None], crossed, after)
        return Arrival(before, after, tf.zeros_like(has_crossed))
    is_outside = dynamics.rules.is_absorbed(step.end - dynamics.grid.margin, before)
    return Arrival(before, after, has_crossed | is_outside)
