"""The Keras models. Both map (t, x), in the user's units, to (u, nonlocal)."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tdkeras.network import stored_functions
from tdkeras.network.domain import Domain
from tdkeras.network.features import Features
from tdkeras.network.rules import Rules

# The share of the horizon below which the sharp units stop getting sharper.
_SHARPEST = 0.003


class SolutionModel(keras.Model):
    """`u, nonlocal_term = model((t, x))`, with `t [n]`, `x [n, d]` and both outputs `[n]`.

    Args:
        spec: JSON text that holds all that the model needs besides its weights.
    """

    def __init__(self, spec: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._spec = spec
        fields = json.loads(spec)
        self.domain = Domain.from_json(fields["domain"])
        self.horizon = self.domain.horizon
        self.dim = len(self.domain.floor)
        self._construct(fields)
        self.built = True

    def _construct(self, fields: dict[str, Any]) -> None:
        raise NotImplementedError

    def _dense(self, name: str, inputs: int, outputs: int) -> keras.layers.Dense:
        # Zeros, because Keras's random initialisers would draw on global state.
        layer = keras.layers.Dense(outputs, kernel_initializer="zeros", dtype=self.dtype, name=name)
        layer.build((None, inputs))
        return layer

    def outputs_at(
        self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The raw outputs: the value of not stopping, and the non-local term.

        With `shield_trunk`, no gradient of the second reaches the layers that both share.
        """
        raise NotImplementedError

    def continuation(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.outputs_at(t, x)[0]

    def should_stop(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.zeros_like(t, tf.bool)

    def _constrain(self, t: tf.Tensor, x: tf.Tensor, continuation: tf.Tensor) -> tf.Tensor:
        return continuation

    def call(self, inputs: tuple[Any, Any]) -> tuple[tf.Tensor, tf.Tensor]:
        t, x = (tf.cast(part, self.dtype) for part in inputs)
        if x.shape.rank != 2 or x.shape[1] not in (None, self.dim):
            raise ValueError(f"`x` must have shape [n, {self.dim}], got {x.shape.as_list()}.")
        t = tf.broadcast_to(tf.reshape(t, [-1]), tf.shape(x)[:1])
        continuation, nonlocal_term = self.outputs_at(t, x)
        return self._constrain(t, x, continuation), nonlocal_term

    def compute_output_shape(self, input_shape: Any) -> tuple[tuple[int | None], ...]:
        return (input_shape[1][0],), (input_shape[1][0],)

    def get_config(self) -> dict[str, Any]:
        return {
            "spec": self._spec,
            "name": self.name,
            "trainable": self.trainable,
            "dtype": self.dtype,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> SolutionModel:
        return cls(**config)

    def get_build_config(self) -> None:
        """None: the constructor builds every layer."""


def _affine(layer: keras.layers.Dense, inputs: tf.Tensor) -> tf.Tensor:
    """The layer's arithmetic without Keras's dispatch, which would double the tracing time."""
    return tf.matmul(inputs, layer.kernel) + layer.bias


@keras.saving.register_keras_serializable(package="tdkeras")
class ValueNetwork(SolutionModel):
    """The default recipe's network: standardised features, residual blocks and two heads."""

    terminal: Callable[[tf.Tensor], tf.Tensor] | None
    obstacle: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None

    def _construct(self, fields: dict[str, Any]) -> None:
        self.terminal = fields["terminal"] and stored_functions.thaw(fields["terminal"])
        self._input_terminal = self.terminal if fields["terminal_is_input"] else None
        self.obstacle = fields["obstacle"] and stored_functions.thaw(fields["obstacle"])
        self.features = Features.from_json(fields["features"])
        self.value_mean, self.value_scale = fields["value_mean"], fields["value_scale"]
        self._departure = fields["departure_from_terminal"]
        self.nonlocal_scale = fields["nonlocal_scale"]
        self._never_stops_for_nothing = fields["never_stops_for_nothing"]
        width = fields["width"]
        self.entry = self._dense("entry", self.features.size, width)
        self.inner = [self._dense(f"inner_{i}", width, width) for i in range(fields["blocks"])]
        self.outer = [self._dense(f"outer_{i}", width, width) for i in range(fields["blocks"])]
        self.value_head = self._dense("value_head", width, 1)
        self.nonlocal_hidden = self._dense("nonlocal_hidden", width, width)
        self.nonlocal_head = self._dense("nonlocal_head", 2 * width, 1)

    def outputs_at(
        self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        # A kink in g is rounded over a width of √(T − t), and so is the bend of half of the units.
        left = tf.maximum(1 - t / self.horizon, 0)[:, None]
        is_sharp = np.arange(self.entry.units) < self.entry.units / 2
        sharpness = tf.where(is_sharp, tf.math.rsqrt(left + _SHARPEST), 1)

        def bend(layer: keras.layers.Dense, inputs: tf.Tensor, by: Any = sharpness) -> tf.Tensor:
            level = _affine(layer, inputs)
            return level * tf.sigmoid(by * level)

        hidden = first = bend(self.entry, self.features(t, x, self._input_terminal))
        for inner, outer in zip(self.inner, self.outer, strict=True):
            hidden += _affine(outer, bend(inner, hidden))
        output = _affine(self.value_head, hidden)[:, 0]
        if self.terminal and self._departure:
            value = self.terminal(x) + self._departure * output
        else:
            value = self.value_mean + self.value_scale * output
        if shield_trunk:
            first, hidden = tf.stop_gradient(first), tf.stop_gradient(hidden)
        # The branch starts at the first layer, as long training strips the last of all but u. The
        # non-local term contains −rate × u, so its head also sees what u is linear in.
        branch = tf.concat([bend(self.nonlocal_hidden, first, 1), hidden], axis=1)
        return value, self.nonlocal_scale * _affine(self.nonlocal_head, branch)[:, 0]

    def _constrain(self, t: tf.Tensor, x: tf.Tensor, continuation: tf.Tensor) -> tf.Tensor:
        u = self._exact_at_horizon(t, x, continuation)
        return Rules(self.obstacle).between_dates(t, x, u)

    def _exact_at_horizon(self, t: tf.Tensor, x: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        if not self.terminal:
            return value
        at_horizon = t >= self.horizon
        if not self._input_terminal:  # its slope may be NaN at earlier points
            x = tf.where(at_horizon[:, None], x, tf.stop_gradient(x))
        return tf.where(at_horizon, self.terminal(x), value)

    def should_stop(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if not self.obstacle:
            return super().should_stop(t, x)
        reward = self.obstacle(t, x)
        continuation = self._exact_at_horizon(t, x, self.continuation(t, x))
        # Far out of the money both values are zero, and rounding must not decide.
        return (reward >= continuation) & ((reward > 0) | (not self._never_stops_for_nothing))


@keras.saving.register_keras_serializable(package="tdkeras")
class PaperNetwork(SolutionModel):
    """The network of Lu, Guo, Yang and Zhu: a linear layer, tanh residual blocks, two outputs."""

    def _construct(self, fields: dict[str, Any]) -> None:
        width = fields["width"]
        self.entry = self._dense("entry", self.dim + 1, width)
        self.inner = [self._dense(f"inner_{i}", width, width) for i in range(fields["blocks"])]
        self.outer = [self._dense(f"outer_{i}", width, width) for i in range(fields["blocks"])]
        self.head = self._dense("head", width, 2)

    def outputs_at(
        self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        hidden = _affine(self.entry, tf.concat([t[:, None], x], axis=1))
        for inner, outer in zip(self.inner, self.outer, strict=True):
            hidden += tf.tanh(_affine(outer, tf.tanh(_affine(inner, hidden))))
        shared = tf.stop_gradient(hidden) if shield_trunk else hidden
        return _affine(self.head, hidden)[:, 0], _affine(self.head, shared)[:, 1]
