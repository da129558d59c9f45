"""Drawn problems of switching and ordering."""

from __future__ import annotations

import math

import numpy as np

from experiments.problems import interventions
from experiments.problems.case import Case, intervened
from experiments.problems.drawn.dice import Dice, described
from experiments.references.entry_and_exit import EntryAndExit
from experiments.references.ordering import Stocks
from experiments.references.power_plant import PowerPlant


def entry_and_exit(dice: Dice) -> Case:
    price, output, discount = dice.scale(1e-2, 1e4), dice.scale(1e-2, 1e5), dice.scale(1e-3, 10)
    sunk = price * output / discount * dice.scale(0.02, 0.4)
    model = EntryAndExit(
        start=np.r_[price * dice.scale(0.9, 1.3, max(dice.dim - 1, 1)), dice.coin()],
        volatility=math.sqrt(discount * dice.scale(0.1, 1)),
        discount=discount,
        cost=price,
        output=output,
        opening=sunk,
        shutting=sunk * dice.coin() * dice.scale(0.03, 0.3),
    )
    line = described("entry and exit", model, False, price=price, discount=discount, opening=sunk)
    return intervened(interventions.entry_and_exit, model, description=line)


def power_plant(dice: Dice) -> Case:
    """It has two or three modes. Half of them may switch only on dates."""
    rng, fuels, modes, is_dated = dice.rng, max(dice.dim - 2, 1), 2 + dice.coin(), dice.coin()
    horizon, power, fuel = dice.scale(1e-2, 4e2), dice.scale(1e-2, 1e4), dice.scale(1e-2, 1e4)
    income, (first, second) = dice.scale(1e-2, 1e6), dice.scale(0.1, 0.3, 2) / math.sqrt(horizon)
    shared, loads = rng.uniform(0, 0.8), np.arange(modes)
    burnt = loads * rng.uniform(0.85, 1) * rng.uniform(1.1, 1.3) ** (loads - 1)  # of the income
    model = PowerPlant(
        start=np.r_[power, np.full(fuels, fuel), rng.integers(modes)],
        horizon=horizon,
        discount=dice.coin() * dice.scale(0.01, 1) / horizon,
        reversion=(dice.scale(0.5, 3) / horizon, dice.scale(0.2, 1) / horizon),
        loadings=((first, 0.0), (second * shared, second * math.sqrt(1 - shared**2))),
        own_noise=second * dice.scale(0.3, 1),
        spike_rate=dice.has_jumps * dice.scale(0.5, 4) / horizon,
        spike_mean=dice.scale(0.04, 0.12),
        output=tuple(income * loads / power),
        burn=tuple(income * burnt / fuel),
        upkeep=tuple(income * dice.scale(1e-3, 1e-2) * (1 + loads / 5)),
        switching=income * horizon / fuel * dice.scale(1e-3, 1e-2),
        dates=int(dice.scale(48, 180)) if is_dated else 360,
        is_dated=is_dated,
    )
    figures = {"modes": modes, "power": power, "fuel": fuel, "discount": model.discount}
    family = f"plant on {model.dates} dates" if is_dated else "plant"
    line = described(family, model, dice.has_jumps, **figures)
    return intervened(interventions.power_plant, model, description=line)


def ordering(dice: Dice) -> Case:
    """Half of them are rotated."""
    dim, is_rotated = dice.dim, dice.coin()
    lot, cycle, cost = dice.scale(1e-2, 1e5), dice.scale(1e-2, 1e2), dice.scale(1e-2, 1e5)
    jumps, share = dice.scale(1, 5), dice.has_jumps * dice.rng.uniform(0.2, 0.6)  # of a cycle
    model = Stocks(
        demand=(1 - share) * lot / cycle * dice.scale(0.6, 1.6, dim),
        fixed=cost * dice.scale(0.6, 1.6, dim),
        axes=dice.rotation() if is_rotated else np.eye(dim),
        noise=lot / math.sqrt(cycle) * dice.scale(0.1, 0.5),
        jump_rate=dice.has_jumps * jumps / cycle,
        jump_mean=share * lot / jumps,
        price=cost / lot * dice.scale(0.1, 2),
        holding=6 * cost / cycle / lot**2,
        discount=dice.scale(0.01, 0.5) / cycle,
    )
    family = "rotated ordering" if is_rotated else "ordering"
    line = described(family, model, dice.has_jumps, lot=lot, fixed=cost, discount=model.discount)
    return intervened(interventions.stocks, model, description=line)
