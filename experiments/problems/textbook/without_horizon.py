"""Textbook problems without a horizon, in their own units and without guards."""

from __future__ import annotations

import math

import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td

tfd = tfp.distributions


def growth() -> td.PIDE:
    """Ramsey's. x is the capital, and the action is consumption."""
    return td.PIDE(
        start=[1.0],
        horizon=math.inf,
        control=td.Control([0.0], [math.inf], goal="max"),
        drift=lambda t, x, action: 0.5 * x**0.3 - 0.05 * x - action,
        driver=lambda t, x, u, z, action: -1 / action[:, 0] - 0.05 * u,
    )


def merton_consumption() -> td.PIDE:
    """The action is consumption, and the share of wealth in stocks."""
    return td.PIDE(
        start=[1.0],
        horizon=math.inf,
        control=td.Control([0.0, 0.0], [math.inf, 1.0], goal="max"),
        state_bounds=([0.0], [math.inf]),
        drift=lambda t, x, action: (0.02 + 0.04 * action[:, 1:]) * x - action[:, :1],
        diffusion=lambda t, x, action: 0.2 * action[:, 1:] * x,
        driver=lambda t, x, u, z, action: -1 / action[:, 0] - 0.03 * u,
    )


def merton_share() -> td.PIDE:
    """The same, with consumption as a share of wealth."""
    return td.PIDE(
        start=[1.0],
        horizon=math.inf,
        control=td.Control([0.0, 0.0], [1.0, 1.0], goal="max"),
        state_bounds=([0.0], [math.inf]),
        drift=lambda t, x, action: (0.02 + 0.04 * action[:, 1:] - action[:, :1]) * x,
        diffusion=lambda t, x, action: 0.2 * action[:, 1:] * x,
        driver=lambda t, x, u, z, action: -1 / (action[:, 0] * x[:, 0]) - 0.03 * u,
    )


def firm() -> td.PIDE:
    """x is the capital, and the action is investment."""
    return td.PIDE(
        start=[1.0],
        horizon=math.inf,
        control=td.Control([-math.inf], [math.inf], goal="max"),
        drift=lambda t, x, action: action - 0.1 * x,
        driver=lambda t, x, u, z, action: (0.2 * x - action - action**2 / 2)[:, 0] - 0.05 * u,
    )


def lake() -> td.PIDE:
    """x is the phosphorus in a shallow lake, and the action is the loading."""
    return td.PIDE(
        start=[1.6],
        horizon=math.inf,
        control=td.Control([0.01], [1.0], goal="max"),
        drift=lambda t, x, action: action - 0.6 * x + x**2 / (1 + x**2),
        diffusion=lambda t, x: 0.1 * x,
        driver=lambda t, x, u, z, action: (tf.math.log(action) - 0.65 * x**2)[:, 0] - 0.03 * u,
    )


def _flip(t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
    return z * (1 - 2 * x) * [0.0, 1.0]


def household() -> td.PIDE:
    """x is the assets, and 1 while the income is high. The action is consumption."""

    def saving(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return (0.03 * x[:, :1] + 0.1 + 0.1 * x[:, 1:] - action) * [1.0, 0.0]

    return td.PIDE(
        start=[0.0, 0.0],
        horizon=math.inf,
        control=td.Control([0.05], [0.3], goal="max"),
        state_bounds=([-0.15, -math.inf], [math.inf, math.inf]),
        drift=saving,
        jumps=td.CompoundPoisson(1.2, tfd.Deterministic(1.0), _flip, compensated=False),
        driver=lambda t, x, u, z, action: -1 / action[:, 0] - 0.05 * u,
    )


def mm1_queue() -> td.PIDE:
    """The action is the rate of service."""

    def served(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return action[:, 0] * tf.cast(x[:, 0] > 0.5, x.dtype)

    return td.PIDE(
        start=[0.0],
        horizon=math.inf,
        control=td.Control([0.0], [5.0], goal="min"),
        jumps=[
            td.CompoundPoisson(1.0, tfd.Deterministic(1.0), compensated=False),
            td.CompoundPoisson(served, tfd.Deterministic(-1.0), compensated=False),
        ],
        driver=lambda t, x, u, z, action: (x + action**2)[:, 0] - 0.01 * u,
    )


def entry_and_exit_rate() -> td.PIDE:
    """x is the price, and 1 while the plant is open. The action is the rate of switching."""

    def profit(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        price, is_open = x[:, 0], x[:, 1]
        return is_open * (price - 1) - 4 * action[:, 0] * (1 - is_open) - 0.025 * u

    return td.PIDE(
        start=[1.0, 0.0],
        horizon=math.inf,
        control=td.Control([0.0], [4.0], goal="max"),
        diffusion=lambda t, x: x * [0.1, 0.0],
        jumps=td.CompoundPoisson(
            lambda t, x, action: action[:, 0], tfd.Deterministic(1.0), _flip, compensated=False
        ),
        driver=profit,
    )


def disasters() -> td.PIDE:
    """Recursive utility, where x is the rate of disasters. There is no control."""
    return td.PIDE(
        start=[0.0355],
        horizon=math.inf,
        drift=lambda t, x: 0.08 * (0.0355 - x),
        diffusion=lambda t, x: 0.067 * tf.sqrt(x),
        driver=lambda t, x, u, z: 0.0246 - 0.40092 * x[:, 0] - z[:, 0] ** 2 - 0.012 * u,
    )


def least_time() -> td.PIDE:
    """x is the position and the velocity, and the action is the acceleration."""
    return td.PIDE(
        start=[-1.0, 0.0],
        horizon=math.inf,
        control=td.Control([-1.0], [1.0], goal="min"),
        drift=lambda t, x, action: tf.concat([x[:, 1:], action], axis=1),
        driver=lambda t, x, u, z: tf.ones_like(u),
        boundary=td.Boundary(lambda t, x: tf.norm(x, axis=1) - 0.1, 0.0),
    )
