"""A horizon of infinity, and what an equation must be to have one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tdkeras.support import checks

# Paths are followed for so many lifetimes, unless that would take more than so many intervals.
LIFETIMES, _MOST_INTERVALS = 4, 400


class TimeScale(NamedTuple):
    """The times of an equation that has no horizon. The analysis measures them."""

    lifetime: float = 1 / LIFETIMES  # the mean age of paths, weighted by discount and survival
    interval: float = math.inf  # the longest that resolves the equation
    average: float = 0.0  # the first policy's long-run reward, if that is what is sought

    @classmethod
    def of_window(cls, window: float) -> TimeScale:
        """One that is fine enough for any equation with this window."""
        return cls(window / LIFETIMES, window / _MOST_INTERVALS)

    @property
    def window(self) -> float:
        """For how long paths are followed. It stands in for T wherever a time is needed."""
        return min(LIFETIMES * self.lifetime, _MOST_INTERVALS * self.interval)


def check_horizon(horizon: Any) -> float:
    number = checks.numbers_in("horizon", horizon, finite=False)
    if not number.ndim and number == math.inf:
        return math.inf
    if not np.isfinite(number).all():
        raise ValueError(
            f"`horizon` must be positive, or math.inf; got {checks.describe(horizon)}."
        )
    return checks.positive("horizon", horizon)
