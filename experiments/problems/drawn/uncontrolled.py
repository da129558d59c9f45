"""Drawn linear problems without control, each of a kind that a cap or a cut would change."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special, stats

import tdkeras as td
from experiments.problems.case import Case
from experiments.problems.drawn.dice import Dice
from experiments.problems.fields import from_numpy
from experiments.references import approximations

tfd = tfp.distributions
Field = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _case(family: str, field: Field, figures: dict[str, float], **stated: Any) -> Case:
    def build() -> td.PIDE:
        return td.PIDE(**stated, exact=from_numpy(field, stated["horizon"]))

    parts = [family, f"d={len(stated['start'])}", f"T={stated['horizon']:.2g}"]
    line = ", ".join(parts + [f"{name} {figure:.2g}" for name, figure in figures.items()])
    return Case(build, has_gradient_reference=False, description=line)


def _along(weights: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    return tf.linalg.matvec(x, tf.constant(weights, x.dtype))


def _form(matrix: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x @ tf.constant(matrix, x.dtype) * x, axis=1)


def stiff(dice: Dice) -> Case:
    """Mean reversion with fast and slow modes, and quadratic costs."""
    dice.dim = dim = min(dice.dim, 10)
    size, horizon, fastest = dice.scale(1e-2, 1e3), dice.scale(1e-2, 1e2), dice.scale(10, 300)
    speeds, axes = np.append(fastest, dice.scale(0.5, fastest, dim)[1:]) / horizon, dice.rotation()
    drift, noise = -axes * speeds @ axes.T, size * axes * np.sqrt(2 * speeds)
    running, terminal = dice.symmetric(0.5, 2) / horizon, dice.coin() * dice.symmetric(0.1, 1)

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        forms, level = approximations.linear_moments(drift, noise, running, terminal, left)
        return np.einsum("ni,nij,nj->n", x, forms, x) + level

    return _case(
        "stiff drift",
        field,
        {"x": size, "speed × T": fastest},
        start=size * dice.rng.normal(size=dim),
        horizon=horizon,
        drift=lambda t, x: x @ tf.constant(drift, x.dtype),
        diffusion=noise,
        driver=lambda t, x, u, z: _form(running, x),
        terminal=lambda x: _form(terminal, x),
    )


def growing(dice: Dice) -> Case:
    """Populations with births, deaths and arrivals."""
    dim, horizon, growth = min(dice.dim, 3), dice.scale(1e-2, 1e2), dice.rng.uniform(1, 3.5)
    net, deaths = growth * dice.rng.uniform(0.7, 1, dim) / horizon, dice.scale(0.3, 3) / horizon
    arrivals, worth = dice.coin() * dice.scale(0.3, 3) / horizon, dice.scale(1e-2, 1e3, dim)

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (x + (x + arrivals / net) * np.expm1(net * left[:, None])) @ worth

    def counted(rate: Callable[..., tf.Tensor], size: float) -> td.CompoundPoisson:
        return td.CompoundPoisson(
            rate, tfd.Deterministic(size), per_coordinate=True, compensated=False
        )

    return _case(
        "growing rates",
        field,
        {"growth × T": growth},
        start=dice.rng.integers(1, 6, dim),
        horizon=horizon,
        jumps=[
            counted(lambda t, x: x * (net + deaths) + arrivals, 1.0),
            counted(lambda t, x: x * deaths, -1.0),
        ],
        terminal=lambda x: _along(worth, x),
    )


def heavy(dice: Dice) -> Case:
    """Cauchy jumps that move all coordinates, and a bump in their mean."""
    dim, size, horizon = min(dice.dim, 10), dice.scale(1e-3, 1e4), dice.scale(1e-2, 1e2)
    rate, scale = dice.scale(0.3, 10) / horizon, size * dice.scale(0.05, 2)
    volatility = dice.coin() * size * dice.scale(0.1, 1) / math.sqrt(horizon)

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        width = np.sqrt(size**2 + volatility**2 * left / dim)
        return (
            size / width * approximations.cauchy_bump(rate, scale / width, left, x.mean(1) / width)
        )

    return _case(
        "heavy tails",
        field,
        {"x": size, "jumps": rate * horizon, "their scale": scale / size},
        start=size * dice.rng.uniform(-1, 1, dim),
        horizon=horizon,
        diffusion=volatility,
        jumps=td.CompoundPoisson(rate, tfd.Cauchy(np.float64(0), scale), compensated=False),
        terminal=lambda x: tf.exp(-tf.square(tf.reduce_mean(x, axis=1) / size) / 2),
    )


def rare(dice: Dice) -> Case:
    """A weighted sum must pass a far level. g, a boundary, a source or an event pays for it."""
    dim, size, horizon = min(dice.dim, 10), dice.scale(1e-2, 1e3), dice.scale(1e-2, 1e2)
    volatilities = size * dice.scale(0.5, 2, dim) / math.sqrt(horizon)
    weights, prize = dice.scale(0.5, 2, dim), dice.scale(1e-2, 1e6)
    payer, far = (
        dice.rng.choice(["g", "a boundary", "a source", "an event"]),
        dice.rng.uniform(2.4, 3.7),
    )
    date = horizon * (0.6 if payer == "an event" else 1.0)
    noise = float(np.linalg.norm(weights * volatilities))
    level = far * noise * math.sqrt(date)

    def paid(x: tf.Tensor) -> tf.Tensor:
        return prize * tf.cast(_along(weights, x) > level, x.dtype)

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        left = left - (horizon - date)
        away = (level - x @ weights) / noise / np.sqrt(np.maximum(left, 1e-300))
        chance = special.ndtr(-away)
        if payer == "a source":  # the time spent beyond the level
            gap = np.minimum(np.abs(away), 40)
            beyond = (1 + gap**2) * special.ndtr(-gap) - gap * stats.norm.pdf(gap)
            return prize * left / horizon * np.where(away > 0, beyond, 1 - beyond)
        return prize * (left > 0) * np.minimum(chance * (1 + (payer == "a boundary")), 1)

    terms: dict[str, dict[str, Any]] = {
        "g": {"terminal": paid},
        "a boundary": {"boundary": td.Boundary(lambda t, x: level - _along(weights, x), prize)},
        "a source": {"driver": lambda t, x, u, z: paid(x) / horizon},
        "an event": {"events": td.Event(date, lambda t, x, u: u + paid(x))},
    }
    stated = {
        "start": np.zeros(dim),
        "horizon": horizon,
        "diffusion": volatilities,
        "terminal": 0.0,
    }
    return _case(f"rare, paid by {payer}", field, {"deviations": far}, **stated | terms[payer])


def corner(dice: Dice) -> Case:
    """The chance of staying in a box or an orthant, whose coordinates have unlike units."""
    dim, horizon, is_box = min(dice.dim + 1, 6), dice.scale(1e-2, 1e2), dice.coin()
    deviations = dice.scale(1e-2, 1e2) * dice.scale(0.1, 10, dim)
    start = deviations * dice.scale(0.8, 4, dim)
    high = start + deviations * dice.scale(1, 4, dim) if is_box else np.full(dim, np.inf)
    drift = deviations * dice.rng.uniform(-0.5, 0.5, dim) / horizon
    volatilities = deviations / math.sqrt(horizon)

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        each = zip(x.T, np.zeros(dim), high, drift, volatilities, strict=True)
        return np.prod([approximations.staying(left, *given) for given in each], axis=0)

    def distance(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_min(tf.minimum(x, high - x) if is_box else x, axis=1)

    return _case(
        "box" if is_box else "corner",
        field,
        {"unlike units": deviations.max() / deviations.min()},
        start=start,
        horizon=horizon,
        drift=drift,
        diffusion=volatilities,
        terminal=1.0,
        boundary=td.Boundary(distance, 0.0),
    )


def units(dice: Dice) -> Case:
    """A call on a mean of coordinates with normal jumps, in any units and far from the origin."""
    dim, size, horizon = min(dice.dim, 10), dice.scale(1e-6, 1e9), dice.scale(1e-5, 1e5)
    offset, worth = size * dice.scale(1, 1e9), dice.scale(1e-9, 1e9)
    volatility, rate = size * math.sqrt(dim / horizon), dice.scale(0.2, 5) / horizon
    leap, discount = size * dice.scale(0.1, 1), dice.rng.uniform(0, 0.5) / horizon
    strike = offset + size * dice.rng.uniform(-1, 1)

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        counts, money = np.arange(40)[:, None], (x - strike).mean(axis=1)
        spread = np.sqrt(volatility**2 / dim * left + counts * leap**2)
        calls = money * special.ndtr(money / spread) + spread * stats.norm.pdf(money / spread)
        mean = np.sum(stats.poisson.pmf(counts, rate * left) * calls, axis=0)
        return worth * np.exp(-discount * left) * mean

    return _case(
        "extreme units",
        field,
        {"x": size, "from the origin": offset / size, "worth": worth},
        start=np.full(dim, offset),
        horizon=horizon,
        diffusion=volatility,
        jumps=td.CompoundPoisson(rate, tfd.Normal(np.float64(0), leap)),
        driver=lambda t, x, u, z: -discount * u,
        terminal=lambda x: worth * tf.nn.relu(tf.reduce_mean(x - strike, axis=1)),
    )
