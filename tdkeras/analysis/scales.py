"""Rough sizes of u and its non-local term, from the pilot simulation."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.pilot import PROBED_ROWS, Pilot
from tdkeras.analysis.readings import Values
from tdkeras.dynamics import targets
from tdkeras.dynamics.branches import strata_of, target_noise
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.process import Dynamics, new_seed
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Function, Rules
from tdkeras.support.derivatives import value_and_slope

_MEAN_SHARE = 0.2  # of the residual's mean, that counts under control
_RUNAWAY = 1e30
_RESIDUAL_RANGE = (0.01, 0.1)  # as shares of the spread of u
ALL_REWARDS = -1e300, 1e300


class Scales(NamedTuple):
    value_mean: float
    value_scale: float
    nonlocal_scale: float
    never_negative: bool
    terminal_is_finite: bool
    is_exponential: bool = False  # whether u has one sign, and its logarithm is the easier to learn


def scales_of(
    dynamics: Dynamics,
    pilot: Pilot,
    rng: np.random.Generator,
    rewards: Any = ALL_REWARDS,
    measured: Values | None = None,
    policy: Feedback | None = None,
) -> Scales:
    """Only paths that end with g in the range of `rewards` count, unless u has been `measured`."""
    g = dynamics.equation.terminal(tf.constant(pilot.final_x)).numpy().astype(np.float64)
    if not (counts := (rewards[0] <= g) & (g <= rewards[1])).all() and counts.any():
        pilot = pilot._replace(final_x=pilot.final_x[counts])
    mean, scale = measured[:2] if measured else value_range(dynamics, pilot)
    if pilot.is_exploring.any() and not measured and 0 < np.mean(g != 0) < 1:
        # The furthest of the paths that seek a tail must not set the scale for all the others.
        # That holds for a g that grows without bound from a kink, and not for one that fades away.
        low, usual, high, most = np.quantile(np.abs(g[g != 0]), [0.1, 0.5, 0.95, 1]).tolist()
        if scale > 10 * usual and most > 10 * high and low > 1e-3 * usual:
            mean, scale = mean * usual / scale, usual
    signs = _is_never_negative(dynamics, pilot), _terminal_is_finite(dynamics, pilot)
    shape = dynamics.equation.terminal
    if measured:  # g may be absent, or far steeper than u; a plane with u's spread serves
        spreads = pilot.x.std(axis=0) * pilot.x.shape[1] ** 0.5
        slopes = np.divide(scale, spreads, out=0 * spreads, where=spreads > 0)
        shape = functools.partial(tf.tensordot, b=tf.constant(slopes, dynamics.dtype), axes=1)
    nonlocal_scale = _nonlocal_scale(dynamics, pilot, shape, scale, rng)
    if (
        measured
        and measured.has_one_sign
        and policy
        and _has_steep_rewards(dynamics, pilot, policy)
    ):
        return Scales(mean, scale, nonlocal_scale, False, signs[1], True)
    return Scales(mean, scale, nonlocal_scale, *signs)


def _has_steep_rewards(dynamics: Dynamics, pilot: Pilot, policy: Feedback) -> bool:
    """Whether g or f is far larger at some states than usual, and rises faster than a square.

    Where it touches zero, as a squared error does, its logarithm has a gorge that is hard to learn.
    """
    equation, t = dynamics.equation, tf.constant(pilot.t)
    rewards = (
        (pilot.final_x, equation.terminal),
        (pilot.x, lambda y: equation.flat_driver(policy.point(t, y), 0.0)),
    )
    for x, reward in rewards:
        middle = np.median(x, axis=0)
        usual, half, whole = (
            np.abs(reward(tf.constant(middle + share * (x - middle)))) for share in (0, 0.5, 1)
        )
        top = np.argsort(-np.nan_to_num(whole))[: len(x) // 50]
        # Twice as far out, a square has risen four times as much.
        is_steep = (whole - usual > 5 * np.abs(half - usual)) & (whole > 3 * np.median(whole))
        value, slope = value_and_slope(reward, tf.constant(x))
        lengths = np.where(middle > 0, np.minimum(np.abs(x), x.std(axis=0)), x.std(axis=0))
        falls = np.linalg.norm(tf.math.divide_no_nan(slope, value[:, None]) * lengths, axis=1)
        usual_fall, rare_fall = np.quantile(np.nan_to_num(falls), [0.5, 0.99])
        if is_steep[top].mean() > 0.5 and rare_fall < 20 * usual_fall:
            return True
    return False


def _terminal_is_finite(dynamics: Dynamics, pilot: Pilot) -> bool:
    """As an input, g is also differentiated before the horizon, and at the start itself."""
    x = tf.constant(np.vstack([dynamics.equation.state, pilot.x]), dynamics.dtype)
    return all(np.isfinite(a).all() for a in value_and_slope(dynamics.equation.terminal, x))


def _is_never_negative(dynamics: Dynamics, pilot: Pilot) -> bool:
    # A policy that minimises seeks the floor, where a softplus would distort u.
    control = dynamics.equation.control
    if dynamics.equation.average or dynamics.rules.interventions:
        return False
    if control and (control.sign < 0 or dynamics.equation.state_bounds):
        return False
    return keeps_sign(dynamics, pilot, 1)


def keeps_sign(dynamics: Dynamics, pilot: Pilot, sign: int) -> bool:
    """Whether g, f at u = 0 and what the rules pay all have this sign, wherever the pilot went."""
    rules, t, x = dynamics.rules, tf.constant(pilot.t), tf.constant(pilot.x)
    equation = dynamics.equation
    # f is tried at U = 0 alone.
    if equation.reads_jumps and np.any(equation.phi(t, x, 0 * t, 0.1 * (x + 1))):
        return False
    payoff = equation.terminal(tf.constant(pilot.final_x))
    values = [payoff, _driver_at(dynamics, pilot, 0.0)]
    if rules.obstacle and sign < 0:
        values.append(rules.obstacle(t, x))
    if rules.interventions and dynamics.sizes:
        sizes = tf.constant(dynamics.sizes.centre, x.dtype) + 0 * t[:, None, None]
        values.append(rules.interventions.outcomes(t, x, sizes).reward)
    if rules.reflection:
        values.append(rules.reflection.reward)
    if rules.boundary and rules.boundary.value:
        values += [rules.boundary.value(t, x), rules.boundary.value(*map(tf.constant, pilot.exits))]
    for event in rules.events:
        if event.value:
            met = tf.constant(np.vstack([pilot.x, pilot.dated_x]))
            dates = tf.constant(np.resize(event.dates, len(met)), t.dtype)
            values += [
                event.flat_value(dates, met, 0 * dates + u)
                for u in (0.0, sign * float(np.max(sign * payoff)))
            ]
    return all((sign * np.asarray(value) >= 0).all() for value in values)


def _driver_at(dynamics: Dynamics, pilot: Pilot, u: float) -> np.ndarray:
    """f at the pilot's points, for a flat solution."""
    t, x = (tf.constant(part[:PROBED_ROWS], tf.float64) for part in (pilot.t, pilot.x))
    return dynamics.equation.flat_driver(Point(t, x), u).numpy()


