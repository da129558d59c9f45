"""A box that the actions must keep X in, as the user states it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.support import checks


class StateBounds(NamedTuple):
    low: np.ndarray  # [d]; may be infinite
    high: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        """The coordinates that have a finite end."""
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))

    def inside(self, x: tf.Tensor) -> tf.Tensor:
        """The nearest state in the box. Further columns may follow x."""
        more = 0, x.shape[1] - len(self.low)
        low = np.pad(self.low, more, constant_values=-np.inf)
        high = np.pad(self.high, more, constant_values=np.inf)
        return tf.minimum(tf.maximum(x, tf.constant(low, x.dtype)), tf.constant(high, x.dtype))


def check_state_bounds(given: Any, start: np.ndarray) -> StateBounds | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise TypeError(f"`state_bounds` must be a pair (low, high), got {checks.describe(given)}.")
    low, high = (
        np.atleast_1d(checks.numbers_in("state_bounds", end, finite=False)).astype(float)
        for end in given
    )
    if not low.shape == high.shape == start.shape:
        raise ValueError(
            f"`state_bounds` needs ends of shape [{len(start)}], like `start`; got "
            f"{list(low.shape)} and {list(high.shape)}. Give a free coordinate the ends -np.inf "
            "and np.inf."
        )
    if (bad := np.flatnonzero(~(low < high))).size:
        raise ValueError(
            f"The low end of `state_bounds` must lie under the high one, but coordinate {bad[0]} "
            f"has the ends {low[bad[0]]:g} and {high[bad[0]]:g}."
        )
    if (bad := np.flatnonzero((start < low) | (start > high))).size:
        i = bad[0]
        raise ValueError(
            f"`start` lies outside the `state_bounds`: coordinate {i} is {start[i]:g}, and must "
            f"lie from {low[i]:g} to {high[i]:g}."
        )
    bounds = StateBounds(low, high)
    return bounds if len(bounds.columns) else None
