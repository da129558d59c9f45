"""Small textbook problems whose u is a polynomial."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from experiments.references.clock import Clock
from experiments.references.known import Known, Simulated
from experiments.references.optimum import Policy


class Firm(Simulated):
    """dX = (a − .1X) dt; maximise .2x − a − a²/2, discounted at .05."""

    start, horizon, paths = np.ones(1), math.inf, 1
    _slope = 0.2 / (0.1 + 0.05)

    @property
    def clock(self) -> Clock:
        return Clock.for_ever(160.0, 800, 0.05)

    def value(self, left: Any, x: np.ndarray) -> np.ndarray:
        return self._slope * x[:, 0] + (self._slope - 1) ** 2 / 2 / 0.05

    def action(self, left: Any, x: np.ndarray) -> np.ndarray:
        return np.full(x.shape, self._slope - 1)

    def advantage(self, left: Any, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        return -((action[:, 0] + 1 - self._slope) ** 2) / 2

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return x + h * (action - 0.1 * x), (h * (0.2 * x - action - action**2 / 2))[:, 0]


class StandingStill(Simulated):
    """dX = √(2a) dW until |X| = 1 or t = 1; maximise 1 − x². Paths start all over the interval."""

    start, horizon, paths = np.array([0.5]), 1.0, 2048

    @property
    def clock(self) -> Clock:
        return Clock.until(1.0, 400)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return left * np.maximum(1 - x[:, 0] ** 2, 0)

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return 0 * x

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        return -2 * left * (action * (np.abs(x) < 1))[:, 0]

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        moved = x + np.sqrt(2 * action * h) * rng.normal(size=x.shape)
        # The Brownian bridge touches the nearer face with the chance e^(−gaps / (ah)).
        gaps = (1 - np.abs(x)) * (1 - np.abs(moved))
        has_left = gaps <= action * h * rng.exponential(size=x.shape)
        return np.where(has_left, np.sign(moved), moved), (h * (1 - x**2))[:, 0]

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return rng.random(count), rng.uniform(-1, 1, (count, 1))


class Disasters(Known):
    """X is a square-root process, and f = .0246 − .40092x − z² − .012u. There is no control."""

    start, horizon = np.array([0.0355]), math.inf
    discount, reversion, volatility = 0.012, 0.08, 0.067

    def value(self, left: Any, x: np.ndarray) -> np.ndarray:
        # Of the two roots, only the smaller in size is the limit of long horizons.
        slope = np.roots([self.volatility**2, self.reversion + self.discount, 0.40092]).max()
        return (0.0246 + self.reversion * self.start[0] * slope) / self.discount + slope * x[:, 0]

    def action(self, left: Any, x: np.ndarray) -> np.ndarray:
        return np.zeros((len(x), 0))

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        kept = np.exp(-self.reversion * rng.exponential(1 / self.discount, (count, 1)))
        scale = self.volatility**2 * (1 - kept) / (4 * self.reversion)
        freedom = 4 * self.reversion * self.start / self.volatility**2
        return np.zeros(count), scale * rng.noncentral_chisquare(freedom, self.start * kept / scale)

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        return np.array([self.start_value()])
