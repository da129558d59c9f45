"""Whether u comes from states that plain paths seldom reach, and drifts of W that lead there.

A constant drift that moves W by r deviations costs r²/2 in log-probability. It pays if g is that
much larger there, or if growth in u, f_u > 0, wins that much back on the way.
"""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from tdkeras.analysis.pilot import PATHS, Pilot
from tdkeras.dynamics.earnings import Accountant
from tdkeras.dynamics.feedback import Feedback, Tail
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.point import Point
from tdkeras.support.derivatives import finite, value_and_slope
from tdkeras.tuning import TUNING

MOST_EXPLORED_MOTIONS = 3  # among this many, drifts in random directions leave no gaps
_FARTHEST = 10.0  # deviations; float32 could not carry u back from further
_UNSEEN = 1e-5  # the chance that is assumed for a g that no path has found
_DIRECTIONS, _LEADS = 64, 16  # in all; and how many of the best ends give theirs
_PROBE_ROWS, _LEVELS = 128, 17
_STRETCH = 3.0  # takes the furthest plain paths to about `_FARTHEST`


class DistantSources(NamedTuple):
    drifts: np.ndarray  # [directions, m], each the strongest that could pay
    growth: float  # the most that f_u T could gain, as a logarithm
    tail: Tail | None
    is_blind: bool  # whether the directions are too many, and g gives no lead


