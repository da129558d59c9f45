"""A pension that a tenth of a risky salary feeds; maximise Wᵖ/p after thirty years."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy import integrate, interpolate

from experiments.references.clock import Clock
from experiments.references.known import Simulated
from experiments.references.optimum import Policy

_POWER = -9.0
_VOLATILITY, _SALARY_VOLATILITY = 0.16, 0.05
_CRASH_RATE, _CRASH = 0.1, 0.25
_RATIOS = np.linspace(-2, 5, 141)  # of ξ = log(W/Y)
_SHARES = np.linspace(0, 1, 21)


class Pension(Simulated):
    """x is the wealth W and the salary Y. The certainty equivalent is Y e^L, for L(τ, ξ)."""

    start, horizon, paths = np.array([5e4, 5e4]), 30.0, 1024

    @property
    def clock(self) -> Clock:
        return Clock.until(self.horizon, 480)

    def certainty_equivalent(self, utility: float) -> float:
        return (_POWER * utility) ** (1 / _POWER)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (x[:, 1] * np.exp(self._at(left)(_ratio(x)))) ** _POWER / _POWER

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._tables[1].ev(left, _within(_ratio(x)))[:, None]

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        return _POWER * self.value(left, x) * self._lost_growth(left, x, action)

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        has_crashed = rng.random(h.shape) < _CRASH_RATE * h
        return _moved(x, action, h, np.sqrt(h) * rng.normal(size=x.shape), has_crashed), 0.0

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        """On paths that are tilted by u itself (Doob's transform), as Wᵖ has a very heavy tail.

        There, the policy earns u times the mean of exp(p ∫ the growth that it loses).
        """
        x, lost = np.tile(self.start, (self.paths, 1)), np.zeros(self.paths)
        for time_left, h, _ in zip(*self.clock, strict=True):
            left, ratio = np.full(self.paths, time_left), _ratio(x)
            action, level = policy(left, x), self._at(left)
            lost += h * self._lost_growth(left, x, action)
            share, slope = action[:, 0], level(ratio, 1)
            tilts = np.column_stack([_VOLATILITY * share * slope, _SALARY_VOLATILITY * (1 - slope)])
            noise = rng.normal(_POWER * tilts * h, math.sqrt(h))
            fall = level(ratio + np.log1p(-_CRASH * share)) - level(ratio)
            has_crashed = rng.random(self.paths) < h * _CRASH_RATE * np.exp(_POWER * fall)
            x = _moved(x, action, h, noise, has_crashed[:, None])
        return self.start_value() * np.exp(_POWER * lost)

    def _lost_growth(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        level, ratio = self._at(left), _ratio(x)
        best = _growth(level, ratio, self.action(left, x)[:, 0])
        return _growth(level, ratio, action[:, 0]) - best

    def _at(self, left: np.ndarray) -> Any:
        """L at these times, as a function of ξ and the order of its derivative."""
        if np.ptp(left) == 0:
            spline = interpolate.CubicSpline(_RATIOS, self._tables[0](left[0], _RATIOS)[0])
            return lambda ratio, order=0: spline(_within(ratio), order)
        return lambda ratio, order=0: self._tables[0].ev(left, _within(ratio), dy=order)

    @functools.cached_property
    def _tables(self) -> list[interpolate.RectBivariateSpline]:
        """L and the best share, by the method of lines."""

        def best(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            level = interpolate.CubicSpline(_RATIOS, values, bc_type="natural")
            growths = _growth(level, _RATIOS, _SHARES[:, None])
            middle = np.clip(growths.argmax(axis=0), 1, len(_SHARES) - 2)
            low, mid, high = np.take_along_axis(growths, middle + np.c_[-1:2], axis=0)
            vertex = (high - low) / (2 * np.maximum(2 * mid - low - high, 1e-300))
            share = _SHARES[middle] + _SHARES[1] * np.clip(vertex, -1, 1)
            return _growth(level, _RATIOS, share), share

        left = self.horizon * np.linspace(0, 1, 121) ** 2
        found = integrate.solve_ivp(
            lambda _, values: best(values)[0], left[[0, -1]], _RATIOS, t_eval=left, rtol=1e-7
        ).y.T
        shares = [best(values)[1] for values in found]
        return [
            interpolate.RectBivariateSpline(left, _RATIOS, found),
            interpolate.RectBivariateSpline(left, _RATIOS, shares, kx=1, ky=1),
        ]


def _ratio(x: np.ndarray) -> np.ndarray:
    return np.log(x[:, 0] / x[:, 1])


def _within(ratio: np.ndarray) -> np.ndarray:
    return np.clip(ratio, _RATIOS[0], _RATIOS[-1])


def _log_drifts(share: np.ndarray) -> tuple[np.ndarray, float]:
    """Of wealth between crashes and before contributions, and of the salary."""
    wealth = 0.01 + (0.04 + _CRASH_RATE * _CRASH) * share - (_VOLATILITY * share) ** 2 / 2
    return wealth, 0.01 - _SALARY_VOLATILITY**2 / 2


def _growth(level: Any, ratio: np.ndarray, share: np.ndarray) -> np.ndarray:
    """∂L/∂τ under this share."""
    slope, bend, (wealth, salary) = level(ratio, 1), level(ratio, 2), _log_drifts(share)
    fall = level(ratio + np.log1p(-_CRASH * share)) - level(ratio)
    return (
        (wealth + 0.1 * np.exp(-ratio)) * slope
        + salary * (1 - slope)
        + (_VOLATILITY * share) ** 2 / 2 * (bend + _POWER * slope**2)
        + _SALARY_VOLATILITY**2 / 2 * (bend + _POWER * (1 - slope) ** 2)
        + _CRASH_RATE * np.expm1(_POWER * fall) / _POWER
    )


def _moved(
    x: np.ndarray, share: np.ndarray, h: Any, noise: np.ndarray, has_crashed: np.ndarray
) -> np.ndarray:
    (wealth, salary), (wealth_drift, salary_drift) = np.hsplit(x, 2), _log_drifts(share)
    later = salary * np.exp(salary_drift * h + _SALARY_VOLATILITY * noise[:, 1:])
    factor = np.exp(wealth_drift * h + _VOLATILITY * share * noise[:, :1])
    factor *= 1 - _CRASH * share * has_crashed
    return np.hstack([(wealth + 0.05 * h * salary) * factor + 0.05 * h * later, later])
