"""The faces of a boundary whose distance is the least of several, as in a corner or a corridor.

They are read off the operations of the distance. The nearest face need not be the likeliest to be
crossed, since X may hardly move towards it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.rules import Function
from tdkeras.support import stored_functions

_RISING = {"Identity": tf.identity, "Log": tf.math.log, "Tanh": tf.tanh, "Exp": tf.exp}


class Faces(NamedTuple):
    distances: Function  # (t, x) → [n, size]
    size: int
    is_restated: bool  # whether a sign or an odd power was taken off, which hid the slope at zero

    def least(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_min(self.distances(t, x), axis=1)


def faces_of(distance: Function, state: np.ndarray, dtype: tf.DType) -> Faces | None:
    """`None` if the distance serves as it is."""
    specs = [tf.TensorSpec(shape, dtype) for shape in ([None], [None, len(state)])]
    with tf.init_scope():
        try:
            reader = _Reader(stored_functions.freeze(distance, specs))
        except stored_functions.NotFreezableError:
            return None
        count = reader(tf.zeros(2, dtype), tf.constant([state] * 2, dtype)).shape[1]
    return Faces(reader, count, reader.is_restated) if count > 1 or reader.is_restated else None


class _Reader:
    is_restated = False

    def __init__(self, frozen: dict[str, Any]) -> None:
        self._frozen, self._steps = frozen, stored_functions.operations(frozen)
        self._makers = {name: step for step in self._steps for name in step.outputs}

    def __call__(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        values = stored_functions.replayed(self._frozen, self._steps, t, x)
        return self._parts(values, self._frozen["output"], 1, is_outer=True)

    def _parts(self, values: Any, name: str, way: int, is_outer: bool = False) -> tf.Tensor:
        """Along a last axis: those whose least is the value if `way` is 1, or else whose most.

        Of an outer value only the sign counts.
        """
        whole, step = values[name][..., None], self._makers.get(name)
        if not step:
            return whole
        kind, (pick, reduce) = step.type, [("Maximum", "Max"), ("Minimum", "Min")][way > 0]

        def inner(index: int = 0, way: int = way, is_outer: bool = is_outer) -> tf.Tensor:
            return self._parts(values, step.inputs[index], way, is_outer)

        second = self._constant(step.inputs[-1]) if step.inputs[1:] else None
        if is_outer and (kind == "Sign" or (kind == "Pow" and _is_odd(second))):
            self.is_restated = True
            return inner()
        if kind == pick:
            return tf.concat([inner(i) + tf.zeros_like(whole) for i in (0, 1)], axis=-1)
        if kind == reduce and whole.shape.rank == 2 and values[step.inputs[0]].shape.rank == 2:
            parts = inner()
            return tf.reshape(parts, [-1, parts.shape[1] * parts.shape[2]])
        if kind == "Abs" and way < 0:
            return tf.stack([values[step.inputs[0]], -values[step.inputs[0]]], axis=-1)
        if kind == "Neg":
            return -inner(0, -way, False)
        if kind in _RISING and (way > 0 or kind != "Log"):
            return _RISING[kind](inner(0, way, is_outer and kind in ("Identity", "Tanh")))
        if kind in ("AddV2", "Sub"):
            sign = 1 if kind == "AddV2" else -1
            a, b = inner(0, way, False), inner(1, sign * way, False)
            return a + sign * b if 1 in (a.shape[-1], b.shape[-1]) else whole
        if kind in ("Mul", "RealDiv"):
            for own, other in ((0, 1), (1, 0))[: 1 + (kind == "Mul")]:
                if (factor := self._constant(step.inputs[other])) is not None and np.all(
                    factor > 0
                ):
                    return inner(own) * np.expand_dims(factor if kind == "Mul" else 1 / factor, -1)
        if kind == "SelectV2":  # as for a flag that a knock-in has set
            a, b = (inner(i) + tf.zeros_like(whole) for i in (1, 2))
            count = max(a.shape[-1], b.shape[-1])
            a, b = (_padded(each, count, way) for each in (a, b))
            return tf.where(values[step.inputs[0]][..., None], a, b)
        return whole

    def _constant(self, name: str) -> Any:
        step = self._makers.get(name)
        return tf.make_ndarray(step.attr("value")) if step and step.type == "Const" else None


def _is_odd(power: Any) -> bool:
    return power is not None and bool(np.all((power > 0) & (power % 2 == 1)))


def _padded(parts: tf.Tensor, count: int, way: int) -> tf.Tensor:
    """With faces that are out of any reach."""
    widths = [[0, 0]] * (parts.shape.rank - 1) + [[0, count - parts.shape[-1]]]
    return tf.pad(parts, widths, constant_values=way * 1e15)