def value_range(dynamics: Dynamics, pilot: Pilot) -> tuple[float, float]:
    """Roughly the middle and the spread of u: that of the rewards, and what f adds."""
    equation, rules = dynamics.equation, dynamics.rules
    payoff = equation.terminal(tf.constant(pilot.final_x)).numpy().astype(np.float64)
    extra = _of_pushing(dynamics, pilot)
    if rules.events:
        met, u = tf.constant(pilot.dated_x, tf.float64), tf.constant(payoff)
        if rules.outcomes > 1:
            u += _taken_at_once(rules, met)
        for event in rules.events[::-1] if rules.outcomes == 1 else ():
            for date in event.dates[::-1]:
                u = event.flat_value(0 * u + date, met, u)
        extra = max(extra, abs(np.mean(u) - payoff.mean()) / 3)
        payoff = max(payoff, u.numpy(), key=np.std) if np.ptp(u) == 0 else u.numpy()
    if rules.boundary and rules.boundary.value:
        where = pilot.exits if len(pilot.exits[0]) else (pilot.t, pilot.x)
        given = rules.boundary.value(*map(tf.constant, where))
        extra = max(extra, np.abs(given - payoff.mean()).mean() / 4)
    if obstacle := equation.obstacle:
        final_x = tf.constant(pilot.final_x)
        payoff = np.maximum(payoff, obstacle(equation.duration + 0 * final_x[:, 0], final_x))
        earlier = np.maximum(obstacle(tf.constant(pilot.t), tf.constant(pilot.x)), payoff.mean())
        payoff = max(payoff, earlier.astype(np.float64), key=np.std)
    h = equation.duration / dynamics.grid.intervals
    levels, scatter = [float(payoff.mean())], 0.0
    for _ in range(dynamics.grid.intervals):
        f = _driver_at(dynamics, pilot, levels[-1])
        if not np.abs(f).max() < _RUNAWAY:
            break
        levels.append(levels[-1] + h * f.mean())
        scatter += h * f.std() / 2
    # A mean absolute deviation, which a heavy tail does not inflate.
    spread = math.hypot(
        1.25 * np.abs(payoff - payoff.mean()).mean(), np.std(levels), scatter, extra
    )
    middle = float(np.mean(levels))
    return middle, max(spread, 1e-3 * abs(middle)) or 1.0


