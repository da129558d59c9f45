"""Targets for u and ∇u that sum the TD errors along whole paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.nonlocal_term import nonlocal_target
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.dynamics.targets import td_target
from tdkeras.dynamics.training_paths import PathNoise, PathState, PathStep
from tdkeras.methods import n_step
from tdkeras.methods.losses import tail_weight
from tdkeras.methods.n_step import Targets
from tdkeras.network.models import ResidualNetwork
from tdkeras.support.derivatives import finite, input_gradient
from tdkeras.tuning import TUNING


class Sweep(NamedTuple):
    paths: PathState  # at the end
    targets: Targets
    earned: tf.Tensor  # [paths, 3]: u at the first point, the sum of errors, and the weight left
    shift: tf.Tensor  # [1]: what the targets take u's level to have been moved by
    average: tf.Tensor  # [1]: the long-run reward that they take off


class _Sums(NamedTuple):
    """From a point on, as much of each as reaches the point before."""

    error: tf.Tensor
    time: tf.Tensor
    slope: tf.Tensor  # of the error


def whole_path_targets(
    dynamics: Dynamics,
    plan: Plan,
    network: ResidualNetwork,
    policy: Feedback,
    advance: Callable[[PathState, PathNoise], PathStep],
    first: PathState,
    moves: PathNoise,
    noise: Noise,
    tables: Tables,
    average: tf.Tensor,
) -> Sweep:
    """The noise has a row for each interval and path.

    Slopes are those of the policy's own value: they pass through its action, and go back by the
    step's true Jacobian. With the action held they would be right only at the best policy.
    """
    smoothness, control, field = plan.smoothness, dynamics.equation.control, network.outputs_at
    scale, impulses = network.value_scale, dynamics.rules.interventions
    ruin = network.value_mean - control.sign * TUNING.ruin * scale if control else None
    has_slopes = smoothness.dynamics and smoothness.has_slope.any()

    later = tf.scan(lambda paths, move: advance(paths, move).next, moves, first)
    visited = tf.nest.map_structure(lambda a, b: tf.concat([a[None], b[:-1]], 0), first, later)

    def back(carried: Any, now: Any) -> Any:
        (sums, *_), (paths, move, own) = carried, now
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x := paths.x)
            interval, point, _, _, arrived, follows = advance(paths, move)
            here, drawn = td_target(
                dynamics,
                field,
                policy,
                point,
                interval,
                own,
                tables,
                smoothness.obstacle_in_time,
                ruin,
            )
            if policy.intervener and impulses and impulses.at_any_time:
                # Advantage learning (Baird, 1993). To wait an interval costs less than u's errors.
                inside = interval.t + dynamics.grid.margin
                best = policy.intervener(inside, x, here.u, in_turn=False).value
                drawn -= TUNING.gap_widening * (best - here.u)
            with tape.stop_recording():
                rate = dynamics.equation.driver_slope("u", point, **here.arguments)
                follows = finite(follows * tf.exp(tf.minimum(interval.h * rate, 0)))
            pulled = tf.stop_gradient(follows[:, None] * sums.slope) * arrived.x
            total = drawn + tf.reduce_sum(pulled, axis=1)
        is_sound = tf.math.is_finite(drawn - here.continuation)
        if dynamics.controls_rates:
            is_sound &= dynamics.rate_ratio(point) < TUNING.most_rate_ratio
        sample_weight, trace = n_step.weight_and_trace(dynamics, network, point, interval.h, here)
        sample_weight, trace = (tf.where(is_sound, part, 0) for part in (sample_weight, trace))
        u, gradient = finite(here.continuation), finite(here.gradient)
        most = TUNING.ruin * (scale + tf.abs(u - network.value_mean))
        one_step = tf.clip_by_value(
            tf.where(is_sound, drawn - u - interval.h * average, 0), -most, most
        )
        error = tf.clip_by_value(one_step + follows * sums.error, -most, most)
        slope, usable = tf.zeros_like(x), tf.zeros_like(is_sound)
        if has_slopes:
            slope = input_gradient(tape, total, x) - gradient
            usable = n_step.has_gradient(dynamics, smoothness, interval, slope, sample_weight)
            # A steep policy, held for an interval, can multiply an error at each step back.
            lengths = network.coordinates.lengths(x)
            sizes = [tf.norm(a * lengths / scale, axis=1, keepdims=True) for a in (slope, gradient)]
            slope *= tf.minimum(tf.math.divide_no_nan(1 + sizes[1], sizes[0]), 1)
            slope = tf.where(usable[:, None], slope * tf.constant(smoothness.has_slope, x.dtype), 0)
        targets = Targets(
            interval.t,
            x,
            u + error,
            gradient + slope,
            tf.cast(usable, x.dtype)[:, None],
            finite(nonlocal_target(dynamics, field, point, here, own, tables, interval.h)),
            sample_weight,
        )
        time = interval.h + follows * sums.time
        sums = _Sums(trace * error, trace * time, trace[:, None] * slope)
        return sums, targets, (u, one_step / interval.h, time, trace * follows)

    zero, still = tf.zeros_like(first.progress), tf.zeros_like(first.x)
    blank = Targets(zero, still, zero, still, zero[:, None], zero, zero)
    _, targets, seen = tf.scan(
        back, (visited, moves, noise), (_Sums(zero, zero, still), blank, (zero,) * 4), reverse=True
    )
    gained = targets.value[0] - seen[0][0] + average * seen[2][0]
    earned = tf.stack([seen[0][0], gained, tf.reduce_prod(seen[3], 0)], 1)
    targets, (u, residual, time, _) = tf.nest.map_structure(
        lambda a: tf.reshape(a, [-1, *a.shape[2:]]), (targets, seen)
    )
    shift = tf.zeros(1, zero.dtype)
    if (lifetime := dynamics.grid.lifetime) and not network.is_exponential:
        span = later.x.shape[0] * float(dynamics.grid.knots[-1]) / dynamics.grid.intervals
        weight = targets.sample_weight * tail_weight(network, u)
        if dynamics.sizes:
            # Only on unbroken paths do the errors of u's shape cancel, which count many times over.
            rows, count = np.arange(u.shape[0]) % zero.shape[0], zero.shape[0]
            is_unbroken = (rows % 2 == 1) & (rows >= min(TUNING.renewed_share * count, count - 2))
            weight = targets.sample_weight * tf.constant(is_unbroken * 1.0, u.dtype)
        mean = tf.math.divide_no_nan(tf.reduce_sum(weight * residual), tf.reduce_sum(weight))
        if dynamics.equation.average:  # relative value iteration
            targets, average = targets._replace(value=targets.value - mean * time), average + mean
        else:  # least-squares TD for a constant, as far as the paths are too short to set the level
            shift += max(0.5 - span / lifetime, 0.0) * lifetime * mean
            change = shift * (1 - time / lifetime)
            if dynamics.sizes:  # traces are short near interventions, so a wrong level would bend u
                change = shift + mean * (tf.reduce_mean(time) - time)
            targets = targets._replace(value=targets.value + change)
    return Sweep(tf.nest.map_structure(lambda a: a[-1], later), targets, earned, shift, average)
