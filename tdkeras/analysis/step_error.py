"""The bias of the time step, measured on coupled paths wherever its order is not to be trusted."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tdkeras.analysis.pilot import Pilot
from tdkeras.analysis.smoothness import is_differentiable
from tdkeras.dynamics.diffusion import STENCIL, variances
from tdkeras.dynamics.earnings import Accountant
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.scheme import Scheme
from tdkeras.dynamics.simulator import Simulator
from tdkeras.equation.equation import Equation
from tdkeras.support.numbers import NUMBERS_A_CALL
from tdkeras.tuning import TUNING

_PROBE_ROWS = 512
_ROWS, _ROUNDS = 8192, 8
_COARSER = 4  # times the bias, for a quarter of the work
_SIGNIFICANT = 2.5  # standard errors
_CLIPPED = 0.01  # of the totals at either end, whose noise would hide the error
_FURTHEST = 4  # times the intervals, to which a bias is extrapolated without measuring again
_WORST = 0.01  # a bias for which a problem is refused


def is_rough(dynamics: Dynamics, pilot: Pilot, policy: Feedback) -> bool:
    """Whether σ or b is far from affine over a typical move, or σ has a kink or is steep."""
    equation, diffusion, dim = dynamics.equation, dynamics.diffusion, dynamics.equation.dim
    volatility, drift = equation.volatility, equation.drift
    if not equation.has_diffusion or not (drift.reads("x") or volatility):
        return False
    size = int(np.prod(volatility.row_shape)) if volatility else dim
    rows = int(np.clip(NUMBERS_A_CALL // size, 2, _PROBE_ROWS))
    t, x = tf.constant(pilot.t[:rows]), tf.constant(pilot.x[:rows])
    point = policy.point(t, x)
    root_h = float(np.sqrt(dynamics.grid.knots[-1] / dynamics.grid.intervals))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rows, diffusion.size))
    move = diffusion.displacement(point, diffusion.mix(tf.constant(signs, x.dtype))).numpy()
    is_cir = np.isin(np.arange(x.shape[1]), diffusion.cir.columns if diffusion.cir else [])
    points = [x + way * root_h * np.where(is_cir, 0, move) for way in (1, 0, -1, STENCIL, -STENCIL)]

    def exceeds(change: np.ndarray, scale: np.ndarray, most: float | np.ndarray) -> bool:
        """On average over the points, for some coordinate that diffuses."""
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(np.abs(change[:, :dim]) / scale[:, :dim], posinf=0)
        return bool((np.minimum(shares, 1).mean(axis=0) > most).any())

    up, middle, down = (drift.at(point.at(y)).numpy() for y in points[:3])
    if exceeds(
        root_h * (up + down - 2 * middle), np.abs(move).mean(0, keepdims=True), TUNING.most_bend
    ):
        return True
    if not volatility:
        return False
    up, middle, down, near_up, near_down = (volatility.at(point.at(y)) for y in points)
    bend, near_bend = up + down - 2 * middle, (near_up + near_down - 2 * middle) / STENCIL**2
    limits = (
        (bend, TUNING.most_bend),
        (near_bend - bend, TUNING.most_kink),
        ((up - down) / 2, np.where(is_cir[:dim], TUNING.most_cir_slope, TUNING.most_slope)),
    )
    scale = np.sqrt(variances(middle))
    return any(exceeds(np.sqrt(variances(change)), scale, most) for change, most in limits)


def refined_intervals(
    equation: Equation,
    scheme_of: Callable[[int], Scheme],
    policy_of: Callable[[Dynamics], Feedback],
    intervals: int,
    enough: float,
    order: float,
    is_for_checks: bool = False,
) -> int:
    """From these on, as many as bring a bias of this `order` under `enough`.

    Beyond the usual most they are dear, so must be surely needed, and are not for checks alone.
    """
    most, limit = TUNING.most_intervals, TUNING.limit_of_intervals

    # On a coarser grid the bias stands out from the noise. It may then be too small to look again.
    tried = -(-intervals // _COARSER) if intervals <= most else intervals
    likely = sure = 0.0  # the bias on one interval, if it kept its order
    while True:
        dynamics = Dynamics(equation, tf.float64, scheme_of(max(tried, intervals)))
        grid, share = dynamics.grid, tried / max(tried, intervals)
        grid = dataclasses.replace(grid, counts=np.ceil(grid.counts * share).astype(int))
        share, left = grid.intervals / dynamics.grid.intervals, 1 - 2**-order
        change = _change(Accountant(dynamics, policy_of(dynamics)), grid, left * enough / share)
        size, noise = (each / left * (share * max(tried, intervals)) ** order for each in change)
        if size > noise:
            likely, sure = size, (size - noise) * (share == 1)
        else:  # what the noise hides, the last look has shown
            likely, sure = min(likely, size + noise), min(sure, size + noise)
        cheap, dear = (likely / enough) ** (1 / order), (sure / (_WORST / 2)) ** (1 / order)
        wanted = math.ceil(max(min(cheap, most), dear, intervals, tried * (tried > most)))
        if is_for_checks and tried >= intervals:
            return min(wanted, max(most, intervals))
        is_near = wanted <= max(_FURTHEST * tried, most)
        if cheap <= intervals if tried < intervals else is_near:
            return min(wanted, limit)
        if order < 1 or _FURTHEST * tried >= limit:  # no finer look could show it to fall faster
            if sure / limit**order > _WORST:
                purpose = f"to bring a bias of {sure / tried**order:.0%} on {tried} under 1%"
                raise _too_many((sure / _WORST) ** (1 / order), purpose)
            if tried >= intervals:
                return min(wanted, limit)
        tried = intervals if tried < intervals else _FURTHEST * tried


def order_of(dynamics: Dynamics, pilot: Pilot, is_rough: bool) -> float:
    """That the bias of a step can be trusted to have."""
    volatility, points = (
        dynamics.equation.volatility,
        (pilot.t[:_PROBE_ROWS], pilot.x[:_PROBE_ROWS]),
    )
    if (
        is_rough
        and volatility
        and not dynamics.lattice
        and not is_differentiable(volatility, *points)
    ):
        return 0.5
    return 1.0 if is_rough or dynamics.rules.boundary else 2.0


def check_stable(intervals: int) -> None:
    if intervals > TUNING.limit_of_intervals:
        raise _too_many(intervals, "to be stable")


def _too_many(needed: float, purpose: str) -> ValueError:
    return ValueError(
        f"The time step needs about {needed:,.0f} intervals {purpose}, over the limit of "
        f"{TUNING.limit_of_intervals:,}. Shorten the `horizon`, smooth a coefficient that jumps or "
        "replace one that is very fast by its limit; or set `Recipe(intervals=...)` to go on with "
        "that many and their bias."
    )


def _change(simulator: Accountant, grid: Grid, enough: float) -> tuple[float, float]:
    """Relative, of what a path earns when each interval is halved on the same noise; and its noise.

    Paths are added until it is known to a half, or to be under `enough`.
    """
    dynamics, rng, totals = simulator.dynamics, np.random.default_rng(0), np.empty((2, 0))
    numbers = len(dynamics.equation.state) * grid.intervals
    rows = int(np.clip(NUMBERS_A_CALL // numbers // 2, 256, _ROWS))
    times = np.outer(grid.marks(2), np.ones(rows))
    for _ in range(max(min(_ROUNDS, TUNING.most_intervals // grid.intervals), 1)):
        walks = simulator.coupled_walks(times, dynamics.draw_starts(rng, rows), rng)
        with np.errstate(all="ignore"):
            totals = np.hstack([totals, [simulator.totals(walk) for walk in walks]])
        found = totals[:, np.isfinite(totals[0])]
        if not found.size:
            return 0.0, 0.0  # the pilot names the cause
        # A value that few paths earn must not be clipped away.
        usual = np.median(found[0])
        level = _CLIPPED * min(10 * np.mean(found[0] != usual), 1)
        ends = np.quantile(found[0], [level, 1 - level]) + np.abs(usual) * np.array([-2, 2])
        fine, coarse = np.clip(np.nan_to_num(found), *ends)
        size = np.abs(fine).mean() or np.inf
        change = abs(np.mean(fine - coarse)) / size
        noise = _SIGNIFICANT * np.std(fine - coarse) / len(fine) ** 0.5 / size
        if change + noise < enough or noise < change / 2:
            break
    return float(change), float(noise)


def check_early_exercise(dynamics: Dynamics) -> None:
    """Refuses an obstacle that pays only in a sliver of the first interval, which no grid sees."""
    obstacle, marks, rng = dynamics.rules.obstacle, dynamics.grid.marks(1), np.random.default_rng(0)
    assert obstacle
    times = np.unique([*(marks[1] * np.geomspace(1e-6, 1, 13)), *marks])
    given = np.outer(times, np.ones(_PROBE_ROWS)), dynamics.draw_starts(rng, _PROBE_ROWS), rng
    walk = Simulator(dynamics, Feedback(dynamics)).walk(*given)
    at_once = obstacle(
        0 * tf.constant(given[0][0], dynamics.dtype), tf.constant(given[1], dynamics.dtype)
    )
    gains = np.array(
        [np.mean(tf.nn.relu(obstacle(s.end, s.arrival.after) - at_once)) for s in walk]
    )
    if gains[times[1:] >= marks[1]].max() < _WORST * gains.max() and not np.any(at_once):
        raise ValueError(
            f"The `obstacle` pays only around t = {times[1:][gains.argmax()]:.2g}, and paths have "
            f"left it for good by t = {marks[1]:.2g}, the end of the first interval. Shorten the "
            "`horizon` to some tens of times the former, which hardly changes u at the start; or "
            "set `Recipe(intervals=...)` to go on."
        )
