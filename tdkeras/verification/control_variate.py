"""Samples of u that have the network û as their control variate.

With the driver linearised around û, the error at a point is the expected sum of the later TD
errors, discounted by f_u, along paths that f_z steers. That is unbiased for any û when f is affine.

The sum runs backwards through the rules. Their tangent at û follows the learned choice, and the
rule itself chooses in hindsight; for a convex or a concave rule, u lies between the two.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import targets
from tdkeras.dynamics.branches import opposed_lengths, target_noise
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.process import Dynamics, Tables, new_seed
from tdkeras.network import calendar
from tdkeras.network.models import SolutionModel
from tdkeras.support import cores
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.xla import prefer_quick_compiling
from tdkeras.verification.fresh_paths import FreshPaths, Leg

_CHUNK = 1024


class Samples(NamedTuple):
    """One number for each path."""

    lower: np.ndarray
    upper: np.ndarray
    learned: np.ndarray  # under the network's own choices
    plain: np.ndarray  # the same without the control variate
    weight: np.ndarray  # the largest that the path gave to any error


class Terms(NamedTuple):
    """Of the equation on one interval."""

    continuation: Any
    u: Any
    target: Any
    discount: Any  # f_u at its start
    final_discount: Any
    source: Any  # what is left of f without its linear parts


class Corrector:
    def __init__(
        self, dynamics: Dynamics, model: SolutionModel, opposes_lengths: bool = False
    ) -> None:
        self._opposes_lengths = opposes_lengths
        self.dynamics = dynamics
        self.model = model
        self.paths = FreshPaths(dynamics, model.continuation)
        self._settled = tf.function(self._settle, autograph=False)
        self._evaluate: Any = None
        self._is_jit = False

    def compile(self, jit: bool) -> None:
        """Worth it for many paths. Until then, the terms are evaluated eagerly."""
        if jit:
            prefer_quick_compiling()
        if not (self._evaluate and self._is_jit >= jit):
            self._evaluate = tf.function(self._terms, jit_compile=jit, autograph=False)
            self._is_jit = jit

    def samples(
        self, legs: Leg, groups: int, rng: np.random.Generator, repeats: int = 1
    ) -> Samples:
        """Each of `groups` runs of paths gets its own tables, so their means are independent.

        Each TD target is the mean of `repeats`.
        """
        is_empty = legs.end <= legs.t
        has_left = np.cumsum(legs.is_absorbed, axis=0) > legs.is_absorbed
        terms = np.zeros((len(Terms._fields), *legs.t.shape))
        for rows in np.array_split(np.arange(legs.t.shape[1]), groups):
            steps, paths = np.nonzero(~(is_empty | has_left)[:, rows])
            if len(steps):
                at = steps, rows[paths]
                chosen = Leg(*(np.repeat(a[at], repeats, 0) for a in legs))
                levels = None
                if self._opposes_lengths:
                    pairs = rng.random((len(legs.t), len(rows), repeats))[steps // 2, paths]
                    levels = np.abs(steps[:, None] % 2 - pairs).ravel()
                found = self._terms_at(chosen, levels, rng)
                terms[:, *at] = found.reshape(len(terms), -1, repeats).mean(axis=2, dtype=float)
        return self._backwards(legs, Terms(*terms))

    def _terms_at(
        self, legs: Leg, levels: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        tables, count = self.dynamics.tables(rng), len(legs.t)
        calls: list[Any] = []
        chunk = _CHUNK if self._evaluate else min(count, 8 * _CHUNK)
        for first in range(0, count, chunk):
            rows = np.arange(first, first + chunk) % count
            points = [tf.constant(a[rows]) for a in (legs.t, legs.end, legs.x, legs.next_x)]
            own = None if levels is None else tf.constant(levels[rows])
            calls.append((*points, own, tf.constant(new_seed(rng)), tables))
        if not self._evaluate:
            return np.hstack([self._terms(*arguments) for arguments in calls])[:, :count]
        try:
            results = cores.side_by_side(self._evaluate, calls)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
            self._evaluate = tf.function(self._terms, autograph=False)  # XLA refused
            results = cores.side_by_side(self._evaluate, calls)
        return np.hstack(results)[:, :count]

    def _terms(
        self,
        t: tf.Tensor,
        end: tf.Tensor,
        x: tf.Tensor,
        next_x: tf.Tensor,
        levels: tf.Tensor | None,
        seed: tf.Tensor,
        tables: Tables,
    ) -> tf.Tensor:
        dynamics, driver = self.dynamics, self.dynamics.problem.terms.driver
        noise, grid = target_noise(dynamics, seed, t.shape[0]), dynamics.grid
        if levels is not None:
            noise = opposed_lengths(noise, levels)
        interval = Interval(t, end - t, calendar.nearest(grid.knots[1:], end)[1])
        here, target = targets.td_target(
            dynamics, self.model.continuation, interval, x, noise, tables, steers=self.paths.steers
        )
        _, first = value_and_slope(lambda u: driver(t + grid.margin, x, u, here.z), here.u)
        _, last = value_and_slope(lambda u: driver(end - grid.margin, next_x, u, here.z), here.u)
        source = here.f - first * here.u
        if self.paths.steers:
            tilt = targets.steering(dynamics, interval, x, here.u, here.z)
            source -= tf.reduce_sum(tilt * here.z, axis=1)
        return tf.stack(Terms(here.continuation, here.u, target, first, last, source))

    def _backwards(self, legs: Leg, terms: Terms) -> Samples:
        rules, h = self.dynamics.rules, (legs.end - legs.t).astype(np.float64)
        implicit = 1 / (1 - 0.5 * h * terms.discount)
        growth = (1 + 0.5 * h * terms.final_discount) * implicit * legs.likelihood
        growth[legs.is_absorbed] = 0.0
        has_rules = rules.obstacle or rules.boundary or rules.events
        end, x = tf.constant(legs.end[-1]), tf.constant(legs.next_x[-1])
        states = rules.states(end, x)
        final = rules.settle(end, states, self.dynamics.problem.terms.terminal(states[-1]))
        values = np.tile(final.numpy().astype(np.float64), (4, 1))
        network = values[0].copy()
        for i in reversed(range(len(h))):
            errors = (terms.target[i] - terms.u[i]) * implicit[i] + growth[i] * (values - network)
            carried = terms.u[i] + errors
            carried[3] = h[i] * terms.source[i] + growth[i] * values[3]
            arrival = terms.continuation[i]
            if has_rules:
                given = legs.t[i], legs.arrived[i], arrival, carried, legs.is_absorbed[i]
                arrival, carried = self._settled(*(_like(part, legs.t) for part in given))
            is_under_way = h[i] > 0
            values = np.where(is_under_way, carried, values)
            network = np.where(is_under_way, arrival, network)
        weight = np.abs(np.cumprod(growth, axis=0)).max(axis=0, initial=1.0)
        return Samples._make([*values, weight])

    def _settle(
        self, t: tf.Tensor, x: tf.Tensor, learned: tf.Tensor, carried: tf.Tensor, leaves: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The network's value just before t, and the four samples of it."""
        rules, margin = self.dynamics.rules, self.dynamics.grid.margin
        states = rules.states(t, x)

        def settle(continuation: tf.Tensor) -> tf.Tensor:
            return rules.settle(t, states, continuation, margin)

        # Where u cannot be negative, an error of the network is no reason to stop for nothing.
        anchor = tf.maximum(learned, 1e-20) if self.model.never_negative else learned
        value, slope = value_and_slope(settle, anchor)
        lower, upper, own, plain = tf.unstack(carried)
        if rules.boundary and rules.boundary.value:
            plain += leaves * rules.boundary.value(t, x)
        tangents = [value + slope * (each - anchor) for each in (lower, upper, own, plain)]
        bounds = tf.minimum(tangents[0], settle(lower)), tf.maximum(tangents[1], settle(upper))
        return settle(learned), tf.stack([*bounds, *tangents[2:]])


def _like(array: np.ndarray, other: np.ndarray) -> tf.Tensor:
    return tf.constant(array.astype(other.dtype))
