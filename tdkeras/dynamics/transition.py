"""One interval of X: its move, then the boundary, then the events at its end.

Training paths, TD targets and checks all take this step. A target weighs its two outcomes by their
chances, and a path samples one of them.
"""

from __future__ import annotations

from typing import NamedTuple

import tensorflow as tf

from tdkeras.decisions.policy import Policy
from tdkeras.dynamics.crossing import Crossing, crossing
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.process import Draw, Dynamics, Move, Tables
from tdkeras.equation.point import Point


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
    reward: tf.Tensor  # of the interventions, which `after` has had too


def transition(
    dynamics: Dynamics, point: Point, interval: Interval, draw: Draw, tables: Tables
) -> Transition:
    """From just after the point, whose action is held over the interval."""
    h, rules, end = interval.h, dynamics.rules, dynamics.grid.end(interval)
    move = dynamics.move(point, h, draw, tables)
    boundary, arrived = rules.boundary, move.x
    if bounds := dynamics.equation.state_bounds:  # the action keeps them, but for a step's error
        arrived = bounds.inside(arrived)
    return Transition(
        end,
        move,
        crossing(dynamics, point, h, move) if boundary else None,
        rules.states(end, arrived),
        rules.states(end, boundary.move(end, arrived)) if boundary and boundary.move else None,
    )


def advance(
    dynamics: Dynamics,
    policy: Policy,
    point: Point,
    interval: Interval,
    draw: Draw,
    tables: Tables,
    uniform: tf.Tensor,
) -> tuple[Transition, Arrival]:
    """A path's step, in the search, the pilot, training and the checks. It samples one outcome."""
    step = transition(dynamics, point, interval, draw, tables)
    before, after = step.states[0], policy.chosen(dynamics.rules, step.end, step.states, uniform)
    has_crossed = uniform < (step.crossing.chance if step.crossing else 0)
    if step.crossed_states:
        before = tf.where(has_crossed[:, None], step.crossed_states[0], before)
        crossed = policy.chosen(dynamics.rules, step.end, step.crossed_states, uniform)
        after = tf.where(has_crossed[:, None], crossed, after)
        has_crossed = tf.zeros_like(has_crossed)
    is_outside = dynamics.rules.is_absorbed(step.end - dynamics.grid.margin, before)
    after, reward = policy.intervened(step.end, after)
    return step, Arrival(before, after, has_crossed | is_outside, reward)
