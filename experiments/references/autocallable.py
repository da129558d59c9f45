"""A worst-of autocallable on correlated Merton assets, by plain Monte Carlo with exact steps."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

_BATCH = 100_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Autocallable:
    """The levels are of the worst performance, which is an asset's price over its first fixing.

    On each date, the last included, the note pays `coupon` at or above `coupon_level`, ends with
    `par` as well at or above `autocall_level`, and is knocked in below `knock_in_level`. If it
    lasts, it repays `par`, times the worst performance where that is below 1 and it is knocked in.
    """

    dates: Sequence[float] = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)
    par: float = 100.0
    coupon: float = 2.5
    coupon_level: float = 0.7
    autocall_level: float = 1.0
    knock_in_level: float = 0.6
    rate: float = 0.03
    dividends: Any = 0.0
    volatilities: Sequence[float] = (0.2, 0.225, 0.25, 0.275, 0.3)
    correlation: Any = 0.5  # one for all pairs, or a matrix
    jump_rate: float = 0.3
    jump_mean: float = -0.1
    jump_std: float = 0.15
    own_clocks: bool = True  # otherwise all assets take the same jumps

    def value(
        self,
        t: float = 0.0,
        performances: Any = 1.0,
        knocked_in: bool = False,
        *,
        paths: int = 2_000_000,
        seed: int = 0,
    ) -> tuple[float, float]:
        """The value and its standard error. On a date, it is the value just before the events."""
        rng, sizes = np.random.default_rng(seed), np.diff([*range(0, paths, _BATCH), paths])
        paid = np.concatenate([self._paid(t, performances, knocked_in, n, rng) for n in sizes])
        return float(paid.mean()), float(paid.std() / np.sqrt(paths))

    def _paid(
        self, t: float, performances: Any, knocked_in: bool, paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        dates = np.sort([date for date in self.dates if date >= t])
        if not dates.size:
            raise ValueError(f"`t` must be at most the last date, {max(self.dates):g}.")
        x = np.ones((paths, len(self.volatilities))) * performances
        paid, alive, is_in = np.zeros(paths), np.ones(paths, bool), np.full(paths, knocked_in)
        for date, span in zip(dates, np.diff(dates, prepend=t), strict=True):
            x = x * np.exp(self._log_returns(span, paths, rng))
            worst, discount = x.min(axis=1), np.exp(-self.rate * (date - t))
            called = worst >= self.autocall_level
            paid += (
                alive * discount * (self.coupon * (worst >= self.coupon_level) + self.par * called)
            )
            alive &= ~called
            is_in |= worst < self.knock_in_level
        return paid + alive * discount * self.par * np.where(is_in, np.minimum(worst, 1.0), 1.0)

    def _log_returns(self, span: float, paths: int, rng: np.random.Generator) -> np.ndarray:
        sigma, dim = np.array(self.volatilities), len(self.volatilities)
        mixing = np.linalg.cholesky(np.where(np.eye(dim, dtype=bool), 1.0, self.correlation))
        compensation = self.jump_rate * np.expm1(self.jump_mean + self.jump_std**2 / 2)
        growth = self.rate - np.asarray(self.dividends) - sigma**2 / 2 - compensation
        counts = rng.poisson(self.jump_rate * span, (paths, dim if self.own_clocks else 1))
        jumps = rng.normal(counts * self.jump_mean, np.sqrt(counts) * self.jump_std)
        return growth * span + rng.normal(size=(paths, dim)) @ mixing.T * sigma * span**0.5 + jumps
