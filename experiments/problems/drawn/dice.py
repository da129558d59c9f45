"""The draws that all families share, and the line that describes them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from experiments.references.impulses import Impulses
from experiments.references.known import Known

MOST_DIMENSIONS = 50


class Dice:
    def __init__(self, rng: np.random.Generator, most: int = MOST_DIMENSIONS) -> None:
        self.rng = rng
        self.dim = int(self.scale(1, most + 1))
        self.has_horizon, self.has_jumps = self.coin(), self.coin()

    def coin(self) -> bool:
        return self.rng.random() < 0.5

    def scale(self, low: float, high: float, count: int | None = None) -> Any:
        """Log-uniform."""
        found = np.exp(self.rng.uniform(math.log(low), math.log(high), count))
        return found if count else float(found)

    def horizon(self, low: float, high: float) -> float:
        return self.scale(low, high) if self.has_horizon else math.inf

    def discount(self, low: float, high: float) -> float:
        """Half of the problems with a horizon have none."""
        return 0.0 if self.has_horizon and self.coin() else self.scale(low, high)

    def rotation(self) -> np.ndarray:
        q, r = np.linalg.qr(self.rng.normal(size=(self.dim, self.dim)))
        return q * np.sign(np.diag(r))

    def symmetric(self, low: float, high: float) -> np.ndarray:
        """A full matrix whose eigenvalues lie between these."""
        axes = self.rotation()
        return axes * self.scale(low, high, self.dim) @ axes.T


def described(family: str, model: Known | Impulses, has_jumps: bool, **figures: float) -> str:
    parts = [family, f"d={len(model.start)}"]
    parts.append(f"T={model.horizon:.2g}" if math.isfinite(model.horizon) else "for ever")
    parts.append("jumps" if has_jumps else "no jumps")
    return ", ".join(parts + [f"{name} {figure:.2g}" for name, figure in figures.items()])
