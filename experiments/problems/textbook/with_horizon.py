"""Textbook problems with a horizon, in their own units and without guards."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td

tfd = tfp.distributions


def _selling_cost(x: tf.Tensor, speed: tf.Tensor) -> tf.Tensor:
    impact, volatilities = np.linspace(1e-6, 5e-6, 10), np.linspace(0.5, 2, 10)
    covariance = np.outer(volatilities, volatilities) * (0.4 + 0.6 * np.eye(10))
    risk = x @ tf.constant(covariance, x.dtype) * x
    return tf.reduce_sum(speed**2 * impact + 1e-6 * risk, axis=1)


def _unsold(x: tf.Tensor) -> tf.Tensor:
    return 1e-3 * tf.reduce_sum(x**2, axis=1)


def liquidation() -> td.PIDE:
    """Almgren and Chriss, in shares and days. The action is each position's rate of sale."""
    return td.PIDE(
        start=np.full(10, 1e5),
        horizon=1.0,
        control=td.Control(np.full(10, -np.inf), np.full(10, np.inf), goal="min"),
        drift=lambda t, x, action: -action,
        driver=lambda t, x, u, z, action: _selling_cost(x, action),
        terminal=_unsold,
    )


def dark_pool(fastest: float = math.inf, largest: float = math.inf) -> td.PIDE:
    """The action is the rates of sale, and then the orders that rest in the pool."""
    most = np.repeat([fastest, largest], 10)
    return td.PIDE(
        start=np.full(10, 1e5),
        horizon=1.0,
        control=td.Control(-most, most, goal="min"),
        drift=lambda t, x, action: -action[:, :10],
        jumps=td.CompoundPoisson(
            np.linspace(4, 1, 10),
            tfd.Deterministic(1.0),
            lambda t, x, z, action: -z * action[:, 10:],
            per_coordinate=True,
            compensated=False,
        ),
        driver=lambda t, x, u, z, action: _selling_cost(x, action[:, :10]),
        terminal=_unsold,
    )


def _hedge(fastest: float, **objective: Any) -> td.PIDE:
    """In euros and days. x is the spot, the shares held and the wealth; the action buys shares."""

    def exposure(x: tf.Tensor) -> tf.Tensor:
        spot, held = x[:, 0], x[:, 1]
        return tf.stack([spot, 0 * spot, held * spot], axis=1)

    return td.PIDE(
        start=[100.0, 5000.0, 25000.0],
        horizon=30.0,
        control=td.Control([-fastest], [fastest], goal="min"),
        drift=lambda t, x, action: tf.concat([0 * action, action, -1e-5 * action**2], axis=1),
        diffusion=lambda t, x: 0.2 / math.sqrt(365) * exposure(x)[:, :, None],
        jumps=td.CompoundPoisson(
            1 / 365, tfd.Normal(-0.05, 0.05), lambda t, x, z: tf.math.expm1(z) * exposure(x)
        ),
        **objective,
    )


def _shortfall(x: tf.Tensor) -> tf.Tensor:
    return 1e4 * tf.nn.relu(x[:, 0] - 100) - x[:, 2]


def costly_hedge() -> td.PIDE:
    return _hedge(2e4, terminal=lambda x: _shortfall(x) ** 2)


def cvar_hedge() -> td.PIDE:
    """The least of u over `level` is the CVaR at 95% (Rockafellar and Uryasev)."""
    return _hedge(
        2e3,
        terminal=lambda x, level: level + tf.nn.relu(_shortfall(x) - level) / 0.05,
        parameters={"level": (0.0, 15000.0)},
    )


