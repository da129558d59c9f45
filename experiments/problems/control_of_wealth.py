"""Control of portfolios, of reinsurance, of a hedge, and of an uncertain volatility."""

from __future__ import annotations

import functools

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems.case import controlled
from experiments.problems.fields import from_numpy
from experiments.references import wealth
from experiments.references.hedging import QuadraticHedge
from experiments.references.uncertain_spread import STRIKES, VOLATILITIES, UncertainSpread

tfd = tfp.distributions


def _dot(action: tf.Tensor, weights: np.ndarray) -> tf.Tensor:
    return tf.reduce_sum(action * weights, axis=1, keepdims=True)


def portfolio(model: wealth.Portfolio) -> td.PIDE:
    """The action is the share of wealth in each asset."""

    def diffusion(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return (x * (action @ tf.constant(model.loadings, x.dtype)))[:, None]

    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=td.Control(0 * model.excess, 0 * model.excess + model.most, goal="max"),
        drift=lambda t, x, action: x * (model.rate + _dot(action, model.excess)),
        diffusion=diffusion,
        jumps=td.CompoundPoisson(
            model.jump_rate,
            tfd.Deterministic(1.0),
            lambda t, x, z, action: z * x * _dot(action, model.jump_sizes),
        ),
        terminal=lambda x: x[:, 0] ** model.power / model.power,
        exact=from_numpy(model.value),
    )


def reinsurance(model: wealth.Reinsurance) -> td.PIDE:
    """The action is the most that the insurer pays of a claim, on each line."""
    lines = len(model.rates)

    def claims(line: int) -> td.CompoundPoisson:
        return td.CompoundPoisson(
            float(model.rates[line]),
            tfd.Exponential(1 / model.means[line]),
            lambda t, x, z, action: -tf.minimum(z, action[:, line : line + 1]),
            compensated=False,
        )

    def income(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return float(model.premiums) - _dot(tf.exp(-action / model.means), model.prices)

    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=td.Control(np.zeros(lines), np.full(lines, np.inf), goal="max"),
        drift=income,
        jumps=[claims(line) for line in range(lines)],
        terminal=lambda x: -tf.exp(-x[:, 0] / 2),
        exact=from_numpy(model.value),
    )


def uncertain_spread(model: UncertainSpread) -> td.PIDE:
    """The action is the volatility of each asset."""
    low, high = np.outer(VOLATILITIES, np.ones(model.dim))

    def terminal(x: tf.Tensor) -> tf.Tensor:
        mean = tf.exp(tf.reduce_mean(tf.math.log(x), axis=1))
        return tf.nn.relu(mean - STRIKES[0]) - tf.nn.relu(mean - STRIKES[1])

    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=td.Control(low, high, goal="max" if model.sign > 0 else "min"),
        diffusion=lambda t, x, action: action * x,
        terminal=terminal,
        exact=from_numpy(model.value),
    )


def quadratic_hedge(model: QuadraticHedge) -> td.PIDE:
    """x is the spot and the wealth, and the action is the number of shares held."""

    def exposure(x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return tf.concat([x[:, :1], action * x[:, :1]], axis=1)

    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=td.Control([0.0], [1.0], goal="min"),
        diffusion=lambda t, x, action: model.volatility * exposure(x, action)[:, :, None],
        jumps=td.CompoundPoisson(
            model.jump_rate,
            tfd.Normal(model.jump_mean, model.jump_std),
            lambda t, x, z, action: tf.math.expm1(z) * exposure(x, action),
        ),
        terminal=lambda x: (x[:, 1] - tf.nn.relu(x[:, 0] - model.strike)) ** 2,
        exact=from_numpy(model.value),
    )


_spread = functools.partial(controlled, uncertain_spread, reference_error=1e-3)

CASES = {
    "jump_portfolio": controlled(portfolio, wealth.jump_portfolio()),
    "bounded_portfolio": controlled(portfolio, wealth.bounded_portfolio()),
    "reinsurance": controlled(reinsurance, wealth.Reinsurance()),
    "quadratic_hedge": controlled(quadratic_hedge, QuadraticHedge(), reference_error=1e-3),
    "uncertain_spread": _spread(UncertainSpread(1)),
    "uncertain_spread_lowest": _spread(UncertainSpread(1, sign=-1.0)),
    **{f"uncertain_spread_{dim}": _spread(UncertainSpread(dim)) for dim in (2, 5)},
}
