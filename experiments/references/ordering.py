"""Stocks that are each ordered up to S below s, in closed form up to those levels."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from experiments.references.clock import Clock
from experiments.references.impulses import OVERSHOOT, Decision, Rule, Stationary, edge


@dataclasses.dataclass(eq=False)
class Stocks(Stationary):
    """dYᵢ = −demandᵢ dt + noise dWᵢ − exponential jumps, at the running cost holding × ‖Y‖².

    An order of ξ of item i costs fixedᵢ + price × ξ. The state is X = axes Y.
    """

    demand: np.ndarray
    fixed: np.ndarray
    axes: np.ndarray
    noise: float = 0.4
    jump_rate: float = 1.0
    jump_mean: float = 0.5
    price: float = 0.5
    holding: float = 1.0
    discount: float = 0.2
    sign = -1

    def __post_init__(self) -> None:
        self.start = np.zeros(len(self.demand))
        self.paths = max(512 // len(self.demand), 16)  # each item is a sample of its own
        self._outflow = self.demand + self.jump_rate * self.jump_mean
        # Wilson's lot, for a quadratic cost.
        self._lot = (6 * self.fixed * self._outflow / self.holding) ** (1 / 3)

    @functools.cached_property
    def clock(self) -> Clock:
        cycle = float(np.mean(self._lot / self._outflow))
        return Clock.for_ever(6 * cycle, 480, self.discount, last=240)

    @functools.cached_property
    def _roots(self) -> np.ndarray:
        """The θ < 0 for which exp(θy) solves the equation without its cost, `[d, 1 or 2]`."""
        found = []
        for demand in self.demand:
            symbol = Polynomial([-self.discount - self.jump_rate, -demand, self.noise**2 / 2])
            if self.jump_rate:
                symbol = symbol * Polynomial([1, self.jump_mean]) + self.jump_rate
            found.append(np.sort(symbol.roots().real)[:-1])
        return np.array(found)

    def _unordered(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost of never ordering, and its slope."""
        fall = self._outflow / self.discount
        spread = (self.noise**2 + 2 * self.jump_rate * self.jump_mean**2) / self.discount
        bend = self.holding / self.discount
        return bend * ((y - fall) ** 2 + fall**2 + spread), 2 * bend * (y - fall)

    def _weights(self, levels: np.ndarray) -> np.ndarray:
        """Of exp(θ(y − s)): values match at s, and so do their means after a jump from s."""
        (low, high), (costs, slopes), mean = levels, self._unordered(levels), self.jump_mean
        rows = [1 - np.exp(self._roots * (high - low)[:, None])]
        sides = [costs[1] - costs[0] + self.fixed + self.price * (high - low)]
        if self.jump_rate:
            rows.append(self._roots / (1 + mean * self._roots))
            sides.append(2 * mean * self.holding / self.discount - slopes[0] - self.price)
        return np.linalg.solve(np.stack(rows, 1), np.stack(sides, 1)[..., None])[..., 0]

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The best s and S, `[2, d]`. At both the slope is −price."""

        def kinks(shares: np.ndarray) -> np.ndarray:
            levels = shares.reshape(2, -1) * self._lot
            waves = np.exp(self._roots * (levels - levels[0])[..., None])
            slopes = self._unordered(levels)[1] + (self._weights(levels) * self._roots * waves).sum(
                2
            )
            return ((slopes + self.price) * self._lot / self.fixed).ravel()

        found = optimize.root(kinks, np.repeat([-0.6, 0.4], len(self.demand)))
        assert np.abs(found.fun).max() < 1e-5
        return found.x.reshape(2, -1) * self._lot

    def worth(self, levels: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Of each item under these s and S, `[n, d]`."""
        y = x @ self.axes
        above = np.maximum(y, levels[0])
        waves = self._weights(levels) * np.exp(self._roots * (above - levels[0])[..., None])
        return self._unordered(above)[0] + waves.sum(axis=2) + self.price * (above - y)

    def value(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.worth(self.levels, x).sum(axis=1)

    def decided(self, levels: np.ndarray, x: np.ndarray) -> Decision:
        y, (low, high) = x @ self.axes, levels
        item, acts = (y - low).argmin(axis=1), (y < low).any(axis=1)
        size = (acts * (high - y)[np.arange(len(y)), item])[:, None]
        return Decision(np.where(acts, item, -1), x + size * self.axes.T[item], size)

    def best(self, t: np.ndarray, x: np.ndarray) -> Decision:
        return self.decided(self.levels, x)

    def waiting(self, x: np.ndarray) -> np.ndarray:
        y = x @ self.axes
        rates = self.holding * y**2 + self.price * self._outflow
        return np.sum(
            (rates - self.discount * self.worth(self.levels, x)) * (y < self.levels[0]), 1
        )

    def step(self, x: np.ndarray, h: float, rng: np.random.Generator) -> np.ndarray:
        jumps = rng.gamma(rng.poisson(self.jump_rate * h, x.shape), self.jump_mean)
        falls = rng.normal(self.demand * h, self.noise * math.sqrt(h), x.shape) + jumps
        return x - falls @ self.axes.T

    @property
    def ahead(self) -> np.ndarray:
        h = self.clock.lengths[0]
        return OVERSHOOT * self.noise * math.sqrt(h) + self.demand * h / 2

    def watched(self, x: np.ndarray) -> np.ndarray:
        return x - self.axes @ self.ahead

    def moved(
        self, x: np.ndarray, which: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size = np.maximum(size[:, 0] - self.ahead[which], 0)  # up to the level that was meant
        return x + size[:, None] * self.axes.T[which], self.fixed[which] + self.price * size

    def threshold_error(self, rule: Rule) -> float:
        """Of each item, while the others are half way between their levels."""
        (low, high), items = self.levels, np.arange(len(self.start))

        def asked(level: np.ndarray) -> Decision:
            y = np.where(np.eye(len(items)), level, (low + high) / 2)
            return rule(np.zeros(len(y)), y @ self.axes.T)

        found = edge(lambda level: asked(level).which == items, high, 2 * low)
        targets = np.diag(asked(found).state @ self.axes)
        return float(np.abs([found, targets] / self.levels - 1).max())
