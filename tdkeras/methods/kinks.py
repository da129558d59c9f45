"""Finds the operations of a stored function that put kinks and jumps where paths go."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.network.soft_function import JUMPS, KINKS, RANKS, SUMS, Site, argument, grouped
from tdkeras.network.stored_functions import Step, operations
from tdkeras.support.derivatives import input_gradient

ROWS = 1021  # a prime, so that the batch's axis is told from the others
_MOST_SITES, _MOST_CUTS, _FEWEST_TERMS = 48, 4, 4
_MOST_WEIGHTS_BY_STATE = 2**12  # beyond it they would make the cost grow as d²
_MANY_MEMBERS, _UNLIKE = 16, 0.15  # the second as a share of a member's own spread
# These would stay rough, and u with them.
_ROUGH = frozenset(
    """
    ArgMax ArgMin Bucketize Ceil ClipByValue Floor FloorDiv FloorMod LeakyRelu LowerBound Mod
    NthElement Relu6 Rint Round SegmentMax SegmentMin Select TruncateDiv TruncateMod
    UnsortedSegmentMax UnsortedSegmentMin UpperBound Where
    """.split()  # noqa: SIM905
)


def find_sites(stored: dict[str, Any], t: tf.Tensor, x: tf.Tensor) -> dict[str, Any] | None:
    """What `SoftFunction` takes, from `ROWS` points; `None` if the function cannot be softened."""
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
    sites, repeats = {}, {}
    extremes: dict[Any, str] = {}
    blurred: set[str] = set()
    for step, inputs in met:
        if step.type in _ROUGH:
            return None
        if blurred.intersection(step.inputs):
            blurred.update(step.outputs)
            # A test that turns on exact equality would never see it again.
            is_test = step.type in (*JUMPS[1:], "Equal", "NotEqual")
            if is_test and np.mean(np.equal(*inputs)) > 0.01:
                return None
        if step.type in ("Max", "Min"):  # a rule often takes the same worst or best twice
            key = step.type, step.attr("keep_dims"), *(np.array(a).tobytes() for a in inputs)
            if extremes.setdefault(key, step.outputs[0]) != step.outputs[0]:
                repeats[step.name] = extremes[key]
                blurred.update(step.outputs)
                continue
        if step.type in KINKS + JUMPS + RANKS + SUMS and inputs[0].dtype.is_floating:
            weights = None
            if step.type == "TopKV2":
                weights = _rank_weights(stored, values, step, tape)
            if site := _site(step, inputs, weights, x.shape[1]):
                sites[step.name] = site._asdict()
                blurred.update(step.outputs if step.type not in SUMS else ())
    return (
        None
        if len(sites) > _MOST_SITES
        else {"function": stored, "sites": sites, "repeats": repeats}
    )


def _rank_weights(
    stored: dict[str, Any], values: dict[str, tf.Tensor], sort: Step, tape: tf.GradientTape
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
    """Whether softening changes the function."""
    steps = operations(fields["function"])
    return any(step.name in fields["sites"] and step.type not in SUMS for step in steps)


def ranks_many(fields: dict[str, Any]) -> bool:
    """Whether it picks among many members that are not alike, so that each must be learned."""
    ranks = [step.name for step in operations(fields["function"]) if step.type in RANKS]
    for site in (Site(**fields["sites"][name]) for name in ranks if name in fields["sites"]):
        typical = np.mean(site.scale)
        spread = np.hypot(np.std(site.centre), np.std(site.scale)) / typical
        if site.shape[-1] >= _MANY_MEMBERS and spread > _UNLIKE:
            return True
    return False


def _site(
    step: Step, inputs: list[tf.Tensor], weights: np.ndarray | None, width: int
) -> Site | None:
    given = argument(step, inputs)
    shape = given.shape.as_list()
    if shape.count(ROWS) != 1:
        return None
    order = sorted(range(len(shape)), key=lambda axis: shape[axis] != ROWS)
    if step.type in RANKS + SUMS:
        reduced = np.ravel(-1 if step.type == "TopKV2" else inputs[1]) % len(shape)
        fewest = _FEWEST_TERMS if step.type in SUMS else 2
        if len(reduced) != 1 or reduced[0] == order[0] or shape[reduced[0]] < fewest:
            return None
        order.sort(key=lambda axis: axis == reduced[0])
    site = Site(order, [shape[axis] for axis in order[1:]], None, None)
    a = grouped(site, given).numpy().astype(np.float64)
    if not np.isfinite(a).all():
        return None
    if step.type in KINKS + JUMPS:
        # A guard that never acts, or the test of a flag, is better left as it is.
        switches = ((a > 0).any(axis=0) & (a < 0).any(axis=0)).any()
        if not switches or len(np.unique(a)) <= 2 * site.size:
            return None
    cuts = _cuts(site, weights) if weights is not None else []
    # Logarithms keep the order, but not the mean of several ranks.
    in_logarithms = bool(step.type in RANKS and (a > 0).all() and (np.diff(cuts) < 2).all())
    a = np.log(a) if in_logarithms else a
    centre = a.mean(axis=0)
    noise = a - centre
    if step.type in RANKS:  # what moves all members alike does not blur their order
        noise = (noise - noise.mean(axis=2, keepdims=True)) / math.sqrt(1 - 1 / a.shape[2])
    scale = 1.25 * np.abs(noise).mean(axis=0)
    if step.type in SUMS:
        scale = noise.std(axis=0)
        if scale.max() <= 1e-4 * np.abs(a).mean():
            return None
    scale = np.maximum(scale, 0.05 * scale.max()) if step.type in RANKS + SUMS else scale
    scale = np.maximum(scale, 1e-4 * np.abs(a).mean() + 1e-12)
    if step.type == "TopKV2":
        if len(cuts) < 2:
            return None
        site = site._replace(length=int(inputs[1]))
    if step.type not in SUMS:  # a width and a shift for each member, or a width for each of many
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
    cuts = np.flatnonzero(changes > 1e-4 * changes.max())
    if len(cuts) > _MOST_CUTS:
        cuts = cuts[np.linspace(0, len(cuts) - 1, _MOST_CUTS).round().astype(int)]
    return cuts.tolist()
