"""Whether the solution comes from afar, and paths that explore wherever it could.

A drift of W matters only if it costs less than the most that it could gain. θ = f_z has the running
cost f − θ·z. Any other drift costs its improbability, which `distant_sources` weighs.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.distant_sources import DistantSources, distant_sources
from tdkeras.analysis.pilot import PATHS, Pilot
from tdkeras.analysis.scales import ALL_REWARDS, value_range
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.dynamics.feedback import Feedback, Tail, driver_drift
from tdkeras.dynamics.local import Local
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Rules
from tdkeras.support.derivatives import value_and_slope
from tdkeras.tuning import TUNING


class Exploration(NamedTuple):
    """For each path of a pilot, a constant z for a solution near `u`, and a constant drift."""

    u: float
    gain: float
    rows: np.ndarray  # of the trial values of z for that gain; none if f_z takes paths nowhere
    rewards: tuple[
        float, float
    ]  # the range of g that counts: the rest is worse than any plain path
    distant: DistantSources | None = None

    @property
    def follows_driver(self) -> bool:
        """Whether training paths have the drift f_z."""
        return bool(len(self.rows))

    @property
    def tail(self) -> Tail | None:
        return self.distant.tail if self.distant else None


class Exploring(Feedback):
    """For a pilot. Half of its paths have a drift of their own, and most shift the first policy.

    If a `learned` policy is given, a quarter of the paths have its drift, and half its action.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        exploration: Exploration | None,
        actions: FirstPolicy | None,
        learned: Feedback | None = None,
    ) -> None:
        super().__init__(dynamics)
        self._exploration, self._first = exploration, actions
        self._learned, self._eighth = learned, np.arange(PATHS)[:, None] % 8

    def point(self, t: tf.Tensor, x: tf.Tensor, h: Any = None) -> Point:
        dynamics, first, rng = self._dynamics, self._first, np.random.default_rng(0)
        if not (first and self.actions):
            return Point(t, x)
        # A shift that all components share takes a sum of many of them to its extremes too.
        shifts = rng.normal(size=(PATHS, len(first.centre))) + rng.normal(size=(PATHS, 1))
        shifts *= first.exploration / 2**0.5 * (self._eighth < 6)
        raw = tf.constant(shifts[: x.shape[0]], x.dtype)
        if first.layers:
            raw = first.map(self.actions).shifted(
                first.raw(t / float(dynamics.equation.horizon), x), raw
            )
        point = self.actions.project(Point(t, x, first.map(self.actions).action(raw)), h)
        if not self._learned:
            return point
        learned = self._learned.point(t, x, h).action
        return Point(t, x, tf.where(self._eighth[: x.shape[0]] < 4, point.action, learned))

    def explores(self, rows: np.ndarray) -> np.ndarray:
        return (self._eighth[rows, 0] < 6) & bool(self._first or self._exploration)

    def is_lost(self, x: tf.Tensor) -> Any:
        if not ((first := self._first) and first.layers):
            return False
        mean, spread = (tf.constant(a, x.dtype) for a in (first.mean, first.spread))
        return tf.reduce_any(tf.abs(x - mean) > 1e3 * spread, axis=1)

    def worth_of_outcomes(
        self, rules: Rules, t: tf.Tensor, states: list[tf.Tensor], uniform: tf.Tensor
    ) -> tf.Tensor:
        random = super().worth_of_outcomes(rules, t, states, uniform)
        if not self._learned:
            return random
        learned = self._learned.worth_of_outcomes(rules, t, states, uniform)
        return tf.where(np.tile(self._eighth[: t.shape[0], 0] < 4, rules.outcomes), random, learned)

    def girsanov_drift(
        self, point: Point, h: tf.Tensor, here: Local | None = None
    ) -> tf.Tensor | None:
        if not self._exploration:
            return None
        typical, gain, rows, _, distant = self._exploration
        count, dtype = point.x.shape[0], point.x.dtype
        eighth, rows = self._eighth[:count], rows[:: PATHS // count][:count]
        theta = tf.zeros([count, self._dynamics.diffusion.size], dtype)
        if len(rows):
            u, z = typical + 0 * point.t, _trial_z(self._dynamics.equation, gain)[1][rows]
            at = {"u": u, "z": tf.constant(z, u.dtype), "nonlocal_term": 0 * u}
            theta = driver_drift(self._dynamics, point, h, **at)
        if distant:
            rng = np.random.default_rng(0)
            strengths = rng.random((count, 1)) ** 0.5  # plain paths stand in for weak drifts
            theta += tf.constant(strengths * rng.choice(distant.drifts, count), dtype)
        theta = tf.where(eighth % 4 < 2, theta, tf.zeros_like(theta))
        if self._learned and len(rows):
            return tf.where(eighth < 6, theta, self._learned.girsanov_drift(point, h))
        return theta


class PayingDrifts(NamedTuple):
    """Trial values of z whose drifts could pay, by how far those are from the drift at z = 0."""

    rows: np.ndarray
    distances: np.ndarray  # ‖θ(z) − θ(0)‖ √T
    reach: float  # the largest ‖θ‖ √T
    costs: np.ndarray  # f − θ·z, beside that at z = 0: positive where u is minimised

    @property
    def freedom(self) -> float:
        """The relative entropy of the furthest; zero for a driver that is affine in z."""
        return float(self.distances[-1] ** 2 / 2)

    def spread(self, count: int) -> np.ndarray:
        """Rows, evenly over the distances."""
        if not self.freedom:
            return np.resize(self.rows, count)
        wanted = np.linspace(0, self.distances[-1], count)
        return self.rows[np.searchsorted(self.distances, wanted)]


def exploration_of(dynamics: Dynamics, pilot: Pilot) -> Exploration | None:
    """`None` if plain paths go wherever u comes from."""
    equation, rules = dynamics.equation, dynamics.rules
    is_local = equation.time_scale or rules.interventions
    if not equation.has_diffusion or (is_local and not equation.has_girsanov_drift):
        return None
    x = tf.constant(pilot.final_x[:PATHS])
    t, horizon = pilot.t[: len(x)], equation.duration + 0 * x[:, 0]
    g, slope = value_and_slope(lambda y: rules.final_value(horizon, y, equation.terminal), x)
    z = np.nan_to_num(dynamics.diffusion.transposed(Point(tf.constant(t), x), slope))
    distant = None if is_local else distant_sources(dynamics, pilot, g.numpy(), z)
    if equation.has_girsanov_drift and (found := _of_driver(dynamics, pilot, g, z)):
        return found._replace(distant=distant)
    return distant and Exploration(0.0, 1.0, np.empty(0, int), ALL_REWARDS, distant)


def _of_driver(dynamics: Dynamics, pilot: Pilot, g: tf.Tensor, z: np.ndarray) -> Exploration | None:
    """By f_z, from g and its z at the ends of plain paths."""
    equation, rules = dynamics.equation, dynamics.rules
    t, x = pilot.t[: len(z)], pilot.final_x[: len(z)]
    u, spread = float(np.mean(g)), float(np.ptp(g))
    if rules.events or rules.boundary:  # they pay too
        spread = max(spread, 4 * value_range(dynamics, pilot)[1])
    theta = np.nan_to_num(_drift_and_cost(equation, t, x, u, z)[0])
    typical = np.sqrt(equation.duration * np.mean(np.sum(theta**2, axis=1)))
    gains = spread or abs(u) or 1.0, max(spread, abs(u)) or 1.0
    seen, feared = (paying_drifts(equation, pilot.t, pilot.x, u, gain) for gain in gains)
    is_far = typical > TUNING.typical_shift or seen.reach > TUNING.largest_shift
    if is_far or feared.freedom > TUNING.plain_entropy:
        slack, (low, high) = 1e-6 * gains[1], ALL_REWARDS
        if feared.freedom and not (rules.events or rules.boundary or rules.obstacle):
            low = float(np.min(g)) if (feared.costs < slack).all() else low
            high = float(np.max(g)) if (feared.costs > -slack).all() else high
        rewards = (low, high) if np.ptp(feared.costs) > slack else ALL_REWARDS
        return Exploration(u, gains[1], feared.spread(PATHS), rewards)
    return None


def _trial_z(equation: Equation, gain: float, points: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """For each trial, which of some `points` to try it at, and z. The first z is zero."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(PATHS, equation.noise_size))
    sizes = np.append(0.0, np.geomspace(1e-3, 1e2, PATHS - 1)) * gain / equation.duration**0.5
    return rng.integers(points, size=PATHS), z * (sizes / np.linalg.norm(z, axis=1))[:, None]


def _drift_and_cost(
    equation: Equation, t: np.ndarray, x: np.ndarray, u: float, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    times, states = (tf.constant(part, tf.float64) for part in (t, x))
    f, theta = value_and_slope(
        lambda w: equation.driver(times, states, u + 0 * times, w, nonlocal_term=0 * times),
        tf.constant(z, tf.float64),
    )
    return theta.numpy(), f.numpy() - (theta.numpy() * z).sum(axis=1)


def paying_drifts(
    equation: Equation, t: np.ndarray, x: np.ndarray, u: float, gain: float
) -> PayingDrifts:
    """From points of paths, for a solution near u that could differ by `gain` elsewhere."""
    (at, z), sqrt_horizon = _trial_z(equation, gain, len(t)), equation.duration**0.5
    (theta, cost), (flat_theta, flat_cost) = (
        _drift_and_cost(equation, t[at], x[at], u, each) for each in (z, 0 * z)
    )
    theta, flat_theta = (np.nan_to_num(part, posinf=0, neginf=0) for part in (theta, flat_theta))
    pays = ~(np.abs(cost - flat_cost) * equation.duration > gain) & (np.isfinite(cost) | ~z.any(1))
    distances = np.linalg.norm(theta - flat_theta, axis=1)[pays] * sqrt_horizon
    order = np.argsort(distances)
    reach = np.quantile(np.linalg.norm(theta[pays], axis=1), 0.99) * sqrt_horizon
    return PayingDrifts(
        np.flatnonzero(pays)[order], distances[order], float(reach), (cost - flat_cost)[pays]
    )
