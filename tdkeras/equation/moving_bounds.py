"""Bounds of an action that depend on the time or the state."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.control import Control, check_shapes
from tdkeras.equation.probe import Probe
from tdkeras.equation.setting import Setting


def with_control(setting: Setting, control: Control | None, probe: Probe) -> Setting:
    """Its `control` has fixed bounds, which are infinite where the user's move."""
    if not (control and (callable(control.low) or callable(control.high))):
        return dataclasses.replace(setting, control=control, usual_control=control)
    ends: list[Any] = [
        probe.callable(f"control.{name}", end, "tx", [(None,)]) if callable(end) else end
        for name, end in (("low", control.low), ("high", control.high))
    ]
    check_shapes(*(shapes := [end.row_shape if callable(end) else end.shape for end in ends]))

    def limits(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        zero = tf.zeros_like(x[:, :1])
        both = [e.unpadded(t=t, x=x) if callable(e) else tf.constant(e, x.dtype) for e in ends]
        return tf.stack([zero + end for end in both], axis=1)

    low, high = limits(tf.constant(probe.t), tf.constant(probe.x)).numpy().swapaxes(0, 1)
    control.check_not_empty(low[:1], high[:1], probe.x)  # the others may be out of X's reach
    is_sound = (low <= high).all(axis=1)
    usual = dataclasses.replace(control, low=low[is_sound].min(0), high=high[is_sound].max(0))
    fixed = [
        np.full(shapes[0], way * np.inf) if callable(e) else e
        for e, way in zip(ends, (-1, 1), strict=True)
    ]
    hull = dataclasses.replace(control, low=fixed[0], high=fixed[1])
    return dataclasses.replace(setting, control=hull, usual_control=usual, limits=limits)
