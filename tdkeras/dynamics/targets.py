"""Low-noise estimates of one step of the equation: what u and its non-local term should be.

The temporal-difference target at (t, x) is

    E[u(t + h, X') + (h/2) f(t + h, X')] + (h/2) f(t, x).

Its noise limits the accuracy of training and the width of `verify`'s interval, so the expectation
is taken over a few weighted branches, not over one sampled step. Each device below is unbiased.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from tdkeras.dynamics.crossing import crossing
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.jump_tables import Window, poisson_counts
from tdkeras.dynamics.process import Draw, Dynamics, Noise, Rates, Tables
from tdkeras.network.rules import Field
from tdkeras.support.derivatives import input_gradient, value_and_slope

JUMP_BRANCHES = 4
NONLOCAL_BRANCHES = 2
_RADII = 2**14
_BEND = 0.8
_LEAST_SHARE = 0.1  # of the jump branches, that each measure gets however rare it is
_LARGEST_TILT = 3.0  # in standard deviations of an interval's ΔW

# Uniform columns of the noise; two more follow for each measure.
_COIN, _RADIUS, _SIZE, _ARRIVAL, _NONLOCAL, _SHARED_COLUMNS = range(6)


class Local(NamedTuple):
    """The solution at a batch of points."""

    continuation: tf.Tensor  # the value of not stopping; u itself without an obstacle
    u: tf.Tensor
    gradient: tf.Tensor
    z: tf.Tensor
    f: tf.Tensor


class Branches(NamedTuple):
    weights: tf.Tensor  # [branches, n], summing to one
    draw: Draw  # branches × n rows


def target_noise(dynamics: Dynamics, seed: tf.Tensor, rows: int) -> Noise:
    return dynamics.noise(seed, rows, _SHARED_COLUMNS + 2 * len(dynamics.jumps))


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
    weights, draw = _branches(dynamics, h, rates, sensitivity, noise, tables)
    count = weights.shape[0]
    ts, hs, last, ends, xs = (
        _repeat(a, count) for a in (*interval, dynamics.grid.end(interval), x)
    )
    rates = [_repeat(rate, count) for rate in rates]
    tilt = steering(dynamics, interval, x, here.u, here.z) if steers else None
    if steers:
        draw = dynamics.tilted(draw, _repeat(tilt, count), hs)

    def source(local: Local, copies: int) -> tf.Tensor:
        return local.f - tf.reduce_sum(_repeat(tilt, copies) * local.z, 1) if steers else local.f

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
    change = (ahead - _repeat(here.u, count)) * dynamics.likelihood(ts, xs, hs, draw, move, rates)
    slope = _repeat(here.gradient, count)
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
    ts, xs, gradients, us = (_repeat(part, count) for part in (inside, x, here.gradient, here.u))
    level, emphasis = _size_levels(noise.uniform[:, _NONLOCAL], count)
    total = tf.zeros_like(t)
    for process, table in zip(dynamics.jumps, tables, strict=True):
        move = process.single(ts, xs, table, process.row_at(table, level))
        state = dynamics.rules.moved_inside(ts, xs + move)
        landed = dynamics.rules.between_dates(ts, state, field(ts, state))
        curved = emphasis * (landed - us - tf.reduce_sum(gradients * move, 1))
        total += process.rate_at(inside, x) * tf.reduce_mean(tf.reshape(curved, [count, -1]), 0)
        total += tf.reduce_sum(here.gradient * process.compensator(inside, x), 1)
    return total


def _branches(
    dynamics: Dynamics,
    h: tf.Tensor,
    rates: Rates,
    sensitivity: tf.Tensor,
    noise: Noise,
    tables: Tables,
) -> Branches:
    """Branches without a jump, then branches with at least one, each by its probability."""
    brownian, signs = dynamics.split_normals(noise)
    mixed = dynamics.mix(brownian)
    weights, control, motions = tf.ones_like(h)[None], tf.zeros_like(h)[None], [mixed]
    if dynamics.has_brownian:
        weights, control, motions = _brownian_branches(
            dynamics, sensitivity, brownian, mixed, noise
        )
    windows: tuple[Window, ...] = ()
    if dynamics.jumps:
        jump_chance = -tf.math.expm1(-sum(rates) * h)
        level, emphasis = _size_levels(noise.uniform[:, _SIZE], JUMP_BRANCHES)
        drawn, rarity = _at_least_one_jump(dynamics, h, rates, jump_chance, level, noise, tables)
        none = tf.zeros([len(motions) * h.shape[0]], tf.int32)
        windows = tuple(
            Window(tf.concat([none, window.first], 0), tf.concat([none, window.count], 0))
            for window in drawn
        )
        with_jump = jump_chance * tf.reshape(emphasis * rarity, [JUMP_BRANCHES, -1]) / JUMP_BRANCHES
        weights = tf.concat([(1 - jump_chance) * weights - jump_chance * control, with_jump], 0)
        motions += [mixed, -mixed] * (JUMP_BRANCHES // 2)
    count = len(motions)
    jumps_first = _repeat(noise.uniform[:, _COIN] < 0.5, count)
    return Branches(
        weights, Draw(tf.concat(motions, 0), _repeat(signs, count), windows, jumps_first)
    )


def _brownian_branches(
    dynamics: Dynamics, sensitivity: tf.Tensor, brownian: tf.Tensor, mixed: tf.Tensor, noise: Noise
) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
    """A four-point rule along the direction in which u changes, antithetic across it.

    Returns its weights; weights of mean zero that estimate, from the curvature that the rule sees,
    the noise of a plain ±`mixed` pair; and its four motions.
    """
    largest = tf.reduce_max(tf.abs(sensitivity), axis=1, keepdims=True)
    direction = tf.math.divide_no_nan(sensitivity, largest) + 1e-3
    direction /= tf.norm(direction, axis=1, keepdims=True)
    along, drawn = dynamics.mix(direction), tf.reduce_sum(brownian * direction, axis=1)
    across = mixed - along * drawn[:, None]
    row = tf.minimum(tf.cast(noise.uniform[:, _RADIUS] * _RADII, tf.int32), _RADII - 1)
    inner, outer, share = tf.unstack(
        tf.gather(tf.constant(paired_radii(), mixed.dtype), row), axis=1
    )
    near, far = inner[:, None] * along + across, outer[:, None] * along - across
    # Where the two radii nearly meet they say little about curvature, so the estimate fades out.
    gap = outer**2 - inner**2
    excess = (drawn**2 - 1) * gap / (gap**2 + 0.25)
    weights = tf.stack([share, share, 1 - share, 1 - share]) / 2
    return weights, tf.stack([-excess, -excess, excess, excess]) / 2, [near, -near, far, -far]


def _size_levels(uniform: tf.Tensor, count: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Quantile levels for jump sizes and their weights, which average to one.

    Even strata are bent towards both tails, where most of the noise would otherwise come from.
    """
    angle = 2 * np.pi * _strata(uniform, count)
    return (angle - _BEND * tf.sin(angle)) / (2 * np.pi), 1 - _BEND * tf.cos(angle)


