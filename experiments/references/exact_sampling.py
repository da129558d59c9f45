"""Three problems of the catalogue by Monte Carlo in one exact step, as a user would write it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Claim(NamedTuple):
    """On Merton assets with their own jump clocks and one correlation, over one year."""

    spots: np.ndarray
    rate: float
    volatility: Any
    correlation: float
    jumps: tuple[float, float, float]  # rate, mean and deviation
    payoff: Callable[[np.ndarray], np.ndarray]

    def ends(self, x: np.ndarray, left: Any, rng: np.random.Generator) -> np.ndarray:
        """The assets `left` years after the states `x [n, d]`."""
        (intensity, mean, deviation), volatility = self.jumps, self.volatility
        counts = rng.poisson(intensity * left, x.shape)
        drift = self.rate - volatility**2 / 2 - intensity * np.expm1(mean + deviation**2 / 2)
        own = (1 - self.correlation) * volatility**2 * left + counts * deviation**2
        shared = volatility * np.sqrt(self.correlation * left) * rng.standard_normal((len(x), 1))
        noise = shared + np.sqrt(own) * rng.standard_normal(x.shape)
        return x * np.exp(drift * left + counts * mean + noise)

    def samples(self, x: np.ndarray, left: Any, rng: np.random.Generator) -> np.ndarray:
        return self.payoff(self.ends(x, left, rng)) * np.exp(-self.rate * np.ravel(left))


def _call_on_mean(x: np.ndarray) -> np.ndarray:
    return np.maximum(x.mean(axis=1) - 1, 0)


_ASSETS = np.arange(1, 51)
CLAIMS = {
    "merton_call": Claim(np.ones(1), 0.05, 0.25, 0.0, (1.0, -0.1, 0.2), _call_on_mean),
    "arithmetic_basket": Claim(np.ones(100), 0.05, 0.25, 0.3, (0.3, -0.1, 0.2), _call_on_mean),
    "worst_put": Claim(
        100 + 10 * np.sin(_ASSETS),
        0.03,
        0.15 + 0.25 * _ASSETS / 50,
        0.0,
        (0.5, -0.1, 0.15),
        lambda x: np.maximum(55 - x.min(axis=1), 0),
    ),
}
