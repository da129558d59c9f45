"""A user's function with its kinks and jumps smoothed, over bandwidths that the network learns.

Before T, u looks like g with every max, min, sort and comparison smoothed by the noise still to
come. Replaying g's own operations so gives the network each coordinate in the role that g gives
it, at a cost linear in d, and leaves no kink in u.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.network import soft_operations as soft
from tdkeras.support.stored_functions import Operation, operations

KINKS = ("Relu", "Abs", "Maximum", "Minimum")
JUMPS = ("Sign", "Greater", "GreaterEqual", "Less", "LessEqual")
RANKS = ("Max", "Min", "TopKV2")
NORMS = ("Sqrt", "EuclideanNorm")
SUMS = ("Sum", "Mean")

COLUMNS = 15  # the learned numbers of one member of a wide site; see `Learned`
_OWN_GAIN = 0.3  # a member's own weights move more slowly than those that all share
MANY = 4  # coordinates or terms; the first layer can combine fewer by itself, so gets them unmixed
_LOGISTIC = 0.55  # √3/π: the scale at which the logistic law has unit variance
# Shares of the bandwidth. That of a maximum over m members is also at most 1/√(2 log m).
_SORT_SHARE, _MAXIMUM_SHARE = 0.4, 0.8
# Three first guesses at how near the leader a member must be to count as a rival.
_POOL_SLOPES, _POOL_OFFSETS = np.reshape([[0.5, 1.0, 1.8], [-1.0, 1.0, 1.0]], (2, 3, 1, 1))
_FEWEST_RIVALS = 0.01  # keeps the logarithm of their number finite

# What becomes of operations on truth values, once those are probabilities.
_LOGIC: dict[str, Callable[..., tf.Tensor]] = {
    "Cast": lambda p: p,
    "LogicalNot": lambda p: 1 - p,
    "LogicalAnd": lambda p, q: p * q,
    "LogicalOr": lambda p, q: p + q - p * q,
    "SelectV2": lambda p, a, b: b + p * (a - b),
}


class Site(NamedTuple):
    """An operation that is smoothed, or a sum whose terms are passed on."""

    order: list[int]  # of its argument's axes: the batch first, the members last
    shape: list[int]  # in that order, without the batch
    centre: Any  # [groups, members], of the argument
    scale: Any
    in_logarithms: bool = False
    cuts: Any = ()  # for a sort: the ranks at which the function's weights change
    length: int = 0  # and how many it returns
    by_state: int = 0  # how many numbers it takes that depend on the time and the state

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_wide(self) -> bool:
        return self.size >= MANY


class Bandwidth(NamedTuple):
    """How much noise is still to come. Both are `[n, 1, 1]`."""

    left: tf.Tensor  # the time, as a share of T
    sqrt_left: tf.Tensor  # kept from zero


class Learned(NamedTuple):
    """The weights of a wide site. Each is `[groups, members, 3]`."""

    widening: tf.Tensor
    shift: tf.Tensor
    mix: tf.Tensor
    offset: tf.Tensor
    slope: tf.Tensor


def argument(step: Operation, inputs: list[tf.Tensor]) -> tf.Tensor:
    """What the operation compares with zero, or ranks. For a norm it is the square."""
    if step.type == "EuclideanNorm":
        return tf.reduce_sum(tf.square(inputs[0]), inputs[1], step.attr("keep_dims"))
    if step.type in ("Maximum", "Minimum", "Greater", "GreaterEqual"):
        return inputs[0] - inputs[1]
    if step.type in ("Less", "LessEqual"):
        return inputs[1] - inputs[0]
    return inputs[0]


def grouped(site: Site, tensor: tf.Tensor) -> tf.Tensor:
    members = site.shape[-1] if site.shape else 1
    return tf.reshape(_transposed(tensor, site.order), [-1, site.size // members, members])


class SmoothedFunction:
    """`fields` holds the stored `function`, its `sites`, and the operations that are `repeats`."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._stored = fields["function"]
        self._steps = operations(self._stored)
        self.sites = {name: Site(**site) for name, site in fields["sites"].items()}
        self._repeats = fields["repeats"]
        sites = {
            step.name: self.sites[step.name] for step in self._steps if step.name in self.sites
        }
        # The sizes of the parts that `__call__` takes, in order. A wide site has a row of weights
        # that its members share, and one for each of them.
        self.by_state = [site.by_state for site in sites.values() if site.by_state]
        self.rows = [rows for site in sites.values() if site.is_wide for rows in (1, site.size)]

    def __call__(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        bandwidth: Bandwidth,
        rows: Iterator[tf.Tensor],
        by_state: Iterator[tf.Tensor],
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Its value, and columns of what it met on the way.

        It draws parts `[size, COLUMNS]` from `rows`, and `[n, size]` from `by_state`.
        """
        values = dict(zip(self._stored["inputs"][::-1], (x, t), strict=False))
        columns: list[tf.Tensor] = []
        for step in self._steps:
            inputs = [values[name] for name in step.inputs]
            if step.name in self._repeats:
                results = [values[self._repeats[step.name]]]
            elif site := self.sites.get(step.name):
                learned = None
                if site.is_wide:
                    weights = next(rows) + _OWN_GAIN * next(rows)
                    weights = tf.reshape(weights, [*np.shape(site.scale), len(Learned._fields), 3])
                    learned = Learned(*tf.unstack(weights, axis=2))
                own = next(by_state) if site.by_state else None
                results = _smooth(step, site, inputs, bandwidth, own, learned, columns)
            else:
                results = _run(step, inputs, x.dtype)
            values.update(zip(step.outputs, results, strict=False))
        return values[self._stored["output"]], columns


def _run(step: Operation, inputs: list[tf.Tensor], dtype: tf.DType) -> list[tf.Tensor]:
    if step.type in ("Log", "Sqrt", "Rsqrt"):  # a smoothed argument can stray below zero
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


def _smooth(
    step: Operation,
    site: Site,
    inputs: list[tf.Tensor],
    bandwidth: Bandwidth,
    by_state: tf.Tensor | None,
    learned: Any,
    columns: list[tf.Tensor],
) -> list[tf.Tensor]:
    left, sqrt_left = bandwidth
    given, dtype = argument(step, inputs), left.dtype
    a = tf.cast(grouped(site, given), dtype)
    if site.in_logarithms:
        a = tf.math.log(tf.maximum(a, 1e-30))
    mix = learned and learned.mix
    if site.is_wide or step.type not in RANKS:
        standard = (a - tf.constant(site.centre, dtype)) * tf.constant(
            1 / np.array(site.scale), dtype
        )
    if step.type in SUMS:
        columns.append(_mixed(standard, mix))
        return step.run(inputs)

    scale = tf.constant(site.scale, dtype)
    if site.is_wide:
        (w0, w1, w2), (s0, s1, s2) = (tf.unstack(part, axis=2) for part in learned[:2])
        place = standard * tf.math.rsqrt(9 + tf.square(standard))  # within ±1
        widening, shift = w0 + w1 * sqrt_left + w2 * place, s0 + s1 * left + s2 * place
        if by_state is not None:
            widening += tf.reshape(by_state, [-1, *scale.shape])
    else:
        widening, shift = tf.unstack(tf.reshape(by_state, [-1, 2, *scale.shape]), axis=1)
    width = sqrt_left * scale * tf.exp(widening)

    def restored(result: tf.Tensor) -> tf.Tensor:
        shape = [-1, *site.shape[:-1], *([result.shape[2]] if site.shape else [])]
        return _transposed(tf.reshape(tf.cast(result, given.dtype), shape), np.argsort(site.order))

    if step.type in NORMS:  # noise adds its variance to the square
        columns.append(_mixed(standard, mix))
        return [restored(tf.sqrt(a + sqrt_left * width))]
    reach = left * scale
    a += reach * shift
    if step.type in RANKS:
        result = _rank(step, site, a, width, learned, columns)
        result = restored(tf.exp(result) if site.in_logarithms else result)
        keeps = step.type == "TopKV2" or step.attr("keep_dims")
        return [result if keeps else tf.squeeze(result, site.order[-1])]
    if step.type in JUMPS:
        chance = tf.sigmoid(a / (_LOGISTIC * width))
        columns += [_mixed(standard, mix), _mixed(chance - 0.5, mix)]
        return [restored(2 * chance - 1 if step.type == "Sign" else chance)]
    ramp = soft.ramp(a, _LOGISTIC * width) + 1e-9 * scale  # a power of 0 has no finite curvature
    if site.is_wide:  # the layers that follow could not mend the shape of each
        share, wider, later = tf.unstack(learned.offset, axis=2)
        other = soft.ramp(a + reach * later, width * tf.exp(wider))
        ramp += tf.sigmoid(2 * share - 2) * (other - ramp)
        standard = (ramp - tf.constant(np.maximum(site.centre, 0), dtype)) / scale
    columns.append(_mixed(standard, mix))
    ramp = restored(ramp)
    if step.type == "Abs":
        return [2 * ramp - given]
    if step.type == "Relu":
        return [ramp]
    return [inputs[1] + ramp if step.type == "Maximum" else inputs[0] - ramp]


def _rank(
    step: Operation,
    site: Site,
    a: tf.Tensor,
    width: tf.Tensor,
    learned: Any,
    columns: list[tf.Tensor],
) -> tf.Tensor:
    def signed(value: Any) -> Any:
        return -value if step.type == "Min" else value

    a = signed(a)
    if step.type == "TopKV2":
        width *= _SORT_SHARE
        result = soft.ranked(a, width, site.cuts, site.length)
        middle = (site.cuts[0] + site.cuts[-1] - 1) // 2
        level = result[..., middle : middle + 1]
        usual = tf.reduce_mean(width, axis=2, keepdims=True)
    else:
        width *= min(_MAXIMUM_SHARE, (2 * math.log(a.shape[2])) ** -0.5)
        level, usual = result, _ = soft.maximum(a, width)
    if not site.is_wide:
        columns.append(tf.reshape(a - level, [-1, site.size]))
        return signed(result)
    typical, groups = float(np.mean(site.scale)), a.shape[1]
    mix = learned.mix[:, :1] if groups >= MANY else None
    centre = tf.constant(signed(np.mean(site.centre, axis=1, keepdims=True)), a.dtype)
    columns.append(_mixed((level - centre) / typical, mix))
    # How many rivals the leader has: these tell u's true shape from that of the stand-in.
    behind = tf.expand_dims((a - level) / width, 1)
    slopes, offsets = (tf.transpose(part, [2, 0, 1]) for part in (learned.slope, learned.offset))
    slopes = tf.constant(_POOL_SLOPES, a.dtype) * tf.exp(slopes)
    near = tf.sigmoid(slopes * behind + (tf.constant(_POOL_OFFSETS, a.dtype) + 3 * offsets))
    rivals = tf.math.log(tf.reduce_sum(near, axis=3) + _FEWEST_RIVALS)
    crowds = tf.reshape(usual, [-1, 1, groups]) * rivals / typical
    if groups == 1:
        columns.append(tf.squeeze(crowds, 2))
    else:
        columns += [_mixed(crowd, mix) for crowd in tf.split(crowds, crowds.shape[1], axis=1)]
    return signed(result)


def _mixed(members: tf.Tensor, mix: tf.Tensor | None) -> tf.Tensor:
    """The members themselves if they are few, else a few learned sums of them."""
    size = members.shape[1] * members.shape[2]
    flat = tf.reshape(members, [-1, size])
    if size < MANY:
        return flat
    weights = tf.reshape(mix, [size, -1]) / _OWN_GAIN + tf.constant([1.0, 0.0, 0.0], flat.dtype)
    return tf.matmul(flat, weights * size**-0.5)


def _transposed(tensor: tf.Tensor, order: Any) -> tf.Tensor:
    return tensor if list(order) == sorted(order) else tf.transpose(tensor, order)
