"""Dixit's entry and exit, in closed form up to its two thresholds."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from scipy import optimize

from experiments.references.clock import Clock
from experiments.references.impulses import OVERSHOOT, Decision, Rule, Stationary, edge


@dataclasses.dataclass(eq=False)
class EntryAndExit(Stationary):
    """An open plant earns output × (P − cost), where dP = volatility × P dW.

    P is the geometric mean of independent factors, which x lists. Then comes 1 if it is open.
    """

    start: np.ndarray
    volatility: float = 0.1
    discount: float = 0.025
    cost: float = 1.0
    output: float = 1.0
    opening: float = 4.0
    shutting: float = 0.0

    @functools.cached_property
    def clock(self) -> Clock:
        return Clock.for_ever(4 / self.discount, 800, self.discount)

    @functools.cached_property
    def _powers(self) -> np.ndarray:
        """Of P, in the options of a plant that is shut, and of one that is open."""
        return 0.5 + np.array([1, -1]) * math.sqrt(0.25 + 2 * self.discount / self.volatility**2)

    def _staying(self, price: np.ndarray, options: np.ndarray) -> np.ndarray:
        """What each mode is worth while it is kept, `[n, 2]`."""
        flow = self.output * (price - self.cost) / self.discount
        return options * (price[:, None] / self.cost) ** self._powers + np.outer(flow, [0, 1])

    def _options(self, levels: np.ndarray) -> np.ndarray:
        """Values match at both levels."""
        flow = self.output * (levels - self.cost) / self.discount
        terms = (levels[:, None] / self.cost) ** self._powers * [1, -1]
        return np.linalg.solve(terms, flow - [self.opening, -self.shutting])

    def worth(self, levels: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Of the rule that opens at the first level and shuts at the second."""
        price, mode, rows = self.price(x), x[:, -1].astype(int), np.arange(len(x))
        values = self._staying(price, self._options(levels))
        switched = values[rows, 1 - mode] - np.where(mode, self.shutting, self.opening)
        return np.where(self._is_beyond(levels, x), switched, values[rows, mode])

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The best ones, at which the slopes match too."""

        def kinks(logs: np.ndarray) -> np.ndarray:
            ratio = np.exp(logs)
            options = self._options(self.cost * ratio) * self.discount / self.output / self.cost
            return ratio[:, None] ** (self._powers - 1) @ (options * self._powers * [1, -1]) - 1

        sunk = self.discount * (self.opening + self.shutting) / self.output / self.cost
        half = (0.75 * sunk * self.volatility**2 / self.discount) ** (1 / 3)  # for a small cost
        found = optimize.root(kinks, [half + sunk / 2, -half])
        assert found.success
        return self.cost * np.exp(found.x)

    def price(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.log(x[:, :-1]).mean(axis=1))

    def _is_beyond(self, levels: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(x[:, -1], self.price(x) <= levels[1], self.price(x) >= levels[0])

    def value(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.worth(self.levels, x)

    def decided(self, levels: np.ndarray, x: np.ndarray) -> Decision:
        acts = self._is_beyond(levels, x)
        state = np.column_stack([x[:, :-1], np.abs(x[:, -1] - acts)])
        return Decision(acts - 1, state, x[:, :0])

    def best(self, t: np.ndarray, x: np.ndarray) -> Decision:
        return self.decided(self.levels, x)

    def waiting(self, x: np.ndarray) -> np.ndarray:
        flow = self.output * (self.price(x) - self.cost)
        opening, shutting = self.discount * self.opening, self.discount * self.shutting
        return self._is_beyond(self.levels, x) * np.where(
            x[:, -1], -flow - shutting, flow - opening
        )

    def step(self, x: np.ndarray, h: float, rng: np.random.Generator) -> np.ndarray:
        factors, variance = x[:, :-1], self.volatility**2 * h
        logs = rng.normal(-variance / 2, math.sqrt(variance * factors.shape[1]), factors.shape)
        return np.column_stack([factors * np.exp(logs), x[:, -1]])

    def watched(self, x: np.ndarray) -> np.ndarray:
        ahead = OVERSHOOT * self.volatility * math.sqrt(self.clock.lengths[0]) * (1 - 2 * x[:, -1:])
        return np.column_stack([x[:, :-1] * np.exp(ahead), x[:, -1]])

    def moved(
        self, x: np.ndarray, which: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        paid = np.where(x[:, -1], self.shutting, self.opening)
        return np.column_stack([x[:, :-1], 1 - x[:, -1]]), -paid

    def threshold_error(self, rule: Rule) -> float:
        def acts(price: np.ndarray) -> np.ndarray:
            x = np.column_stack([np.outer(price, np.ones(len(self.start) - 1)), [0, 1]])
            return rule(np.zeros(2), x).which >= 0

        found = edge(acts, self.levels[::-1], self.levels * [2, 0.5])
        return float(np.abs(found / self.levels - 1).max())
