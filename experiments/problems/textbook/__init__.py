"""Control as its textbooks state it: in real units, and with no guard, rescaling or hint.

The references hold their own copies of the numbers, so that the tests can compare the two.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import tdkeras as td
from experiments.problems.case import Case, answered
from experiments.problems.textbook import with_horizon, without_horizon
from experiments.references import costly_hedge, economies
from experiments.references.batteries import Batteries
from experiments.references.closed_forms import Disasters, Firm, StandingStill
from experiments.references.counts import Quotes
from experiments.references.funds import Funds
from experiments.references.least_time import LeastTime
from experiments.references.linear_quadratic import LinearQuadratic
from experiments.references.pension import Pension


def _seller(pool_rates: np.ndarray | None = None) -> LinearQuadratic:
    volatilities = np.linspace(0.5, 2, 10)
    return LinearQuadratic(
        start=np.full(10, 1e5),
        horizon=1.0,
        drift=np.zeros((10, 10)),
        steering=-np.eye(10),
        noise=np.zeros((10, 0)),
        running=1e-6
        * (0.4 * np.outer(volatilities, volatilities) + np.diag(0.6 * volatilities**2)),
        action_cost=np.diag(np.linspace(1e-6, 5e-6, 10)),
        terminal=1e-3 * np.eye(10),
        pool_rates=pool_rates,
    )


def _merton(is_share: bool) -> Funds:
    return Funds(
        start=np.ones(1),
        horizon=math.inf,
        discount=0.03,
        power=-1.0,
        interest=0.02,
        excess=np.array([0.04]),
        volatility=np.array([0.2]),
        is_share=is_share,
    )


def _unanswered(build: Callable[[], td.PIDE], earnings: Any) -> Case:
    return Case(build, references=lambda: [math.nan], earnings=earnings)


_DARK_POOL, _PENSION, _ONE = _seller(np.linspace(4, 1, 10)), Pension(), np.ones((1, 1))
_BATTERIES = Batteries(
    room=np.array([10.0, 20, 40, 100]),
    power=np.array([10.0, 10, 10, 25]),
    efficiency=np.array([0.95, 0.93, 0.92, 0.90]),
)
_ONE_BATTERY = Batteries(room=10 * _ONE[0], power=10 * _ONE[0], efficiency=_ONE[0], spike_rate=0.0)
_REGULATOR = LinearQuadratic(
    start=np.ones(1),
    horizon=1.0,
    drift=0 * _ONE,
    steering=_ONE,
    noise=0.3 * _ONE,
    running=0 * _ONE,
    action_cost=_ONE,
    terminal=_ONE,
)
_MARKETS = Quotes(
    start=np.zeros(8),
    horizon=1.0,
    terminal=-0.1,
    demands=np.linspace(6, 20, 8),
    risks=np.linspace(0.6, 0.15, 8),
    decay=2.0,
    margins=(-1.0, 4.0),
)
_CAKE = Funds(
    start=np.ones(1),
    horizon=5.0,
    discount=0.01,
    power=-1.0,
    interest=0.01,
    excess=np.zeros(1),
    volatility=np.zeros(1),
    is_share=True,
)
_bang_bang = functools.partial(answered, action_blocks=0)

CASES = {
    "liquidation": answered(with_horizon.liquidation, _seller()),
    "dark_pool": answered(with_horizon.dark_pool, _DARK_POOL, action_blocks=2),
    # The best policy stays within these bounds.
    "dark_pool_bounded": answered(
        functools.partial(with_horizon.dark_pool, 1e6, 4e5), _DARK_POOL, action_blocks=2
    ),
    "costly_hedge": _unanswered(with_horizon.costly_hedge, costly_hedge.mean_square),
    # In the middle of the range of its level.
    "cvar_hedge": _unanswered(
        with_horizon.cvar_hedge, functools.partial(costly_hedge.cvar_bound, 7500.0)
    ),
    "batteries": _bang_bang(with_horizon.batteries, _BATTERIES),
    "one_battery": _bang_bang(with_horizon.one_battery, _ONE_BATTERY),
    "pension": answered(
        with_horizon.pension, _PENSION, certainty_equivalent=_PENSION.certainty_equivalent
    ),
    "growth": answered(without_horizon.growth, economies.Ramsey()),
    "merton_consumption": answered(
        without_horizon.merton_consumption, _merton(is_share=False), action_blocks=2
    ),
    "merton_share": answered(without_horizon.merton_share, _merton(is_share=True), action_blocks=2),
    "firm": answered(without_horizon.firm, Firm()),
    "lake": answered(without_horizon.lake, economies.Lake()),
    "household": answered(without_horizon.household, economies.Household()),
    "mm1_queue": answered(without_horizon.mm1_queue, economies.Queue()),
    "entry_and_exit_rate": _bang_bang(without_horizon.entry_and_exit_rate, economies.Plant()),
    "disasters": answered(without_horizon.disasters, Disasters(), action_blocks=0, earnings=None),
    "least_time": _bang_bang(without_horizon.least_time, LeastTime(), points=512),
    "trapped_volatility": _bang_bang(with_horizon.trapped_volatility, StandingStill()),
    "wide_bounds": answered(with_horizon.wide_bounds, _REGULATOR),
    "eight_markets": answered(with_horizon.eight_markets, _MARKETS),
    "late_consumption": answered(with_horizon.late_consumption, _CAKE),
}