def _taken_at_once(rules: Rules, x: tf.Tensor) -> tf.Tensor:
    """What states earn that make the move that pays most on each date, and change no other way."""
    total = zero = 0 * x[:, 0]
    for date in rules.dates:
        t, nothing = zero + date, rules.at_outcomes(zero)
        states = rules.states(t, x)
        total += rules._replace(obstacle=None, boundary=None).settle(t, states, nothing)
        x = rules.picked(rules.followed(t, states, nothing), states[-1])
    return total


def _of_pushing(dynamics: Dynamics, pilot: Pilot) -> float:
    """The spread that a slope of `reward` at the faces gives u."""
    if not (box := dynamics.rules.reflection):
        return 0.0
    spreads = pilot.x[:, : dynamics.equation.dim].std(axis=0)
    return float(np.linalg.norm(box.reward * box.has_face * spreads))


def residual_scale(
    dynamics: Dynamics,
    pilot: Pilot,
    value_scale: float,
    rng: np.random.Generator,
    policy: Feedback | None = None,
) -> float | None:
    """The size of u − g if g nearly solves the equation. The network then learns only that."""
    equation = dynamics.equation
    if equation.obstacle or dynamics.grid.spans > 1:
        return None
    h = equation.duration / dynamics.grid.intervals
    t = tf.minimum(pilot.t[:PROBED_ROWS], equation.duration - h)

    def terminal(s: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return equation.terminal(y), 0 * s

    policy, interval = policy or Feedback(dynamics), Interval(t, h + 0 * t, t < 0)
    point = policy.point(t, tf.constant(pilot.x[:PROBED_ROWS]), interval.h)
    residuals, tables = [], dynamics.tables(rng)
    for _ in range(2):  # the product of two estimates is free of their noise
        noise = target_noise(dynamics, new_seed(rng), PROBED_ROWS)
        here, target = targets.td_target(dynamics, terminal, policy, point, interval, noise, tables)
        residuals.append(dynamics.grid.intervals * (target - here.u).numpy().astype(np.float64))
    if equation.control:  # a policy is as good as the slopes, to which the mean adds nothing
        residuals = [each - (1 - _MEAN_SHARE) * each.mean() for each in residuals]
    size = abs(float(np.mean(residuals[0] * residuals[1]))) ** 0.5
    least, most = (share * value_scale for share in _RESIDUAL_RANGE)
    return max(size, least) if size < most else None


def _nonlocal_scale(
    dynamics: Dynamics, pilot: Pilot, payoff: Function, value_scale: float, rng: np.random.Generator
) -> float:
    """The size of the non-local term if u were this function of x."""
    if not dynamics.jumps:
        return 0.0
    t, x = tf.constant(pilot.t[:PROBED_ROWS]), tf.constant(pilot.x[:PROBED_ROWS])
    noise = target_noise(dynamics, new_seed(rng), PROBED_ROWS)
    total = tf.zeros_like(t)
    for process, table in zip(dynamics.jumps, dynamics.tables(rng), strict=True):
        for level in tf.split(strata_of(noise.uniform[:, 0], 8), 8):
            move = process.single(Point(t, x), table, process.row_at(table, level))
            change = payoff(x + move) - payoff(x)
            total += process.rate * dynamics.equation.phi(t, x, change, move) / 8
    with np.errstate(over="ignore"):
        size = np.sqrt(np.mean(np.nan_to_num(total, posinf=0, neginf=0) ** 2))
    if dynamics.equation.integrand:  # its tail can be astronomical
        size = min(size, 3 * np.nanmedian(np.abs(total)), value_scale * sum(dynamics.rates))
    return float(max(size, 0.03 * value_scale / dynamics.equation.duration))
