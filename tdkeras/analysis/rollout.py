"""Whole paths under a first policy: what they earn, and the gradient of that. There is no u.

The gradient is pathwise. A likelihood ratio supplies it for rates of jumps, and a Brownian bridge's
chance of crossing for a boundary. It is blind to a payoff that jumps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import ActionSet
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.decisions.policy import Policy
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.dynamics.scheme import Scheme
from tdkeras.dynamics.transition import Arrival, Transition, advance
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.support.derivatives import finite, value_and_slope
from tdkeras.support.program import Program

ROWS = 64
MOST_JUMPS = 8.0  # that an interval draws on average, where their rate varies
_FREE = "centre", "scale", "per_stock", "mean", "spread", "layers"  # may change with no new trace


class Trajectories(NamedTuple):
    """Arrays `[intervals, ROWS, ...]`, each for the start of an interval."""

    t: Any
    h: Any
    x: Any
    action: Any
    value: Any  # what the path earns from here on; NaN if it is ruined
    weight: Any  # the share of that which reaches the start
    income: Any  # f at u = 0
    flow: Any  # the interval's move, without its jumps
    overshoot: Any  # beyond the state's bounds
    slope: Any  # of the value at the start, in the action
    rate_ratio: Any  # the most jumps that a measure expects, as a share of `MOST_JUMPS`
    gradient: Any  # of the mean value in the policy's layers; not by interval


class Chance(NamedTuple):
    """All that is random in a rollout."""

    starts: Any
    noise: Noise
    tables: Tables
    shift: Any  # [ROWS, k], of the raw action
    until: Any  # the time from which a path is not shifted, and counts in the gradient
    terminal_weight: Any = np.float64(1)  # by which g is multiplied

    def in_pairs(self) -> Chance:
        """The second half of the rows repeats the first."""
        rows = np.arange(ROWS) % (ROWS // 2)
        noise = Noise(*(part[:, rows] for part in self.noise))
        return self._replace(starts=self.starts[rows], noise=noise)


class Rollout:
    """It works in float64, so that no units are too large or too small. One trace serves all."""

    def __init__(self, equation: Equation, scheme: Scheme, jit_compile: bool) -> None:
        self.equation, self.control = equation, equation.control
        self.dynamics = Dynamics(equation, tf.float64, scheme, MOST_JUMPS)
        self.intervals = scheme.grid.intervals
        self._program = Program(self._paths, jit_compile, "Searching")
        self._tables: Tables | None = None
        self._fixed: Any = None  # the parts of the policy that shape the graph

    def chance(self, rng: np.random.Generator, renew: bool = False) -> Chance:
        """No path is shifted. The tables of jump sizes are dear, so are kept unless `renew`."""
        dynamics, size = self.dynamics, len(self.control.low) if self.control else 0
        if renew or self._tables is None:
            self._tables = dynamics.tables(rng)
        normals = rng.standard_normal((self.intervals, ROWS // 2, dynamics.normals))
        noise = Noise(
            np.concatenate([normals, -normals], axis=1),
            rng.random((self.intervals, ROWS, 2 + 2 * len(dynamics.jumps))),
        )
        starts = dynamics.draw_starts(rng, ROWS)
        return Chance(starts, noise, self._tables, np.zeros((ROWS, size)), np.zeros(ROWS))

    def actions(self, policy: FirstPolicy) -> ActionSet:
        """Single rows would show no slope, so all between them is allowed."""
        assert self.dynamics.actions
        return self.dynamics.actions._replace(scale=policy.scale, rows=None)

    def __call__(
        self, policy: FirstPolicy | None, marks: np.ndarray, chance: Chance
    ) -> Trajectories:
        self._fixed, free = policy, {name: getattr(policy, name) for name in _FREE if policy}
        return tf.nest.map_structure(np.asarray, self._program(free, marks, chance))

    def _paths(self, free: Any, marks: tf.Tensor, chance: Chance) -> Trajectories:
        dynamics, rules, policy = self.dynamics, self.dynamics.rules, self._fixed
        policy = policy and policy._replace(**free)
        times = marks[:, None] + tf.zeros(ROWS, marks.dtype)
        each = times[:-1], times[1:], chance.noise

        def acting(t: tf.Tensor, end: tf.Tensor, x: tf.Tensor) -> Point:
            if not policy:
                return Point(t, x, x[:, :0])
            raw, actions = policy.raw(t / self.equation.horizon, x), policy.map(self.control)
            shift = tf.where((t < chance.until)[:, None], chance.shift, 0)
            action = actions.off_bounds(actions.shifted(raw, shift))
            return self.actions(policy).project(Point(t, x, action), end - t)

        def forward(before: Any, now: Any) -> Any:
            (x, is_alive), (t, end, noise) = before, now
            _, arrival = self._step(acting(t, end, x), end, noise, chance.tables)
            is_alive &= ~arrival.is_absorbed
            return tf.where(is_alive[:, None], arrival.after, x), is_alive

        first = rules.states(times[0], chance.starts)[-1][:ROWS], tf.ones(ROWS, tf.bool)
        xs, lives = (
            tf.concat([start[None], later], axis=0)
            for start, later in zip(first, tf.scan(forward, each, first), strict=True)
        )

        def backward(later: Any, now: Any) -> Any:
            (value, adjoint, _), ((t, end, noise), x, is_alive, goes_on) = later, now
            value, adjoint = tf.where(goes_on, value, 0), tf.where(goes_on[:, None], adjoint, 0)
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch([x, value])
                point = acting(t, end, x)
                tape.watch(action := point.action)
                step, arrival = self._step(point, end, noise, chance.tables)
                moved = tf.where(goes_on[:, None], arrival.after, 0)
                ahead = value + tf.reduce_sum(adjoint * (moved - tf.stop_gradient(moved)), axis=1)
                worth = self._worth(point, step, ahead)
            adjoint, slope, kept = (
                finite(part)
                for part in tape.gradient(worth, [x, action, value], unconnected_gradients="zero")
            )
            flow = step.move.end - step.move.begin
            overshoot = step.move.x - self.equation.inside(step.move.x)
            # The action was held while another coordinate jumped, which no policy would do.
            leap = step.move.x - x - flow
            has_leapt = tf.abs(leap) > 1e-9 * (tf.abs(x) + tf.abs(flow))
            overshoot *= tf.cast(has_leapt | ~tf.reduce_any(has_leapt, 1, True), x.dtype)
            income = dynamics.equation.flat_driver(point, 0.0)
            seen = action, tf.where(goes_on, kept, 0), income, flow, overshoot, slope
            return tf.where(is_alive, worth, 0), adjoint, (*seen, self._rate_ratio(point, end))

        value, adjoint = value_and_slope(
            lambda x: self._last_value(acting(times[-2], times[-1], x).at(x, times[-1])), xs[-1]
        )
        value, adjoint = (chance.terminal_weight * part for part in (value, adjoint))
        action, zero = tf.zeros_like(chance.shift), tf.zeros_like(value)
        blank = action, zero, zero, first[0], first[0], action, zero
        value, _, (action, kept, income, flow, overshoot, slope, rate_ratio) = tf.scan(
            backward,
            (each, xs[:-1], lives[:-1], lives[1:]),
            (value, finite(adjoint), blank),
            reverse=True,
        )
        weight = tf.math.cumprod(kept, exclusive=True)
        t, h, x, slope = times[:-1], times[1:] - times[:-1], xs[:-1], slope * weight[..., None]
        # A rate that no interval can draw would be paid for, and never jump.
        counts = (t >= chance.until) & tf.math.is_finite(value[0]) & (rate_ratio < 1)
        gradient = policy and self._gradient(policy, t, h, x, tf.where(counts[..., None], slope, 0))
        seen = value, weight, income, flow, overshoot, slope, rate_ratio
        return Trajectories(t, h, x, action, *seen, gradient or ())

    def _step(
        self, point: Point, end: tf.Tensor, noise: Noise, tables: Tables
    ) -> tuple[Transition, Arrival]:
        """A path that may have crossed a boundary goes on, with a lower weight."""
        dynamics, interval = self.dynamics, self.dynamics.grid.between(point.t, end)
        rates = []
        for process in dynamics.jumps:
            rate = process.rate_at(point.after(dynamics.grid.margin))
            if process.rate_changes:  # candidates, with room for the rate to rise on the way
                rate = tf.clip_by_value(2 * rate * interval.h, 0.5, MOST_JUMPS) / interval.h
            rates.append((tf.stop_gradient(rate) if tf.is_tensor(rate) else rate, 1.0))
        draw = dynamics.draw(interval.h, noise, tables, rates)
        given = point, interval, draw, tables, noise.uniform[:, -1]
        step, arrival = advance(dynamics, Policy(), *given)
        if step.crossing and dynamics.rules.absorbs:
            is_out = dynamics.rules.is_absorbed(step.end - dynamics.grid.margin, arrival.before)
            arrival = arrival._replace(is_absorbed=is_out | (step.crossing.chance >= 1))
        return step, arrival

    def _worth(self, point: Point, step: Transition, ahead: tf.Tensor) -> Any:
        """Heun's step of dV = −f dt. An obstacle or a choice is met with hindsight."""
        dynamics, rules, margin = self.dynamics, self.dynamics.rules, self.dynamics.grid.margin
        f, h, first = dynamics.equation.flat_driver, step.end - point.t, point.after(margin)
        ahead = rules.settle(step.end, step.states, rules.at_outcomes(ahead), margin)
        is_out = rules.is_absorbed(step.end - margin, step.states[0])[:, None]
        later = f(point.at(tf.where(is_out, point.x, step.states[0]), step.end - margin), ahead)
        worth = ahead + h / 2 * (later + f(first, ahead + h * later))
        if step.crossing and rules.boundary and rules.boundary.value:
            chance, when, edge, _, duration = step.crossing
            paid = rules.on_boundary(when, edge)
            worth += chance * (paid + duration * f(first, paid) - worth)
        worth += step.move.reward
        if dynamics.controls_rates:
            ratio, is_finite = step.move.likelihood, tf.math.is_finite(worth)
            known = tf.where(is_finite, worth, 0)
            usual = tf.reduce_sum(known) / (tf.reduce_sum(tf.cast(is_finite, h.dtype)) + 1e-9)
            score = tf.stop_gradient(tf.math.divide_no_nan(known - usual, ratio))
            change = score * (ratio - tf.stop_gradient(ratio))
            worth += finite(change)
        return tf.where(tf.reduce_all(tf.math.is_finite(step.move.x), axis=1), worth, np.nan)

    def _last_value(self, point: Point) -> tf.Tensor:
        (t, x, _), rules, control = point, self.dynamics.rules, self.control
        if rules.terminal:
            return rules.pushed_inside(rules.terminal, x)
        if not (control and rules.boundary and rules.absorbs):
            return tf.zeros_like(t) + 0 * x[:, 0]
        # A cost that runs until the boundary would show no way there. So the rest of the way costs
        # as if the whole of it took the window.
        income = self.dynamics.equation.flat_driver(point, 0.0)
        cost = control.sign * tf.minimum(control.sign * tf.stop_gradient(income), 0)
        whole = rules.boundary.distance(t[:1], tf.constant(self.equation.state[None]))
        return cost * t * tf.math.divide_no_nan(rules.boundary.distance(t, x), whole)

    def _rate_ratio(self, point: Point, end: tf.Tensor) -> tf.Tensor:
        t, inside = point.t, point.after(self.dynamics.grid.margin)
        rates = [each.rate_at(inside) for each in self.dynamics.jumps if each.rate_changes]
        return tf.reduce_max([0 * t, *rates], axis=0) * (end - t) / MOST_JUMPS

    def _gradient(self, policy: FirstPolicy, *points: tf.Tensor) -> list[tf.Tensor]:
        assert self.control
        t, h, x, slope = (tf.reshape(part, [-1, *part.shape[2:]]) for part in points)
        x = tf.where(tf.reduce_any(slope != 0, axis=1, keepdims=True), x, policy.mean)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(policy.layers)
            raw = policy.raw(t / self.equation.horizon, x)
        slope = policy.map(self.control).inward(
            raw,
            lambda a: self.actions(policy).project(Point(t, x, a), h).action,
            noisy=self.control.sign * slope,
        )
        return tape.gradient(raw, list(policy.layers), slope)
