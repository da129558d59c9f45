"""Drawn problems of consumption and of growth. Rates are drawn by the year, in any unit of time."""

from __future__ import annotations

import functools
import math

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems.case import Case, answered
from experiments.problems.drawn.dice import Dice, described
from experiments.references.funds import Funds
from experiments.references.sectors import Sectors

tfd = tfp.distributions


def _utility(amounts: tf.Tensor, power: float, weight: float) -> tf.Tensor:
    return weight / power * tf.reduce_sum(amounts**power, axis=1)


def _funds(model: Funds) -> td.PIDE:
    """The action is each fund's consumption, and then its share in stocks."""
    dim = len(model.start)
    utility = functools.partial(_utility, power=model.power, weight=model.weight)

    def consumed(x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        return action[:, :dim] * x if model.is_share else action[:, :dim]

    crashes = td.CompoundPoisson(
        model.crash_rate,
        tfd.Deterministic(np.float64(-model.crash)),
        lambda t, x, z, action: z * action[:, dim:] * x,
    )
    return td.PIDE(
        start=model.start,
        horizon=model.horizon,
        control=td.Control(np.zeros(2 * dim), np.repeat([np.inf, 1], dim), goal="max"),
        state_bounds=(np.zeros(dim), np.full(dim, np.inf)),
        drift=lambda t, x, action: (
            (model.interest + action[:, dim:] * model.excess) * x - consumed(x, action)
        ),
        diffusion=lambda t, x, action: action[:, dim:] * x * model.volatility,
        correlation=model.correlation + (1 - model.correlation) * np.eye(dim),
        jumps=crashes if model.crash_rate else None,
        driver=lambda t, x, u, z, action: utility(consumed(x, action)) - model.discount * u,
        terminal=(lambda x: model.bequest * utility(x)) if math.isfinite(model.horizon) else None,
    )


def consumption(dice: Dice) -> Case:
    dim, rng = dice.dim, dice.rng
    size, years = dice.scale(0.1, 1e6), dice.scale(1 / 365, 10)  # in a unit of time
    impatience, aversion = years * dice.scale(0.005, 0.15), dice.scale(1.5, 6)
    volatility = math.sqrt(years) * rng.uniform(0.12, 0.35, dim)
    model = Funds(
        start=size * dice.scale(0.7, 1.4, dim),
        horizon=dice.horizon(1, 50) / years,
        discount=impatience,
        power=1 - aversion,
        interest=impatience * rng.uniform(0.3, 1),
        excess=volatility * np.sqrt(impatience * rng.uniform(0.5, 3, dim)),
        volatility=volatility,
        correlation=rng.uniform(0, 0.7),
        crash_rate=years * dice.scale(0.02, 0.5) * dice.has_jumps,
        crash=rng.uniform(0.1, 0.4),
        weight=dice.scale(1e-2, 1e4),
        bequest=(dice.scale(0.1, 20) / years) ** aversion,
        is_share=dice.coin(),
    )
    family = "consumption of shares" if model.is_share else "consumption"
    line = described(family, model, dice.has_jumps, x=size, discount=impatience, aversion=aversion)
    return answered(functools.partial(_funds, model), model, description=line, action_blocks=2)


def _sectors(model: Sectors) -> td.PIDE:
    """The action is what is consumed of each sector's output."""
    dim, share = len(model.start), model.share
    utility = functools.partial(_utility, power=1 - share, weight=model.weight)

    def investment(t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        gain = model.spillover * tf.concat([x[:, -1:], x[:, :-1]], axis=1) ** (1 - share)
        return x**share * (gain + model.productivity) - model.depreciation * x - action

    disasters = td.CompoundPoisson(
        model.disaster_rate,
        tfd.Deterministic(np.log1p(-model.disaster)),
        "exponential",
        per_coordinate=True,
        compensated=False,
    )
    return td.PIDE(
        start=model.start,
        horizon=model.horizon,
        control=td.Control(np.zeros(dim), np.full(dim, np.inf), goal="max"),
        drift=investment,
        diffusion=lambda t, x: x * model.volatility,
        jumps=disasters if model.disaster_rate else None,
        driver=lambda t, x, u, z, action: utility(action) - model.discount * u,
        terminal=(lambda x: model.bequest * utility(x)) if math.isfinite(model.horizon) else None,
    )


def growth(dice: Dice) -> Case:
    dim, rng = dice.dim, dice.rng
    size, years = dice.scale(0.1, 1e6), dice.scale(1 / 365, 10)  # in a unit of time
    share, depreciation = rng.uniform(0.3, 0.7), years * dice.scale(0.02, 0.15)
    discount = years * dice.scale(0.005, 0.15)
    # So that capital settles near `size`.
    productivity = (discount + depreciation) / share * size ** (1 - share)
    model = Sectors(
        start=size * dice.scale(0.1, 2) * dice.scale(0.7, 1.4, dim),
        horizon=dice.horizon(2, 50) / years,
        discount=discount,
        share=share,
        productivity=productivity * dice.scale(0.7, 1.4, dim),
        spillover=depreciation * rng.uniform(0, 0.7),
        depreciation=depreciation,
        volatility=math.sqrt(years) * dice.scale(0.02, 0.2, dim),
        disaster_rate=years * dice.scale(0.01, 0.2) * dice.has_jumps,
        disaster=rng.uniform(0.1, 0.4),
        weight=dice.scale(1e-3, 1e3),
        bequest=(dice.scale(0.3, 20) / years) ** share,
    )
    line = described("growth", model, dice.has_jumps, x=size, discount=discount, share=share)
    return answered(functools.partial(_sectors, model), model, description=line)
