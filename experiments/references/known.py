"""A problem in any units whose answer is known, and which scores policies by itself."""

from __future__ import annotations

import abc
import math
from typing import Any

import numpy as np

from experiments.references import earnings
from experiments.references.clock import Clock
from experiments.references.optimum import Policy

_TIMES, _POINTS_A_PATH = 64, 8


class Known(abc.ABC):
    """Its fields take the time left `[n]`, which is infinite without a horizon, and x `[n, d]`."""

    start: np.ndarray
    horizon: float

    @abc.abstractmethod
    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The best one, `[n, k]`; NaN where it has no effect."""

    @abc.abstractmethod
    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Times and states on optimal paths; without a horizon, weighted by the discount."""

    @abc.abstractmethod
    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        """Independent estimates of what the policy earns; NaN where it leads to ruin."""

    def start_value(self) -> float:
        return float(self.value(np.array([self.horizon]), self.start[None])[0])

    def attainable(self) -> float:
        """What the best policy earns in `earnings`, whose time step may cost something."""
        return self.start_value()

    def best_constant(self) -> float | None:
        return None


class Simulated(Known):
    """An `Optimum` that has its own clock."""

    paths = 512

    @property
    @abc.abstractmethod
    def clock(self) -> Clock: ...

    @abc.abstractmethod
    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Any]: ...

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        return earnings.along(self.clock, self, policy, rng, self.paths)

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        clock, has_horizon = self.clock, math.isfinite(self.horizon)
        shares = np.cumsum(clock.lengths if has_horizon else clock.weights)
        quantiles = (np.arange(count) * _TIMES // count + 0.5) / _TIMES
        steps = np.searchsorted(shares, quantiles * shares[-1])
        x = np.tile(self.start, (max(count // _POINTS_A_PATH, 1), 1))
        found = np.empty((count, len(self.start)))
        for step in range(steps[-1] + 1):
            rows = np.flatnonzero(steps == step)
            found[rows] = x[rows % len(x)]
            action = np.nan_to_num(self.action(np.full(len(x), clock.left[step]), x))
            x, _ = self.step(x, action, np.full((len(x), 1), clock.lengths[step]), rng)
        return self.horizon - clock.left[steps] if has_horizon else np.zeros(count), found
