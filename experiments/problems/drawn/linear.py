"""Drawn problems with linear dynamics and quadratic costs. Every matrix is full."""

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
from experiments.references.linear_quadratic import LinearQuadratic

tfd = tfp.distributions


def times(matrix: np.ndarray, vectors: tf.Tensor) -> tf.Tensor:
    return vectors @ tf.constant(matrix.T, vectors.dtype)


def form(matrix: np.ndarray, vectors: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(times(matrix, vectors) * vectors, axis=1)


def stated(model: LinearQuadratic, **changes: Any) -> td.PIDE:
    dim, jumps = len(model.start), None
    free = np.full(dim if model.pool_rates is None else 2 * dim, np.inf)
    if model.jump_rates is not None:
        sizes = tfd.Normal(*np.array(model.jump_law))
        jumps = td.CompoundPoisson(model.jump_rates, sizes, per_coordinate=True)
    if model.pool_rates is not None:
        jumps = td.CompoundPoisson(
            model.pool_rates,
            tfd.Deterministic(1.0),
            lambda t, x, z, action: -z * action[:, dim:],
            per_coordinate=True,
            compensated=False,
        )

    def driver(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        cost = form(model.running, x) + form(model.action_cost, action[:, :dim])
        return cost if changes.get("average") else cost - model.discount * u

    plain = functools.partial(
        td.PIDE,
        start=model.start,
        horizon=model.horizon,
        control=td.Control(-free, free, goal="min"),
        drift=lambda t, x, action: times(model.drift, x) + times(model.steering, action[:, :dim]),
        diffusion=model.noise if model.noise.size else None,
        jumps=jumps,
        driver=driver,
        terminal=(lambda x: form(model.terminal, x)) if math.isfinite(model.horizon) else None,
    )
    return plain(**changes)


def regulator(dice: Dice) -> Case:
    """Half of them are unstable without control."""
    dim, rng = dice.dim, dice.rng
    size, rate = dice.scale(1e-2, 1e4), dice.scale(1e-2, 1e2)
    action, cost = dice.scale(1e-2, 1e4), dice.scale(1e-3, 1e6)
    stability = dice.scale(0.01, 1) * (1 if dice.coin() else -1)
    effort, steepness = dice.scale(0.1, 100), dice.scale(0.01, 1000)
    turning = dice.rotation()
    drift = -stability * dice.symmetric(0.3, 1) + 0.25 * rng.random() * (turning - turning.T)
    model = LinearQuadratic(
        start=size * rng.choice([-1, 1], dim) * dice.scale(0.5, 2, dim),
        horizon=dice.horizon(0.3, 10) / rate,
        discount=rate * dice.discount(0.01, 1),
        drift=rate * drift,
        steering=rate * size / action * dice.rotation(),
        noise=size * math.sqrt(rate) * dice.scale(0.03, 1) * dice.symmetric(0.5, 1.5),
        running=cost * rate / size**2 * dice.symmetric(0.3, 3),
        action_cost=cost * rate / action**2 * effort * dice.symmetric(0.7, 1.4),
        terminal=cost / size**2 * steepness * dice.has_horizon * dice.symmetric(0.5, 2),
        jump_rates=rate * dice.scale(0.1, 2, dim) if dice.has_jumps else None,
        jump_law=(size * rng.uniform(-0.5, 0.5), size * dice.scale(0.1, 0.5)),
    )
    figures = {"x": size, "action": action, "discount": model.discount, "effort": effort}
    figures["reversion"] = rate * stability
    if dice.has_horizon:
        figures["penalty"] = steepness
    line = described("regulator", model, dice.has_jumps, **figures)
    return answered(functools.partial(stated, model), model, description=line)


def execution(dice: Dice) -> Case:
    """Sales with cross impact. Jumps are a dark pool's fills, or without a horizon clients'."""
    dim, rng = dice.dim, dice.rng
    size, duration, impact = dice.scale(1e2, 1e7), dice.scale(1e-2, 4e2), dice.scale(1e-8, 1e-2)
    urgency, steepness = dice.scale(0.1, 10), dice.scale(10, 1e4)
    volatilities, correlation = dice.scale(0.5, 2, dim), rng.uniform(0, 0.7)
    risk = np.outer(volatilities, volatilities) * (correlation + (1 - correlation) * np.eye(dim))
    sides = rng.choice([-1, 1], dim) if dice.coin() else 1
    rates = dice.scale(0.3, 5, dim) / duration if dice.has_jumps else None
    has_pool = dice.has_jumps and dice.has_horizon
    model = LinearQuadratic(
        start=size * sides * dice.scale(0.3, 3, dim),
        horizon=duration if dice.has_horizon else math.inf,
        discount=0.0 if dice.has_horizon else urgency / duration * dice.scale(0.01, 1),
        drift=np.zeros((dim, dim)),
        steering=-np.eye(dim),
        noise=np.zeros((dim, 0)),
        running=impact * (urgency / duration) ** 2 * risk / np.linalg.norm(risk, 2),
        action_cost=impact * dice.symmetric(0.5, 2),
        terminal=impact / duration * steepness * dice.has_horizon * np.eye(dim),
        pool_rates=rates if has_pool else None,
        jump_rates=None if has_pool or rates is None else urgency * rates / 5,
        jump_law=(0.0, size * dice.scale(0.05, 0.5)),
    )
    figures = {"x": size, "impact": impact, "urgency": urgency / duration}
    figures |= {"penalty": steepness} if dice.has_horizon else {"discount": model.discount}
    line = described("execution", model, dice.has_jumps, **figures)
    build = functools.partial(stated, model)
    return answered(build, model, description=line, action_blocks=1 + has_pool)
