"""What whole paths show: units, rates, the size of u, and whether they can be trusted."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.linearity import is_linear_in_action
from tdkeras.analysis.rollout import Trajectories
from tdkeras.analysis.stiffness import spectral_radii
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.equation.user_function import PENALTY
from tdkeras.support.derivatives import value_and_slope


class Values(NamedTuple):
    """What paths earn from their points on."""

    middle: float
    spread: float
    has_one_sign: bool
    average: float = 0.0  # for each unit of time, in the long run


def joined(several: list[Trajectories]) -> Trajectories:
    parts = list(zip(*several, strict=True))[:-1]
    return Trajectories._make([*(np.concatenate(part, axis=1) for part in parts), ()])


def _shares(paths: Trajectories) -> np.ndarray:
    """Of the time that counts, for each point."""
    weight = np.abs(np.nan_to_num(paths.weight, posinf=0)) * paths.h
    weight[0] = paths.h[0]  # also that of a path which is ruined
    weight *= np.isfinite(paths.x).all(axis=2) & np.isfinite(paths.action).all(axis=2)
    return weight / weight.sum()


def _at(paths: Trajectories, chosen: np.ndarray) -> Point:
    return Point(*(tf.constant(part[chosen]) for part in (paths.t, paths.x, paths.action)))


def points(
    paths: Trajectories, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    at = np.unravel_index(rng.choice(paths.t.size, count, p=_shares(paths).ravel()), paths.t.shape)
    return paths.t[at], paths.x[at]


def typical(
    paths: Trajectories, values: np.ndarray, level: float | list[float] = 0.5
) -> np.ndarray:
    """A quantile over the points, of each component."""
    shares = _shares(paths)
    values, shares = np.nan_to_num(values[shares > 0]), shares[shares > 0]
    # Evenly along the cumulated shares, which is quicker than a weighted quantile of all.
    rows = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(1024) + 0.5) / 1024)
    return np.quantile(values[rows], level, axis=0)


def _middle_and_spread(paths: Trajectories, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As of a normal law. The wider range serves a quantity that seldom moves."""
    lowest, low, high, highest = typical(paths, values, [0.01, 0.16, 0.84, 0.99])
    return (low + high) / 2, np.maximum((high - low) / 2, (highest - lowest) / 10)


def state_units(paths: Trajectories, policy: FirstPolicy) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = _middle_and_spread(paths, paths.x)
    still = np.where(mean == 0, np.asarray(policy.spread), np.abs(mean))
    return mean, np.where(spread > 1e-6 * np.abs(mean), spread, still)


def action_units(paths: Trajectories, policy: FirstPolicy) -> tuple[np.ndarray, np.ndarray]:
    return _middle_and_spread(paths, paths.action)


def _leaves_bounds(paths: Trajectories) -> np.ndarray:
    """For each path and coordinate. A step's own error beside a face does not count."""
    spread = _middle_and_spread(paths, paths.x)[1] + np.abs(np.nan_to_num(paths.flow)).mean((0, 1))
    return ((np.abs(paths.overshoot) > 0.1 * spread) & (paths.weight[..., None] > 0)).any(axis=0)


def earnings(paths: Trajectories) -> np.ndarray:
    """Of each path; NaN if it is ruined."""
    if not paths.overshoot.any():
        return paths.value[0]
    return np.where(_leaves_bounds(paths).any(axis=1), np.nan, paths.value[0])


def compare(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, float]:
    """The mean gain, path for path, its standard error, and the size of what is earned.

    A difference in ruin makes the gain infinite, unless it is that of a path or two.
    """
    sound = [np.isfinite(each) for each in (ours, theirs)]
    more, both = int(sound[0].sum()) - int(sound[1].sum()), sound[0] & sound[1]
    if abs(more) > 2 or not both.any():
        return np.inf if more > 0 else -np.inf, 0.0, 0.0
    gains = (ours - theirs)[both]
    size = min(np.abs(each[both]).mean() for each in (ours, theirs))
    # One path that has blown up is as large as its own standard error.
    return gains.mean(), min(gains.std() / len(gains) ** 0.5, size / 4), size


def discounts(equation: Equation, states: Any, level: float = 0.0) -> np.ndarray:
    """−f_u, where u is flat at this level."""
    zero = tf.zeros(len(states), tf.float64)
    flat = functools.partial(equation.flat_driver, Point(zero, tf.constant(states)))
    return -np.nan_to_num(value_and_slope(flat, zero + level)[1])


