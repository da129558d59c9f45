"""The small network whose earnings the search climbs. Training goes on from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_map import ActionMap
from tdkeras.equation.equation import Equation
from tdkeras.equation.rules import Field


class FirstPolicy(NamedTuple):
    """raw = e^gate × (a linear map of x) + shift, with the gate and the shift from two layers.

    An action with a `side` may be a multiple of the `stock` that it draws on, which then lasts.
    Format 3 stored only the first two fields.
    """

    centre: np.ndarray  # [k]
    scale: np.ndarray
    side: np.ndarray | None = None
    stock: np.ndarray | None = None  # [k]: a coordinate
    per_stock: np.ndarray | None = None  # one over its start; zero for an action without one
    mean: np.ndarray | None = None  # of the whole state
    spread: np.ndarray | None = None
    band: Any = 0.0  # [k], as in an `ActionMap`
    exploration: float = 0.5  # the deviation of a random shift of `raw` that does little harm
    rate_share: float = 1.0  # a share of the usual learning rate that does little harm
    layers: tuple[Any, ...] = ()  # matrices whose last row is the bias

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        width, states, size = 32, np.array(self.mean).size, len(self.centre)
        return {
            "first_entry": (states + _clock(tf.zeros(1)).shape[1], width),
            "first_hidden": (width, width),
            "first_head": (width, 2 * size),
            "first_linear": (states, size),
        }

    def map(self, control: Any) -> ActionMap:
        """Within the `low`, `high` and `total` of the control."""
        side = np.zeros(len(control.low), int) if self.side is None else self.side
        return ActionMap(control.low, control.high, *self[:2], side, self.band, control.total)

    def rule(self, equation: Equation) -> Field:
        actions = self.map(equation.control)
        return lambda t, x: actions.action(self.raw(t / equation.horizon, x))

    def raw(self, share: tf.Tensor, x: tf.Tensor, layers: Sequence[Any] = ()) -> tf.Tensor:
        """At this `share` of the horizon."""

        def own(part: Any) -> tf.Tensor:
            return tf.cast(part if tf.is_tensor(part) else np.asarray(part, float), x.dtype)

        entry, inner, head, linear = (
            lambda a, matrix=matrix: a @ matrix[:-1] + matrix[-1]
            for matrix in map(own, layers or self.layers)
        )
        z = (x - own(self.mean)) / own(self.spread)
        # Far from the paths, only the linear map goes on.
        near = tf.clip_by_value(z, -8, 8)
        hidden = silu(entry(tf.concat([near, _clock(share)], axis=1)))
        gate, shift = tf.split(head(hidden + silu(inner(hidden))), 2, axis=1)
        # The gain against a steep terminal cost grows hundreds of times, but none grows for ever.
        gain = tf.exp(gate * tf.math.rsqrt(1 + tf.square(gate / 8)))
        raw = linear(z) * gain + shift
        if not np.any(self.side):
            return raw
        # In an exponent not even that does, or a stray weight would act as a power of the state.
        exponent = compressed(linear(near) * gain + shift)
        held = tf.gather(x, np.array(self.stock), axis=1) * own(self.per_stock)
        held = tf.where(own(self.per_stock) > 0, tf.maximum(held, 1e-12), 1)
        return tf.where(np.array(self.side) != 0, exponent + tf.math.log(held), raw)

    def initialised(self, rng: np.random.Generator) -> FirstPolicy:
        """With layers that give the centre."""
        layers = [rng.normal(size=(m + 1, n)) / (m + 1) ** 0.5 for m, n in self.shapes.values()]
        return self._replace(layers=(*layers[:2], *(0 * each for each in layers[2:])))

    def in_units(
        self, mean: np.ndarray, spread: np.ndarray, centre: np.ndarray, scale: np.ndarray
    ) -> FirstPolicy:
        """The same policy. Actions with a `side` keep their centre and scale."""
        assert self.mean is not None and self.spread is not None
        entry, inner, head, linear = (np.array(matrix) for matrix in self.layers)
        for matrix in (entry, linear):
            matrix[-1] += (mean - self.mean) / self.spread @ matrix[: len(mean)]
            matrix[: len(mean)] *= (spread / self.spread)[:, None]
        centre, scale = np.where(np.array(self.side) != 0, self[:2], (centre, scale))
        for matrix in (head[:, len(scale) :], linear):
            matrix *= self.scale / scale
        head[-1, len(scale) :] += (self.centre - centre) / scale
        layers = entry, inner, head, linear
        return self._replace(centre=centre, scale=scale, mean=mean, spread=spread, layers=layers)


def compressed(raw: tf.Tensor) -> tf.Tensor:
    """For an exponent: it then gives a power of the state far out, and not an exponential."""
    return tf.asinh(raw)


def silu(x: tf.Tensor) -> tf.Tensor:
    return x * tf.sigmoid(x)


def _clock(share: tf.Tensor) -> tf.Tensor:
    """Waves for the seasons, and curves that resolve the last thousandth of the time."""
    left = tf.maximum(1 - share, 0)[:, None]
    waves = tf.cos(share[:, None] * tf.constant(np.pi * np.arange(1, 7), share.dtype))
    return tf.concat([waves, 2 * tf.sqrt(left + 1e-6) - 1, tf.math.log(left + 1e-3) + 1], axis=1)
