"""Lévy measures: how often jumps come, how large they are, and what they do to the state."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from tdkeras.levy.size_law import Law
from tdkeras.support import checks

Effect = str | Callable[..., Any]


class LevyMeasure(abc.ABC):
    """What `PIDE(jumps=...)` takes."""

    def __init__(self, effect: Effect, per_coordinate: bool) -> None:
        if not callable(effect) and effect not in ("additive", "exponential"):
            raise ValueError(
                '`effect` must be "additive", "exponential" or a callable G(t, x, z); '
                f"got {checks.describe(effect)}."
            )
        self.effect = effect
        self.per_coordinate = checks.boolean("per_coordinate", per_coordinate)

    @abc.abstractmethod
    def split(self, horizon: float) -> tuple[CompoundPoisson, float]:
        """The jumps that are simulated one by one, and the variance a year of all the others."""


class CompoundPoisson(LevyMeasure):
    """Jumps at a finite rate: ν(dz) = rate × (the law of `sizes`).

    Args:
        rate: the mean number of jumps in a unit of time.
        sizes: a TFP distribution. A scalar law moves all coordinates by one draw; a law of shape
            `[d]` (event or batch) gives each coordinate its own component.
        effect: `"additive"` (G = z), `"exponential"` (G = x(eᶻ − 1)), or a callable
            G(t, x, z) → `[batch, d]` that gets `z [batch, k]`, with k = 1 for a scalar law.
        per_coordinate: give every coordinate its own clock of that rate, and its own draws.
    """

    def __init__(
        self, rate: float, sizes: Any, effect: Effect = "additive", per_coordinate: bool = False
    ) -> None:
        super().__init__(effect, per_coordinate)
        self.rate = checks.non_negative("rate", rate)
        self.sizes = sizes
        self.law = Law("sizes", sizes)
        # E z or E[eᶻ − 1]. A callable effect is integrated later, state by state.
        self.mean_effect = np.zeros(1)
        if not callable(effect):
            self.mean_effect = self.law.mean() if effect == "additive" else self.law.mean_growth()
        if not np.isfinite(self.mean_effect).all():
            moment = "E[z]" if effect == "additive" else "E[exp(z)]"
            raise ValueError(
                f"`sizes` ({type(sizes).__name__}) has no finite {moment}, so with the {effect} "
                "effect the compensator is infinite. Use a law with a lighter tail."
            )

    def split(self, horizon: float) -> tuple[CompoundPoisson, float]:
        return self, 0.0

    def __repr__(self) -> str:
        effect = "callable" if callable(self.effect) else self.effect
        return (
            f"CompoundPoisson(rate={self.rate:g}, sizes={type(self.sizes).__name__}, "
            f"effect={effect}, per_coordinate={self.per_coordinate})"
        )
