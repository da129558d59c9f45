"""A few weighted draws of one interval, whose mean has far less noise than one plain draw.

Each device below is unbiased.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from tdkeras.dynamics.jump_tables import JumpRows, poisson_counts
from tdkeras.dynamics.process import Draw, Dynamics, Noise, Rates, Tables
from tdkeras.equation.point import repeat
from tdkeras.tuning import TUNING

_RADII = 2**14  # rows of a table of quantiles
# How far strata of sizes crowd into the tails, from 0 to 1. A lone jump's noise lies furthest out.
_WARP, _SINGLE_WARP = 0.8, 0.9

# Uniform columns of the noise; two more follow for each measure. The non-local target reads two
# of them too, as it need not be independent of the branches.
_COIN, _RADIUS, _SIZE, ARRIVAL, SPARE, _SHARED_COLUMNS = range(6)
_PICK = -1  # under control, a last column picks one branch


class Branches(NamedTuple):
    weights: tf.Tensor  # [branches, n]; their sum has mean one
    draw: Draw  # branches × n rows


def target_noise(dynamics: Dynamics, seed: tf.Tensor, rows: int) -> Noise:
    columns = _SHARED_COLUMNS + 2 * len(dynamics.jumps) + bool(dynamics.equation.control)
    return dynamics.noise(seed, rows, columns)


def opposed_lengths(noise: Noise, levels: tf.Tensor) -> Noise:
    """The same law, with the length of each row of normals at a quantile level of its own.

    In many dimensions that length makes most of a target's noise, which so cancels between two
    intervals of a path that have the levels p and 1 − p.
    """
    size = noise.normal.shape[1]
    if size < 2:
        return noise
    row = tf.minimum(tf.cast(levels * _RADII, tf.int32), _RADII - 1)
    lengths = tf.gather(tf.constant(_normal_lengths(size), noise.normal.dtype), row)
    return noise._replace(normal=lengths[:, None] * tf.math.l2_normalize(noise.normal, axis=1))


def along_paths(noise: Noise) -> Noise:
    """The same law for each row of `[intervals, paths, ...]`, with a Kronecker sequence on a path.

    Its targets are summed, and their noise then mostly cancels where it would add up.
    """
    length, _, columns = noise.uniform.shape
    free = [n for n in range(2, 4 * columns) if all(n % m**2 for m in range(2, n))]
    turns = np.arange(length)[:, None, None] * np.sqrt(free[:columns]) % 1
    return noise._replace(uniform=(noise.uniform[:1] + tf.constant(turns, noise.uniform.dtype)) % 1)


@functools.cache
def _normal_lengths(size: int) -> np.ndarray:
    squares = special.gammaincinv(size / 2, (np.arange(_RADII) + 0.5) / _RADII)
    return np.sqrt(size * squares / squares.mean())


def branches(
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
    runs: tuple[JumpRows, ...] = ()
    if dynamics.jumps:
        jump_chance = -tf.math.expm1(-sum(rate for rate, _ in rates) * h)
        with_jump, drawn = _jump_branches(dynamics, h, [r for r, _ in rates], noise, tables)
        count = len(motions) + with_jump.shape[0]
        none = tf.zeros([len(motions) * h.shape[0]], tf.int32)
        runs = tuple(
            JumpRows(
                tf.concat([none, first], 0),
                tf.concat([none, number], 0),
                repeat(rate, count),
                boost,
            )
            for (first, number), (rate, boost) in zip(drawn, rates, strict=True)
        )
        weights = tf.concat([(1 - jump_chance) * weights - jump_chance * control, with_jump], 0)
        motions += [mixed, -mixed] * (with_jump.shape[0] // 2)
    count = len(motions)
    jumps_first = repeat(noise.uniform[:, _COIN] < 0.5, count)
    extremes = repeat(dynamics.extremes(noise), count)
    return Branches(
        weights, Draw(tf.concat(motions, 0), repeat(signs, count), runs, jumps_first, extremes)
    )


def by_lot(weights: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, tf.Tensor]:
    """The chance of each branch, which favours the rare, and whether it is the point's one."""
    sizes = tf.sqrt(tf.abs(tf.stop_gradient(weights))) + 1e-6
    ends = tf.constant(np.tri(sizes.shape[0]), sizes.dtype) @ sizes
    # Another row's draw, as this one's has shaped the branches.
    level = tf.roll(noise.uniform[:, SPARE], sizes.shape[1] // 2, 0) * ends[-1]
    passed = tf.reduce_sum(tf.cast(ends[:-1] < level, tf.int32), axis=0)
    return sizes / ends[-1], tf.range(sizes.shape[0])[:, None] == passed


def one_branch(whole: Branches, noise: Noise) -> Branches:
    """For each point, one by the sizes of their weights. Its own weight `[n]` stands for all."""
    (count, rows), sizes = whole.weights.shape, tf.abs(whole.weights)
    ends = tf.constant(np.tri(count), sizes.dtype) @ sizes
    passed = tf.reduce_sum(tf.cast(ends < noise.uniform[:, _PICK] * ends[-1], tf.int32), axis=0)
    at = tf.minimum(passed, count - 1) * rows + tf.range(rows)
    signs, draw = tf.nest.map_structure(
        lambda part: tf.gather(part, at) if tf.is_tensor(part) else part,
        (tf.sign(tf.reshape(whole.weights, [-1])), whole.draw),
    )
    return Branches(signs * ends[-1], draw)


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


def size_levels(strata: tf.Tensor, warp: float = _WARP) -> tuple[tf.Tensor, tf.Tensor]:
    """Quantile levels for jump sizes and their weights, which average to one.

    Even strata are warped towards both tails, where most of the noise would otherwise come from.
    """
    angle = 2 * np.pi * strata
    return (angle - warp * tf.sin(angle)) / (2 * np.pi), 1 - warp * tf.cos(angle)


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


def _jump_branches(
    dynamics: Dynamics, h: tf.Tensor, rates: list[Any], noise: Noise, tables: Tables
) -> tuple[tf.Tensor, list[tuple[tf.Tensor, tf.Tensor]]]:
    """Weights `[branches, n]`, and each measure's first row and number of jumps.

    A rare second jump, left to chance, would make most of the target's noise. So it gets branches
    of its own, and the others have exactly one jump.
    """
    total_rate, arrival = sum(rates) + 0 * h, noise.uniform[:, ARRIVAL]
    mean, count = total_rate * h, TUNING.jump_branches
    drawn = functools.partial(_with_jumps, dynamics, rates, noise, tables)
    if not dynamics.has_rare_jumps:
        chance = repeat(-tf.math.expm1(-mean), count)
        first = -tf.math.log1p(-spread(arrival, count) * chance) / repeat(total_rate, count)
        weights, runs = drawn(count, sure=1, rest=repeat(h, count) - first)
        return tf.reshape(chance * weights, [count, -1]), runs
    weights, singles = drawn(count, sure=1, rest=None)
    weights *= repeat(mean * tf.exp(-mean), count)
    count = TUNING.double_branches
    # The second jump's time, as a share s of h, is drawn with density 2s, then weighted to its own.
    second, mean = tf.sqrt(spread(arrival, count)), repeat(mean, count)
    rarer, doubles = drawn(count, sure=2, rest=repeat(h, count) * (1 - second))
    rarer *= mean**2 / 2 * tf.exp(-mean * second)
    weights, runs = tf.nest.map_structure(
        lambda *parts: tf.concat(parts, 0), (weights, singles), (rarer, doubles)
    )
    return tf.reshape(weights, [-1, h.shape[0]]), runs


def _with_jumps(
    dynamics: Dynamics,
    rates: list[Any],
    noise: Noise,
    tables: Tables,
    count: int,
    sure: int,
    rest: tf.Tensor | None,
) -> tuple[tf.Tensor, list[tuple[tf.Tensor, tf.Tensor]]]:
    """`count` branches with `sure` jumps, and with whatever others come in the time `rest`.

    The first jump's measure and size go by strata. Rare measures come first more often than they
    should; the weights, whose sum has mean one, make up for that.
    """
    warp = _SINGLE_WARP if rest is None else _WARP
    warp *= not all(process.has_fixed_sizes for process in dynamics.jumps)  # which have no tails
    level, emphasis = size_levels(strata_of(noise.uniform[:, _SIZE], count), warp)
    rates = [repeat(rate, count) for rate in rates]
    total_rate = sum(rates)
    shares = np.maximum(np.divide(dynamics.rates, sum(dynamics.rates)), TUNING.least_branch_share)
    edges = (np.cumsum([0.0, *shares]) / shares.sum()).tolist()
    edges[-1] += 1e-7  # a level that rounds up to one still belongs to the last measure
    second = repeat(noise.uniform[:, SPARE], count) * total_rate
    runs, rarity = [], tf.zeros_like(level)
    for i, (process, table) in enumerate(zip(dynamics.jumps, tables, strict=True)):
        within = (level - edges[i]) / (edges[i + 1] - edges[i])
        is_first = (level >= edges[i]) & (level < edges[i + 1])
        size, more = (spread(noise.uniform[:, _SHARED_COLUMNS + 2 * i + j], count) for j in (0, 1))
        jumps = tf.cast(is_first, tf.int32)
        if sure == 2:
            jumps += tf.cast((sum(rates[:i]) <= second) & (second < sum(rates[: i + 1])), tf.int32)
        if rest is not None:
            jumps += poisson_counts(rates[i] * tf.maximum(rest, 0), more, process.most)
        runs.append((process.row_at(table, tf.where(is_first, within, size)), jumps))
        rarity += tf.cast(is_first, level.dtype) * (
            rates[i] / total_rate / (edges[i + 1] - edges[i])
        )
    return emphasis * rarity / count, runs


def spread(uniform: tf.Tensor, count: int) -> tf.Tensor:
    """Even like strata, but each branch is uniform alone, so independent of its size."""
    return strata_of(count * uniform, count) % 1


def strata_of(uniform: tf.Tensor, count: int) -> tf.Tensor:
    return tf.reshape(
        (uniform + tf.constant(np.arange(count)[:, None], uniform.dtype)) / count, [-1]
    )
