"""Problems that plain paths or even time grids get wrong, with exact fields.

Their drivers lean on z, or a coefficient changes for a day, or a variance often touches zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special, stats

import tdkeras as td
from experiments.references.bates import Bates, lewis_terms
from tdkeras.catalogue.market import Field, Mixture, exact_field

tfd = tfp.distributions

Terminal = Callable[[tf.Tensor], tf.Tensor]


def _steered_step(dim: int, jump_rate: float) -> td.PIDE:
    """f = Σzᵢ/σ adds 1 to each drift, which carries the mean of x over a far step in g."""
    volatility, edge, width, jump_mean, jump_std = 0.1, 0.8, 0.1, -0.1, 0.15

    def terminal(x: tf.Tensor) -> tf.Tensor:
        return 1.5 + 0.5 * tf.math.erf((tf.reduce_mean(x, axis=1) - edge) / (width * 2**0.5))

    def field(left: np.ndarray, x: tf.Tensor) -> tf.Tensor:
        count = np.arange(20.0)[:, None]  # of the jumps of all coordinates
        shift = left * (1 - jump_rate * jump_mean) + count * jump_mean / dim
        variance = width**2 + volatility**2 * left / dim + count * (jump_std / dim) ** 2
        steps = tf.math.erf((tf.reduce_mean(x, axis=1) + shift - edge) / np.sqrt(2 * variance))
        return 1.5 + 0.5 * tf.reduce_sum(
            steps * stats.poisson.pmf(count, dim * jump_rate * left), 0
        )

    jumps = td.CompoundPoisson(jump_rate, tfd.Normal(jump_mean, jump_std), per_coordinate=True)
    return td.PIDE(
        start=np.zeros(dim),
        horizon=1.0,
        diffusion=volatility,
        jumps=jumps if jump_rate else None,
        driver=lambda t, x, u, z: tf.reduce_sum(z, axis=1) / volatility,
        terminal=terminal,
        exact=exact_field(field, 1.0, terminal, rows=1024),
    )


def steered_step() -> td.PIDE:
    """An affine driver that moves the solution ten deviations away from the plain paths."""
    return _steered_step(1, 0.0)


def steered_step_3d() -> td.PIDE:
    """`steered_step` on the mean of three coordinates with their own jump clocks."""
    return _steered_step(3, 0.5)


def _cole_hopf(cost: Terminal, volatility: float) -> Field:
    """−σ² ln E exp(−cost(x + σW)/σ²) for each coordinate, summed."""
    normals = np.linspace(-20.0, 20.0, 801)  # the best path ends many deviations out
    log_weights = special.log_softmax(-(normals**2) / 2)

    def field(left: np.ndarray, x: tf.Tensor) -> tf.Tensor:
        ends = x[:, :, None] + volatility * np.sqrt(left)[:, None, None] * normals
        logs = tf.reduce_logsumexp(-cost(ends) / volatility**2 + log_weights, axis=2)
        return -(volatility**2) * tf.reduce_sum(logs, axis=1)

    return field


def _riccati(variance_rate: float) -> Field:
    """The field for g = |x|²/2, which additive jumps change only through their variance."""
    return lambda left, x: tf.reduce_sum(
        x * x / (2 + 2 * left[:, None]) + variance_rate / 2 * np.log1p(left[:, None]), axis=1
    )


def _control(
    start: Any,
    horizon: float,
    volatility: float,
    terminal: Terminal,
    field: Field,
    jumps: Any = None,
) -> td.PIDE:
    """The least cost when each drift can be chosen, at half its square a year: f = −|z|²/2σ²."""
    return td.PIDE(
        start=start,
        horizon=horizon,
        diffusion=volatility,
        jumps=jumps,
        driver=lambda t, x, u, z: -tf.reduce_sum(z * z, axis=1) / (2 * volatility**2),
        terminal=terminal,
        exact=exact_field(field, horizon, terminal, rows=256),
    )


def _log_cost(x: tf.Tensor) -> tf.Tensor:
    return tf.math.log1p(x * x)


def distant_well() -> td.PIDE:
    """Control towards a narrow well in g that plain paths never see."""

    def cost(x: tf.Tensor) -> tf.Tensor:
        return 1 - tf.exp(-10 * (x - 1.5) ** 2)

    return _control([0.0], 2.0, 0.15, lambda x: cost(x[:, 0]), _cole_hopf(cost, 0.15))


def log_cost_control() -> td.PIDE:
    """Control with little noise, against the cost ln(1 + x²)."""
    return _control([2.0], 1.0, 0.2, lambda x: _log_cost(x[:, 0]), _cole_hopf(_log_cost, 0.2))


def log_cost_control_3d() -> td.PIDE:
    """Two coordinates as in `log_cost_control`, and a third that jumps and costs x²/2.

    Cole and Hopf's transform fails where there are jumps, hence the quadratic cost there.
    """
    logs, square = _cole_hopf(_log_cost, 0.2), _riccati(0.2**2 + 0.1**2 + 0.3**2)
    return _control(
        [2.0, -1.5, 1.0],
        1.0,
        0.2,
        lambda x: tf.reduce_sum(_log_cost(x[:, :2]), axis=1) + x[:, 2] ** 2 / 2,
        lambda left, x: logs(left, x[:, :2]) + square(left, x[:, 2:]),
        td.CompoundPoisson(1.0, tfd.Normal(0.1, 0.3), lambda t, x, z: z * [0.0, 0.0, 1.0]),
    )


def quadratic_control_3d() -> td.PIDE:
    """Control with little noise against the cost |x|²/2, where every coordinate jumps."""
    return _control(
        [2.0, -1.5, 1.0],
        1.0,
        0.2,
        lambda x: tf.reduce_sum(x * x, axis=1) / 2,
        _riccati(0.2**2 + 0.5 * (0.1**2 + 0.3**2)),
        td.CompoundPoisson(0.5, tfd.Normal(0.1, 0.3), per_coordinate=True),
    )


def _call_with_an_odd_day(
    begin: float, length: float, dividend_yield: float, odd_volatility: float
) -> td.PIDE:
    """A Black–Scholes call, with a yield and another volatility from `begin` for a short time."""
    strike, rate, volatility = 100.0, 0.03, 0.2

    def is_odd(t: tf.Tensor) -> tf.Tensor:
        return tf.cast((t >= begin) & (t < begin + length), t.dtype)[:, None]

    def terminal(x: tf.Tensor) -> tf.Tensor:
        return tf.nn.relu(x[:, 0] - strike)

    def field(left: np.ndarray, x: tf.Tensor) -> tf.Tensor:
        time = left[None, :, None]
        odd_time = np.clip(begin + length - (1 - time), 0, length)
        variance = volatility**2 * (time - odd_time) + odd_volatility**2 * odd_time
        mean = rate * time - dividend_yield * odd_time - variance / 2
        returns = Mixture(np.ones_like(time), mean, np.sqrt(variance))
        return returns.calls(x, strike)[:, 0] * np.exp(-rate * left)

    return td.PIDE(
        start=[100.0],
        horizon=1.0,
        drift=lambda t, x: (rate - dividend_yield * is_odd(t)) * x,
        diffusion=lambda t, x: (volatility + (odd_volatility - volatility) * is_odd(t)) * x,
        driver=lambda t, x, u, z: -rate * u,
        terminal=terminal,
        exact=exact_field(field, 1.0, terminal, rows=4096),
    )


def one_day_dividend() -> td.PIDE:
    """A call on an asset that pays out 3% of its price through the drift, within one day."""
    return _call_with_an_odd_day(0.3, 1 / 365, -365 * float(np.log(0.97)), 0.2)


def one_volatile_day() -> td.PIDE:
    """A call on an asset whose volatility is 1.2 for one trading day."""
    return _call_with_an_odd_day(0.41, 1 / 252, 0.0, 1.2)


def heston_near_zero() -> td.PIDE:
    """A ten-year call far out of the money, under a variance that is mostly near zero."""
    strike, horizon, model = 200.0, 10.0, Bates(1.0, 0.16, 2.0, -0.8)

    def terminal(x: tf.Tensor) -> tf.Tensor:
        return tf.nn.relu(x[:, 0] - strike)

    def field(left: np.ndarray, x: tf.Tensor) -> tf.Tensor:
        # Steps of a simulation can overshoot zero in either coordinate.
        k, v = tf.math.log(tf.maximum(x[:, :1], 1e-12) / strike), tf.maximum(x[:, 1:], 0.0)
        a, b, c = lewis_terms(model, k.numpy()[:, 0], v.numpy()[:, 0], left)
        terms = tf.exp(k * b.real + v * c.real + a.real) * tf.cos(k * b.imag + v * c.imag + a.imag)
        return strike * (tf.exp(k[:, 0]) - tf.reduce_sum(terms, axis=1))

    def diffusion(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        root = tf.sqrt(tf.maximum(x[:, 1], 0.0))
        return tf.stack([root * x[:, 0], model.vol_of_vol * root], axis=1)

    return td.PIDE(
        start=[100.0, 0.16],
        horizon=horizon,
        drift=lambda t, x: tf.stack([0 * x[:, 0], model.speed * (model.level - x[:, 1])], axis=1),
        diffusion=diffusion,
        correlation=[[1, model.correlation], [model.correlation, 1]],
        terminal=terminal,
        exact=exact_field(field, horizon, terminal, rows=256),
    )


PROBLEMS = (
    steered_step,
    distant_well,
    log_cost_control,
    steered_step_3d,
    log_cost_control_3d,
    quadratic_control_3d,
    one_day_dividend,
    one_volatile_day,
    heston_near_zero,
)
