"""Long-run averages, and actions that are not free in a fixed box."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import optimize

import tdkeras as td
from experiments.problems.case import Case
from experiments.references import averages

tfd = tfp.distributions


def average_queues(dim: int) -> td.PIDE:
    zero = np.zeros(dim)
    return td.PIDE(
        start=zero,
        horizon=math.inf,
        average=True,
        control=td.Control(zero, zero + 10, goal="min"),
        drift=lambda t, x, action: -action,
        diffusion=1.0,
        reflection=td.Reflection(zero, zero + np.inf),
        driver=lambda t, x, u, z, action: tf.reduce_sum(2 * x + action, axis=1),
    )


def average_regulator(dim: int) -> td.PIDE:
    (drift, cost), free = averages.regulator_matrices(dim), np.full(dim, np.inf)
    return td.PIDE(
        start=np.zeros(dim),
        horizon=math.inf,
        average=True,
        control=td.Control(-free, free, goal="min"),
        drift=lambda t, x, action: x @ tf.constant(drift.T, x.dtype) + action,
        diffusion=0.3,
        jumps=[
            td.CompoundPoisson(1.0, tfd.Deterministic(np.log(1.4)), "exponential", True),
            td.CompoundPoisson(0.5, tfd.Normal(0.0, 0.2)),
        ],
        driver=lambda t, x, u, z, action: tf.reduce_sum(
            x @ tf.constant(cost, x.dtype) * x + action**2, axis=1
        ),
    )


def average_market_maker(dim: int) -> td.PIDE:
    """The action is the margins of the bids, then of the asks."""

    def fills(x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return 10 * tf.exp(-1.5 * action) * tf.cast(tf.concat([x, -x], 1) < 2.5, x.dtype)

    def profit(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        risk = tf.reduce_sum(x**2, axis=1) + tf.reduce_sum(x, axis=1) ** 2
        return tf.reduce_sum(fills(x, action) * action, axis=1) - 0.1 * risk

    def side(first: int, move: float) -> td.CompoundPoisson:
        return td.CompoundPoisson(
            lambda t, x, action: fills(x, action)[:, first : first + dim],
            tfd.Deterministic(move),
            per_coordinate=True,
            compensated=False,
        )

    free = np.full(2 * dim, np.inf)
    return td.PIDE(
        start=np.zeros(dim),
        horizon=math.inf,
        average=True,
        control=td.Control(-free, free, goal="max"),
        jumps=[side(0, 1.0), side(dim, -1.0)],
        driver=profit,
    )


_RETURNS, _VOLATILITIES = np.array([[0.01, 0.04, 0.06, 0.09, 0.02], [0.05, 0.12, 0.2, 0.3, 0.25]])


def fully_invested() -> td.PIDE:
    """Five independent assets, no short sales, ten years, and the utility −10⁵/wealth."""
    return td.PIDE(
        start=[1e5],
        horizon=10.0,
        control=td.Control(np.zeros(5), np.ones(5), goal="max", total=1),
        drift=lambda t, x, action: x * tf.reduce_sum(action * _RETURNS, 1, True),
        diffusion=lambda t, x, action: (x * action * _VOLATILITIES)[:, None],
        terminal=lambda x: -1e5 / x[:, 0],
    )


def best_weights() -> np.ndarray:
    def weights(price: float) -> np.ndarray:
        return np.maximum(_RETURNS - price, 0) / (2 * _VOLATILITIES**2)

    return weights(optimize.brentq(lambda price: weights(price).sum() - 1, -1, 1))


def _invested_value() -> list[float]:
    weights = best_weights()
    return [-math.exp(-10 * (weights @ _RETURNS - weights**2 @ _VOLATILITIES**2))]


def capped_harvest() -> td.PIDE:
    """A stock that grows at 30% may be sold at up to half of itself a year, and is then worthless.

    It is best to wait, and then sell as fast as is allowed.
    """
    return td.PIDE(
        start=[400.0],
        horizon=8.0,
        control=td.Control([0.0], lambda t, x: x / 2, goal="max"),
        drift=lambda t, x, action: 0.3 * x - action,
        diffusion=lambda t, x: 0.1 * x,
        driver=lambda t, x, u, z, action: action[:, 0],
        terminal=0.0,
    )


_SPEEDS = np.array([0.0, 1.5, 4.0])


def three_speeds() -> td.PIDE:
    """A queue is served at the rate 0, 1.5 or 4."""
    return td.PIDE(
        start=[0.0],
        horizon=math.inf,
        control=td.Control.among(_SPEEDS[:, None], goal="min"),
        jumps=[
            td.CompoundPoisson(1.0, tfd.Deterministic(1.0), compensated=False),
            td.CompoundPoisson(
                lambda t, x, action: action[:, 0] * tf.cast(x[:, 0] > 0.5, x.dtype),
                tfd.Deterministic(-1.0),
                compensated=False,
            ),
        ],
        driver=lambda t, x, u, z, action: x[:, 0] + 2 * action[:, 0] ** 1.7 - 0.1 * u,
    )


def _speeds_value() -> list[float]:
    """By value iteration on the uniformised chain."""
    u, x, speeds = np.zeros(100), np.arange(100), _SPEEDS[:, None]
    for _ in range(2000):
        up, down = u[np.minimum(x + 1, 99)], u[np.maximum(x - 1, 0)]
        u = np.min(x + 2 * speeds**1.7 + up + speeds * down + (4 - speeds) * u, axis=0) / 5.1
    return [u[0]]


def _averaged(build: Callable[[int], td.PIDE], reference: Callable[[int], float], dim: int) -> Case:
    return Case(functools.partial(build, dim), references=lambda: [reference(dim)])


CASES = {
    "average_queues_1": _averaged(average_queues, lambda d: d * averages.served_queue(2, 10), 1),
    "average_queues": _averaged(average_queues, lambda d: d * averages.served_queue(2, 10), 30),
    "average_regulator_10": _averaged(average_regulator, averages.regulator, 10),
    "average_regulator_50": _averaged(average_regulator, averages.regulator, 50),
    "average_market_maker_3": _averaged(average_market_maker, averages.market_maker, 3),
    "average_market_maker_10": _averaged(average_market_maker, averages.market_maker, 10),
    "fully_invested": Case(fully_invested, references=_invested_value),
    "capped_harvest": Case(
        capped_harvest, references=lambda: [400 * math.exp(0.3 * (8 - 5 * math.log(5 / 3)))]
    ),
    "three_speeds": Case(three_speeds, references=_speeds_value),
}