def time_to_leave(equation: Equation, paths: Trajectories) -> float:
    """By which most paths have ended, or moved as far as the boundary was."""
    has_left = ~(paths.weight > 0.5)
    if boundary := equation.rules.boundary:
        x = tf.constant(paths.x.reshape(paths.t.size, -1))
        distance = boundary.distance(0 * x[:, 0], x).numpy().reshape(paths.t.shape)
        # A path stands still once it has ended.
        has_left = ~(np.abs(distance / distance[0] - 1) < 1) | (paths.x == paths.x[-1]).all(axis=2)
    is_late = has_left.mean(axis=1) > 0.5
    return float(paths.t[max(is_late.argmax(), 1), 0]) if is_late.any() else 1.0


def lifetime(paths: Trajectories, is_discounted: bool = True) -> float:
    """The mean age under the weights. What is left at the end decays at its last rate.

    Without a discount, the few paths that have lost their way do not count.
    """
    is_sound = np.isfinite(paths.value[0])
    weight = np.abs(paths.weight[:, is_sound if is_sound.any() else slice(None)]).mean(axis=1)
    t, h, half = paths.t[:, 0], paths.h[:, 0], len(weight) // 2
    weight = weight - weight[-1] * (weight[-1] < 0.5 and not is_discounted)
    mass, moment = weight @ h, weight @ (h * (t + h / 2))
    if weight[-1] > 0:
        rate = np.log(weight[half] / weight[-1]) / (t[-1] - t[half])
        if rate * t[-1] > 1e-9:
            mass, moment = mass + weight[-1] / rate, moment + weight[-1] / rate * (t[-1] + 1 / rate)
        elif weight[-1] > 0.5:
            return np.inf
    return float(moment / mass)


def growth(paths: Trajectories) -> float:
    """Of the discounted rewards, from the first quarter of the paths to the last."""
    sizes = np.nan_to_num(np.abs(paths.weight * paths.income), posinf=1e300)
    sizes = np.median(sizes, axis=1)
    first, *_, last = (part.mean() for part in np.array_split(sizes, 4))
    return float(last / first) if first else 0.0


def rate_of(equation: Equation, policy: FirstPolicy | None, paths: Trajectories) -> float:
    """How fast the drift acts, with the action held or following; or X forgets, if that is faster.

    A coordinate that forgets at the rate κ moves by 2κh of its variance in an interval.
    """
    shares, dim = _shares(paths), equation.dim
    flow = np.nan_to_num(paths.flow[..., :dim], posinf=0, neginf=0)
    x = np.where(shares[..., None] > 0, paths.x[..., :dim], 0)
    variance = np.tensordot(shares, np.square(x - np.tensordot(shares, x, 2)), 2)
    forgets = np.tensordot(shares / paths.h, np.square(flow), 2) / (2 * variance)
    t, x = map(tf.constant, points(paths, np.random.default_rng(0), 64))
    drift, rule = equation.drift, policy.rule(equation) if policy else lambda *_: ()
    held = rule(t, x)
    rates = [np.median(forgets[variance > 0]) if (variance > 0).any() else 0.0]
    rates.append(np.median(spectral_radii(lambda y: drift(t, y, action=held), x)))
    if policy and drift.reads("action"):
        radii = spectral_radii(lambda y: drift(t, y, action=rule(t, y)), x)
        rates.append(np.median(radii))
    return float(np.nanmax([0.0, *rates]))


def rate_by_jumps(equation: Equation, paths: Trajectories) -> float:
    """At which jumps make the fastest coordinate forget. An action is held across them."""
    shares, x = _shares(paths)[1:], np.nan_to_num(paths.x[..., : equation.dim], posinf=0, neginf=0)
    leaps = np.nan_to_num(np.diff(x, axis=0) - paths.flow[:-1, :, : equation.dim])
    variance = np.tensordot(shares, np.square(x[1:] - np.tensordot(shares, x[1:], 2)), 2)
    lost = np.tensordot(shares, np.square(leaps), 2) / (2 * variance)
    lost = np.minimum(lost[variance > 0].max(initial=0), 0.9)
    return float(-np.log1p(-lost) / paths.h.mean())


def highest_rate(equation: Equation, paths: Trajectories) -> float:
    """Of a clock whose rate varies, but for one point in a hundred.

    A bang-bang action ends up at its bounds, however far a first policy keeps from them.
    """
    point, control = _at(paths, np.ones(paths.t.shape, bool)), equation.control
    terms, tried = [term for term in equation.jumps if term.rate_changes], [point]
    if (
        terms
        and control
        and is_linear_in_action(equation, *points(paths, np.random.default_rng(0), 256))
    ):
        ends = (
            np.where(np.isfinite(end), end, point.action) for end in (control.low, control.high)
        )
        tried += [point._replace(action=tf.constant(end)) for end in ends]
    rates = [term.clock_rates(each) for term in terms for each in tried]
    each = (np.reshape(rate, (*paths.t.shape, -1)) for rate in rates)
    return max((float(typical(paths, rate, 0.99).max()) for rate in each), default=0.0)


