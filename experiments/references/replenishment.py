"""Joint replenishment (Ata, van Eekelen and Zhong). Its best rule is not known."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special

from experiments.references.clock import Clock
from experiments.references.impulses import Decision, Impulses, Rule

TUNED = (-0.002, -3.332, 0.617, 3.804, 0.964)  # what `Replenishment().tuned()` gives

_LOOKS_AHEAD = (0.06, 0.2, 0.45)  # years, within a cycle of orders


class Replenishment(Impulses):
    """Demands are gamma processes. x is the stocks, and one order may hold any of the items."""

    demand = np.array([40.0, 35, 40, 40, 40, 20, 20, 20, 28, 20, 20, 20])
    prices = np.array([0.1, 0.1, 0.2, 0.2, 0.4, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8])
    shape, fixed, holding, shortage, discount = 4.0, 100.0, 2.0, 100.0, 0.05
    start, sign, paths = np.zeros(12), -1, 256
    clock = Clock.for_ever(6.0, 720, discount, last=600)

    def start_value(self) -> float:
        return math.nan

    def step(self, x: np.ndarray, h: float, rng: np.random.Generator) -> np.ndarray:
        return x - rng.standard_gamma(self.shape * h, x.shape) * self.demand / self.shape

    def moved(
        self, x: np.ndarray, which: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return x + size, self.fixed + size @ self.prices

    def can_order(self, figures: tuple[float, ...] | np.ndarray = TUNED) -> Rule:
        """When any item is below s, all that are below c are ordered up to S.

        Items differ in little but scale, so s and S are affine in the demand. The last figure
        puts c between them.
        """
        low, high = (figures[i] * self.demand + figures[i + 1] for i in (0, 2))
        can = low + min(figures[4], 1) * (high - low)

        def rule(t: np.ndarray, x: np.ndarray) -> Decision:
            acts = (x < low).any(axis=1)
            size = (high - x) * (acts[:, None] & (x < can))
            return Decision(acts - 1, x + size, size)

        return rule

    def _lasts(self, x: np.ndarray, years: float) -> np.ndarray:
        """The chance that no item runs out so soon."""
        stocks = np.maximum(x, 0) * self.shape / self.demand
        return special.gammainc(self.shape * years, stocks).prod(axis=1)

    def costs(
        self, rule: Rule, rng: np.random.Generator, looks: tuple = _LOOKS_AHEAD
    ) -> np.ndarray:
        """Estimates of the discounted cost, one for each path.

        The surprises in demand, and in the chances that the stocks last, are control variates.
        """
        h, costs, last = self.clock.lengths[0], np.zeros(self.paths), np.empty(0)
        surprises = np.zeros((len(looks) + 1, self.paths))
        for step, before, after, paid in self.walk(rule, self.paths, rng):
            weight = self.clock.weights[step]
            running = np.maximum(self.holding * after, -self.shortage * after).sum(axis=1)
            costs += weight * (running + paid / h)
            if step:
                surprises[0] += weight * ((last - before - self.demand * h) @ self.prices)
                for row, years in enumerate(looks, 1):
                    change = self._lasts(before, years) - self._lasts(last, years + h)
                    surprises[row] += weight * change
            last = after
        centred = surprises.T - surprises.mean(axis=1)
        return costs - np.linalg.lstsq(centred, costs - costs.mean())[0] @ surprises

    def tuned(self, evaluations: int = 200) -> np.ndarray:
        """The figures of the best can-order rule, by Nelder and Mead on common random numbers."""

        def cost(figures: np.ndarray) -> float:
            return self.costs(self.can_order(figures), np.random.default_rng(0), ()).mean()

        first = np.array([0.0, -3.0, 0.6, 3.0, 1.0])
        simplex = np.vstack([first, first + np.diag([-0.05, -2.0, 0.2, 5.0, -0.2])])
        options = {"initial_simplex": simplex, "maxfev": evaluations}
        return optimize.minimize(cost, first, method="Nelder-Mead", options=options).x
