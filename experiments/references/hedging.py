"""Hedging a sold call under Merton jumps, with the least expected square of the final error."""

from __future__ import annotations

import functools

import numpy as np
from scipy import interpolate, special, stats

_COUNTS = np.arange(12)[:, None]  # of jumps
_LOGS = np.linspace(-2.5, 2.5, 1024, endpoint=False)  # of the spot over the strike
_ROOTS = np.linspace(0, 1, 97)  # of the time left
_NORMALS, _WEIGHTS = special.roots_hermitenorm(24)


class QuadraticHedge:
    """x is the spot, a martingale, and the wealth; the action is the number of shares held.

    Then u = (wealth − call)² + risk, and the best hedge regresses the call's moves on the spot's.
    The risk is the expected integral of the variance that this leaves (Föllmer and Sondermann).
    """

    strike, volatility, jump_rate, jump_mean, jump_std = 100.0, 0.2, 1.0, -0.1, 0.1
    _jumps = np.expm1(jump_mean + jump_std * _NORMALS)
    _rates = jump_rate * _WEIGHTS / _WEIGHTS.sum()
    _variance = volatility**2 + _rates @ _jumps**2  # of the spot's returns, in a unit of time
    _drift = -(volatility**2) / 2 - _rates @ _jumps  # of its logarithm

    @property
    def start(self) -> np.ndarray:
        return np.append(self.strike, self._call(np.ones(1), np.full(1, self.strike))[0])

    def _moments(self, left: np.ndarray, spot: np.ndarray, power: int) -> np.ndarray:
        """E[S_T^power; S_T > strike]."""
        mean = np.log(spot) + self._drift * left + self.jump_mean * _COUNTS
        variance = self.volatility**2 * left + self.jump_std**2 * _COUNTS + 1e-14
        chance = special.ndtr((mean - np.log(self.strike) + power * variance) / np.sqrt(variance))
        terms = chance * np.exp(power * mean + power**2 * variance / 2)
        return np.sum(stats.poisson.pmf(_COUNTS, self.jump_rate * left) * terms, axis=0)

    def _call(self, left: np.ndarray, spot: np.ndarray) -> np.ndarray:
        return self._moments(left, spot, 1) - self.strike * self._moments(left, spot, 0)

    @functools.cached_property
    def _tables(self) -> list[interpolate.RectBivariateSpline]:
        """The best hedge and the risk, over the root of the time left and the spot's logarithm."""
        spot, middles = self.strike * np.exp(_LOGS), (_ROOTS[1:] + _ROOTS[:-1]) / 2
        waves = 2 * np.pi * np.fft.rfftfreq(len(_LOGS), _LOGS[1] - _LOGS[0])
        jump = np.expm1(1j * waves * self.jump_mean - (waves * self.jump_std) ** 2 / 2)
        exponent = 1j * waves * self._drift - (waves * self.volatility) ** 2 / 2
        exponent += self.jump_rate * jump
        hedges, risks = [], [np.zeros(len(waves), complex)]
        for root, h in zip(middles, np.diff(_ROOTS**2), strict=True):
            left = np.full(1, root**2)
            call, exposure = self._call(left, spot), self._moments(left, spot, 1)  # the last: S Δ
            changes = np.array([self._call(left, spot * (1 + j)) - call for j in self._jumps])
            covariance = self.volatility**2 * exposure + (self._rates * self._jumps) @ changes
            variance = (self.volatility * exposure) ** 2 + self._rates @ changes**2
            hedges.append(covariance / self._variance / spot)
            source = np.fft.rfft(variance - covariance**2 / self._variance)
            risks.append(np.exp(h * exponent) * risks[-1] + h * np.exp(h * exponent / 2) * source)
        return [
            interpolate.RectBivariateSpline(middles, _LOGS, hedges),
            interpolate.RectBivariateSpline(_ROOTS, _LOGS, np.fft.irfft(risks)),
        ]

    def _at(self, table: int, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._tables[table].ev(np.sqrt(left), np.log(x[:, 0] / self.strike))

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (x[:, 1] - self._call(left, x[:, 0])) ** 2 + self._at(1, left, x)

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._at(0, left, x)[:, None]

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        return self._variance * (x[:, 0] * (action - self.action(left, x))[:, 0]) ** 2

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        counts = rng.poisson(self.jump_rate * h)
        spread = np.sqrt(self.volatility**2 * h + self.jump_std**2 * counts)
        move = x[:, :1] * np.expm1(rng.normal(self._drift * h + self.jump_mean * counts, spread))
        return x + np.hstack([move, action * move]), 0.0

    def best_constant(self) -> float:
        """The variance of the payoff that its regression on the final spot leaves."""
        k, call = self.strike, self.start[1]
        m0, m1, m2 = (self._moments(np.ones(1), np.full(1, k), power)[0] for power in range(3))
        covariance = m2 - k * m1 - k * call
        variance = m2 - 2 * k * m1 + k**2 * m0 - call**2
        return float(variance - covariance**2 / (k**2 * np.expm1(self._variance)))
