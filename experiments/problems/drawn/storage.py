"""Drawn fleets of batteries, which trade at one price. They always have a horizon."""

from __future__ import annotations

import functools
import math

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems.case import Case, answered
from experiments.problems.drawn.dice import Dice, described
from experiments.references.batteries import Batteries

tfd = tfp.distributions


def _stated(model: Batteries) -> td.PIDE:
    def drift(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        stored = tf.nn.relu(action) * model.efficiency - tf.nn.relu(-action) / model.efficiency
        return tf.concat([-model.reversion * x[:, :1], stored], axis=1)

    def profit(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        season = model.swing * tf.cos(2 * math.pi * (t - model.trough) / model.period)
        price = model.level - season + x[:, 0]
        return -tf.reduce_sum(price[:, None] * action + model.wear * tf.nn.relu(-action), axis=1)

    sizes = tfd.Exponential(np.float64(1 / model.spike_mean))
    spikes = td.CompoundPoisson(model.spike_rate, sizes, compensated=False).on_first(1)
    return td.PIDE(
        start=model.start,
        horizon=model.horizon,
        control=td.Control(-model.power, model.power, goal="max"),
        state_bounds=(np.r_[-np.inf, 0 * model.room], np.r_[np.inf, model.room]),
        drift=drift,
        diffusion=np.r_[model.volatility, 0 * model.room],
        jumps=spikes if model.spike_rate else None,
        driver=profit,
        terminal=lambda x: model.salvage * tf.reduce_sum(x[:, 1:] - model.room / 2, axis=1),
    )


def storage(dice: Dice) -> Case:
    """There are two makes of battery, in any sizes, as each make takes a grid."""
    count, rng = max(dice.dim - 1, 1), dice.rng
    size, price = dice.scale(1e-2, 1e5), dice.scale(1e-2, 1e3)
    hour, reversion = dice.scale(1 / 168, 60), dice.scale(0.05, 0.5)
    room, make = size * dice.scale(0.3, 3, count), np.arange(count) % 2
    model = Batteries(
        room=room,
        power=room / (hour * dice.scale(1, 12, 2)[make]),
        efficiency=rng.uniform(0.88, 1, 2)[make],
        horizon=hour * dice.scale(16, 48),
        level=price,
        swing=price * rng.uniform(0.25, 0.6),
        trough=hour * rng.uniform(0, 24),
        period=24 * hour,
        reversion=reversion / hour,
        volatility=price * dice.scale(0.05, 0.3) * math.sqrt(2 * reversion / hour),
        spike_rate=dice.scale(0.005, 0.05) / hour * dice.has_jumps,
        spike_mean=price * dice.scale(0.3, 2),
        wear=price * dice.scale(0.003, 0.1),
        salvage=price * rng.uniform(0.7, 1.1),
    )
    line = described("storage", model, dice.has_jumps, x=size, price=price, wear=model.wear)
    # The best action is bang-bang.
    return answered(functools.partial(_stated, model), model, description=line, action_blocks=0)
