"""Finds the operations of a stored function that put kinks and jumps where paths go."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.network.soft_function import (
    JUMPS,
    KINKS,
    MANY,
    NORMS,
    RANKS,
    SUMS,
    Site,
    argument,
    grouped,
)
from tdkeras.support.derivatives import input_gradient
from tdkeras.support.stored_functions import Operation, operations

ROWS = 1021  # a prime, so that the batch's axis is told from the others
_MOST_SITES, _MOST_CUTS = 48, 4  # each costs time in every step
_MOST_TIES = 0.01  # as a share of the rows; more than this do not come by chance
_NEAR_TIP = 0.05  # a norm's kink counts if its square falls below this share of its mean
_DEVIATION = 1.25  # √(π/2): a normal law's standard deviation over its mean absolute one
_LEAST_SCALE = 0.05  # as a share of the largest, so that a still member has a bandwidth too
_NOISE = 1e-4  # a variation below this share of a value may be float32's rounding
_MOST_WEIGHTS_BY_STATE = 2**12  # beyond it they would make the cost grow as d²
# These would stay rough, and u with them.
_ROUGH = frozenset(
    """
    ArgMax ArgMin Bucketize Ceil ClipByValue Floor FloorDiv FloorMod LeakyRelu LowerBound Mod
    NthElement Relu6 Rint Round SegmentMax SegmentMin Select Selu TensorScatterMax TensorScatterMin
    TruncateDiv TruncateMod UnsortedSegmentMax UnsortedSegmentMin UpperBound Where
    """.split()  # noqa: SIM905
)


class NotSmoothableError(ValueError):
    """The function would stay rough, or would not tend to itself as the bandwidth goes to zero."""


def find_sites(stored: dict[str, Any], t: tf.Tensor, x: tf.Tensor) -> tuple[dict[str, Any], str]:
    """What `SmoothedFunction` takes, from `ROWS` points, and why a kink stays, if one does."""
    values = dict(zip(stored["inputs"][::-1], (x, t), strict=False))
    moving, met = {stored["inputs"][-1]}, []
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        for step in operations(stored):
            inputs = [values[name] for name in step.inputs]
            values.update(zip(step.outputs, step.run(inputs), strict=True))
            if moving.intersection(step.inputs) and step.type not in ("Shape", "Size", "ZerosLike"):
                moving.update(step.outputs)
                met.append((step, inputs))
    makers = {name: step for step, _ in met for name in step.outputs}
    repeats: dict[str, str] = {}
    for step, _ in met:
        repeats |= _norm_guards(step, makers, values)
    unused = {step.inputs[0] for step, _ in met if step.name in repeats and "Select" in step.type}
    sites, fault = {}, ""
    extremes: dict[Any, str] = {}
    smoothed: set[str] = set()
    for step, inputs in met:
        rounds = (
            step.type == "Cast" and inputs[0].dtype.is_floating and step.attr("DstT").is_integer
        )
        if rounds and (np.array(inputs[0]) % 1).any():
            raise NotSmoothableError("it rounds, by a Cast to integers")
        if step.type in _ROUGH and step.name not in repeats:
            raise NotSmoothableError(f"it uses {step.type}")
        if smoothed.intersection(step.inputs) and step.outputs[0] not in unused:
            smoothed.update(step.outputs)
            # A test that turns on exact equality would never see it again.
            is_test = step.type in (*JUMPS[1:], "Equal", "NotEqual")
            if is_test and np.mean(np.equal(*inputs)) > _MOST_TIES:
                raise NotSmoothableError(f"its {step.type} tests a kinked value that often ties")
        if step.type in ("Max", "Min"):  # a rule often takes the same worst or best twice
            key = step.type, step.attr("keep_dims"), *(np.array(a).tobytes() for a in inputs)
            if extremes.setdefault(key, step.outputs[0]) != step.outputs[0]:
                repeats[step.name] = extremes[key]
                smoothed.update(step.outputs)
                continue
        is_site = step.type in KINKS + JUMPS + RANKS + SUMS or _is_norm(step, makers, values)
        if is_site and step.name not in repeats and inputs[0].dtype.is_floating:
            weights = _rank_weights(stored, values, step, tape) if step.type == "TopKV2" else None
            try:
                if site := _site(step, inputs, weights, x.shape[1]):
                    sites[step.name] = site._asdict()
                    smoothed.update(step.outputs if step.type not in SUMS else ())
            except NotSmoothableError as error:
                fault = fault if step.type in SUMS else f"its {step.type} {error}"
    if len(sites) > _MOST_SITES:
        raise NotSmoothableError(
            f"it has {len(sites)} separate {_types(stored, sites)}, over the limit of {_MOST_SITES}"
        )
    return {"function": stored, "sites": sites, "repeats": repeats}, fault


def why_unsound(fields: dict[str, Any]) -> str:
    names = _types(fields["function"], fields["sites"]) or "operations"
    return f"smoothing its {names} gives NaN, or a fraction where an integer is needed"


def _types(stored: dict[str, Any], sites: dict[str, Any]) -> str:
    return ", ".join(sorted({step.type for step in operations(stored) if step.name in sites}))


def _norm_guards(
    step: Operation, makers: dict[str, Operation], values: dict[str, Any]
) -> dict[str, str]:
    """`tf.norm` ends in where(a == 0, 0, √max(a, tiny)). The `repeats` that leave √a to smooth."""
    if step.type not in ("Select", "SelectV2"):
        return {}
    test, _, root = map(makers.get, step.inputs)
    floor = root and makers.get(root.inputs[0])
    if not (test and root and floor):
        return {}
    if (test.type, root.type, floor.type) != ("Equal", "Sqrt", "Maximum"):
        return {}
    zeros = (values[name] for name in (test.inputs[1], step.inputs[1], floor.inputs[1]))
    if test.inputs[0] != floor.inputs[0] or any(np.abs(zero).max() > 1e-30 for zero in zeros):
        return {}
    return {step.name: step.inputs[2], floor.name: floor.inputs[0]}


def _is_norm(step: Operation, makers: dict[str, Operation], values: dict[str, Any]) -> bool:
    """Whether it is the root of a sum of squares."""
    if step.type != "Sqrt":
        return step.type in NORMS
    source = makers.get(step.inputs[0])
    while source and source.type in ("Maximum", "Sum"):
        source = makers.get(source.inputs[0])
    if source and source.type == "Mul":
        return np.array_equal(*(values[name] for name in source.inputs))
    return bool(source and source.type == "Square")


def _rank_weights(
    stored: dict[str, Any], values: dict[str, tf.Tensor], sort: Operation, tape: tf.GradientTape
) -> np.ndarray:
    """The function's slope in each sorted member. One that is only compared gets its own mark."""
    ranked, output = values[sort.outputs[0]], values[stored["output"]]
    weights = np.array(input_gradient(tape, output, ranked))
    steps = operations(stored)
    later = steps[[step.name for step in steps].index(sort.name) + 1 :]
    if any(step.type in JUMPS for step in later):
        length, mark = ranked.shape[-1], np.abs(weights).max() or 1.0
        for rank in np.flatnonzero(~weights.reshape(-1, length).any(axis=0)):
            mixed = tf.where(np.arange(length) == rank, tf.reverse(ranked, [0]), ranked)
            changed = {**values, sort.outputs[0]: mixed}
            for step in later:
                results = step.run([changed[name] for name in step.inputs])
                changed.update(zip(step.outputs, results, strict=True))
            if not np.array_equal(changed[stored["output"]], output):
                weights[..., rank] = mark * (2 + rank / length)
    return weights


