"""The least time in which ẋ = v, v̇ = a, with |a| ≤ 1, reaches a disc about the origin."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from experiments.references.known import Known
from experiments.references.optimum import Policy

_RADIUS, _TARGETS = 0.1, 2048
_STEP, _LONGEST = 0.002, 8.0  # a path that takes longer is taken never to arrive


class LeastTime(Known):
    """The best action is ±1 and switches at most once, so each point of the rim has a formula."""

    start, horizon = np.array([-1.0, 0.0]), math.inf

    def value(self, left: Any, x: np.ndarray) -> np.ndarray:
        return np.array([self._plan(*point)[0] for point in x])

    def action(self, left: Any, x: np.ndarray) -> np.ndarray:
        _, first, lasting = np.array([self._plan(*point) for point in x]).T
        # A very brief first action only steers between two of the rim's points.
        return np.where(lasting > _STEP, first, -first)[:, None]

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        total, first, switch = self._plan(*self.start)
        t = (np.arange(count)[:, None] + 0.5) / count * total
        turned = _moved(self.start[None], first, np.minimum(t, switch))
        return np.zeros(count), _moved(turned, -first, np.maximum(t - switch, 0))

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        x = self.start[None]
        for done in range(round(_LONGEST / _STEP)):
            later = _moved(x, policy(np.array([math.inf]), x), _STEP)
            before, after = (np.linalg.norm(each, axis=1) - _RADIUS for each in (x, later))
            if after <= 0:
                return _STEP * (done + before / (before - after))
            x = later
        return np.array([math.nan])

    def _plan(self, x: float, v: float) -> tuple[float, float, float]:
        """The time in all, the first action, and for how long that lasts."""
        if math.hypot(x, v) <= _RADIUS:
            return 0.0, 0.0, 0.0
        rim = _RADIUS * np.exp(2j * np.pi * np.arange(_TARGETS) / _TARGETS)
        plans = []
        for first, side in itertools.product((1.0, -1.0), repeat=2):
            squared = first * (rim.real - x) + (v**2 + rim.imag**2) / 2
            turning = side * np.sqrt(np.abs(squared))  # the velocity at the switch
            early, late = first * (turning - v), first * (turning - rim.imag)
            total = np.where((squared >= 0) & (early >= 0) & (late >= 0), early + late, np.inf)
            plans.append((total.min(), first, early[total.argmin()]))
        return min(plans)


def _moved(x: np.ndarray, action: Any, h: Any) -> np.ndarray:
    return np.hstack([x[:, :1] + h * x[:, 1:] + action * h**2 / 2, x[:, 1:] + action * h])
