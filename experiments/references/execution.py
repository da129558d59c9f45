"""Selling several assets against a temporary impact, with a signal of each one's return."""

from __future__ import annotations

import functools

import numpy as np
from scipy import integrate, interpolate, linalg

from experiments.references.products import matvec, vecdot


class Execution:
    """x is the holdings q and then the signals s: dq = −a dt, and s reverts to 0, with news.

    Minimise ∫ (aᵀΛa + qᵀΣq − q·s) dt + 2|q|² at T. So u = xᵀPx + c, by a Riccati equation.
    """

    reversion, volatility, news_rate, news_size, penalty = 2.0, 1.0, 2.0, 0.5, 2.0

    def __init__(self, assets: int) -> None:
        self.assets, own, none = assets, np.eye(assets), np.zeros((assets, assets))
        self.start = np.append(np.linspace(0.5, 1.5, assets), np.zeros(assets))
        self.impact = np.diag(np.linspace(0.4, 0.2, assets)) + 0.05
        self.risk = 0.3 * own + 0.2
        self._running = np.block([[self.risk, -own / 2], [-own / 2, none]])
        self._drift = linalg.block_diag(none, -self.reversion * own)

    @functools.cached_property
    def _spline(self) -> interpolate.CubicSpline:
        """P, flattened, and then c; as functions of τ."""
        k, variance = self.assets, self.volatility**2 + self.news_rate * self.news_size**2

        def change(_: float, flat: np.ndarray) -> np.ndarray:
            p = flat[:-1].reshape(2 * k, 2 * k)
            gain = p[:, :k] @ np.linalg.solve(self.impact, p[:k])
            moved = self._drift @ p + p @ self._drift
            return np.append(moved + self._running - gain, variance * np.trace(p[k:, k:]))

        first = np.append(np.diag(np.repeat([self.penalty, 0.0], k)), 0.0)
        left = np.linspace(0, 1, 257) ** 2
        found = integrate.solve_ivp(change, (0, 1), first, t_eval=left, rtol=1e-10, atol=1e-12)
        return interpolate.CubicSpline(left, found.y.T)

    def _products(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return matvec(self._spline(left)[:, :-1].reshape(*x.shape, -1), x)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return vecdot(x, self._products(left, x)) + self._spline(left)[:, -1]

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._products(left, x)[:, : self.assets] @ np.linalg.inv(self.impact)

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        error = action - self.action(left, x)
        return vecdot(error @ self.impact, error)

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        held, signals = np.split(x, 2, axis=1)
        news = rng.poisson(self.news_rate * h, signals.shape)
        spread = np.sqrt(self.volatility**2 * h + self.news_size**2 * news)
        signals = rng.normal(signals * np.exp(-self.reversion * h), spread)
        moved = np.hstack([held - h * action, signals])
        costs = vecdot(action @ self.impact, action) + vecdot(x @ self._running, x)
        return moved, h[:, 0] * costs

    def best_constant(self) -> float:
        """The signals have mean 0, so a constant rate's cost is a quadratic in it."""
        held, penalty = self.start[: self.assets], self.penalty * np.eye(self.assets)
        slope = (self.risk / 2 + penalty) @ held
        saved = slope @ np.linalg.solve(self.impact + self.risk / 3 + penalty, slope)
        return float(held @ (self.risk + penalty) @ held - saved)
