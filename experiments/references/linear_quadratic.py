"""Linear dynamics with quadratic costs in any units, with a horizon or without: u = xᵀPx + c."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import integrate, interpolate, linalg

from experiments.references.clock import Clock
from experiments.references.known import Simulated


@dataclasses.dataclass(kw_only=True, eq=False)
class LinearQuadratic(Simulated):
    """dX = (AX + Ba) dt + S dW + jumps; minimise the discounted xᵀQx + aᵀRa, and xᵀGx at T.

    Attributes:
        drift, steering, noise, running, action_cost, terminal: A, B, S, Q, R and G.
        jump_rates: `[d]`, of each coordinate's compensated normal jumps.
        jump_law: their mean and deviation.
        pool_rates: `[d]`, at which each coordinate falls by a further action, which is free. It
            follows a, and needs a horizon.
    """

    start: np.ndarray
    horizon: float
    drift: np.ndarray
    steering: np.ndarray
    noise: np.ndarray
    running: np.ndarray
    action_cost: np.ndarray
    terminal: np.ndarray
    discount: float = 0.0
    jump_rates: np.ndarray | None = None
    jump_law: tuple[float, float] = (0.0, 0.0)
    pool_rates: np.ndarray | None = None

    @property
    def clock(self) -> Clock:
        if math.isfinite(self.horizon):
            steps = max(400, round(10 * self.horizon * self._fastest))
            return Clock.until(self.horizon, steps, self.discount, grading=2)
        rates = np.linalg.eigvals(self.drift - self._reach @ self._stationary[0])
        # Squares of x forget their start, or are discounted away, at this rate.
        duration = 8 / (self.discount - 2 * rates.real.max())
        steps = np.clip(10 * duration * np.abs(rates).max(), 400, 1200)
        return Clock.for_ever(duration, int(steps), self.discount)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        products, _, constants = self._at(left, x)
        return np.sum(x * products, axis=1) + constants

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._best(*self._at(left, x)[:2])

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        products, diagonal, _ = self._at(left, x)
        own, orders = self._split(action - self._best(products, diagonal))
        excess = np.sum(own @ self.action_cost * own, axis=1)
        if self.pool_rates is not None:
            excess += (diagonal * orders**2) @ self.pool_rates
        return excess

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        own, orders = self._split(action)
        speed = x @ self.drift.T + own @ self.steering.T
        # Of second order, as Euler's step would feed a slowly damped rotation.
        moved = x + h * speed + h**2 / 2 * speed @ self.drift.T
        moved += np.sqrt(h) * rng.normal(size=(len(x), self.noise.shape[1])) @ self.noise.T
        if self.jump_rates is not None:
            (mean, deviation), expected = self.jump_law, self.jump_rates * h
            counts = rng.poisson(expected)
            moved += rng.normal(mean * (counts - expected), deviation * np.sqrt(counts))
        if self.pool_rates is not None:
            moved -= orders * (rng.random(x.shape) < self.pool_rates * h)
        costs = np.sum(x @ self.running * x, axis=1) + np.sum(own @ self.action_cost * own, axis=1)
        return moved, h[:, 0] * costs

    def _split(self, action: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(action, [len(self.action_cost)])

    def _best(self, products: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        own = -products @ self._gain.T
        return own if self.pool_rates is None else np.hstack([own, products / diagonal])

    def _at(self, left: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Px, the diagonal of P, and c."""
        products, diagonal, constants = np.empty(x.shape), np.empty(x.shape), np.empty(len(x))
        for time in np.unique(left):
            if math.isfinite(time):
                p, c = self._unpacked(self._spline(math.log1p(time / self._layer)))
            else:
                p, c = self._stationary
            rows = left == time
            products[rows], diagonal[rows], constants[rows] = x[rows] @ p, np.diag(p), c
        return products, diagonal, constants

    def _unpacked(self, flat: np.ndarray) -> tuple[np.ndarray, Any]:
        return flat[:-1].reshape(self.drift.shape), flat[-1]

    @functools.cached_property
    def _gain(self) -> np.ndarray:
        return np.linalg.solve(self.action_cost, self.steering.T)

    @functools.cached_property
    def _reach(self) -> np.ndarray:
        """BR⁻¹Bᵀ."""
        return self.steering @ self._gain

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        rates = np.zeros(len(self.start)) if self.jump_rates is None else self.jump_rates
        return self.noise @ self.noise.T + np.diag(rates) * np.sum(np.square(self.jump_law))

    @functools.cached_property
    def _fastest(self) -> float:
        """A bound on the rate at which the best paths move, far from T."""
        steered = np.linalg.norm(self._reach @ self.running, 2)
        return float(np.linalg.norm(self.drift, 2) + np.sqrt(steered))

    @functools.cached_property
    def _layer(self) -> float:
        """The shortest time in which P changes."""
        steepest = float(np.linalg.norm(self._reach @ self.terminal, 2))
        return 1 / (steepest + self._fastest + 1 / self.horizon)

    @functools.cached_property
    def _stationary(self) -> tuple[np.ndarray, float]:
        # In units in which the time scale, P and R are all near 1.
        scale = self._layer * np.linalg.norm(self.running, 2)
        steering = self.steering @ linalg.inv(linalg.cholesky(self.action_cost))
        p = scale * linalg.solve_continuous_are(
            self._layer * (self.drift - self.discount / 2 * np.eye(len(self.start))),
            math.sqrt(self._layer * scale) * steering,
            self._layer * self.running / scale,
            np.eye(len(self.action_cost)),
        )
        return p, float(np.sum(p * self._covariance)) / self.discount

    @functools.cached_property
    def _spline(self) -> interpolate.CubicSpline:
        """P and c from Riccati's equation, in a logarithm of the time left."""

        def change(_: float, flat: np.ndarray) -> np.ndarray:
            p, _ = self._unpacked(flat)
            reach = self._reach
            if self.pool_rates is not None:
                reach = reach + np.diag(self.pool_rates / np.diag(p))
            growth = self.running + p @ self.drift + self.drift.T @ p - p @ reach @ p
            return np.append(growth, np.sum(p * self._covariance)) - self.discount * flat

        nodes = np.linspace(0, math.log1p(self.horizon / self._layer), 257)
        times, first = self._layer * np.expm1(nodes), np.append(self.terminal, 0.0)
        size = np.abs(self.terminal + self._layer * self.running).max()
        sizes = np.append(0 * self.terminal + size, size * self._layer * self._covariance.max())
        found = integrate.solve_ivp(
            change, (0, times[-1]), first, t_eval=times, rtol=1e-9, atol=1e-13 * sizes + 1e-100
        )
        return interpolate.CubicSpline(nodes, found.y.T)
