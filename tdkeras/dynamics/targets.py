"""Low-noise estimates of one step of the equation: what u should be.

The temporal-difference target at (t, x) is

    E[u(t + h, X') + (h/2) f(t + h, X')] + (h/2) f(t, x).

Its noise limits the accuracy of training and the width of `verify`'s interval, so the expectation
is taken over a few weighted branches, not over one sampled step.
"""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from tdkeras.decisions.intervening import Intervener
from tdkeras.dynamics.branches import branches, by_lot, one_branch
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.hamiltonian import Hamiltonian
from tdkeras.dynamics.local import Local, arrival_solution, local_solution
from tdkeras.dynamics.nonlocal_term import nonlocal_target
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.dynamics.transition import Transition, transition
from tdkeras.equation.impulses import picked
from tdkeras.equation.point import Point, repeat
from tdkeras.equation.rules import Network
from tdkeras.support.derivatives import finite
from tdkeras.tuning import TUNING


def td_target(
    dynamics: Dynamics,
    network: Network,
    policy: Feedback,
    point: Point,
    interval: Interval,
    noise: Noise,
    tables: Tables,
    stop_between_dates: bool = False,
    ruin: float | None = None,
    share_of_step: Any = 1.0,
) -> tuple[Local, tf.Tensor]:
    """The solution at the point, and an unbiased estimate of its one-step target.

    A branch that meets NaN or infinity is worth `ruin`, or u if that is worse. The interval is
    this `share_of_step` of those that the network was trained on.
    """
    (t, h, _), rules, margin = interval, dynamics.rules, dynamics.grid.margin
    equation, inside = dynamics.equation, point.after(margin)
    here = local_solution(dynamics, network, point)
    rates = dynamics.target_rates(point)
    sensitivity = tf.stop_gradient(dynamics.sensitivity(inside, here.gradient))
    weights, draw = branches(dynamics, h, rates, sensitivity, noise, tables)
    count = weights.shape[0]
    many, hs, last = point.repeated(count), repeat(h, count), repeat(interval.is_last, count)
    theta = policy.girsanov_drift(point, h, here)
    if theta is not None:
        draw = dynamics.with_drift(draw, repeat(theta, count), hs)
    step = transition(dynamics, many, Interval(many.t, hs, last), draw, tables)

    def source(local: Local, copies: int) -> tf.Tensor:
        if theta is None:
            return local.f
        return local.f - tf.reduce_sum(repeat(theta, copies) * local.z, 1)

    def worth_at(states: list[tf.Tensor], count: int, intervener: Intervener | None) -> tf.Tensor:
        many, hs, last = point.repeated(count), repeat(h, count), repeat(interval.is_last, count)
        end = step.end[: hs.shape[0]]
        there = arrival_solution(dynamics, network, end, states, many.action, intervener)
        if equation.reads_jumps and rules.events:  # the network's U is that after the events
            earlier = tf.where(last, repeat(here.nonlocal_term, count), there.nonlocal_term)
            at = there.arguments | {"nonlocal_term": earlier}
            there = there._replace(f=equation.driver.at(many.at(states[0], end - margin), **at))
        gain = 0.5 * hs * source(there, count)
        if stop_between_dates:
            # The shortfall under the obstacle is half an interval's gain from stopping. Adding it
            # is the trapezoid rule for the early-exercise premium, in place of exercise on dates.
            ahead = there.made.value if there.made else there.continuation
            gain += tf.where(last, tf.zeros_like(gain), there.u - ahead)
        if made := there.made:
            # So it is for an intervention. But a path makes many, so u's own errors must not pay:
            # no more is gained than the driver would have gained over the whole interval.
            at = there.arguments | {"u": made.value - made.reward}
            moved = equation.driver.at(many.at(made.state, end - margin), **at)
            most = hs * tf.abs(finite(moved - there.f))
            gap = (1 - TUNING.gap_widening) * (made.value - there.continuation)
            gap *= repeat(share_of_step, count)
            gain += tf.where(last, tf.zeros_like(gain), tf.maximum(tf.minimum(gap, most), -most))
        if rules.absorbs:
            is_out = rules.is_absorbed(end - margin, states[0])
            gain = tf.where(is_out, tf.zeros_like(gain), gain)
        return there.u + gain

    def worth(states: list[tf.Tensor]) -> tf.Tensor:
        if not (policy.intervener and rules.has_small_gains):
            return worth_at(states, count, policy.intervener)
        # Each decision costs a value for every intervention, so one branch stands for all.
        plain, (chances, is_picked) = worth_at(states, count, None), by_lot(weights, noise)

        def own(rows: tf.Tensor) -> tf.Tensor:
            return picked(tf.stack(tf.split(rows, count), 1), tf.argmax(is_picked, axis=0))

        gain = worth_at([*map(own, states)], 1, policy.intervener) - own(plain)
        return plain + tf.reshape(tf.where(is_picked, gain / chances, 0), [-1])

    ahead = worth(step.states)
    if step.crossing and rules.boundary:
        chance, when, edge, by_jump, duration = step.crossing
        if step.crossed_states:
            outside = worth(step.crossed_states)
        elif rules.boundary.value:
            # Such a path earns f only until it leaves, and not the h/2 f that all are given below.
            paid, first = rules.on_boundary(when, edge), Local(*(repeat(a, count) for a in here))
            f = equation.driver.at(many.at(edge, when), **first.arguments | {"u": paid})
            earned = duration * source(first._replace(f=f), count) + (duration - hs) * source(
                first, count
            )
            outside = tf.where(by_jump, rules.boundary.value(when, edge), paid + earned / 2)
        ahead += chance * (outside - ahead)
    ahead += step.move.reward
    if ruin is not None and equation.control:
        sign = equation.control.sign
        worst = tf.stop_gradient(sign * tf.minimum(sign * here.u, sign * ruin))
        ahead = tf.where(tf.math.is_finite(ahead), ahead, repeat(worst, count))
    # Summing differences from u keeps the rounding of the weights out of the result.
    change = (ahead - repeat(here.u, count)) * step.move.likelihood
    slope = repeat(dynamics.with_meaning(here.gradient), count)
    for process, table, jumps in zip(dynamics.jumps, tables, draw.jumps, strict=True):
        # Remove the part of the jumps' noise that is linear in the displacement.
        moves = process.martingale(many.after(margin), hs, table, jumps)
        change -= tf.reduce_sum(slope * moves, axis=1)
    expected = tf.add_n(tf.unstack(weights * tf.reshape(change, [count, -1])))
    if equation.control:
        # The gain from a fresh action grows from nothing, so Radau's rule needs it at one time.
        part = Interval(t, 2 / 3 * h, t < 0)
        one = one_branch(branches(dynamics, part.h, rates, sensitivity, noise, tables), noise)
        step = transition(dynamics.between_actions(), point, part, one.draw, tables)
        later = point.at(step.states[0], step.end)
        gain = _gain_from_acting_again(dynamics, network, policy, later, h, noise, tables)
        weight = one.weights * step.move.likelihood * _survival(dynamics, step)
        expected += tf.where(weight != 0, 3 / 4 * h * weight * gain, 0)
    if equation.reads_jumps:
        # f got the network's U, as a sampled one would bias it. This undoes that U's own error.
        error = (
            nonlocal_target(dynamics, network, point, here, noise, tables, h) - here.nonlocal_term
        )
        slope = equation.driver_slope("nonlocal_term", inside, **here.arguments)
        expected += h * slope * error
    return here, here.u + expected + 0.5 * h * source(here, 1)


def _survival(dynamics: Dynamics, step: Transition) -> tf.Tensor:
    is_out = dynamics.rules.is_absorbed(step.end - dynamics.grid.margin, step.states[0])
    return tf.cast(~is_out, step.end.dtype) * (1 - step.crossing.chance if step.crossing else 1)


def _gain_from_acting_again(
    dynamics: Dynamics,
    network: Network,
    policy: Feedback,
    held: Point,
    h: tf.Tensor,
    noise: Noise,
    tables: Tables,
) -> tf.Tensor:
    """The Hamiltonian of the policy's action here, less that of the held one."""
    t, x, _ = held
    there = local_solution(dynamics, network, Point(t, x))
    # The noise of another row, as this one's has chosen the branch.
    noise = Noise(*(tf.roll(part, t.shape[0] // 2, 0) for part in noise))
    hamiltonian = Hamiltonian(dynamics, network, t, x, there, noise, tables, is_exhaustive=False)
    assert dynamics.actions
    fresh, held = policy.point(t, x, h), dynamics.actions.project(held, h)
    gain = hamiltonian(fresh.action) - hamiltonian(held.action)
    return tf.where((there.continuation >= there.u) & tf.math.is_finite(gain), gain, 0)