@functools.cache
def paired_radii() -> np.ndarray:
    """Equally likely rows (a, b, w): the rule with weight w on ±a and 1 − w on ±b.

    Each rule has variance one, so is exact for cubics. Pairing a < 1 < b by a φ(a) = b φ(b) makes
    the rules average to the normal law, so unlike Gauss–Hermite they have no bias at a kink.
    """
    square = special.ndtri(0.5 + (np.arange(_RADII) + 0.5) / (2 * _RADII)) ** 2
    level = -square * np.exp(-square)
    inner, outer = (-special.lambertw(level, branch).real for branch in (0, -1))
    return np.stack([np.sqrt(inner), np.sqrt(outer), (outer - 1) / (outer - inner)], axis=1)


def _at_least_one_jump(
    dynamics: Dynamics,
    h: tf.Tensor,
    rates: Rates,
    jump_chance: tf.Tensor,
    level: tf.Tensor,
    noise: Noise,
    tables: Tables,
) -> tuple[list[Window], tf.Tensor]:
    """Draws the first jump's time, measure and size by strata, then the rest of the interval.

    Rare measures come first more often than they should; the second result weighs that out.
    """
    count, rates = JUMP_BRANCHES, [_repeat(rate, JUMP_BRANCHES) for rate in rates]
    total_rate = sum(rates)

    def shuffled(column: int) -> tf.Tensor:
        # Evenly spread like strata, but each branch is uniform alone, so independent of its size.
        return _strata(count * noise.uniform[:, column], count) % 1

    arrival = -tf.math.log1p(-shuffled(_ARRIVAL) * _repeat(jump_chance, count)) / total_rate
    rest = tf.maximum(_repeat(h, count) - arrival, 0)
    shares = np.maximum(np.divide(dynamics.rates, sum(dynamics.rates)), _LEAST_SHARE)
    edges = np.cumsum([0.0, *shares]) / shares.sum()
    edges[-1] += 1e-7  # a level that rounds up to one still belongs to the last measure
    windows, rarity = [], tf.zeros_like(level)
    for i, (process, table) in enumerate(zip(dynamics.jumps, tables, strict=True)):
        within = (level - edges[i]) / (edges[i + 1] - edges[i])
        is_first = (level >= edges[i]) & (level < edges[i + 1])
        column = _SHARED_COLUMNS + 2 * i
        first = process.row_at(table, tf.where(is_first, within, shuffled(column)))
        later = poisson_counts(rates[i] * rest, shuffled(column + 1), process.most)
        windows.append(Window(first, later + tf.cast(is_first, tf.int32)))
        rarity += tf.cast(is_first, h.dtype) * (rates[i] / total_rate / (edges[i + 1] - edges[i]))
    return windows, rarity


def _strata(uniform: tf.Tensor, count: int) -> tf.Tensor:
    return tf.concat([(uniform + i) / count for i in range(count)], axis=0)


def _repeat(rows: Any, count: int) -> Any:
    if not tf.is_tensor(rows):  # one number for all rows
        return rows
    if rows.shape.rank == 1:
        return tf.tile(rows, [count])

    @tf.custom_gradient
    def tiled(block: tf.Tensor) -> tuple[tf.Tensor, Any]:
        def gradient(copies: tf.Tensor) -> tf.Tensor:
            # XLA sums the copies several times faster as a product than as a reduction.
            total = tf.ones([1, count], block.dtype) @ tf.reshape(copies, [count, -1])
            return tf.reshape(total, block.shape)

        return tf.tile(block, [count, 1]), gradient

    return tiled(rows)
