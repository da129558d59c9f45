"""The layers that turn what the network sees of a point, and its ∇u there, into an action."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import ActionSet
from tdkeras.decisions.first_policy import FirstPolicy, compressed
from tdkeras.network.fields import ControlSpec
from tdkeras.support import stored_functions

_WIDTH = 48


class PolicyHead:
    """raw is the first policy's, plus a correction: a gated linear map and a hidden layer.

    The best action is mostly a simple function of ∇u. So it need not learn again all that u has.
    """

    def __init__(self, fields: ControlSpec, inputs: int) -> None:
        self.low, self.high, self.centre, self.scale = np.array(fields["bounds"], float)
        size, first, slack = len(self.low), fields.get("first"), fields.get("slack")
        parts: list[Any] = [self.centre, self.scale, *map(np.array, first or ())]
        self.total, rows = (
            np.array(fields[name], float) if name in fields else None for name in ("total", "rows")
        )
        self.first = FirstPolicy(*parts) if first else None
        self.map = (self.first or FirstPolicy(*parts)).map(self)
        stored: Any = slack and stored_functions.thaw(slack)  # for the time that it was stored with
        limits = stored_functions.thaw(fields["limits"]) if "limits" in fields else None
        keeps = stored and (lambda point, _: stored(*point))
        self.actions = ActionSet(
            self.low, self.high, self.scale, keeps, 0, limits, self.total, rows
        )
        self._start, self._gain = fields.get("start"), fields.get("gain")  # of format 3
        self.shapes = {"policy_hidden": (inputs, _WIDTH), "policy_linear": (inputs, size)}
        self.shapes["policy_head"] = _WIDTH, 2 * size
        self.shapes |= self.first.shapes if self.first else {}

    def raw(
        self, share: tf.Tensor, x: tf.Tensor, seen: tf.Tensor, layers: Sequence[Any]
    ) -> tf.Tensor:
        """At this `share` of the horizon."""
        hidden, linear, head = (lambda a, d=d: a @ d.kernel + d.bias for d in layers[:3])
        level = hidden(seen)
        gate, shift = tf.split(head(level * tf.sigmoid(level)), 2, axis=1)
        raw = linear(seen) * (1 + gate) + shift
        if self._gain:
            away = x[:, : len(self._gain)] - tf.constant(self._start, x.dtype)
            raw += away @ tf.constant(self._gain / np.maximum(self.scale, 1e-30), x.dtype)
        if self.map.side.any():
            raw = tf.where(self.map.side != 0, compressed(raw), raw)
        if self.first:
            matrices = [tf.concat([d.kernel, tf.expand_dims(d.bias, 0)], 0) for d in layers[3:]]
            raw += self.first.raw(share, x, matrices)
        # A state can be so far out that the arithmetic overflows.
        return tf.where(tf.math.is_nan(raw), tf.zeros_like(raw), raw)
