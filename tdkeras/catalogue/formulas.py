"""Exact European prices on one asset, in TensorFlow so that they can be differentiated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from tdkeras.dynamics.jump_tables import count_limit

Price = Callable[[Any, Any], tf.Tensor]  # of the time left and the spot, both [n]


def float64(value: Any) -> tf.Tensor:
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=tf.float64), tf.float64)


def normal_cdf(x: tf.Tensor) -> tf.Tensor:
    return 0.5 * tf.math.erfc(-x / 2**0.5)


def merton_series(
    strike: float,
    rate: float,
    dividend: float,
    volatility: Any,
    jump_rate: Any,
    jump_mean: Any,
    jump_std: float,
    *,
    put: bool = False,
) -> Price:
    """Merton's Poisson mixture of Black–Scholes prices. Three of its arguments may be `[n]`."""
    volatility, jump_rate, jump_mean = (
        tf.reshape(float64(each), [-1, 1]) for each in (volatility, jump_rate, jump_mean)
    )
    growth = tf.math.expm1(jump_mean + jump_std**2 / 2)
    sign = -1.0 if put else 1.0

    def price(left: Any, spot: Any) -> tf.Tensor:
        left, spot = tf.maximum(float64(left), 1e-14)[:, None], float64(spot)[:, None]
        mean = jump_rate * left
        most = float(np.max(mean * (1 + tf.nn.relu(growth)), initial=0.0))
        n = np.arange(count_limit(most + 1e-9), dtype=float)
        chance = tf.exp(tf.math.xlogy(n, mean) - mean - special.gammaln(n + 1))
        forward = spot * tf.exp(
            (rate - dividend) * left - mean * growth + n * tf.math.log1p(growth)
        )
        spread = tf.sqrt(volatility**2 * left + n * jump_std**2 + 1e-30)
        upper = tf.math.log(forward / strike) / spread + spread / 2
        legs = forward * normal_cdf(sign * upper) - strike * normal_cdf(sign * (upper - spread))
        return tf.reduce_sum(chance * sign * legs * tf.exp(-rate * left), axis=1)

    return price


def fourier_call(
    strike: float, rate: float, dividend: float, exponent: Callable[[np.ndarray], np.ndarray]
) -> Price:
    """Lewis's integral, for a log price with E exp(iωL_t) = exp(t × exponent(ω)) before drift."""
    edges = np.concatenate([[0.0], np.geomspace(0.25, 10, 8), np.arange(16.0, 600, 6)])
    points, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    omega = (edges[:-1, None] + half * (1 + points)).ravel()
    kernel = (half * weights).ravel() / (omega**2 + 0.25) / np.pi
    shifted = omega - 0.5j
    psi = exponent(shifted) - 1j * shifted * exponent(np.array(-1j))

    def price(left: Any, spot: Any) -> tf.Tensor:
        left, spot = float64(left), float64(spot)
        forward = spot * tf.exp((rate - dividend) * left)
        phase = tf.math.log(forward / strike)[:, None] * omega + left[:, None] * psi.imag
        integral = tf.reduce_sum(kernel * tf.exp(left[:, None] * psi.real) * tf.cos(phase), axis=1)
        call = tf.exp(-rate * left) * (forward - tf.sqrt(forward * strike) * integral)
        return tf.where(left > 0, call, tf.nn.relu(spot - strike))

    return price
