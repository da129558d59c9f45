"""Pricing a stock of seats. A product with the demand λ sells at the rate λ exp(1 − price).

exp(u) is the sum of Π (λⱼτ)^kⱼ / kⱼ! over all the sales k that fit. The legs lie in a line, so
that is a product of matrices, indexed by the sales of the pairs before and after each leg.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize, special, stats

from experiments.references.products import matvec, vecdot, vecmat


@dataclasses.dataclass(frozen=True)
class Airline:
    """The products are the single legs, and then the adjacent pairs."""

    legs: int
    seats: int
    single_demand: float
    pair_demand: float = 0.0

    @property
    def start(self) -> np.ndarray:
        return np.full(self.legs, float(self.seats))

    def _factors(self, left: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each leg's matrix `[legs, n, k, k]`, and the weights of a pair's sales `[n, k]`."""
        k = np.arange(self.seats + 1)
        powers = left[:, None] ** k / special.factorial(k)
        singles = np.pad(np.cumsum(powers * self.single_demand**k, axis=1), [(0, 0), (1, 0)])
        spare = np.round(x.T).astype(int)[..., None, None] - k - k[:, None]
        rows = np.arange(len(x))[:, None, None]
        return singles[rows, np.maximum(spare + 1, 0)], powers * self.pair_demand**k

    @staticmethod
    def _sweep(matrices: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """For each leg, the sum over those before it, by the sales of the pair between them."""
        sums = [np.eye(1, pairs.shape[1]) + 0 * pairs]
        for matrix in matrices[:-1]:
            sums.append(vecmat(sums[-1], matrix) * pairs)
        return np.array(sums)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        matrices, pairs = self._factors(left, x)
        return np.log(vecmat(self._sweep(matrices, pairs)[-1], matrices[-1])[:, 0])

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        """1, plus what the seats would be worth if kept."""
        (matrices, pairs), (fewer, _) = self._factors(left, x), self._factors(left, x - 1)
        before, after = self._sweep(matrices, pairs), self._sweep(matrices[::-1], pairs)[::-1]
        whole = vecmat(before[-1], matrices[-1])[:, 0]
        up_to, onwards = vecmat(before, fewer), matvec(fewer, after)
        sold = np.vstack([vecdot(up_to, after), vecdot(up_to[:-1] * pairs, onwards[1:])])
        return 1 + np.log(whole / np.where(sold > 0, sold, np.nan)).T

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        best = self.action(left, x)
        demands = np.repeat([self.single_demand, self.pair_demand], [self.legs, self.legs - 1])
        gains = np.exp(1 - action) * (1 + action - best) - np.exp(1 - best)
        return np.nansum(demands * gains, axis=1)

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        x, earned = x.copy(), np.zeros(len(x))
        for product, price in enumerate(np.nan_to_num(action).T):
            is_pair, first = divmod(product, self.legs)
            seats = x[:, first : first + 1 + is_pair]
            demand = self.pair_demand if is_pair else self.single_demand
            sold = np.minimum(rng.poisson(demand * np.exp(1 - price) * h[:, 0]), seats.min(axis=1))
            seats -= sold[:, None]
            earned += price * sold
        return x, earned

    def best_constant(self) -> float | None:
        def loss(price: float) -> float:
            demand = self.single_demand * np.exp(1 - price)
            return -price * stats.poisson.sf(np.arange(self.seats), demand).sum()

        if self.legs > 1:
            return None
        return -float(optimize.minimize_scalar(loss, bounds=(1, 5)).fun)
