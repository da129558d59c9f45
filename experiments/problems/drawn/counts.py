"""Drawn problems in which the action sets the rates at which whole units come and go."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems.case import Case, answered
from experiments.problems.drawn.dice import Dice, described
from experiments.references.counts import Counts, Quotes, Servers

tfd = tfp.distributions


def _stated(
    model: Counts, control: td.Control, rises: Any, falls: Any, reward: Any, **options: Any
) -> td.PIDE:
    def terminal(x: tf.Tensor) -> tf.Tensor:
        return model.terminal * tf.reduce_sum(x**2, axis=1)

    def driver(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        total = tf.reduce_sum(reward(x, action), 1)
        return total if options.get("average") else total - model.discount * u

    return td.PIDE(
        start=model.start,
        horizon=model.horizon,
        control=control,
        jumps=[
            td.CompoundPoisson(rate, tfd.Deterministic(move), "additive", True, compensated=False)
            for rate, move in ((rises, 1.0), (falls, -1.0))
        ],
        driver=driver,
        terminal=terminal if math.isfinite(model.horizon) else None,
        **options,
    )


def servers(model: Servers, **options: Any) -> td.PIDE:
    return _stated(
        model,
        td.Control(0 * model.start, 0 * model.start + model.fastest, goal="min"),
        rises=model.arrivals,
        falls=lambda t, x, action: action * tf.cast(x > 0.5, x.dtype),
        reward=lambda x, action: x * model.holding + model.effort * action**2,
        **options,
    )


def queues(dice: Dice) -> Case:
    dim, rng = dice.dim, dice.rng
    rate, cost, urgency = dice.scale(1e-2, 1e3), dice.scale(1e-3, 1e5), dice.scale(0.05, 5)
    model = Servers(
        start=rng.integers(0, 1 + 5 * dice.coin(), dim).astype(float),
        horizon=dice.horizon(2, 50) / rate,
        discount=rate * dice.discount(0.003, 0.3),
        terminal=cost * urgency * dice.scale(0.01, 1),
        arrivals=rate * rng.uniform(0.4, 1, dim),
        holding=cost * rate * urgency * dice.scale(0.7, 1.4, dim),
        effort=cost / rate,
        fastest=rate * rng.uniform(2, 5),
    )
    figures = {"arrivals": rate, "discount": model.discount, "holding": cost * rate * urgency}
    line = described("queues", model, True, **figures)
    return answered(functools.partial(servers, model), model, description=line)


def dealer(model: Quotes, **options: Any) -> td.PIDE:
    """The action is the margins of the bids, then of the asks."""
    dim = len(model.start)
    low, high = np.outer(model.margins, np.ones(2 * dim))

    def fills(margins: tf.Tensor) -> tf.Tensor:
        return tf.exp(-model.decay * margins) * model.demands

    def reward(x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        bids, asks = action[:, :dim], action[:, dim:]
        return fills(bids) * bids + fills(asks) * asks - x**2 * model.risks

    return _stated(
        model,
        td.Control(low, high, goal="max"),
        rises=lambda t, x, action: fills(action[:, :dim]),
        falls=lambda t, x, action: fills(action[:, dim:]),
        reward=reward,
        **options,
    )


def quotes(dice: Dice) -> Case:
    dim = dice.dim
    rate, margin, risk = dice.scale(1e-2, 1e4), dice.scale(1e-4, 1e2), dice.scale(1e-3, 0.2)
    model = Quotes(
        start=np.zeros(dim),
        horizon=dice.horizon(2, 100) / rate,
        discount=rate * dice.discount(0.003, 0.3),
        terminal=-margin * dice.scale(0.01, 1),
        demands=rate * dice.rng.uniform(0.3, 1, dim),
        risks=margin * rate * risk * dice.scale(0.5, 2, dim),
        decay=1 / margin,
        margins=(-2 * margin, 8 * margin),
    )
    figures = {"demand": rate, "margin": margin, "discount": model.discount, "risk": risk}
    line = described("quotes", model, True, **figures)
    return answered(functools.partial(dealer, model), model, description=line)
