"""Long-run averages, as the limit of a vanishing discount."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from experiments.references.counts import Counts
from experiments.references.known import Known
from experiments.references.linear_quadratic import LinearQuadratic
from experiments.references.optimum import Policy

_FAINT = 1e-4  # discount × the time in which paths settle


class LongRun(Known):
    """`start_value` and `earnings` are for each unit of time, and `value` is zero at the start."""

    horizon = math.inf

    def __init__(self, model: Counts | LinearQuadratic) -> None:
        self.start = model.start
        self.model = dataclasses.replace(model, discount=_FAINT / model.clock.lengths.sum())

    def start_value(self) -> float:
        """discount × u is the average and a term of first order, which is extrapolated away."""
        doubled = dataclasses.replace(self.model, discount=2 * self.model.discount)
        return doubled.discount * (self.model.start_value() - doubled.start_value())

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.model.value(left, x) - self.model.start_value()

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.model.action(left, x)

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.model.points(count, rng)

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        regrets = self.model.earnings(policy, rng) - self.model.start_value()
        return self.start_value() + self.model.discount * regrets