def _batteries(
    room: np.ndarray, power: np.ndarray, efficiency: np.ndarray, has_spikes: bool
) -> td.PIDE:
    """In MWh and hours. x is the price's deviation, then the charges; the action is MW bought."""

    def drift(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        stored = tf.nn.relu(action) * efficiency - tf.nn.relu(-action) / efficiency
        return tf.concat([-0.2 * x[:, :1], stored], axis=1)

    def profit(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        price = 80 - 30 * tf.cos(2 * math.pi * (t - 4) / 24) + x[:, 0]
        return -tf.reduce_sum(price[:, None] * action + 2 * tf.nn.relu(-action), axis=1)

    spikes = td.CompoundPoisson(0.02, tfd.Exponential(1 / 100), compensated=False).on_first(1)
    return td.PIDE(
        start=np.r_[0.0, room / 2],
        horizon=48.0,
        control=td.Control(-power, power, goal="max"),
        state_bounds=(np.r_[-np.inf, 0 * room], np.r_[np.inf, room]),
        drift=drift,
        diffusion=np.r_[10.0, 0 * room],
        jumps=spikes if has_spikes else None,
        driver=profit,
        terminal=lambda x: 70 * tf.reduce_sum(x[:, 1:] - room / 2, axis=1),
    )


def batteries() -> td.PIDE:
    room, power = np.array([10.0, 20, 40, 100]), np.array([10.0, 10, 10, 25])
    return _batteries(room, power, np.array([0.95, 0.93, 0.92, 0.90]), has_spikes=True)


def one_battery() -> td.PIDE:
    """The first of them, without losses or spikes."""
    return _batteries(np.array([10.0]), np.array([10.0]), np.ones(1), has_spikes=False)


def pension() -> td.PIDE:
    """In euros and years. x is the wealth and the salary; the action is the share in stocks."""

    def drift(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        wealth, salary = x[:, :1], x[:, 1:]
        return tf.concat([(0.01 + 0.04 * action) * wealth + 0.1 * salary, 0.01 * salary], axis=1)

    return td.PIDE(
        start=[5e4, 5e4],
        horizon=30.0,
        control=td.Control([0.0], [1.0], goal="max"),
        drift=drift,
        diffusion=lambda t, x, action: tf.concat([0.16 * action * x[:, :1], 0.05 * x[:, 1:]], 1),
        jumps=td.CompoundPoisson(
            0.1, tfd.Deterministic(-0.25), lambda t, x, z, action: z * action * x * [1.0, 0.0]
        ),
        terminal=lambda x: -(x[:, 0] ** -9) / 9,
    )


def trapped_volatility() -> td.PIDE:
    """To stand still is best, but a first policy that diffuses hides that near the faces."""
    return td.PIDE(
        start=[0.5],
        horizon=1.0,
        region=tfd.Uniform(-1.0, 1.0),
        control=td.Control([0.0], [1.0], goal="max"),
        diffusion=lambda t, x, action: tf.sqrt(2 * action),
        driver=lambda t, x, u, z: 1 - x[:, 0] ** 2,
        boundary=td.Boundary(lambda t, x: 1 - tf.abs(x[:, 0]), 0.0),
        terminal=0.0,
    )


def wide_bounds() -> td.PIDE:
    """The bounds stand for none."""
    return td.PIDE(
        start=[1.0],
        horizon=1.0,
        control=td.Control([-1e9], [1e9], goal="min"),
        drift=lambda t, x, action: action,
        diffusion=0.3,
        driver=lambda t, x, u, z, action: action[:, 0] ** 2,
        terminal=lambda x: x[:, 0] ** 2,
    )


def eight_markets() -> td.PIDE:
    """x is the inventories. The action is the margins of the bids, then of the asks."""
    demands, risks = np.tile(np.linspace(6, 20, 8), 2), np.linspace(0.6, 0.15, 8)

    def fills(action: tf.Tensor) -> tf.Tensor:
        return tf.exp(-2 * action) * demands

    def side(move: float, columns: slice) -> td.CompoundPoisson:
        return td.CompoundPoisson(
            lambda t, x, action: fills(action)[:, columns],
            tfd.Deterministic(move),
            per_coordinate=True,
            compensated=False,
        )

    return td.PIDE(
        start=np.zeros(8),
        horizon=1.0,
        control=td.Control(np.full(16, -1.0), np.full(16, 4.0), goal="max"),
        jumps=[side(1.0, slice(8)), side(-1.0, slice(8, None))],
        driver=lambda t, x, u, z, action: (
            tf.reduce_sum(fills(action) * action, axis=1) - tf.reduce_sum(x**2 * risks, axis=1)
        ),
        terminal=lambda x: -0.1 * tf.reduce_sum(x**2, axis=1),
    )


def late_consumption() -> td.PIDE:
    """The action is the share of wealth consumed in a year. It grows without bound towards T."""
    return td.PIDE(
        start=[1.0],
        horizon=5.0,
        control=td.Control([0.0], [math.inf], goal="max"),
        drift=lambda t, x, action: (0.01 - action) * x,
        driver=lambda t, x, u, z, action: -1 / (action * x)[:, 0] - 0.01 * u,
        terminal=0.0,
    )
