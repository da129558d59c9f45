"""An equation apart from its functions: its start, its times, its boxes and its actions."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tdkeras.equation.control import Control
from tdkeras.equation.endless import TimeScale
from tdkeras.equation.probe import Box, box_ends
from tdkeras.equation.reflection import Reflection
from tdkeras.equation.state_bounds import StateBounds


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    start: np.ndarray
    horizon: float
    parameters: Box
    reflection: Reflection | None
    state_bounds: StateBounds | None
    average: bool
    control: Control | None = None  # with fixed bounds
    usual_control: Control | None = None  # with the bounds near the start, if they move
    limits: Callable[..., tf.Tensor] | None = None  # those at (t, x), as [n, 2, k]
    # What the analysis measures.
    time_scale: TimeScale | None = None  # `None` if the horizon is finite
    typical_actions: np.ndarray | None = None  # [2, k]: the ends of their range

    @property
    def dim(self) -> int:
        return len(self.start)

    @property
    def state(self) -> np.ndarray:
        """The start, followed by the middle of each parameter's range."""
        return np.concatenate([self.start, box_ends(self.parameters).mean(axis=0)])

    @property
    def duration(self) -> float:
        """For how long paths are followed: T, if that is finite."""
        return self.time_scale.window if self.time_scale else self.horizon

    @property
    def boxes(self) -> list[Reflection | StateBounds]:
        """That X keeps to."""
        return [box for box in (self.reflection, self.state_bounds) if box]

    def inside(self, x: tf.Tensor) -> tf.Tensor:
        """The nearest state that X can have. The functions may fail at others."""
        for box in self.boxes:
            x = box.inside(x)
        return x

    def trial_actions(self, rows: int, shares: tuple[float, float] = (0.55, 0.7)) -> np.ndarray:
        """For probing functions: at these shares of a typical range, so off its ends and middle."""
        control = self.usual_control
        assert control
        low = np.where(np.isfinite(control.low), control.low, np.minimum(control.high - 1, 0))
        high = np.where(np.isfinite(control.high), control.high, low + 1)
        low, high = (low, high) if self.typical_actions is None else self.typical_actions
        return low + (high - low) * np.random.RandomState(0).uniform(*shares, (rows, len(low)))

    def states_near(self, rows: int = 0) -> np.ndarray:
        """A small batch: `state`, then states a little further from zero, where roots stay real."""
        rows = rows or (7 if self.dim != 7 else 11)  # never d, to catch a transposed result
        shifts = np.random.default_rng(0).uniform(0.0, 0.3, (rows, self.dim))
        shifts[0] = 0.0
        x = self.start + shifts * np.where(self.start == 0, 1.0, self.start)
        for box in self.boxes:
            # As far from the start, but on the side that has more room.
            up, down = box.high - self.start, self.start - box.low
            sizes = np.minimum(
                np.abs(x - self.start), shifts * np.minimum(np.maximum(up, down), 1e300)
            )
            x = np.where(
                (x < box.low) | (x > box.high), self.start + np.where(up > down, sizes, -sizes), x
            )
        low, high = box_ends(self.parameters)
        shares = np.random.default_rng(0).uniform(0.1, 0.9, (len(x), len(low)))
        shares[0] = 0.5
        return np.hstack([x, low + shares * (high - low)])
