"""Merton's consumption and investment, for any number of funds that share their market."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import optimize, special

from experiments.references.clock import Clock
from experiments.references.known import Simulated


@dataclasses.dataclass(kw_only=True, eq=False)
class Funds(Simulated):
    """Maximise the discounted Σ U(cᵢ), and Σ bequest U(xᵢ) at T, for U(c) = weight cᵖ/p.

    Each fund has u = f^(1 − p) U(x) and c = x/f, where f′ = 1 − νf and (1 − p)ν = ρ − pg, for the
    best growth g of its certainty equivalent.

    Attributes:
        excess, volatility: `[d]`, of each fund's stock. The action is every fund's consumption,
            then its share in [0, 1] of that stock, unless none has a volatility.
        correlation: of any two stocks.
        crash_rate, crash: all stocks lose that share of their price at once. It is compensated.
        is_share: whether the action gives consumption as a share of wealth.
    """

    start: np.ndarray
    horizon: float
    discount: float
    power: float
    interest: float
    excess: np.ndarray
    volatility: np.ndarray
    correlation: float = 0.0
    crash_rate: float = 0.0
    crash: float = 0.0
    weight: float = 1.0
    bequest: float = 0.0
    is_share: bool = False

    @property
    def clock(self) -> Clock:
        if math.isfinite(self.horizon):
            return Clock.until(self.horizon, 400, self.discount, grading=2)
        return Clock.for_ever(6 / min(self.discount, self._decay.min()), 600, self.discount)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._values(left, x).sum(axis=1)

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        consumed = (1 if self.is_share else x) / self._annuity(left)
        return np.hstack([consumed, self._shares + 0 * x]) if self.volatility.any() else consumed

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        def hamiltonian(consumed: np.ndarray, shares: np.ndarray) -> np.ndarray:
            growth = self.power * self._values(left, x) * (self._growth(shares) - consumed)
            return np.sum(growth + self._utility(consumed * x), axis=1)

        best = hamiltonian(1 / self._annuity(left), self._shares)
        return hamiltonian(*self._as_shares(x, action)) - best

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Exact while the shares are held. Wealth that underflows is ruin."""
        consumed, shares = self._as_shares(x, action)
        spread, premium = self.volatility * shares, self.excess + self.crash_rate * self.crash
        normals = math.sqrt(self.correlation) * rng.normal(size=h.shape)
        normals = normals + math.sqrt(1 - self.correlation) * rng.normal(size=x.shape)
        drift = self.interest + premium * shares - consumed - spread**2 / 2
        moved = x * np.exp(drift * h + spread * np.sqrt(h) * normals)
        moved *= (1 - self.crash * shares) ** rng.poisson(self.crash_rate * h)
        return np.where(moved > 0, moved, np.nan), np.sum(h * self._utility(consumed * x), axis=1)

    def _as_shares(self, x: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        consumed, shares = np.hsplit(action, [x.shape[1]])
        return consumed if self.is_share else consumed / x, shares if shares.size else 0 * x

    def _utility(self, amounts: np.ndarray) -> np.ndarray:
        return self.weight * amounts**self.power / self.power

    def _values(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._annuity(left) ** (1 - self.power) * self._utility(x)

    def _growth(self, shares: Any) -> np.ndarray:
        p, fall = self.power, self.crash * shares
        risk = (1 - p) / 2 * (self.volatility * shares) ** 2
        crashes = self.crash_rate * (((1 - fall) ** p - 1) / p + fall)
        return self.interest + self.excess * shares - risk + crashes

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        def best(fund: int) -> float:
            def loss(share: float) -> float:
                return -self._growth(share)[fund]

            return optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-9}).x

        return np.array([best(fund) for fund in range(len(self.start))])

    @functools.cached_property
    def _decay(self) -> np.ndarray:
        """ν."""
        return (self.discount - self.power * self._growth(self._shares)) / (1 - self.power)

    def _annuity(self, left: np.ndarray) -> np.ndarray:
        """f, `[n, d]`."""
        if not math.isfinite(self.horizon):
            return np.tile(1 / self._decay, (len(left), 1))
        exponent = -np.outer(left, self._decay)
        last = self.bequest ** (1 / (1 - self.power))
        return left[:, None] * special.exprel(exponent) + last * np.exp(exponent)
