"""Drawn regulators whose actions sum to a total, are one of a few, or have bounds that move."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

import tdkeras as td
from experiments.problems.case import Case, answered
from experiments.problems.drawn import linear
from experiments.problems.drawn.dice import Dice, described
from experiments.references.constrained import Constrained, nearest_row, on_simplex


def _case(
    family: str,
    dice: Dice,
    units: tuple[float, float],
    control: Callable[[], td.Control],
    nearest: Callable[[np.ndarray, np.ndarray], np.ndarray],
    distance: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
    **options: Any,
) -> Case:
    """`units` are those of x and of the free action, and `distance` is squared, from the set."""
    dim, rng, (size, action) = dice.dim, dice.rng, units
    rate, cost, push = dice.scale(1e-2, 1e2), dice.scale(1e-3, 1e6), dice.scale(0.5, 4)
    discount, form = rate * dice.discount(0.01, 1), cost / size**2 * dice.symmetric(0.5, 2)
    steering = push * rate * size / action * dice.rotation()
    effort = push * rate * cost / action**2
    gain = steering.T @ form / effort
    model = Constrained(
        start=size * rng.choice([-1, 1], dim) * dice.scale(0.5, 2, dim),
        horizon=dice.horizon(0.3, 5) / rate,
        discount=discount,
        drift=-rate * np.eye(dim),
        steering=steering,
        noise=size * math.sqrt(rate) * dice.scale(0.7, 2) * dice.symmetric(0.5, 1.5),
        running=(discount + 2 * rate) * form + effort * gain.T @ gain,  # so that P is `form`
        action_cost=effort * np.eye(dim),
        terminal=form,
        jump_rates=rate * dice.scale(0.1, 2, dim) if dice.has_jumps else None,
        jump_law=(size * rng.uniform(-0.5, 0.5), size * dice.scale(0.1, 0.5)),
        nearest=nearest,
        slack=1e-4 * action,
    )

    def driver(
        t: tf.Tensor, x: tf.Tensor, u: tf.Tensor, z: tf.Tensor, action: tf.Tensor
    ) -> tf.Tensor:
        steered = tf.reduce_sum(action**2, axis=1) - distance(x, -linear.times(gain, x))
        return linear.form(model.running, x) + effort * steered - discount * u

    def build() -> td.PIDE:
        return linear.stated(model, control=control(), driver=driver)

    line = described(family, model, dice.has_jumps, x=size, action=action, discount=discount)
    return answered(build, model, description=line, **options)


def _units(dice: Dice) -> tuple[float, float]:
    return dice.scale(1e-2, 1e4), dice.scale(1e-2, 1e4)


def total(dice: Dice) -> Case:
    dice.dim = dim = max(dice.dim, 2)
    units = _units(dice)
    whole = units[1] * math.sqrt(dim) * dice.scale(0.3, 1)

    def distance(x: tf.Tensor, free: tf.Tensor) -> tf.Tensor:
        is_above = tf.cast(free[:, None] >= free[:, :, None], free.dtype)
        cuts = (tf.linalg.matvec(is_above, free) - whole) / tf.reduce_sum(is_above, axis=2)
        return tf.reduce_sum(tf.minimum(free, tf.reduce_max(cuts, 1, True)) ** 2, axis=1)

    def control() -> td.Control:
        return td.Control(np.zeros(dim), np.full(dim, whole), goal="min", total=whole)

    return _case("total", dice, units, control, lambda x, a: on_simplex(a, whole), distance)


def among(dice: Dice) -> Case:
    units, count = _units(dice), int(dice.scale(2, 17))
    rows = units[1] * dice.scale(0.3, 1) * dice.rng.normal(size=(count, dice.dim))
    rows -= rows.mean(axis=0)  # so that no one row is always best
    return _case(
        f"among {count}",
        dice,
        units,
        lambda: td.Control.among(rows, goal="min"),
        lambda x, action: nearest_row(action, rows),
        lambda x, free: tf.reduce_min(tf.reduce_sum((free[:, None] - rows) ** 2, axis=2), axis=1),
        action_blocks=0,
    )


def moving_bounds(dice: Dice) -> Case:
    size, action = units = _units(dice)
    least = action * dice.scale(0.1, 0.6)

    def most(x: Any) -> Any:
        return least * (1 + (x / size) ** 2) ** 0.5

    return _case(
        "moving bounds",
        dice,
        units,
        lambda: td.Control(lambda t, x: -most(x), lambda t, x: most(x), goal="min"),
        lambda x, action: np.clip(action, -most(x), most(x)),
        lambda x, free: tf.reduce_sum(tf.nn.relu(tf.abs(free) - most(x)) ** 2, axis=1),
    )
