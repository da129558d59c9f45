"""Regulators whose action must lie in a set, with a running cost made so that u stays quadratic."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from experiments.references.clock import Clock
from experiments.references.linear_quadratic import LinearQuadratic


@dataclasses.dataclass(kw_only=True, eq=False)
class Constrained(LinearQuadratic):
    """R is a multiple of the identity, so the best action is the allowed one nearest the free one.

    The running cost is less by R × their squared distance, which is what the constraint costs.
    """

    nearest: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of x and an action
    slack: float  # an action that is further from the set loses without limit

    @property
    def clock(self) -> Clock:
        if math.isfinite(self.horizon):
            return super().clock
        # The set may keep the action from hastening the drift.
        return Clock.for_ever(8 / (self.discount - 2 * self.drift[0, 0]), 600, self.discount)

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.nearest(x, super().action(left, x))

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        excess = super().advantage(left, x, action) - super().advantage(
            left, x, self.action(left, x)
        )
        is_allowed = np.abs(self.nearest(x, action) - action).max(axis=1) <= self.slack
        return np.where(is_allowed, excess, np.nan)


def on_simplex(action: np.ndarray, total: float) -> np.ndarray:
    """The nearest that are not negative and have this sum."""
    sums = np.cumsum(-np.sort(-action), axis=1) - total
    return np.maximum(action - (sums / np.arange(1, sums.shape[1] + 1)).max(1, keepdims=True), 0)


def nearest_row(action: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows[np.square(action[:, None] - rows).sum(axis=2).argmin(axis=1)]
