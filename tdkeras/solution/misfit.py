"""How far values of u are from their targets, in the units in which they are compared."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from tdkeras.support import checks

Transform = Callable[[np.ndarray], Any]

# A transform is followed until it is this many times as steep as at the target, and then its
# tangent is. A rough price may have no implied volatility, and near that edge noise would rule.
_STEEPEST = 10.0
_HALVINGS = 24  # of the logarithm of the distance to that place
_STEP = 1e-7  # of a finite difference, as a share of the target


class Misfit:
    """weight × (transform(u) − transform(target)), for each of n targets."""

    def __init__(self, targets: Any, weights: Any, transform: Transform | None, rows: int) -> None:
        self.targets = targets = np.atleast_1d(checks.real_array("targets", targets))
        weights = checks.real_array("weights", 1.0 if weights is None else weights)
        if not rows or targets.shape != (rows,) or weights.shape not in ((), (rows,)):
            raise ValueError(
                f"`targets` and `weights` must hold one number for each of the {rows} points, got "
                f"shapes {list(targets.shape)} and {list(weights.shape)}."
            )
        if (weights < 0).any() or not weights.any():
            raise ValueError("`weights` must not be negative, nor all zero.")
        self.weights, self._transform = np.broadcast_to(weights, rows), transform
        self.has_weight = self.weights > 0
        if transform is None:
            return
        if not callable(transform):
            raise TypeError(f"`transform` must be a function, got {checks.describe(transform)}.")
        size = np.abs(targets).max() or 1.0
        self._step = _STEP * np.maximum(np.abs(targets), 1e-3 * size)
        self._quoted, slope = self._tangent(targets)
        if (is_bad := ~np.isfinite(slope) | (slope == 0)).any():
            raise ValueError(
                "`transform` must be finite and have a slope at every target, but in row "
                f"{is_bad.argmax()} it gives {self._quoted[is_bad][0]:g}, with the slope "
                f"{slope[is_bad][0]:g}."
            )
        self._slope, self._furthest = slope, 10 * size
        self._ends = [self._end(way, _STEEPEST) for way in (-1, 1)]

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misfits and their slopes in u."""
        if self._transform is None:
            return self.weights * (u - self.targets), self.weights
        nearest = np.clip(u, *self._ends)
        value, slope = self._tangent(nearest)
        return self.weights * (value + slope * (u - nearest) - self._quoted), self.weights * slope

    def gentler(self, steepest: np.ndarray) -> Misfit:
        """The same, with the tangent taking over at so many times the target's slope, if sooner."""
        other = copy.copy(self)
        if self._transform:
            other._ends = [self._end(way, np.minimum(steepest, _STEEPEST)) for way in (-1, 1)]
        return other

    @property
    def slopes_at_targets(self) -> np.ndarray:
        return self.weights * self._slope if self._transform else self.weights

    def is_beyond(self, u: np.ndarray) -> np.ndarray:
        """Where an observation with a weight has left the transform for its tangent."""
        nearest = u if self._transform is None else np.clip(u, *self._ends)
        return (nearest != u) & self.has_weight

    def loss(self, u: np.ndarray) -> float:
        return float(np.square(self(u)[0]).sum())

    def _tangent(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._transform
        with np.errstate(all="ignore"):  # it is tried where it has no value
            here, above = (np.asarray(self._transform(u + d), float) for d in (0, self._step))
            if here.shape != u.shape:
                raise ValueError(
                    f"`transform` must return shape {list(u.shape)}, got {list(here.shape)}."
                )
            return here, (above - here) / self._step

    def _end(self, way: int, steepest: Any) -> np.ndarray:
        near, far = 1e-3 * self._step, np.full(len(self.targets), self._furthest)
        for _ in range(_HALVINGS):
            middle = np.sqrt(near * far)
            ratio = self._tangent(self.targets + way * middle)[1] / self._slope
            is_good = (ratio > 0) & (ratio <= steepest)
            near, far = np.where(is_good, middle, near), np.where(is_good, far, middle)
        return self.targets + way * near
