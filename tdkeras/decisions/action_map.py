"""From a network's raw output to an action that is allowed, and back for the slopes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import NUDGE, Shifted, bounds_in, onto_total
from tdkeras.support.derivatives import computed_once, finite, finite_where

_MARGIN = 0.25  # in scales: how far past a bound the raw action is pushed, so that noise stays out


class ActionMap(NamedTuple):
    """action = centre + scale × raw, within the bounds. Each field is `[k]`.

    Where the reward is singular at a bound, as −1/a is at 0, the action is instead e^raw times as
    far from it as the centre is. That bound is the low one if `side` is 1, and the high one if −1.
    Where it has a kink at 0, as a proportional cost does, the action is shrunk to 0 by its `band`.
    Under a `total`, all then move by one shift.
    """

    low: np.ndarray
    high: np.ndarray
    centre: Any
    scale: Any
    side: np.ndarray
    band: Any = 0.0
    total: np.ndarray | None = None

    def action(self, raw: tf.Tensor) -> tf.Tensor:
        return computed_once(tf.clip_by_value(*self._wanted(raw)))

    def raw(self, action: tf.Tensor) -> tf.Tensor:
        centre, scale, edge, side, band = self._parts(action.dtype)
        relative = tf.math.log(tf.maximum(side * (action - edge) / scale, np.exp(-30).item()))
        plain = tf.math.divide_no_nan(action + band * tf.sign(action) - centre, scale)
        return tf.where(self.side != 0, relative, plain)

    def shifted(self, raw: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
        """For exploring. It counts from the limit that holds the action, or would be lost."""
        wanted, low, high = self._wanted(raw)
        excess = tf.math.divide_no_nan(
            wanted - tf.clip_by_value(wanted, low, high), self.size(wanted)
        )
        return raw + shift - finite_where((shift != 0) & (self.side == 0), excess)

    def size(self, action: tf.Tensor) -> tf.Tensor:
        """∂action/∂raw."""
        _, scale, edge, side, _ = self._parts(action.dtype)
        return tf.where(self.side != 0, side * (action - edge), scale)

    def off_bounds(self, raw: tf.Tensor, way: Any = None) -> tf.Tensor:
        """The action, a little off its bounds and off a kink, so that it has a slope.

        Within its band it lies on the side of 0 that has the sign of `way`, or else on the nearer.
        """
        wanted, low, high = self._wanted(raw, way)
        gap = tf.stop_gradient(NUDGE**2 * self.size(tf.clip_by_value(wanted, low, high)))
        return computed_once(tf.minimum(tf.maximum(wanted, low + gap), high - gap))

    def inward(
        self,
        raw: tf.Tensor,
        allowed: Callable[[tf.Tensor], tf.Tensor],
        slope: Any = 0.0,
        noisy: Any = 0.0,
        way: Any = None,
    ) -> tf.Tensor:
        """The sum of two slopes at the action `off_bounds`, as one in `raw`.

        Past a limit, `slope` stops pushing on but may pull back. Of a `noisy` one that would keep
        only the inward half, and so soften every switch. It fades alike in both directions.
        """
        slope, noisy = (finite(each + tf.zeros_like(raw)) for each in (slope, noisy))
        wanted, low, high = self._wanted(raw, way)
        if self.total is not None:
            slope, noisy = self._along_total(raw, slope, noisy)
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(wanted)
            action = allowed(tf.clip_by_value(wanted, low, high))
        size = self.size(wanted)
        excess = tf.math.divide_no_nan(wanted - action, _MARGIN * size)
        across = finite_where(tf.sign(slope) * excess < 1, slope) + noisy / (1 + tf.square(excess))
        along = slope + noisy - across
        if self.total is not None:  # what an action at its bound cannot use is not the others'
            along = finite_where((low < wanted) & (wanted < high), along)
        found = across + tape.gradient(action, wanted, along)
        return finite(found * size * tf.constant(np.where(self.side < 0, -1, 1), raw.dtype))

    def _along_total(self, raw: tf.Tensor, slope: tf.Tensor, noisy: tf.Tensor) -> list[tf.Tensor]:
        """Each less the sum's Lagrange multiplier. An end of a range fades in as a bound does."""
        assert self.total is not None
        (wanted, shift, pace), (_, low, high) = self._shifted(raw), self._unshifted(raw)
        is_free = (low < wanted) & (wanted < high)
        pace = finite_where(is_free | ~tf.reduce_any(is_free, 1, True), pace)
        shares, excess = tf.math.divide_no_nan(pace, tf.reduce_sum(pace, 1, True)), -shift / _MARGIN
        sure, rough = (tf.reduce_sum(shares * each, 1, True) for each in (slope, noisy))
        if self.total[0] < self.total[1]:
            sure, rough = finite_where(tf.sign(sure) * excess >= 1, sure), rough / (1 + excess**-2)
        return [slope - sure, noisy - rough]

    def _wanted(self, raw: tf.Tensor, way: Any = None) -> list[tf.Tensor]:
        """Before its limits, and those."""
        wanted, low, high = self._unshifted(raw, way)
        return [wanted if self.total is None else self._shifted(raw, way).wanted, low, high]

    def _shifted(self, raw: tf.Tensor, way: Any = None) -> Shifted:
        assert self.total is not None
        (wanted, low, high), edge = self._unshifted(raw, way), self._parts(raw.dtype)[2]
        return onto_total(wanted, low, high, self.total, tf.where(self.side != 0, wanted - edge, 0))

    def _unshifted(self, raw: tf.Tensor, way: Any = None) -> list[tf.Tensor]:
        """An action with a band has 0 for one of its limits."""
        centre, scale, edge, side, band = self._parts(raw.dtype)
        wanted, (low, high) = centre + scale * raw, bounds_in(raw.dtype, self.low, self.high)
        if self.side.any():  # further than this, the product would leave float32
            relative = edge + side * scale * tf.exp(tf.clip_by_value(raw, -30, 30))
            wanted = tf.where(self.side != 0, relative, wanted)
        if not np.any(self.band):
            return [wanted, low, high]
        is_up = (wanted if way is None else tf.where(tf.abs(wanted) < band, way, wanted)) >= 0
        low = tf.where(is_up & (band > 0), 0 * low, low)
        high = tf.where(is_up | (band == 0), high, 0 * high)
        return [wanted - tf.where(is_up, band, -band), low, high]

    def _parts(self, dtype: tf.DType) -> list[tf.Tensor]:
        edge = np.select([self.side > 0, self.side < 0], [self.low, self.high])
        return [tf.cast(a, dtype) for a in (self.centre, self.scale, edge, self.side, self.band)]