def distant_sources(
    dynamics: Dynamics, pilot: Pilot, g: np.ndarray, z: np.ndarray
) -> DistantSources | None:
    """`g` and its `z` are those at the ends of plain paths."""
    horizon, g = dynamics.equation.duration, g.astype(np.float64)
    usual = float(np.median(g))
    is_flat = _share_that_counts(g - usual) < TUNING.rare_with_growth
    seen = np.append(g, _further_values(dynamics, pilot) if is_flat else [])
    levels = np.append(usual, np.linspace(seen.min(), seen.max(), _LEVELS))
    slopes = _growth_rates(dynamics, pilot, levels)
    # Growth that is the same for every u moves nothing, unless it lifts a tail.
    growth = horizon * float(max(slopes.max() - max(slopes.min(), 0), is_flat * slopes[0], 0))
    grows = 2 * growth > TUNING.largest_shift**2 and dynamics.equation.terminal_varies
    base = usual if grows and abs(usual) > np.abs(g - usual).mean() else 0.0
    share = _share_that_counts(g - base)
    is_rare = share < (TUNING.rare_with_growth if grows else TUNING.rare)
    if not _only_terminal_pays(dynamics, pilot, base):
        share = _share_that_earns(dynamics) if base == 0 else 1.0
        is_rare = share < TUNING.rare
    if not (grows or is_rare):
        return None
    # One more deviation, as u's mean square lies further out than its mean.
    reach = max((2 * growth) ** 0.5, is_rare * (1 - special.ndtri(max(share, _UNSEEN))))
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, z.shape[1]))
    best = np.argsort(-np.abs(g - base))[:_LEADS]
    leads = (z * np.sign(g - base)[:, None])[best[z[best].any(axis=1)]].astype(np.float64)
    if is_rare and not len(leads):
        leads = _leads_to_payments(dynamics, pilot, base)
    if len(leads):
        directions[::2] = np.resize(leads, directions[::2].shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return DistantSources(
        directions * min(reach, _FARTHEST) / horizon**0.5,
        growth,
        Tail(base, float(max(grows * slopes[0], 0))) if is_rare else None,
        not len(leads) and z.shape[1] > MOST_EXPLORED_MOTIONS,
    )


def _share_that_counts(values: np.ndarray) -> float:
    """Of the paths: those on which the size of the value is not far under its mean."""
    return float(np.mean(np.abs(values) > np.abs(values).mean() / 2))


def _share_that_earns(dynamics: Dynamics) -> float:
    """The same by all that plain paths earn, unless a decision or the driver could change that."""
    equation, rules, rng = dynamics.equation, dynamics.rules, np.random.default_rng(0)
    can_be_rare = rules.boundary or rules.events or equation.driver.reads("x")
    is_plain = not (
        equation.control or equation.reads_jumps or rules.obstacle or rules.outcomes > 1
    )
    if not (can_be_rare and is_plain):
        return 1.0
    simulator, times = Accountant(dynamics, Feedback(dynamics)), dynamics.grid.marks(1)
    walk = simulator.walk(np.outer(times, np.ones(PATHS)), dynamics.draw_starts(rng, PATHS), rng)
    with np.errstate(all="ignore"):
        return _share_that_counts(np.nan_to_num(simulator.totals(walk)))


def _leads_to_payments(dynamics: Dynamics, pilot: Pilot, base: float) -> np.ndarray:
    """Directions of W towards the boundary, and towards the far states at which anything pays."""
    equation, rules, size = dynamics.equation, dynamics.rules, dynamics.diffusion.size
    x = tf.constant(_stretched(dynamics, pilot), dynamics.dtype)
    t, leads = 0 * x[:, 0] + equation.duration / 2, [np.empty((0, size))]
    with contextlib.suppress(tf.errors.InvalidArgumentError):  # a table that ends short of them
        paid = abs(equation.terminal(x) - base) + abs(t * equation.flat_driver(Point(t, x), base))
        for event in rules.events:
            paid += abs(event.flat_value(0 * t + float(event.dates[-1]), x, 0 * t + base) - base)
        if (pays := (paid := finite(paid).numpy()) > paid.mean()).any():
            start = Point(0 * t[:1], tf.constant(equation.state[None], x.dtype)).repeated(size)
            columns = dynamics.diffusion.displacement(
                start, dynamics.diffusion.mix(tf.eye(size, dtype=x.dtype))
            )
            way = np.nanmean(x[pays], axis=0) - np.nanmean(x, axis=0)
            leads.append(np.linalg.lstsq(np.transpose(columns), way)[0][None])
    if rules.boundary:
        near = Point(*(tf.constant(part) for part in (pilot.t, pilot.x)))
        gap, normal = value_and_slope(functools.partial(rules.boundary.distance, near.t), near.x)
        leads.append(-dynamics.diffusion.transposed(near, normal).numpy()[np.argsort(gap)[:_LEADS]])
    found = np.nan_to_num(np.vstack(leads))
    return found[found.any(axis=1)]


def _stretched(dynamics: Dynamics, pilot: Pilot) -> np.ndarray:
    """The ends of the pilot's paths, stretched from their middle."""
    x, is_positive = pilot.final_x.astype(np.float64), pilot.domain.whole_floor > 0
    middle, dim = np.median(x, axis=0), dynamics.equation.dim
    with np.errstate(all="ignore"):
        far = np.where(
            is_positive, middle * (x / middle) ** _STRETCH, middle + _STRETCH * (x - middle)
        )
    return np.hstack([far[:, :dim], x[:, dim:]])


def _further_values(dynamics: Dynamics, pilot: Pilot) -> np.ndarray:
    try:
        g = dynamics.equation.terminal(tf.constant(_stretched(dynamics, pilot)))
    except tf.errors.InvalidArgumentError:  # a table or a check that ends short of them
        return np.empty(0)
    return g.numpy()[np.isfinite(g)]


def _growth_rates(dynamics: Dynamics, pilot: Pilot, levels: np.ndarray) -> np.ndarray:
    """The mean of f_u over the pilot's points, for a flat solution at each level."""
    equation = dynamics.equation
    if not equation.driver.reads("u"):
        return np.zeros(len(levels))
    t, x = (np.concatenate([a[:_PROBE_ROWS]] * len(levels)) for a in (pilot.t, pilot.x))
    t, x, u = (tf.constant(a, tf.float64) for a in (t, x, np.repeat(levels, _PROBE_ROWS)))
    z = tf.zeros([len(t), equation.noise_size], tf.float64)
    slopes = equation.driver_slope("u", Point(t, x), u=u, z=z, nonlocal_term=0 * t)
    return np.nan_to_num(slopes, posinf=0, neginf=0).reshape(len(levels), -1).mean(axis=1)


def _only_terminal_pays(dynamics: Dynamics, pilot: Pilot, base: float) -> bool:
    """Whether u would stay at `base`, were it not for g, which must then vary."""
    equation, rules = dynamics.equation, dynamics.rules
    t, x = (tf.constant(part[:_PROBE_ROWS], tf.float64) for part in (pilot.t, pilot.x))
    if rules.events or not dynamics.equation.terminal_varies:
        return False
    if equation.control or equation.reads_jumps:  # f is tried at one action, and at U = 0
        return False
    if rules.reflection and np.any(rules.reflection.reward):
        return False
    if rules.boundary and rules.boundary.value and np.any(rules.boundary.value(t, x) != base):
        return False
    if rules.obstacle and np.mean(rules.obstacle(t, x) > base) > TUNING.rare:
        return False
    source = np.abs(equation.flat_driver(Point(t, x), base)).max() * dynamics.equation.duration
    return bool(source <= 1e-2 * abs(base))
