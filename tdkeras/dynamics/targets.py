"""Low-noise estimates of one step of the equation: what u and its non-local term should be.

The temporal-difference target at (t, x) is

    E[u(t + h, X') + (h/2) f(t + h, X')] + (h/2) f(t, x).

Its noise limits the accuracy of training and the width of `verify`'s interval, so the expectation
is taken over a few weighted branches, not over one sampled step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from tdkeras.dynamics.branches import SPARE, branches, repeat, size_levels
from tdkeras.dynamics.crossing import crossing
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.network.rules import Field
from tdkeras.support.derivatives import input_gradient, value_and_slope

NONLOCAL_BRANCHES = 2
_LARGEST_TILT = 3.0  # in standard deviations of an interval's ΔW


class Local(NamedTuple):
    """The solution at a batch of points."""

    continuation: tf.Tensor  # the value of not stopping; u itself without an obstacle
    u: tf.Tensor
    gradient: tf.Tensor
    z: tf.Tensor
    f: tf.Tensor


def local_solution(dynamics: Dynamics, field: Field, t: tf.Tensor, x: tf.Tensor) -> Local:
    """Just after t."""
    inside = t + dynamics.grid.margin

    def evaluate(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        continuation = field(t, y)
        return continuation, dynamics.rules.between_dates(inside, y, continuation)

    return _local(dynamics, evaluate, inside, x)


def arrival_solution(dynamics: Dynamics, field: Field, t: tf.Tensor, x: tf.Tensor) -> Local:
    """Just before t, which may be a date or the horizon. Its slopes are zero unless f reads z."""
    rules, margin = dynamics.rules, dynamics.grid.margin

    def evaluate(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        states = rules.states(t, y)
        continuation = rules.ending_in_terminal(t, states[-1], field(t, states[-1]))
        return continuation, rules.settle(t, states, continuation, margin)

    driver = dynamics.problem.terms.driver
    if driver.reads(3):
        return _local(dynamics, evaluate, t - margin, x)
    continuation, u = evaluate(x)
    z = tf.zeros([x.shape[0], dynamics.diffusion.size], x.dtype)
    return Local(continuation, u, tf.zeros_like(x), z, driver(t - margin, x, u, z))


def _local(
    dynamics: Dynamics,
    evaluate: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]],
    t: tf.Tensor,
    x: tf.Tensor,
) -> Local:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        continuation, u = evaluate(x)
    gradient = input_gradient(tape, u, x)
    z = dynamics.diffusion.transposed(t, x, gradient)
    return Local(continuation, u, gradient, z, dynamics.problem.terms.driver(t, x, u, z))


def steering(
    dynamics: Dynamics, interval: Interval, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor
) -> tf.Tensor:
    """θ = f_z. Giving W this drift, and taking θ·z from f, leaves the equation as it is.

    Paths then go where the solution comes from. That holds for any θ, so a wild one can be cut.
    """
    t = interval.t + dynamics.grid.margin
    _, tilt = value_and_slope(lambda w: dynamics.problem.terms.driver(t, x, u, w), z)
    tilt = tf.where(tf.math.is_finite(tilt), tilt, tf.zeros_like(tilt))
    size = tf.norm(tilt, axis=1) * tf.sqrt(interval.h) / _LARGEST_TILT
    return tf.stop_gradient(tilt / tf.maximum(size, 1)[:, None])


def td_target(
    dynamics: Dynamics,
    field: Field,
    interval: Interval,
    x: tf.Tensor,
    noise: Noise,
    tables: Tables,
    stop_between_dates: bool = False,
    steers: bool = False,
) -> tuple[Local, tf.Tensor]:
    """The solution at (t, x), and an unbiased estimate of its one-step target."""
    (t, h, _), rules, margin = interval, dynamics.rules, dynamics.grid.margin
    here = local_solution(dynamics, field, t, x)
    inside, rates = t + margin, dynamics.drawing_rates(t, x)
    sensitivity = tf.stop_gradient(dynamics.sensitivity(inside, x, here.gradient))
    weights, draw = branches(dynamics, h, rates, sensitivity, noise, tables)
    count = weights.shape[0]
    ts, hs, last, ends, xs = (repeat(a, count) for a in (*interval, dynamics.grid.end(interval), x))
    rates = [repeat(rate, count) for rate in rates]
    tilt = steering(dynamics, interval, x, here.u, here.z) if steers else None
    if steers:
        draw = dynamics.tilted(draw, repeat(tilt, count), hs)

    def source(local: Local, copies: int) -> tf.Tensor:
        return local.f - tf.reduce_sum(repeat(tilt, copies) * local.z, 1) if steers else local.f

    def worth(state: tf.Tensor) -> tf.Tensor:
        there = arrival_solution(dynamics, field, ends, state)
        gain = 0.5 * hs * source(there, count)
        if stop_between_dates:
            # The shortfall under the obstacle is half an interval's gain from stopping. Adding it
            # is the trapezoid rule for the early-exercise premium, in place of exercise on dates.
            gain += tf.where(last, tf.zeros_like(gain), there.u - there.continuation)
        if rules.absorbs:
            gain = tf.where(rules.is_absorbed(ends - margin, state), tf.zeros_like(gain), gain)
        return there.u + gain

    move = dynamics.advance(ts, xs, hs, draw, tables)
    ahead = worth(move.x)
    if boundary := rules.boundary:
        chance, *where, by_jump = crossing(dynamics, ts, hs, move)
        if boundary.move:
            outside = worth(boundary.move(ends, move.x))
        elif boundary.value:
            outside = tf.where(by_jump, boundary.value(*where), rules.on_boundary(*where))
        ahead += chance * (outside - ahead)
    # Summing differences from u keeps the rounding of the weights out of the result.
    change = (ahead - repeat(here.u, count)) * dynamics.likelihood(ts, xs, hs, draw, move, rates)
    slope = repeat(here.gradient, count)
    for process, table, window, rate in zip(
        dynamics.jumps, tables, draw.windows, rates, strict=True
    ):
        # Remove the part of the jumps' noise that is linear in the displacement.
        moves = process.martingale(ts + margin, xs, hs, table, window, rate)
        change -= tf.reduce_sum(slope * moves, axis=1)
    expected = tf.add_n(tf.unstack(weights * tf.reshape(change, [count, -1])))
    return here, here.u + expected + 0.5 * h * source(here, 1)


def nonlocal_target(
    dynamics: Dynamics,
    field: Field,
    t: tf.Tensor,
    x: tf.Tensor,
    here: Local,
    noise: Noise,
    tables: Tables,
) -> tf.Tensor:
    """An unbiased estimate of ∫ [u(t, x + G) − u(t, x)] ν(dz)."""
    count, inside = NONLOCAL_BRANCHES, t + dynamics.grid.margin
    ts, xs, gradients, us = (repeat(part, count) for part in (inside, x, here.gradient, here.u))
    level, emphasis = size_levels(noise.uniform[:, SPARE], count)
    total = tf.zeros_like(t)
    for process, table in zip(dynamics.jumps, tables, strict=True):
        move = process.single(ts, xs, table, process.row_at(table, level))
        state = dynamics.rules.moved_inside(ts, xs + move)
        landed = dynamics.rules.between_dates(ts, state, field(ts, state))
        curved = emphasis * (landed - us - tf.reduce_sum(gradients * move, 1))
        total += process.rate_at(inside, x) * tf.reduce_mean(tf.reshape(curved, [count, -1]), 0)
        total += tf.reduce_sum(here.gradient * process.compensator(inside, x), 1)
    return total
