"""Linear problems that a cap or a cut in the simulated process would get wrong."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import linalg

import tdkeras as td
from experiments.problems.case import Case
from experiments.problems.fields import from_numpy
from experiments.references import approximations, exit_times
from experiments.references.approximations import staying

tfd = tfp.distributions


def counted(rate: Callable[..., tf.Tensor] | float, size: float) -> td.CompoundPoisson:
    return td.CompoundPoisson(rate, tfd.Deterministic(np.float64(size)), compensated=False)


def stable_exit() -> td.PIDE:
    """The time that a nearly 1.5-stable process takes to leave (−1, 1)."""
    return td.PIDE(
        start=[0.0],
        horizon=math.inf,
        jumps=td.CGMY(0.29921, 0.001, 0.001, 1.5),
        driver=1.0,
        boundary=td.Boundary(lambda t, x: 1 - tf.abs(x[:, 0]), 0.0),
    )


def birth_and_death() -> td.PIDE:
    return td.PIDE(
        start=[1.0],
        horizon=4.0,
        jumps=[counted(lambda t, x: 2 * x[:, 0], 1), counted(lambda t, x: x[:, 0], -1)],
        terminal=lambda x: x[:, 0],
        exact=lambda t, x: x[:, 0] * tf.exp(4 - t),
    )


def stiff_reversion(speed: float) -> td.PIDE:
    return td.PIDE(
        start=[1.0],
        horizon=1.0,
        drift=lambda t, x: -speed * x,
        diffusion=math.sqrt(2 * speed),
        driver=lambda t, x, u, z: x[:, 0] ** 2,
        terminal=0.0,
        exact=lambda t, x: (
            1 - t - (x[:, 0] ** 2 - 1) * tf.math.expm1(-2 * speed * (1 - t)) / (2 * speed)
        ),
    )


def oscillator() -> td.PIDE:
    """Fifteen periods, lightly damped."""
    matrix = np.array([[0, 1], [-4 * np.pi**2, -0.08 * np.pi]])

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.sum(linalg.expm(left[:, None, None] * matrix)[:, 0] * x, axis=1)

    return td.PIDE(
        start=[1.0, 0.0],
        horizon=15.0,
        drift=lambda t, x: x @ tf.constant(matrix.T, x.dtype),
        diffusion=[0.0, 0.1],
        terminal=lambda x: x[:, 0],
        exact=from_numpy(field, 15.0),
    )


def one_touch() -> td.PIDE:
    """1 is paid after 30 days if the asset has touched 80 or 125."""
    horizon, rate, volatility = 30 / 365, 0.02, 0.2

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        given = np.log(80), np.log(125), rate - volatility**2 / 2, volatility
        return np.exp(-rate * left) * (1 - staying(left, np.log(x[:, 0]), *given))

    return td.PIDE(
        start=[100.0],
        horizon=horizon,
        drift=lambda t, x: rate * x,
        diffusion=lambda t, x: volatility * x,
        driver=lambda t, x, u, z: -rate * u,
        terminal=0.0,
        boundary=td.Boundary(
            lambda t, x: tf.minimum(x[:, 0] - 80, 125 - x[:, 0]),
            lambda t, x: tf.exp(-rate * (horizon - t)),
        ),
        exact=from_numpy(field, horizon),
    )


def two_volatilities() -> td.PIDE:
    return td.PIDE(
        start=[0.55],
        horizon=1.0,
        diffusion=lambda t, x: tf.where(x < 0.5, 2.28**0.5 + 0 * x, 0.02**0.5),
        terminal=0.0,
        boundary=td.Boundary(
            lambda t, x: tf.minimum(x[:, 0], 1 - x[:, 0]),
            lambda t, x: tf.cast(x[:, 0] > 0.5, x.dtype),
        ),
    )


def wild_call() -> td.PIDE:
    """A volatility of 500%."""
    problem = td.finance.option(spots=105, strike=100, maturity=1, rate=0.0125, volatilities=5.0)
    return dataclasses.replace(problem, exact=from_numpy(exit_times.Call(100.0, 0.0125, 5.0).plain))


def written_distance(write: Callable[[tf.Tensor], tf.Tensor]) -> td.PIDE:
    """The chance of staying under 1, with a distance that has no slope there."""
    return td.PIDE(
        start=[0.0],
        horizon=1.0,
        diffusion=1.0,
        terminal=1.0,
        boundary=td.Boundary(lambda t, x: write(1 - x[:, 0]), 0.0),
        exact=from_numpy(lambda left, x: staying(left, -x[:, 0], -1, np.inf, 0, 1)),
    )


_UP, _DOWN, _INCOME = np.array([[1.0, 0.5, 0.0], [0.0, 2.0, 1.5], [1.0, 3.0, 7.0]])


def looked_up_regimes() -> td.PIDE:
    """Its tables end where the regimes do."""

    def table(values: np.ndarray) -> Callable[..., tf.Tensor]:
        return lambda t, x: tf.gather(
            tf.constant(values, x.dtype), tf.cast(tf.round(x[:, 0]), tf.int32)
        )

    return td.PIDE(
        start=[0.0],
        horizon=2.0,
        jumps=[counted(table(_UP), 1), counted(table(_DOWN), -1)],
        driver=lambda t, x, u, z: table(_INCOME)(t, x),
        terminal=lambda x: table(_INCOME)(None, x),
    )


def _regimes_value() -> list[float]:
    generator = np.diag(_UP[:-1], 1) + np.diag(_DOWN[1:], -1) - np.diag(_UP + _DOWN)
    with_income = np.block([[generator, _INCOME[:, None]], [np.zeros(4)]])
    return [(linalg.expm(2 * with_income) @ [*_INCOME, 1])[0]]


def cauchy_jumps() -> td.PIDE:
    return td.PIDE(
        start=[0.0],
        horizon=1.0,
        jumps=td.CompoundPoisson(2.0, tfd.Cauchy(0.0, 0.5), compensated=False),
        terminal=lambda x: tf.exp(-(x[:, 0] ** 2) / 2),
        exact=from_numpy(lambda left, x: approximations.cauchy_bump(2.0, 0.5, left, x[:, 0])),
    )


def corner() -> td.PIDE:
    """The nearer face is the harder to reach."""
    volatilities = 0.02, 1.0

    def field(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        each = [staying(left, y, 0, np.inf, 0, s) for y, s in zip(x.T, volatilities, strict=True)]
        return np.prod(each, axis=0)

    return td.PIDE(
        start=[0.1, 1.0],
        horizon=1.0,
        diffusion=volatilities,
        terminal=1.0,
        boundary=td.Boundary(lambda t, x: tf.reduce_min(x, axis=1), 0.0),
        exact=from_numpy(field),
    )


def still_put() -> td.PIDE:
    """An American put whose value arises within half a day of its 180."""
    terms: dict[str, Any] = {"maturity": 180 / 365, "rate": 0.05, "dividends": 0.02}
    return td.finance.option(
        spots=100, strike=100, kind="put", exercise="american", volatilities=0.001, **terms
    )


def far_band() -> td.PIDE:
    return td.PIDE(
        start=[1e8 + 0.5],
        horizon=1.0,
        diffusion=0.5,
        reflection=td.Reflection(low=[1e8], high=[1e8 + 1], reward=-1.0),
        terminal=0.0,
    )


def _band_value() -> list[float]:
    turns = np.pi * np.arange(1, 50)
    return [1 / 12 - 0.25 + np.sum(np.cos(turns) * np.exp(-(turns**2) / 2) / turns**2)]


def far_count() -> td.PIDE:
    return td.PIDE(
        start=[1e8], horizon=1.0, jumps=counted(5.0, 1), terminal=lambda x: x[:, 0] - 1e8
    )


CASES = {
    "stable_exit": Case(
        stable_exit, references=lambda: approximations.stable_exit_time(1.5, np.zeros(1)).tolist()
    ),
    "birth_and_death": Case(birth_and_death),
    "stiff_100": Case(functools.partial(stiff_reversion, 100.0)),
    "stiff_337": Case(functools.partial(stiff_reversion, 337.0)),
    "oscillator": Case(oscillator),
    "one_touch": Case(one_touch),
    "two_volatilities": Case(
        two_volatilities, references=lambda: [approximations.two_volatilities((2.28, 0.02), 0.55)]
    ),
    "wild_call": Case(wild_call),
    "sign_distance": Case(functools.partial(written_distance, tf.sign)),
    "cubed_distance": Case(functools.partial(written_distance, lambda gap: gap**3)),
    "looked_up_regimes": Case(looked_up_regimes, references=_regimes_value),
    "cauchy_jumps": Case(cauchy_jumps),
    "corner": Case(corner),
    "still_put": Case(
        still_put, references=lambda: [approximations.perpetual_put(100, 0.05, 0.02, 0.001)]
    ),
    "far_band": Case(far_band, references=_band_value),
    "far_count": Case(far_count, references=lambda: [5.0]),
}
