"""Switching and ordering. Each problem is stated from the coefficients that its reference holds."""

from __future__ import annotations

import math

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

import tdkeras as td
from experiments.problems.case import Case, intervened
from experiments.references.entry_and_exit import EntryAndExit
from experiments.references.ordering import Stocks
from experiments.references.power_plant import PowerPlant
from experiments.references.replenishment import Replenishment

tfd = tfp.distributions


def _geometric_mean(x: tf.Tensor) -> tf.Tensor:
    return x[:, 0] if x.shape[1] == 1 else tf.exp(tf.reduce_mean(tf.math.log(x), axis=1))


def entry_and_exit(model: EntryAndExit) -> td.PIDE:
    factors = len(model.start) - 1
    moving = np.r_[np.ones(factors), 0]
    growth = (factors - 1) * model.volatility**2 / 2  # so that the price has no drift

    def profit(t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        margin = _geometric_mean(x[:, :-1]) - model.cost
        return x[:, -1] * model.output * margin - model.discount * u

    switch = td.Intervention(
        lambda t, x: tf.concat([x[:, :-1], 1 - x[:, -1:]], axis=1),
        lambda t, x: -model.opening * (1 - x[:, -1]) - model.shutting * x[:, -1],
        goal="max",
    )
    return td.PIDE(
        start=model.start,
        horizon=math.inf,
        drift=(lambda t, x: x * moving * growth) if growth else None,
        diffusion=lambda t, x: x * moving * model.volatility * math.sqrt(factors),
        driver=profit,
        interventions=[switch],
    )


def stocks(model: Stocks) -> td.PIDE:
    def order(axis: np.ndarray, fixed: float) -> td.Intervention:
        return td.Intervention(
            lambda t, x, size: x + size * axis,
            lambda t, x, size: fixed + model.price * size[:, 0],
            low=[0.0],
            high=[math.inf],
            goal="min",
        )

    def sales(axis: np.ndarray, per_coordinate: bool = False) -> td.CompoundPoisson:
        sizes = tfd.Exponential(np.float64(1 / model.jump_mean))
        return td.CompoundPoisson(
            model.jump_rate, sizes, lambda t, x, z: -z * axis, per_coordinate, compensated=False
        )

    dim, jumps = len(model.start), None
    if model.jump_rate:
        is_plain = np.array_equal(model.axes, np.eye(dim))
        jumps = [sales(np.ones(dim), True)] if is_plain else list(map(sales, model.axes.T))
    return td.PIDE(
        start=model.start,
        horizon=math.inf,
        drift=-model.axes @ model.demand,
        diffusion=model.noise,
        jumps=jumps,
        driver=lambda t, x, u, z: model.holding * tf.reduce_sum(x**2, axis=1) - model.discount * u,
        interventions=list(map(order, model.axes.T, model.fixed.tolist())),
    )


def power_plant(model: PowerPlant) -> td.PIDE:
    modes, counts, noises = len(model.output), [1, len(model.start) - 2], model.noises()
    reversion = np.repeat(model.reversion, counts)
    # Itô's term of each fuel's own noise.
    pull = reversion * np.log(model.start[:-1]) + np.square(noises[:, 2:]).sum(axis=1) / 2
    dates = [model.time(step) for step in range(model.dates)] if model.is_dated else None

    def drift(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        prices = x[:, :-1]
        return tf.concat([prices * (-tf.math.log(prices) * reversion + pull), 0 * x[:, -1:]], 1)

    def profit(t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        table = tf.constant(np.transpose([model.output, model.burn, model.upkeep]), x.dtype)
        output, burn, upkeep = tf.unstack(
            tf.gather(table, tf.cast(x[:, -1] + 0.5, tf.int32)), axis=1
        )
        return output * x[:, 0] - burn * _geometric_mean(x[:, 1:-1]) - upkeep - model.discount * u

    def switch(ahead: int) -> td.Intervention:
        return td.Intervention(
            lambda t, x: tf.concat([x[:, :-1], (x[:, -1:] + ahead) % modes], axis=1),
            lambda t, x: -model.switching * _geometric_mean(x[:, 1:-1]),
            goal="max",
            times=dates,
        )

    spikes = None
    if model.spike_rate:
        sizes = tfd.Exponential(np.float64(1 / model.spike_mean))
        spikes = td.CompoundPoisson(model.spike_rate, sizes, "exponential", compensated=False)
    return td.PIDE(
        start=model.start,
        horizon=model.horizon,
        drift=drift,
        diffusion=lambda t, x: x[:, :, None] * np.vstack([noises, 0 * noises[0]]),
        jumps=spikes and spikes.on_first(1),
        driver=profit,
        terminal=0.0,
        interventions=[switch(ahead) for ahead in range(1, modes)],
    )


def replenishment(model: Replenishment) -> td.PIDE:
    def cost(t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        running = model.holding * tf.nn.relu(x) + model.shortage * tf.nn.relu(-x)
        return tf.reduce_sum(running, axis=1) - model.discount * u

    order = td.Intervention(
        lambda t, x, size: x + size,
        lambda t, x, size: model.fixed + tf.reduce_sum(size * model.prices, axis=1),
        low=model.start,
        high=model.start + math.inf,
        goal="min",
    )
    # A gamma process of mean 1 is CGMY with y = 0 and no jumps to the left.
    sales = td.CGMY(model.shape, 1e6, model.shape, 0.0, lambda t, x, z: -z * model.demand, True)
    return td.PIDE(
        start=model.start,
        horizon=math.inf,
        drift=-model.demand,
        jumps=sales,
        driver=cost,
        interventions=[order],
    )


def _stocks(axes: np.ndarray) -> Case:
    w = np.linspace(0, 1, len(axes))
    return intervened(stocks, Stocks(demand=0.5 + w, fixed=1 + 2 * w, axes=axes))


def _plant(fuels: int, dates: int = 360, is_dated: bool = False) -> Case:
    start = np.r_[50.0, np.full(fuels, 6.0), 0.0]
    return intervened(power_plant, PowerPlant(start, dates=dates, is_dated=is_dated))


CASES = {
    "entry_and_exit": intervened(entry_and_exit, EntryAndExit(np.array([1.0, 0.0]))),
    "stocks_1": _stocks(np.eye(1)),
    "stocks_10": _stocks(np.eye(10)),
    "stocks_10_rotated": _stocks(stats.ortho_group.rvs(10, random_state=0)),
    "stocks_50": _stocks(np.eye(50)),
    "power_plant_2": _plant(1),
    "power_plant_10": _plant(9),
    "power_plant_dated": _plant(1, dates=180, is_dated=True),
    "replenishment": intervened(replenishment, Replenishment()),
}
