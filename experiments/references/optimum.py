"""What a solved control problem offers, and paths under any policy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

Policy = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the time left [n] and x [n, d]


class Optimum(Protocol):
    @property
    def start(self) -> np.ndarray: ...

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray: ...

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The best one, `[n, k]`; NaN where it has no effect."""

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The action's Hamiltonian less the best one, `[n]`."""

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Any]:
        """The states after holding the action for `h [n, 1]`, and the reward or cost meanwhile."""

    def best_constant(self) -> float | None:
        """The start's value under the best constant action, if that is known and not optimal."""


def follow(
    model: Optimum,
    policy: Policy,
    ends: np.ndarray,
    rng: np.random.Generator,
    steps: int = 64,
    horizon: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A path from the start to each of the times `ends`: its last state, and what it has earned.

    The error is of first order in the step.
    """
    x, earned, h = np.tile(model.start, (len(ends), 1)), np.zeros(len(ends)), ends / steps
    for done in range(steps):
        x, reward = model.step(x, policy(horizon - done * h, x), h[:, None], rng)
        earned += reward
    return x, earned
