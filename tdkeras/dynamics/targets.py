"""Low-noise estimates of one step of the equation: what u and its non-local term should be.

The temporal-difference target at (t, x) is

    E[u(t + h, X') + (h/2) f(t + h, X')] + (h/2) f(t, x).

Its noise limits the accuracy of training and the width of `verify`'s interval, so the expectation
is taken over a few weighted branches, not over one sampled step. Each device below is unbiased.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from tdkeras.dynamics.jump_tables import Window, poisson_counts
from tdkeras.dynamics.process import Draw, Dynamics, Noise, Tables
from tdkeras.dynamics.training_paths import Interval
from tdkeras.network.rules import Field, Rules

JUMP_BRANCHES = 4
NONLOCAL_BRANCHES = 2
_RADII = 2**14
_BEND = 0.8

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


def input_gradient(tape: tf.GradientTape, y: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """∇y, dense and zero where y does not depend on x."""
    gradient = tape.gradient(y, x)
    return tf.zeros_like(x) if gradient is None else tf.convert_to_tensor(gradient)


def local_solution(
    dynamics: Dynamics,
    field: Field,
    t: tf.Tensor,
    x: tf.Tensor,
    at_horizon: tf.Tensor | None = None,
) -> Local:
    terms = dynamics.problem.terms
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        continuation = field(t, x)
        if at_horizon is not None:
            continuation = tf.where(at_horizon, terms.terminal(x), continuation)
        u = Rules(terms.obstacle).between_dates(t, x, continuation)
    gradient = input_gradient(tape, u, x)
    z = dynamics.diffusion.transposed(t, x, gradient)
    return Local(continuation, u, gradient, z, terms.driver(t, x, u, z))


def td_target(
    dynamics: Dynamics,
    field: Field,
    interval: Interval,
    x: tf.Tensor,
    noise: Noise,
    tables: Tables,
    stop_between_dates: bool = False,
) -> tuple[Local, tf.Tensor]:
    """The solution at (t, x), and an unbiased estimate of its one-step target."""
    t, h, _ = interval
    here = local_solution(dynamics, field, t, x)
    sensitivity = tf.stop_gradient(dynamics.sensitivity(t, x, here.gradient))
    weights, draw = _branches(dynamics, h, sensitivity, noise, tables)
    count = weights.shape[0]
    ts, hs, last, xs = (_repeat(part, count) for part in (*interval, x))
    there = local_solution(
        dynamics, field, ts + hs, dynamics.advance(ts, xs, hs, draw, tables), last
    )
    ahead = there.u + 0.5 * hs * there.f
    if stop_between_dates:
        # The shortfall under the obstacle is half an interval's gain from stopping. Adding it is
        # the trapezoid rule for the early-exercise premium, in place of exercise on dates only.
        ahead += tf.where(last, tf.zeros_like(ahead), there.u - there.continuation)
    ahead = tf.reshape(ahead, [count, -1])
    # Summing differences from u keeps the rounding of the weights out of the result.
    target = here.u + tf.reduce_sum(weights * (ahead - here.u), axis=0) + 0.5 * h * here.f
    for process, table, window in zip(dynamics.jumps, tables, draw.windows, strict=True):
        # Remove the part of the jumps' noise that is linear in the displacement.
        moves = tf.reshape(process.martingale(ts, xs, hs, table, window), [count, -1, x.shape[1]])
        target -= tf.reduce_sum(here.gradient * tf.reduce_sum(weights[..., None] * moves, 0), 1)
    return here, target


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
    count = NONLOCAL_BRANCHES
    ts, xs, gradients, us = (_repeat(part, count) for part in (t, x, here.gradient, here.u))
    level, emphasis = _size_levels(noise.uniform[:, _NONLOCAL], count)
    total = tf.zeros_like(t)
    for process, table in zip(dynamics.jumps, tables, strict=True):
        move = process.single(ts, xs, table, process.row_at(table, level))
        landed = local_solution(dynamics, field, ts, xs + move).u
        curved = emphasis * (landed - us - tf.reduce_sum(gradients * move, 1))
        total += process.rate * tf.reduce_mean(tf.reshape(curved, [count, -1]), 0)
        total += tf.reduce_sum(here.gradient * process.compensator(t, x), 1)
    return total


def _branches(
    dynamics: Dynamics, h: tf.Tensor, sensitivity: tf.Tensor, noise: Noise, tables: Tables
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
        jump_chance = -tf.math.expm1(-sum(dynamics.rates) * h)
        level, emphasis = _size_levels(noise.uniform[:, _SIZE], JUMP_BRANCHES)
        none = tf.zeros([len(motions) * h.shape[0]], tf.int32)
        windows = tuple(
            Window(tf.concat([none, window.first], 0), tf.concat([none, window.count], 0))
            for window in _at_least_one_jump(dynamics, h, jump_chance, level, noise, tables)
        )
        with_jump = jump_chance * tf.reshape(emphasis, [JUMP_BRANCHES, -1]) / JUMP_BRANCHES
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
    jump_chance: tf.Tensor,
    level: tf.Tensor,
    noise: Noise,
    tables: Tables,
) -> list[Window]:
    """Draws the first jump's time, measure and size by strata, then the rest of the interval."""
    count, total_rate = JUMP_BRANCHES, sum(dynamics.rates)

    def shuffled(column: int) -> tf.Tensor:
        # Evenly spread like strata, but each branch is uniform alone, so independent of its size.
        return _strata(count * noise.uniform[:, column], count) % 1

    arrival = -tf.math.log1p(-shuffled(_ARRIVAL) * _repeat(jump_chance, count)) / total_rate
    rest = tf.maximum(_repeat(h, count) - arrival, 0)
    edges = np.cumsum([0.0, *dynamics.rates]) / total_rate
    edges[-1] += 1e-7  # a level that rounds up to one still belongs to the last measure
    windows = []
    for i, (process, table) in enumerate(zip(dynamics.jumps, tables, strict=True)):
        within = (level - edges[i]) / (edges[i + 1] - edges[i])
        is_first = (level >= edges[i]) & (level < edges[i + 1])
        column = _SHARED_COLUMNS + 2 * i
        first = process.row_at(table, tf.where(is_first, within, shuffled(column)))
        later = poisson_counts(process.rate * rest, shuffled(column + 1), process.most)
        windows.append(Window(first, later + tf.cast(is_first, tf.int32)))
    return windows


def _strata(uniform: tf.Tensor, count: int) -> tf.Tensor:
    return tf.concat([(uniform + i) / count for i in range(count)], axis=0)


def _repeat(rows: tf.Tensor, count: int) -> tf.Tensor:
    return tf.tile(rows, [count] + [1] * (rows.shape.rank - 1))
