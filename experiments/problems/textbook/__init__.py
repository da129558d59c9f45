"""Control as its textbooks state it: in real units, and with no guard, rescaling or hint."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import tdkeras as td
from experiments.problems.case import Case
from experiments.problems.textbook import with_horizon, without_horizon


def _worth(build: Callable[[], td.PIDE], value: float) -> Case:
    return Case(build, references=lambda: [value])


CASES = {
    "liquidation": _worth(with_horizon.liquidation, 511_347),
    "dark_pool": _worth(with_horizon.dark_pool, 225_775),
    "dark_pool_bounded": _worth(functools.partial(with_horizon.dark_pool, 1e6, 4e5), 225_775),
    "costly_hedge": _worth(with_horizon.costly_hedge, math.nan),
    "cvar_hedge": _worth(with_horizon.cvar_hedge, math.nan),
    "batteries": _worth(with_horizon.batteries, 17_600),
    "one_battery": _worth(with_horizon.one_battery, math.nan),
    "pension": _worth(with_horizon.pension, -(273_600.0**-9) / 9),
    "growth": _worth(without_horizon.growth, -43.4662),
    "merton_consumption": _worth(without_horizon.merton_consumption, -1111.11),
    "merton_share": _worth(without_horizon.merton_share, -1111.11),
    "firm": _worth(without_horizon.firm, 22 / 9),
    "lake": _worth(without_horizon.lake, -96.22),
    "household": _worth(without_horizon.household, -135.2),
    "mm1_queue": _worth(without_horizon.mm1_queue, 282),
    "entry_and_exit_rate": _worth(without_horizon.entry_and_exit_rate, 6.342),
    "disasters": _worth(without_horizon.disasters, 0.3393),
    "least_time": _worth(without_horizon.least_time, 1.86),
    "trapped_volatility": _worth(with_horizon.trapped_volatility, 0.75),
    "wide_bounds": _worth(with_horizon.wide_bounds, 0.5624),
    "eight_markets": _worth(with_horizon.eight_markets, 31.4516),
    "late_consumption": _worth(with_horizon.late_consumption, -23.7857),
}