def is_rough(fields: dict[str, Any]) -> bool:
    """Whether smoothing changes the function."""
    steps = operations(fields["function"])
    return any(step.name in fields["sites"] and step.type not in SUMS for step in steps)


def _site(
    step: Operation, inputs: list[tf.Tensor], weights: np.ndarray | None, width: int
) -> Site | None:
    given = argument(step, inputs)
    shape = given.shape.as_list()
    if shape.count(ROWS) != 1:
        raise NotSmoothableError("does not keep the batch as an axis of its own")
    order = sorted(range(len(shape)), key=lambda axis: shape[axis] != ROWS)
    if step.type in RANKS + SUMS:
        reduced = np.ravel(-1 if step.type == "TopKV2" else inputs[1]) % len(shape)
        fewest = MANY if step.type in SUMS else 2
        if math.prod(shape[axis] for axis in reduced) < fewest:
            return None
        if len(reduced) != 1 or reduced[0] == order[0]:
            raise NotSmoothableError("runs over several axes at once")
        order.sort(key=lambda axis: axis == reduced[0])
    site = Site(order, [shape[axis] for axis in order[1:]], None, None)
    a = grouped(site, given).numpy().astype(np.float64)
    if step.type in KINKS + JUMPS:
        # A guard that never acts, or the test of a flag, is better left as it is.
        switches = ((a > 0).any(axis=0) & (a < 0).any(axis=0)).any()
        if not switches or len(np.unique(a)) <= 2 * site.size:
            return None
    if step.type in NORMS and not (a.min(axis=0) < _NEAR_TIP * a.mean(axis=0)).any():
        return None
    if not np.isfinite(a).all():
        raise NotSmoothableError("meets NaN or infinity")
    cuts = _cuts(site, weights) if weights is not None else []
    # Logarithms keep the order, but not the mean of several ranks.
    in_logarithms = bool(step.type in RANKS and (a > 0).all() and (np.diff(cuts) < 2).all())
    a = np.log(a) if in_logarithms else a
    centre = a.mean(axis=0)
    noise = a - centre
    if step.type in RANKS:  # what moves all members alike does not change their order
        noise = (noise - noise.mean(axis=2, keepdims=True)) / math.sqrt(1 - 1 / a.shape[2])
    scale = _DEVIATION * np.abs(noise).mean(axis=0)
    if step.type in SUMS:
        scale = noise.std(axis=0)
        if scale.max() <= _NOISE * np.abs(a).mean():
            return None
    scale = np.maximum(scale, _LEAST_SCALE * scale.max()) if step.type in RANKS + SUMS else scale
    scale = np.maximum(scale, _NOISE * np.abs(a).mean() + 1e-12)
    if step.type == "TopKV2":
        if len(cuts) < 2:
            return None
        site = site._replace(length=int(inputs[1]))
    if step.type not in SUMS:  # a bandwidth for each member, and a shift if they are few
        is_affordable = site.size * width <= _MOST_WEIGHTS_BY_STATE
        site = site._replace(by_state=site.size * is_affordable if site.is_wide else 2 * site.size)
    return site._replace(
        centre=centre.tolist(), scale=scale.tolist(), in_logarithms=in_logarithms, cuts=cuts
    )


def _cuts(site: Site, weights: np.ndarray) -> list[int]:
    """The ranks between which the function weighs the sorted members alike."""
    by_rank = np.moveaxis(weights, -1, 0)
    by_rank = np.pad(by_rank.reshape(len(by_rank), -1), [(1, 1), (0, 0)])
    changes = np.abs(np.diff(by_rank, axis=0)).mean(axis=1)
    cuts = np.flatnonzero(changes > _NOISE * changes.max())
    if len(cuts) > _MOST_CUTS:
        cuts = cuts[np.linspace(0, len(cuts) - 1, _MOST_CUTS).round().astype(int)]
    return cuts.tolist()
