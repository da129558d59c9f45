"""The default algorithm's losses: of u, of ∇u and of the non-local term, against fixed targets."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.methods.n_step import Targets
from tdkeras.network.models import ResidualNetwork

NAMES = ("td_loss", "gradient_loss", "nonlocal_loss")

# How errors are weighted.
_LATE_EMPHASIS = 1.5  # TD learning contracts in a norm that favours later times; else errors circle
_START_WEIGHT = 9.0  # most answers are read at t = 0, where a fit has data on one side only
_TAIL_DAMPING = 0.05  # far in a tail errors count relative to u, or rare huge values drown the rest
_LEAST_RESPONSE = 0.03  # under the softplus u hardly responds, so small values would stay too small
_GROSS_ERROR = 0.1  # as a share of the spread of u: what pulls a point up from under the softplus
_SMALL = 0.1  # of the spread of u: under this, errors that reach the start count relative to u
_NONLOCAL_WEIGHT = 0.1  # its head has its own weights, so this only scales the reported loss
# The gradient's loss counts for more as √d, but its noise must not drown u.
_GRADIENT_WEIGHT, _GRADIENT_WEIGHT_A_ROOT, _GRADIENT_RATIO = 0.25, 0.05, 2.0
# Before a date on which u jumps, its slope is carried by a few huge targets.
_GRADIENT_RATIO_AT_JUMPS = 0.1
# Each direction in which the gradient's errors are independent is a measurement of its own, so
# beyond this many its weight grows with their number.
_DIRECTIONS_A_VALUE = 2


def effective_rank(rows: tf.Tensor) -> tf.Tensor:
    """(tr C)² / tr C² of the rows' second moments C. A few huge rows make it small too."""
    rows = tf.math.l2_normalize(tf.stop_gradient(rows), epsilon=1e-30)  # so that tr C = 1
    is_tall = rows.shape[0] > rows.shape[1]
    gram = tf.matmul(rows, rows, transpose_a=is_tall, transpose_b=not is_tall)
    return tf.math.divide_no_nan(tf.ones((), rows.dtype), tf.reduce_sum(tf.square(gram)))


def tail_weight(network: ResidualNetwork, u: tf.Tensor) -> tf.Tensor:
    if network.is_exponential:  # errors count relative to u, down to a small share of the usual
        return 1 / (tf.square(u / network.value_mean) + _SMALL**2)
    # Without a horizon, the level can lie many spreads from its first guess.
    middle = network.value_mean if np.isfinite(network.horizon) else _median(u)
    return 1 / (1 + _TAIL_DAMPING * tf.square((u - middle) / network.value_scale))


def _median(u: tf.Tensor) -> tf.Tensor:
    return tf.sort(u)[u.shape[0] // 2]


def _relative_weight(
    network: ResidualNetwork, plan: Plan, start: np.ndarray, t: tf.Tensor, u: tf.Tensor
) -> Any:
    """Up to 1 + (small / size)², where u at the start comes from a tail of g."""
    scale = network.value_scale
    if not plan.tail:
        return 1
    y0 = tf.stop_gradient(network.continuation(0 * t[:1], tf.constant(start[None], t.dtype)))
    size = plan.tail.size(t, u, y0, scale) / (_SMALL * scale)
    # A tail is made of rare large values, so its targets' variance falls only as u, not as u².
    # Growth, which multiplies errors on their way to the start, earns the second factor.
    return 1 + 1 / (size * (size + tf.exp(-plan.tail.growth * t)))


def losses(
    network: ResidualNetwork, targets: Targets, plan: Plan, start: np.ndarray
) -> list[tf.Tensor]:
    t, x, scale, dim = targets.t, targets.x, network.value_scale, network.dim
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        value, nonlocal_term, raw = network.learning_outputs(t, x)
    gradient, fixed = tape.gradient(value, x), tf.stop_gradient(value)
    weight = tf.exp(_LATE_EMPHASIS * (t / network.horizon - 0.5))
    weight *= tail_weight(network, fixed) * targets.trust

    def mean_square(errors: tf.Tensor, emphasis: Any = 1) -> tf.Tensor:
        squares = tf.square(errors)
        squares = tf.reduce_sum(squares, axis=1) if errors.shape.rank == 2 else squares
        return tf.reduce_mean(weight * emphasis * squares)

    response = tf.maximum(network.response(t, fixed), _LEAST_RESPONSE)
    errors = (value - targets.value) / scale
    if network.never_negative:
        # Far under the softplus u has no slope at all, and such a region spreads like a barrier.
        is_stuck = (response <= _LEAST_RESPONSE) & (errors < -_GROSS_ERROR)
        lift = _LEAST_RESPONSE / scale * (raw - tf.stop_gradient(raw))
        errors += tf.where(is_stuck, lift, tf.zeros_like(lift))
    relative = _relative_weight(network, plan, start, t, fixed)
    emphasis = 1 + (_START_WEIGHT - 1) * tf.cast(t == 0, t.dtype)
    td_loss = mean_square(errors, emphasis / response + emphasis * (relative - 1))

    lengths = network.coordinates.lengths(x) * tf.constant(
        plan.smoothness.has_slope / scale, x.dtype
    )
    steepness = tf.maximum(mean_square(targets.gradient * lengths, relative), 0.1 / dim)
    slope_errors = (gradient - targets.gradient) * (lengths * targets.has_gradient)
    slope_loss = mean_square(slope_errors, relative) / steepness
    jumps_on_dates = network.rules.events and not plan.smoothness.dates
    ratio = _GRADIENT_RATIO_AT_JUMPS if jumps_on_dates else _GRADIENT_RATIO
    most = tf.math.divide_no_nan(ratio * (1 + 1 / dim) * td_loss, slope_loss)
    slope_weight = tf.minimum(most, max(_GRADIENT_WEIGHT, _GRADIENT_WEIGHT_A_ROOT * dim**0.5))
    if network.has_additive_part:  # which alone can fit so many directions
        directions = effective_rank(slope_errors * tf.sqrt(weight * relative)[:, None])
        slope_weight *= tf.maximum(directions / _DIRECTIONS_A_VALUE, 1)

    unit = network.nonlocal_scale or 1.0
    nonlocal_error = (nonlocal_term - targets.nonlocal_term) / unit
    damping = 1 / (1 + _TAIL_DAMPING * tf.square(tf.stop_gradient(nonlocal_term) / unit))
    return [
        td_loss,
        tf.stop_gradient(slope_weight) * slope_loss,
        _NONLOCAL_WEIGHT * mean_square(nonlocal_error, damping),
    ]
