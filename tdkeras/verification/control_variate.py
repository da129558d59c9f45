"""Samples of u that have the network û as their control variate.

With the driver linearised around û, the error at a point is the expected sum of the later TD
errors, discounted by f_u, along paths with the drift f_z. For an affine f that has no bias.

The sum runs backwards through the rules. Their tangent at û follows the learned choice, and the
rule itself chooses in hindsight; for a convex or a concave rule, u lies between the two.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.intervening import at_best
from tdkeras.dynamics.branches import opposed_lengths, target_noise
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.local import Local
from tdkeras.dynamics.nonlocal_term import landed_value, landings
from tdkeras.dynamics.process import Dynamics, Noise, Tables, new_seed
from tdkeras.dynamics.simulator import Step, lengths_lived
from tdkeras.dynamics.targets import td_target
from tdkeras.equation.point import Point
from tdkeras.network.models import SolutionModel
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.program import Program

# Without a horizon: the weight that half of the window may leave, for u's own decay to show; and
# the least rate of that decay, as a share of the weight's.
_CLEAR_DECAY, _SLOWEST_PAYOUT = 0.7, 0.25
_CHUNK, _CHUNK_NUMBERS = (32, 1024), 2**17  # points in one call, few enough for a core's cache


class Samples(NamedTuple):
    """One number for each path."""

    lower: np.ndarray
    upper: np.ndarray
    learned: np.ndarray  # under the network's own choices
    plain: np.ndarray  # the same without the control variate
    weight: np.ndarray  # the largest that the path gave to any error
    tail: np.ndarray  # without a horizon: its mean is the size of what is cut off


class Linearised(NamedTuple):
    """The equation on one interval, around the network."""

    continuation: Any
    u: Any
    target: Any
    discount: Any  # f_u at its start
    final_discount: Any
    source: Any  # what is left of f without its linear parts
    tilt: Any  # the weight that f_U gives the path's jumps


class Corrector:
    def __init__(
        self, dynamics: Dynamics, model: SolutionModel, policy: Feedback, trained: Grid
    ) -> None:
        self._marks = trained.marks(1)
        self.dynamics, self.model, self.policy = dynamics, model, policy
        self._settled = Program(self._settle)
        self._program: Program | None = None
        self._is_jit = False
        volatility = dynamics.equation.volatility
        width = math.prod(volatility.row_shape) if volatility else dynamics.equation.dim
        self._chunk = int(np.clip(_CHUNK_NUMBERS // width // 32 * 32, *_CHUNK))
        self._eager_chunk = int(np.clip(4 * _CHUNK_NUMBERS // width, 8 * _CHUNK[0], 8 * _CHUNK[1]))

    def compile(self, jit: bool) -> None:
        """Worth it for many paths. Until then, the equation is evaluated eagerly."""
        if not (self._program and self._is_jit >= jit):
            self._program, self._is_jit = Program(self._linearised, jit), jit

    def samples(
        self, steps: Step, groups: int, rng: np.random.Generator, repeats: int = 1
    ) -> Samples:
        """Each of `groups` runs of paths gets its own tables, so their means are independent.

        Each TD target is the mean of `repeats`.
        """
        is_live = lengths_lived(steps) > 0
        found = np.zeros((len(Linearised._fields), *steps.t.shape))
        for rows in np.array_split(np.arange(steps.t.shape[1]), groups):
            index, paths = np.nonzero(is_live[:, rows])
            if len(index):
                at = index, rows[paths]
                parts = (
                    steps.t,
                    steps.end,
                    steps.start.after,
                    steps.arrival.before,
                    steps.jumps,
                    steps.leap,
                )
                # Neighbouring intervals of a path get normal vectors of opposed lengths.
                pairs = rng.random((len(steps.t), len(rows), repeats))[index // 2, paths]
                levels = np.abs(index[:, None] % 2 - pairs).ravel()
                each = self._evaluate([*(np.repeat(a[at], repeats, 0) for a in parts), levels], rng)
                found[:, *at] = each.reshape(len(found), -1, repeats).mean(axis=2, dtype=float)
        return self._backwards(steps, Linearised(*found))

    def targets(
        self, t: np.ndarray, end: np.ndarray, x: np.ndarray, repeats: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Of carrying on from x, `[repeats, n]`."""
        points = [np.concatenate([a] * repeats) for a in (t, end, x, x, 0 * t, 0 * x)]
        found = self._evaluate([*points, rng.random(len(points[0]))], rng)
        return Linearised(*found).target.reshape(repeats, -1).astype(float)

    def _evaluate(self, points: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        (t, end, *_), marks = points, self._marks
        usual = np.interp(t, (marks[:-1] + marks[1:]) / 2, np.diff(marks))
        points = [*points, np.minimum((end - t) / (usual + 1e-300), 1).astype(t.dtype)]
        tables, count = self.dynamics.tables(rng), len(points[0])
        chunk = self._chunk if self._program else min(count, self._eager_chunk)
        calls = [
            (*(tf.constant(a[rows % count]) for a in points), tf.constant(new_seed(rng)), tables)
            for rows in np.arange(-(-count // chunk) * chunk).reshape(-1, chunk)
        ]
        if not self._program:
            return np.hstack([self._linearised(*arguments) for arguments in calls])[:, :count]
        return np.hstack(self._program.map(calls))[:, :count]

    def _linearised(
        self,
        t: tf.Tensor,
        end: tf.Tensor,
        x: tf.Tensor,
        next_x: tf.Tensor,
        count: tf.Tensor,
        leap: tf.Tensor,
        levels: tf.Tensor,
        share: tf.Tensor,
        seed: tf.Tensor,
        tables: Tables,
    ) -> tf.Tensor:
        dynamics, grid, field = self.dynamics, self.dynamics.grid, self.model.outputs_at
        noise = opposed_lengths(target_noise(dynamics, seed, t.shape[0]), levels)
        interval = grid.between(t, end)
        point = self.policy.point(t, x, interval.h)
        here, target = td_target(
            dynamics, field, self.policy, point, interval, noise, tables, share_of_step=share
        )
        first, last = (
            dynamics.equation.driver_slope("u", where, **here.arguments)
            for where in (point.after(grid.margin), point.at(next_x, end - grid.margin))
        )
        source = here.f - first * here.u
        if (theta := self.policy.girsanov_drift(point, interval.h, here)) is not None:
            source -= tf.reduce_sum(theta * here.z, axis=1)
        tilt = self._jump_tilt(point, interval.h, count, leap, here, noise, tables)
        return tf.stack(Linearised(here.continuation, here.u, target, first, last, source, tilt))

    def _jump_tilt(
        self,
        point: Point,
        h: tf.Tensor,
        count: tf.Tensor,
        leap: tf.Tensor,
        here: Local,
        noise: Noise,
        tables: Tables,
    ) -> tf.Tensor:
        """A driver that reads U passes errors on as if ν had the density 1 + f_U φ′(change)."""
        dynamics, network, (t, x, _) = self.dynamics, self.model.outputs_at, point
        equation, inside = dynamics.equation, t + dynamics.grid.margin
        if not equation.reads_jumps:
            return tf.ones_like(t)

        def slope(s: tf.Tensor, y: tf.Tensor, change: tf.Tensor, move: tf.Tensor) -> tf.Tensor:
            return value_and_slope(lambda c: equation.phi(s, y, c, move), change)[1]

        measures = zip(dynamics.jumps, tables, strict=True)
        jumps = landings(dynamics, network, point, here.u, noise, measures)
        mean = jumps.integral(slope(jumps.t, jumps.x, jumps.change, jumps.move), t.shape[0])
        # Each of several jumps counts as their mean.
        change, each = (
            landed_value(dynamics, network, inside, x + leap) - here.u,
            tf.maximum(count, 1),
        )
        own = slope(inside, x, change / each, leap / each[:, None])
        gain = equation.driver_slope("nonlocal_term", point.at(x, inside), **here.arguments)
        return (1 + gain * own) ** count * tf.exp(-h * gain * mean)

    def _backwards(self, steps: Step, terms: Linearised) -> Samples:
        rules, h = self.dynamics.rules, (steps.end - steps.t).astype(np.float64)
        implicit = 1 / (1 - 0.5 * h * terms.discount)
        growth = (1 + 0.5 * h * terms.final_discount) * implicit * steps.likelihood
        growth[steps.arrival.is_absorbed] = 0.0
        plain_growth, growth = growth, growth * np.where(h > 0, terms.tilt, 1)
        has_rules = rules.obstacle or rules.boundary or rules.events or rules.interventions
        end, x = tf.constant(steps.end[-1]), tf.constant(steps.arrival.before[-1])
        final = rules.final_value(
            end, x, rules.terminal or (lambda y: self.model.continuation(end, y))
        )
        if intervener := self.policy.intervener:
            states = rules.states(end, x)
            last = rules.carrying_on(end, states, self.model.outputs_at)[0]
            final = rules.settle(end, states, at_best(rules, end, states, last, intervener))
        values = np.tile(final.numpy().astype(np.float64), (4, 1))
        network = values[0].copy()
        for i in reversed(range(len(h))):
            errors = (terms.target[i] - terms.u[i]) * implicit[i] + growth[i] * (values - network)
            carried = terms.u[i] + errors
            carried[3] = h[i] * terms.source[i] + plain_growth[i] * values[3] + steps.reward[i]
            arrival = terms.continuation[i]
            if has_rules:
                leaves = steps.arrival.is_absorbed[i]
                given = steps.t[i], steps.start.before[i], arrival, carried, leaves
                parts = *given, steps.start.after[i], steps.start.reward[i]
                arrival, carried = self._settled(*(part.astype(steps.t.dtype) for part in parts))
            is_under_way = h[i] > 0
            values = np.where(is_under_way, carried, values)
            network = np.where(is_under_way, arrival, network)
        weight = np.abs(np.cumprod(growth, axis=0)).max(axis=0, initial=1.0)
        tail = np.zeros_like(weight)
        if self.dynamics.equation.average:
            # Once paths have settled, the generator of any u has the mean zero.
            gains = np.stack([terms.target - terms.u, h * terms.source + steps.reward])
            third, last = (
                gains[:, part].sum(axis=1) / h[part].sum(axis=0)
                for part in np.array_split(np.arange(len(h)), 4)[2:]
            )
            values, tail = ((third + last) / 2)[[0, 0, 0, 1]], (last - third)[0]
        elif self.dynamics.grid.lifetime:
            goes_on = terms.continuation >= terms.u
            tail, unpaid = _tail(
                (terms.target - terms.u) * implicit * goes_on, growth * goes_on, terms.u
            )
            values[:3] += tail
            tail = tail + np.copysign(unpaid, tail.mean())
        return Samples._make([*values, weight, tail])

    def _settle(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        learned: tf.Tensor,
        carried: tf.Tensor,
        leaves: tf.Tensor,
        after: tf.Tensor,
        reward: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The network's value just before t, and the four samples of it."""
        rules, margin = self.dynamics.rules, self.dynamics.grid.margin
        states = rules.states(t, x)

        if rules.outcomes > 1:  # the moves that the path did not take keep the network's values
            others = rules.carrying_on(t, states, self.model.outputs_at)[0]
            others = at_best(rules, t, states, others, self.policy.intervener)
            is_taken = rules.followed(t, states, others) > 0

        def settle(continuation: tf.Tensor) -> tf.Tensor:
            if rules.interventions:
                continuation = rules.between_dates(t, after, continuation) + reward
            if rules.outcomes > 1:
                continuation = tf.where(is_taken, rules.at_outcomes(continuation), others)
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


def _tail(errors: np.ndarray, growth: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, float]:
    """The discounted sum of the errors after the window, if they go on as in its second half.

    Also the discounted u there that is not being paid out. It may be a bubble, which solves the
    equation too, so shows in no error.
    """
    weights = np.cumprod(np.vstack([np.ones(growth.shape[1]), growth]), axis=0)
    half, unpaid = len(errors) // 2, 0.0
    kept = min(weights[-1].mean() / (weights[half].mean() or np.inf), 1 - 1e-6)
    if kept < _CLEAR_DECAY:  # errors grow with u, which can undo much of the discount
        middle, last = np.abs(weights[:-1] * u).mean(axis=1)[[half, -1]]
        most = kept**_SLOWEST_PAYOUT
        unpaid = (last - kept * middle) / (1 - kept) if last > most * middle else 0.0
        kept = np.clip(last / (middle or np.inf), kept, most)
    return (weights[half:-1] * errors[half:]).sum(axis=0) * kept / (1 - kept), unpaid
