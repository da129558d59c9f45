"""The steps of a simulation, with a horizon or without."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special


class Clock(NamedTuple):
    left: np.ndarray  # the time to the horizon as each step begins
    lengths: np.ndarray
    weights: np.ndarray  # the discounted time that each step stands for

    @classmethod
    def until(cls, horizon: float, steps: int, discount: float = 0.0, grading: int = 1) -> Clock:
        """With a `grading` above 1 the steps shrink towards T, to resolve a steep terminal cost."""
        left = horizon * np.linspace(1, 0, steps + 1) ** grading
        lengths, left = -np.diff(left), left[:-1]
        return cls(left, lengths, _discounted(horizon - left, lengths, discount))

    @classmethod
    def for_ever(cls, duration: float, steps: int, discount: float, last: int = 0) -> Clock:
        """By `duration`, paths must be stationary or discounted away.

        The `last` steps, by default a quarter, stand for all later times as well.
        """
        lengths, last = np.full(steps, duration / steps), last or steps // 4
        weights = _discounted(np.arange(steps) * lengths, lengths, discount)
        weights[-last:] += math.exp(-discount * duration) / discount / last
        return cls(np.full(steps, math.inf), lengths, weights)


def _discounted(t: np.ndarray, lengths: np.ndarray, discount: float) -> np.ndarray:
    return np.exp(-discount * t) * lengths * special.exprel(-discount * lengths)
