"""The layers that choose the size of each intervention."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.decisions.first_policy import silu
from tdkeras.decisions.intervening import Sizes
from tdkeras.equation.impulses import Impulses
from tdkeras.network.fields import Spec
from tdkeras.support.derivatives import finite

_WIDTH = 48
_SOFTNESS = 0.1  # so far outside their range, a state counts as worse by the spread of u


class SizeHead:
    """A linear map, as in an order up to a level, and two hidden layers."""

    def __init__(self, impulses: Impulses, fields: Spec, inputs: int) -> None:
        self.typical = Sizes(*np.array(fields["sizes"]))
        self._known, self._worse = np.array(fields["known"]), -impulses.sign * fields["value_scale"]
        self.map, count = self.typical.map(impulses), self.typical.centre.size
        shapes = {
            "size_entry": (inputs, _WIDTH),
            "size_hidden": (_WIDTH, _WIDTH),
            "size_head": (_WIDTH + inputs, count),
        }
        self.shapes = shapes if impulses.width else {}

    def raw(self, seen: tf.Tensor, layers: Sequence[Any]) -> tf.Tensor:
        entry, inner, head = (lambda a, d=d: a @ d.kernel + d.bias for d in layers)
        hidden = silu(entry(seen))
        return finite(head(tf.concat([hidden + silu(inner(hidden)), seen], axis=1)))

    def penalty(self, x: tf.Tensor, origin: tf.Tensor) -> tf.Tensor:
        """For going further outside the known states. A maximum would seek out u's errors there."""
        low, high = tf.unstack(tf.constant(self._known, x.dtype))
        new, old = (tf.nn.relu(tf.maximum(low - a, a - high)) for a in (x, origin))
        excess = tf.math.divide_no_nan(tf.nn.relu(new**2 - old**2), (_SOFTNESS * (high - low)) ** 2)
        return self._worse * tf.reduce_sum(excess, axis=1)

    def by_intervention(self, sizes: tf.Tensor) -> tf.Tensor:
        return tf.reshape(sizes, [-1, *self.typical.centre.shape])
