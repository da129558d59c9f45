"""Steering many coordinates towards zero at a quadratic cost."""

from __future__ import annotations

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems import regimes
from experiments.problems.case import controlled
from experiments.problems.fields import from_numpy
from experiments.references import regulators
from experiments.references.controlled_rate import ControlledRate
from experiments.references.riccati import Regulator

tfd = tfp.distributions


def _unbounded(dim: int) -> td.Control:
    return td.Control(np.full(dim, -np.inf), np.full(dim, np.inf), goal="min")


def _square(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x * x, axis=1)


def _running_cost(model: Regulator, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x * x * model.running + action * action * model.action_cost, axis=1)


def jump_regulator(model: Regulator) -> td.PIDE:
    """The action is the drift; each coordinate has its own clock and size of jump."""
    rates, sizes = regulators.fixed_jumps(len(model.start))
    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=_unbounded(len(model.start)),
        drift=lambda t, x, action: action,
        diffusion=model.noises[0],
        jumps=td.CompoundPoisson(rates, tfd.Deterministic(sizes), per_coordinate=True),
        driver=lambda t, x, u, z, action: _running_cost(model, x, action),
        terminal=_square,
        exact=from_numpy(model.value),
    )


def noisy_regulator(model: Regulator) -> td.PIDE:
    """The action also scales a noise and the jumps. With two regimes, x ends with the regime."""
    dim, switches = len(model.running), len(model.drifts) > 1
    regime = [(0, 0), (0, int(switches))]  # pads what leaves the regime alone

    def drift(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        if switches:
            return tf.pad(regimes.linear_drift(x, model.drifts) + action, regime)
        return x @ tf.constant(model.drifts[0].T, x.dtype) + action

    noises = np.pad(model.noises, [*regime, (0, dim)])
    own = regulators.ACTION_VOLATILITY * np.eye(noises.shape[1], noises.shape[2], k=dim)

    def diffusion(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        given = regimes.by_regime(x, noises) if switches else noises[0]
        return tf.pad(action, regime)[:, :, None] * own + given

    shocks = td.CompoundPoisson(
        np.pad(regulators.shock_rates(dim), regime[1]),
        tfd.Normal(*regulators.SHOCK),
        lambda t, x, z, action: z * tf.pad(action, regime),
        per_coordinate=True,
    )
    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=_unbounded(dim),
        drift=drift,
        diffusion=diffusion,
        jumps=[shocks, regimes.switches(regulators.LEAVING)] if switches else shocks,
        driver=lambda t, x, u, z, action: _running_cost(model, x[:, :dim], action),
        terminal=lambda x: _square(x[:, :dim]),
        exact=from_numpy(model.value),
    )


def controlled_rate(model: ControlledRate) -> td.PIDE:
    """The action is the drift, and its square sets the rate of jumps."""
    sizes = tfd.Normal(np.zeros(model.dim), np.sqrt(0.2))
    return td.PIDE(
        start=model.start,
        horizon=1.0,
        control=_unbounded(model.dim),
        drift=lambda t, x, action: action,
        diffusion=0.3,
        jumps=td.CompoundPoisson(lambda t, x, action: 2 * _square(action), sizes),
        driver=lambda t, x, u, z, action: _square(action),
        terminal=lambda x: _square(x) / 4,
        exact=from_numpy(model.value),
    )


CASES = {
    "jump_regulator": controlled(jump_regulator, regulators.jump_regulator(25)),
    **{
        f"noisy_regulator_{dim}": controlled(noisy_regulator, regulators.noisy_regulator(dim))
        for dim in (10, 50)
    },
    "regime_regulator": controlled(
        noisy_regulator, regulators.regime_regulator(50), regime_coordinates=1
    ),
    **{
        f"controlled_rate_{dim}": controlled(controlled_rate, ControlledRate(dim))
        for dim in (10, 50, 100)
    },
}
