"""A user's function with its kinks and jumps rounded off, over widths that the network learns.

Before T, u looks like g with every max, min, sort and comparison blurred by the noise still to
come. Replaying g's own operations so gives the network each coordinate in the role that g gives
it, at a cost linear in d, and leaves no kink in u.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.network import soft_operations as soft
from tdkeras.network.stored_functions import Step, operations

KINKS = ("Relu", "Abs", "Maximum", "Minimum")
JUMPS = ("Sign", "Greater", "GreaterEqual", "Less", "LessEqual")
RANKS = ("Max", "Min", "TopKV2")
SUMS = ("Sum", "Mean")

# The learned numbers of one member of a site, by column.
_BLUR, _MIX, _OFFSET, _SLOPE = slice(0, 6), slice(6, 9), slice(9, 12), slice(12, 15)
COLUMNS = 15
_OWN_GAIN = 0.3
_FEW = 3
_POOL_SLOPES, _POOL_OFFSETS = np.reshape([[0.5, 1.0, 1.8], [-1.0, 1.0, 1.0]], (2, 3, 1, 1))

# What becomes of operations on truth values, once those are probabilities.
_LOGIC: dict[str, Callable[..., tf.Tensor]] = {
    "Cast": lambda p: p,
    "LogicalNot": lambda p: 1 - p,
    "LogicalAnd": lambda p, q: p * q,
    "LogicalOr": lambda p, q: p + q - p * q,
    "SelectV2": lambda p, a, b: b + p * (a - b),
}


class Site(NamedTuple):
    """An operation that is softened, or a sum whose terms are passed on."""

    order: list[int]  # of its argument's axes: the batch first, the members last
    shape: list[int]  # in that order, without the batch
    centre: Any  # [groups, members], of the argument
    scale: Any
    in_logarithms: bool = False
    cuts: Any = ()  # for a sort: the ranks at which the function's weights change
    length: int = 0  # and how many it returns
    by_state: int = 0  # how many numbers it takes from `Blur.by_state`

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_wide(self) -> bool:
        return self.size > _FEW


class Blur(NamedTuple):
    """How much noise is still to come."""

    left: tf.Tensor  # the time, as a share of T
    root: tf.Tensor  # its root, kept from zero
    # Columns of the time and the state, and weights on them for site after site, the bias first.
    by_state: tuple[tf.Tensor, tf.Tensor] | None


def argument(step: Step, inputs: list[tf.Tensor]) -> tf.Tensor:
    """What the operation compares with zero, or ranks."""
    if step.type in ("Maximum", "Minimum", "Greater", "GreaterEqual"):
        return inputs[0] - inputs[1]
    if step.type in ("Less", "LessEqual"):
        return inputs[1] - inputs[0]
    return inputs[0]


def grouped(site: Site, tensor: tf.Tensor) -> tf.Tensor:
    members = site.shape[-1] if site.shape else 1
    return tf.reshape(_transposed(tensor, site.order), [-1, site.size // members, members])


class SoftFunction:
    """`fields` holds the stored `function`, its `sites`, and the operations that are `repeats`."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._stored = fields["function"]
        self._steps = operations(self._stored)
        self.sites = {name: Site(**site) for name, site in fields["sites"].items()}
        self._repeats = fields["repeats"]
        self.by_state = sum(site.by_state for site in self.sites.values())
        # A wide site has a row of weights for each member, and one that they share.
        self.rows = sum(site.size + 1 for site in self.sites.values() if site.is_wide)

    def __call__(
        self, t: tf.Tensor, x: tf.Tensor, blur: Blur, weights: tf.Tensor | None
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Its value, and columns of what it met on the way. `weights` is `[rows, COLUMNS]`."""
        values = dict(zip(self._stored["inputs"][::-1], (x, t), strict=False))
        columns: list[tf.Tensor] = []
        row = taken = 0
        for step in self._steps:
            inputs = [values[name] for name in step.inputs]
            if step.name in self._repeats:
                results = [values[self._repeats[step.name]]]
            elif site := self.sites.get(step.name):
                learned = by_state = None
                if site.is_wide and weights is not None:
                    learned = weights[row] + _OWN_GAIN * weights[row + 1 : row + 1 + site.size]
                    learned = tf.reshape(learned, [*np.shape(site.scale), COLUMNS])
                    row += 1 + site.size
                if site.by_state and blur.by_state is not None:
                    context, all_weights = blur.by_state
                    by_state = context, all_weights[:, taken : taken + site.by_state]
                    taken += site.by_state
                own = blur._replace(by_state=by_state)
                results = _soften(step, site, inputs, own, learned, columns)
            else:
                results = _run(step, inputs, x.dtype)
            values.update(zip(step.outputs, results, strict=False))
        return values[self._stored["output"]], columns


def _run(step: Step, inputs: list[tf.Tensor], dtype: tf.DType) -> list[tf.Tensor]:
    if step.type in ("Log", "Sqrt", "Rsqrt"):  # a softened argument can stray below zero
        return step.run([tf.maximum(inputs[0], 1e-12)])
    takes_truth = step.type in (*_LOGIC, "All", "Any") and (
        step.type != "Cast" or step.attr("SrcT") == tf.bool
    )
    truths = inputs if step.type.startswith("Logical") else inputs[:1]
    if not (takes_truth and any(truth.dtype.is_floating for truth in truths)):
        return step.run(inputs)
    if step.type in ("All", "Any"):
        chances = inputs[0] if step.type == "All" else 1 - inputs[0]
        every = tf.exp(
            tf.reduce_sum(tf.math.log(chances + 1e-9), inputs[1], step.attr("keep_dims"))
        )
        return [every if step.type == "All" else 1 - every]
    wanted = step.attr("DstT") if step.type == "Cast" else inputs[-1].dtype
    wanted = wanted if wanted.is_floating else dtype
    return [_LOGIC[step.type](*(tf.cast(tensor, wanted) for tensor in inputs))]


def _soften(
    step: Step,
    site: Site,
    inputs: list[tf.Tensor],
    blur: Blur,
    learned: Any,
    columns: list[tf.Tensor],
) -> list[tf.Tensor]:
    given = argument(step, inputs)
    a = tf.cast(grouped(site, given), blur.left.dtype)
    if site.in_logarithms:
        a = tf.math.log(tf.maximum(a, 1e-30))
    centre, scale = np.array(site.centre), np.array(site.scale)
    standard = (a - centre) * (1 / scale)
    if step.type in SUMS:
        columns.append(_mixed(standard, learned))
        return step.run(inputs)

    left, root = blur.left[:, None, None], blur.root[:, None, None]
    widening = shift = tf.zeros((), a.dtype)
    if blur.by_state is not None:
        context, weights = blur.by_state
        parts = tf.matmul(context, weights[1:]) + weights[0]
        parts *= tf.math.rsqrt(4 + 0.25 * tf.square(parts))  # within ±2
        if site.is_wide:
            widening = tf.reshape(parts, [-1, *scale.shape])
        else:
            widening, shift = tf.unstack(tf.reshape(parts, [-1, 2, *scale.shape]), axis=1)
    if site.is_wide:
        w0, w1, w2, s0, s1, s2 = tf.unstack(learned[..., _BLUR], axis=2)
        place = standard * tf.math.rsqrt(9 + tf.square(standard))
        widening += w0 + w1 * root + w2 * place
        shift += s0 + s1 * left + s2 * place
    width = root * scale * tf.exp(widening)
    a += left * scale * shift

    def restored(result: tf.Tensor) -> tf.Tensor:
        shape = [-1, *site.shape[:-1], *([result.shape[2]] if site.shape else [])]
        return _transposed(tf.reshape(tf.cast(result, given.dtype), shape), np.argsort(site.order))

    if step.type in RANKS:
        result = _rank(step, site, a, width, learned, columns)
        result = restored(tf.exp(result) if site.in_logarithms else result)
        keeps = step.type == "TopKV2" or step.attr("keep_dims")
        return [result if keeps else tf.squeeze(result, site.order[-1])]
    if step.type in JUMPS:
        chance = tf.sigmoid(a / (0.55 * width))
        columns += [_mixed(standard, learned), _mixed(chance - 0.5, learned)]
        return [restored(2 * chance - 1 if step.type == "Sign" else chance)]
    ramp = soft.ramp(a, 0.55 * width) + 1e-9 * scale  # a power of zero has no finite curvature
    if site.is_wide:  # the layers that follow could not mend the shape of each
        share, wider, later = tf.unstack(learned[..., _OFFSET], axis=2)
        other = soft.ramp(a + left * scale * later, width * tf.exp(wider))
        ramp += tf.sigmoid(2 * share - 2) * (other - ramp)
    columns.append(
        _mixed((ramp - np.maximum(centre, 0)) / scale if site.is_wide else standard, learned)
    )
    ramp = restored(ramp)
    if step.type == "Abs":
        return [2 * ramp - given]
    return [
        ramp
        if step.type == "Relu"
        else inputs[1] + ramp
        if step.type == "Maximum"
        else inputs[0] - ramp
    ]


def _rank(
    step: Step,
    site: Site,
    a: tf.Tensor,
    width: tf.Tensor,
    learned: Any,
    columns: list[tf.Tensor],
) -> tf.Tensor:
    sign, members = -1 if step.type == "Min" else 1, a.shape[2]
    a *= sign
    if step.type == "TopKV2":
        width *= 0.4
        result = soft.ranked(a, width, site.cuts, site.length)
        level = result[..., (site.cuts[0] + site.cuts[-1] - 1) // 2, None]
        usual = tf.reduce_mean(width, axis=2, keepdims=True)
    else:
        width *= min(0.8, (2 * math.log(members)) ** -0.5)
        level, usual = result, _ = soft.maximum(a, width)
    if not site.is_wide:
        columns.append(tf.reshape(a - level, [-1, site.size]))
        return sign * result
    typical, first = float(np.mean(site.scale)), learned[:, :1]
    columns.append(
        _mixed((level - sign * np.mean(site.centre, axis=1, keepdims=True)) / typical, first)
    )
    # How crowded the race is: these tell u's true shape from that of the stand-in.
    behind = (a - level) / width
    slopes, offsets = (tf.transpose(learned[..., part], [2, 0, 1]) for part in (_SLOPE, _OFFSET))
    near = tf.sigmoid(
        _POOL_SLOPES * tf.exp(slopes) * behind[:, None] + (_POOL_OFFSETS + 3 * offsets)
    )
    crowds = tf.transpose(usual, [0, 2, 1]) * tf.math.log(tf.reduce_sum(near, axis=3) + 0.01)
    if a.shape[1] == 1:
        columns.append(crowds[..., 0] / typical)
    else:
        columns += [
            _mixed(crowd[..., None] / typical, first) for crowd in tf.unstack(crowds, axis=1)
        ]
    return sign * result


def _mixed(members: tf.Tensor, learned: tf.Tensor) -> tf.Tensor:
    """The members themselves if they are few, else a few learned sums of them."""
    size = members.shape[1] * members.shape[2]
    flat = tf.reshape(members, [-1, size])
    if size <= _FEW:
        return flat
    weights = tf.reshape(learned[..., _MIX], [size, -1]) / _OWN_GAIN + [1.0, 0.0, 0.0]
    return tf.matmul(flat, weights * size**-0.5)


def _transposed(tensor: tf.Tensor, order: Any) -> tf.Tensor:
    return tensor if list(order) == sorted(order) else tf.transpose(tensor, order)
