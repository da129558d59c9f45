"""Ramsey's growth in a ring of sectors, each of which gains from the capital of the one before.

It has a formula because the aversion to risk equals capital's share α.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from scipy import integrate, interpolate, optimize

from experiments.references.clock import Clock
from experiments.references.known import Simulated


@dataclasses.dataclass(kw_only=True, eq=False)
class Sectors(Simulated):
    """dXᵢ = (Xᵢ^α (Aᵢ + s Xᵢ₋₁^q) − δXᵢ − cᵢ) dt + σᵢXᵢ dWᵢ + disasters, where q = 1 − α.

    Maximise the discounted Σ U(cᵢ), and Σ bequest U(xᵢ) at T, for U(c) = weight c^q/q. Then
    u = Σ Kᵢ U(xᵢ) + weight C, and cᵢ = xᵢ Kᵢ^(−1/α).

    Attributes:
        share, productivity, spillover, depreciation, volatility: α, A, s, δ and σ.
        disaster_rate, disaster: each sector loses that share of its capital, by its own clock.
    """

    start: np.ndarray
    horizon: float
    discount: float
    share: float
    productivity: np.ndarray
    spillover: float
    depreciation: float
    volatility: np.ndarray
    disaster_rate: float
    disaster: float
    weight: float
    bequest: float

    paths = 256

    @property
    def clock(self) -> Clock:
        if math.isfinite(self.horizon):
            return Clock.until(self.horizon, 400, self.discount, grading=2)
        # X^q is linear, and reverts at this rate or faster.
        outflow = self.depreciation - self.spillover + self._stationary[:-1] ** (-1 / self.share)
        duration = min(6 / self.discount, 10 / (1 - self.share) / outflow.min())
        return Clock.for_ever(duration, 600, self.discount)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = self._at(left)
        return np.sum(found[:, :-1] * self._utility(x), axis=1) + self.weight * found[:, -1]

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x * self._at(left)[:, :-1] ** (-1 / self.share)

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        best = self.action(left, x)
        forgone = self.weight * best**-self.share * (action - best)
        return np.sum(self._utility(action) - self._utility(best) - forgone, axis=1)

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """To run out of capital is ruin."""
        gain = self.spillover * np.roll(x, 1, axis=1) ** (1 - self.share)
        output, variance = x**self.share * (self.productivity + gain), self.volatility**2 * h
        moved = x + h * (output - self.depreciation * x - action)
        moved *= rng.lognormal(-variance / 2, np.sqrt(variance))
        moved *= 1 - self.disaster * (rng.random(x.shape) < self.disaster_rate * h)
        return np.where(moved > 0, moved, np.nan), np.sum(h * self._utility(action), axis=1)

    def _utility(self, amounts: np.ndarray) -> np.ndarray:
        return self.weight * amounts ** (1 - self.share) / (1 - self.share)

    def _at(self, left: np.ndarray) -> np.ndarray:
        """K and then C, `[n, d + 1]`."""
        if math.isfinite(self.horizon):
            return self._spline(left)
        return np.tile(self._stationary, (len(left), 1))

    @functools.cached_property
    def _decay(self) -> np.ndarray:
        """Of the discounted mean of X^q, without output or consumption."""
        q = 1 - self.share
        falling = q * (self.depreciation + self.share * self.volatility**2 / 2)
        return self.discount + falling + self.disaster_rate * (1 - (1 - self.disaster) ** q)

    def _growth(self, k: np.ndarray) -> np.ndarray:
        """Of log K, in the time left."""
        helping = (1 - self.share) * self.spillover * np.roll(k, -1) / k
        return self.share * k ** (-1 / self.share) - self._decay + helping

    @functools.cached_property
    def _stationary(self) -> np.ndarray:
        alone = (self.share / self._decay) ** self.share
        k = alone * optimize.fsolve(
            lambda ratio: self._growth(alone * ratio) / self._decay, 1 + 0 * alone, xtol=1e-11
        )
        return np.append(k, k @ self.productivity / self.discount)

    @functools.cached_property
    def _spline(self) -> interpolate.CubicSpline:
        def change(_: float, flat: np.ndarray) -> np.ndarray:
            k, constant = flat[:-1], flat[-1]
            return np.append(k * self._growth(k), k @ self.productivity - self.discount * constant)

        left = self.horizon * np.linspace(0, 1, 257) ** 2
        first = np.append(self.bequest + 0 * self.start, 0.0)
        least = 1e-12 * self.horizon * self.bequest * self.productivity.sum()
        found = integrate.solve_ivp(
            change, left[[0, -1]], first, t_eval=left, rtol=1e-10, atol=least * (first == 0)
        )
        return interpolate.CubicSpline(left, found.y.T)
