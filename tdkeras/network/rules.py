"""What turns the value of carrying on into u. The target, the model and `verify` all ask here."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

Field = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


class Rules(NamedTuple):
    obstacle: Field | None = None

    def between_dates(self, t: tf.Tensor, x: tf.Tensor, continuation: tf.Tensor) -> tf.Tensor:
        return tf.maximum(continuation, self.obstacle(t, x)) if self.obstacle else continuation
