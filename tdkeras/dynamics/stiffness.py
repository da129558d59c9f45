"""How fast a problem changes, and so how many time intervals it needs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tdkeras.equation.problem import PIDE
from tdkeras.support.callables import states_near

_MOST_INTERVALS = 200
_INTERVALS_PER_TIME_CONSTANT = 12


def choose_intervals(problem: PIDE, fewest: int = 24) -> int:
    """Enough intervals to resolve the fastest rate in the drift, the volatility and the driver."""
    terms = problem.terms
    x = tf.constant(states_near(problem.start))
    t = tf.constant(np.linspace(0.0, problem.horizon, len(x)))
    rates = [spectral_radius(lambda y: terms.drift(t, y), x)]
    if (volatility := terms.volatility) and len(volatility.row_shape) == 1:
        rates.append(spectral_radius(lambda y: volatility(t, y), x) ** 2)
    u, z = terms.terminal(x), tf.zeros([len(x), terms.noise_size], tf.float64)
    rates.append(spectral_radius(lambda v: terms.driver(t, x, v[:, 0], z)[:, None], u[:, None]))
    wanted = _INTERVALS_PER_TIME_CONSTANT * problem.horizon * max(rates)
    return int(np.clip(round(wanted), fewest, _MOST_INTERVALS))


def spectral_radius(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> float:
    """Of the Jacobian, by power iteration on differences; the median over the rows of x."""
    scale = np.where(np.abs(x).max(axis=0) > 0, np.abs(x).max(axis=0), 1.0)
    vector = np.random.default_rng(0).uniform(0.5, 1.0, x.shape)
    growth = []
    for _ in range(4):
        change = (function(x + 1e-3 * scale * vector) - function(x)).numpy() / (1e-3 * scale)
        size = np.abs(np.nan_to_num(change, posinf=0, neginf=0)).max(axis=1, keepdims=True)
        vector = np.nan_to_num(change) / np.maximum(size, 1e-30)
        growth.append(size)
    return float(np.median(np.sqrt(growth[-1] * growth[-2])))
