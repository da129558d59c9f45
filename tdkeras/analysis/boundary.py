"""The boundary as paths meet it, however its distance is written."""

from __future__ import annotations

import functools

import numpy as np
import tensorflow as tf

from tdkeras.analysis.pilot import Pilot
from tdkeras.dynamics.crossing import normal_variance, on_boundary
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.point import Point
from tdkeras.support import stored_functions
from tdkeras.support.derivatives import value_and_slope

_NEAR = 1 / 16  # the share of a pilot's points that count as near the boundary
_REACH = 4.0  # times the depth that a straight distance would show
# Each of Newton's steps leaves more than this share of a power of a distance, and soon none of one.
_LEFT_OF_A_POWER = 0.2


def boundary_noise_of(dynamics: Dynamics, pilot: Pilot) -> float:
    """‖σᵀ∇d‖ at the boundary; zero if it vanishes on some of it."""
    if not dynamics.rules.boundary:
        return 0.0
    variance = normal_variance(dynamics, Point(*map(tf.constant, _nearest(dynamics, pilot))))
    least, usual = np.sqrt(np.quantile(variance, [0.05, 0.5]))
    return float(usual) if least > 0.05 * usual else 0.0


def exit_rate(dynamics: Dynamics, pilot: Pilot) -> float:
    """One over the time that the diffusion takes from the deepest states to the boundary."""
    assert dynamics.rules.boundary
    if not (noise := boundary_noise_of(dynamics, pilot)):
        return 0.0
    t, x = tf.constant(pilot.t), tf.constant(pilot.x)
    distance = functools.partial(dynamics.rules.boundary.distance, t)
    edge = on_boundary(dynamics, Point(t, x), _REACH * tf.reduce_max(distance(x)) / noise)
    depths = tf.reduce_sum(value_and_slope(distance, edge)[1] * (x - edge), axis=1)
    return float(noise / (np.nanquantile(depths, 0.98) or np.inf)) ** 2


def check_slope(dynamics: Dynamics, pilot: Pilot) -> None:
    """The chance of crossing, and the network's boundary layer, take d to have a slope at zero."""
    assert dynamics.rules.boundary
    specs = [tf.TensorSpec([None, *a.shape[1:]], a.dtype) for a in (pilot.t, pilot.x)]
    try:
        stored_functions.freeze(dynamics.rules.boundary.distance, specs)
    except stored_functions.NotFreezableError:
        return  # which is its real fault, and is named when the model stores it
    t, x = map(tf.constant, _nearest(dynamics, pilot))
    gaps = []
    for _ in range(4):
        gap, normal = value_and_slope(functools.partial(dynamics.rules.boundary.distance, t), x)
        x -= normal * tf.math.divide_no_nan(gap, tf.reduce_sum(normal**2, axis=1))[:, None]
        gaps.append(np.abs(gap))
    is_left = (gaps[-1] > _LEFT_OF_A_POWER * gaps[-2]) & (gaps[-1] > 1e-3 * gaps[0])
    is_left &= gaps[-1] > 8 * np.finfo(pilot.x.dtype).eps * np.abs(normal * x).sum(axis=1)
    if dynamics.rules.boundary.move:  # once its flag is set, the distance is a constant
        is_left &= gaps[1] != gaps[0]
    if is_left.mean() > 0.5:
        raise ValueError(
            "The boundary's `distance` has no slope, or no finite one, where it is zero, so too "
            "few or too many paths would leave. Write one that crosses zero at an angle, such as "
            "b - x."
        )


def _nearest(dynamics: Dynamics, pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    assert dynamics.rules.boundary
    distance = dynamics.rules.boundary.distance(tf.constant(pilot.t), tf.constant(pilot.x))
    rows = np.argsort(distance)[: int(_NEAR * len(pilot.t))]
    return pilot.t[rows], pilot.x[rows]
