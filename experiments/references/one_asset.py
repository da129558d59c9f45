"""Whole fields u(t, S) of the one-asset contracts with dates and boundaries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.references import exponents
from experiments.references.bounded_grid import BoundedGrid
from experiments.references.dated_grid import DatedGrid, Profile, exercise, knock_out

Field = Callable[[Any, Any], np.ndarray]  # of t and S, each a number or [n]


def call(strike: float) -> Profile:
    return lambda spots: np.maximum(spots - strike, 0.0)


def put(strike: float) -> Profile:
    return lambda spots: np.maximum(strike - spots, 0.0)


def even_dates(horizon: float, count: int) -> np.ndarray:
    return horizon * np.arange(1, count + 1) / count


def bermudan_put(exponent: exponents.Exponent, strike: float, reach: float = 6.0) -> Field:
    events = [exercise(even_dates(1.0, 10), put(strike))]
    return DatedGrid(exponent, put(strike), 1.0, events, rate=0.1, reach=reach)


def monthly_barrier(payoff: Profile, barrier: float) -> Field:
    """Knocked out below a barrier that is under the spot of 100, or above one that is over it."""
    ends = (barrier, np.inf) if barrier < 100 else (0.0, barrier)
    events, exponent = [knock_out(even_dates(1.0, 12), *ends)], exponents.nig(15, -5, 0.5)
    return DatedGrid(exponent, payoff, 1.0, events, rate=0.05, dividend=0.02, levels=[barrier])


def daily_barrier() -> Field:
    events, exponent = [knock_out(even_dates(0.2, 50), low=95.0)], exponents.brownian(0.3)
    return DatedGrid(exponent, call(100.0), 0.2, events, rate=0.1, levels=[95.0], reach=3.0)


def _knock_out_call(
    exponent: exponents.Exponent,
    horizon: float,
    ends: tuple[float, float],
    rate: float,
    **process: Any,
) -> Field:
    grid = BoundedGrid(
        lambda x: call(100.0)(np.exp(x)),
        horizon,
        (np.log(ends[0]), np.log(ends[1])),
        slope=rate - exponent(np.array(-1j)).real,
        rate=rate,
        **process,
    )
    return lambda t, spots: grid(t, np.log(spots))


def kou_barrier(knocked_in: bool = False) -> Field:
    """The up-and-in call, as the plain call less the up-and-out; from the barrier up, the plain."""
    volatility, jump_rate, up, up_rate, down_rate = 0.2, 3.0, 0.3, 50.0, 25.0
    exponent = exponents.kou(volatility, jump_rate, up, up_rate, down_rate)

    def cdf(z: np.ndarray) -> np.ndarray:
        rises, falls = np.maximum(z, 0), np.minimum(z, 0)
        return (1 - up) * np.exp(down_rate * falls) - up * np.expm1(-up_rate * rises)

    plain = DatedGrid(exponent, call(100.0), 1.0, rate=0.05)
    if knocked_in:
        return plain
    out = _knock_out_call(
        exponent, 1.0, (40.0, 120.0), 0.05, volatility=volatility, jump_rate=jump_rate, jump_cdf=cdf
    )
    return lambda t, spots: plain(t, spots) - out(t, spots)


def double_barrier() -> Field:
    return _knock_out_call(exponents.brownian(0.25), 0.25, (80.0, 120.0), 0.1, volatility=0.25)


def ruin() -> Field:
    """The chance of ruin by T = 10, from a capital S."""
    return BoundedGrid(
        np.zeros_like,
        10.0,
        (0.0, 32.0),
        (1.0, 0.0),
        slope=1.1,
        jump_rate=1.0,
        jump_cdf=lambda z: np.exp(np.minimum(z, 0)),
        cells=800,
    )


FIELDS: dict[str, Callable[[], Field]] = {
    "bermudan_put": lambda: bermudan_put(exponents.brownian(0.2), 110.0),
    "bermudan_put_cgmy": lambda: bermudan_put(exponents.cgmy(1, 5, 5, 1.5), 80.0, reach=16.0),
    "bermudan_put_vg": lambda: bermudan_put(exponents.variance_gamma(0.12, -0.14, 0.2), 110.0),
    "monthly_down_put": lambda: monthly_barrier(put(100.0), 80.0),
    "monthly_down_call": lambda: monthly_barrier(call(100.0), 80.0),
    "monthly_up_put": lambda: monthly_barrier(put(100.0), 120.0),
    "monthly_up_call": lambda: monthly_barrier(call(100.0), 120.0),
    "daily_barrier": daily_barrier,
    "kou_barrier": kou_barrier,
    "double_barrier": double_barrier,
    "ruin": ruin,
}