def value_range(paths: Trajectories, lifetime: float) -> Values:
    """Without a horizon, the income at the end of the window is taken to go on."""
    value, shares = paths.value, _shares(paths)
    if np.isfinite(lifetime):
        half = len(value) // 2
        is_alive = (paths.weight[half:] > 0) & np.isfinite(paths.income[half:])
        late = paths.income[half:][is_alive].sum() / max(is_alive.sum(), 1)
        left = np.nan_to_num(paths.weight[-1] / paths.weight, posinf=0)
        value = value + left * late * lifetime
        shares[half:] = 0
    is_known = np.isfinite(value) & (shares > 0)
    value, shares = value[is_known], shares[is_known]
    middle = np.average(value, weights=shares)
    # A mean absolute deviation, which a heavy tail does not inflate.
    spread = 1.25 * np.average(np.abs(value - middle), weights=shares)
    spread = float(max(spread, 1e-3 * abs(middle))) or 1.0
    return Values(float(middle), spread, bool((value * np.sign(middle) > 0).all()))


def relative_values(paths: Trajectories) -> Values:
    """Of what they earn beyond the average, over a stretch in which they forget their state."""
    value, (length, h) = paths.value[:, np.isfinite(paths.value[0])], (len(paths.t), paths.h[0, 0])
    average, stretch = value[length // 2].mean() / (h * (length - length // 2)), length // 8
    gains = value[:-stretch] - value[stretch:] - average * stretch * h
    return Values(0.0, float(1.25 * np.abs(gains).mean()) or 1.0, False, float(average))


def fits_float32(paths: Trajectories) -> bool:
    """Whether the values lie so far within its range that their derivatives do too."""
    size = np.abs(paths.value[np.isfinite(paths.value)]).mean()
    return bool(size == 0 or 1e-24 < size < 1e24)


def meets_bounds(equation: Equation, paths: Trajectories) -> bool:
    """Whether an action would take X out of its bounds, if it were held half as long again."""
    if not equation.state_bounds:
        return False
    counts = _shares(paths) > 0
    slack = equation.slack(_at(paths, counts), tf.constant(1.5 * paths.h[counts]))
    return bool(np.any(slack < 0))


def check_sound(equation: Equation, paths: Trajectories) -> None:
    """Refuses a problem in which the best policy that was found is ruined."""
    under = "Under every policy that was tried, paths" if equation.control else "Simulated paths"
    if equation.state_bounds and (leaves := _leaves_bounds(paths).mean(axis=0)).max() > 0.02:
        raise ValueError(
            f"{under} leave the `state_bounds` in coordinate {leaves.argmax()}. Its noise and its "
            "jumps must vanish at the bound, or an action must be able to make them, and the drift "
            "must be able to point inwards. To push X back instead, give a `reflection`."
        )
    if (is_ruined := ~np.isfinite(paths.value[0])).mean() > 0.5:
        x = paths.x[:, is_ruined.argmax()]
        x = x[np.isfinite(x).all(axis=1)][-1]
        raise ValueError(
            f"{under} meet NaN or infinity, as at x = {x[:4]}. Check the functions there, and give "
            "`state_bounds` for a constraint on the way." + PENALTY * (not equation.time_scale)
        )
    if equation.average:
        sizes = np.array_split(np.nanmean(np.abs(paths.income[:, ~is_ruined]), axis=1), 4)
        if not sizes[3].mean() <= 1.35 * sizes[1].mean():
            raise ValueError(
                f"The long-run `average` does not seem to exist. {under} do not settle: by "
                f"t = {paths.t.max():.3g} the size of the `driver` is still growing. X needs a "
                "drift, an action or a `reflection` that brings it back."
            )
    elif equation.time_scale and equation.control:
        is_left = paths.weight[-1].mean()
        if np.isinf(lifetime(paths)) or (is_left < 0.1 and growth(paths) > 1):
            raise ValueError(
                "Under an infinite `horizon` the equation must discount, stop or be absorbed "
                "faster than its rewards grow. But under the best policy that was found, paths "
                f"still have {is_left:.0%} of their weight at t = {paths.t.max():.3g}, and u seems "
                "infinite. Discount faster, or name a better policy in `Control(initial=rule)`."
            )
