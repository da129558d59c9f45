"""Publishes a model as a version that TF Serving loads: plain TensorFlow, no XLA, no tdkeras."""

from __future__ import annotations

import itertools
import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import bounds_in
from tdkeras.network.models import SolutionModel
from tdkeras.support import files
from tdkeras.support.checks import within_horizon
from tdkeras.support.derivatives import input_gradient
from tdkeras.version import FORMAT_VERSION, __version__

_MOST_CONSTANTS = 2**22  # weights; a graph holds up to ten copies, and must stay under 2 GiB
_INTERNAL = "fingerprint", "survey", "plan", "invariances", "weights"
_DESCRIPTION = "assets.extra/problem.json"

# One valid row of a request, by input: t, x, then each parameter.
Row = dict[str, np.ndarray]


def export(
    base_dir: files.PathLike,
    model: SolutionModel,
    description: dict[str, Any],
    change_interface: bool = False,
) -> Path:
    box = model.parameters
    base = checked_base("base_dir", base_dir, list(box))
    typical = {"t": 0.0, "x": description["problem"]["start"]}
    typical |= {name: (low + high) / 2 for name, (low, high) in box.items()}
    row = {name: np.array(value, model.dtype) for name, value in typical.items()}
    public = {key: value for key, value in description.items() if key not in _INTERNAL}
    header = {
        "format_version": FORMAT_VERSION,
        "tdkeras_version": __version__,
        "tensorflow_version": tf.__version__,
        "dtype": model.dtype,
        "parameters": box,
    }
    live, signatures = _live_version(base), _signatures(model, description)
    if live and not change_interface:
        _check_same_interface(live, {**header, **public})
    # The server polls for numeric names, so the version gets its number only when it is whole.
    with files.staging(base) as folder:
        version = folder / "version"
        _archive(model, row, signatures).write_out(str(version), verbose=False)
        extra = version / "assets.extra"
        extra.mkdir()
        (version / _DESCRIPTION).write_text(json.dumps({**header, **public}, indent=1) + "\n")
        _write_warm_up(extra / "tf_serving_warmup_requests", row, signatures)
        files.flush(version)
        if live:
            files.copy_access(live, version)
        published = _publish(version, base)
    files.flush_names(base)
    return published


def checked_base(name: str, base_dir: files.PathLike, parameters: list[str]) -> Path:
    """Refuses what a model of these parameters could not be exported to, or loaded from."""
    _check_input_names(["t", "x", *parameters])
    base = files.directory(name, base_dir)
    if found := re.search(r"[\[*?\\]", base.resolve().as_posix()):
        raise ValueError(
            f"`{name}` is {base.resolve()}, but TensorFlow reads the {found[0]} in a path as a "
            "pattern, and could not load a model from there. Choose a path without [, *, ? or \\."
        )
    return base


def best_intervention(model: SolutionModel, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """As users get it: no rounding passes a bound, and −1 leaves x as it came."""
    impulses = model.rules.interventions
    assert impulses
    which, state, size = model.intervention_at(t, x)
    acts, ends = which[:, None] >= 0, bounds_in(x.dtype, *impulses.ends[..., : impulses.width])
    low, high = (tf.gather(end, tf.maximum(which, 0)) for end in ends)
    size = tf.minimum(tf.maximum(size, low), high)
    if impulses.bounds:
        state = tf.clip_by_value(state, *bounds_in(x.dtype, *impulses.bounds))
    return which, tf.where(acts, state, x[:, : model.dim]), tf.where(acts, size, 0)


def _signatures(model: SolutionModel, description: dict[str, Any]) -> list[str]:
    names = ["serving_default", "value", "checked_value"]
    if model.policy_head:
        names += ["policy", "checked_policy"]
    return [*names, "intervention"] if description["problem"].get("interventions") else names


def _live_version(base: Path) -> Path | None:
    versions = [path.parent for path in base.glob("*/saved_model.pb")]
    numbered = [path for path in versions if path.name.isascii() and path.name.isdigit()]
    return max(numbered, key=lambda path: int(path.name), default=None)


def _interface(description: dict[str, Any]) -> dict[str, Any]:
    """All that the inputs, the signatures and their outputs follow from. Names may be unknown."""
    problem = description["problem"]
    control = problem.get("control") or {}
    return {
        "dtype": description["dtype"],
        "coordinates": len(problem["start"]),
        "parameters": sorted(description.get("parameters", ())),
        "actions": control.get("size", 0),
        "interventions with sizes": [each["size"] for each in problem.get("interventions", ())],
        "the coordinates": problem.get("names"),
        "the actions": control.get("names"),
    }


def _check_same_interface(live: Path, description: dict[str, Any]) -> None:
    now = _interface(description)
    try:
        then = _interface(json.loads((live / _DESCRIPTION).read_bytes()))
        changes = [
            f"it has {key} {then[key]}, not {now[key]}"
            for key in now
            if then[key] != now[key] and None not in (then[key], now[key])
        ]
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        changes = ["it is no export of tdkeras"]
    if changes:
        raise ValueError(
            f"The live version, {live}, has other inputs or signatures, so its callers would "
            f"break: {'; '.join(changes)}. Export to another directory, or ask for it with "
            "`change_interface`."
        )


def _check_input_names(names: list[str]) -> None:
    lowered = [name.lower() for name in names]
    for name in reversed(names):
        is_plain = re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) and name != "self"
        if not is_plain or lowered.count(name.lower()) > 1:
            raise ValueError(
                f"The parameter {name!r} cannot name an input of a SavedModel. Use ASCII, start "
                "with a letter, avoid 'self', and differ from t, x and the rest by more than case."
            )


def _archive(model: SolutionModel, row: Row, signatures: list[str]) -> keras.export.ExportArchive:
    inputs = [tf.TensorSpec([None, *v.shape], model.dtype, name) for name, v in row.items()]

    def points(*request: tf.Tensor) -> list[tf.Tensor]:
        """t, x and, if there are parameters, p."""
        t, x, *columns = request
        return [t, x, tf.stack(columns, axis=1)] if columns else [t, x]

    def screen(t: tf.Tensor, *states: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor, tf.Tensor]:
        """Swaps bad rows for a good one, so that they cannot fail the batch; they come out NaN."""
        total = tf.add_n([tf.reduce_sum(part, 1) for part in states])
        good = within_horizon(t, model.horizon) & tf.math.is_finite(total)
        _, start, *middle = row.values()
        spares = zip(states, (start, np.array(middle)), strict=False)
        safe = [tf.where(tf.expand_dims(good, 1), part, spare) for part, spare in spares]
        zero = tf.zeros_like(t)
        return [tf.where(good, t, zero), *safe], good, tf.where(good, zero, np.nan)

    def in_domain(safe: list[tf.Tensor], good: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"in_domain": good & model.covers(safe[0], tf.concat(safe[1:], 1))}

    def everything(t: tf.Tensor, x: tf.Tensor, *columns: tf.Tensor) -> dict[str, tf.Tensor]:
        safe, good, spoil = screen(*points(t, x, *columns))
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(safe[1])
            u, nonlocal_term = model.call(tuple(safe))
        return {
            "u": u + spoil,
            "grad": input_gradient(tape, u, safe[1]) + tf.expand_dims(spoil, 1),
            "nonlocal": nonlocal_term + spoil,
            **in_domain(safe, good),
        }

    def value(t: tf.Tensor, x: tf.Tensor, *columns: tf.Tensor) -> dict[str, tf.Tensor]:
        safe, _, spoil = screen(*points(t, x, *columns))
        return {"u": model.call(tuple(safe))[0] + spoil}

    def policy(t: tf.Tensor, x: tf.Tensor, *columns: tf.Tensor) -> dict[str, tf.Tensor]:
        safe, _, spoil = screen(*points(t, x, *columns))
        return {"action": model.policy_at(*model.points(tuple(safe))) + tf.expand_dims(spoil, 1)}

    def intervention(t: tf.Tensor, x: tf.Tensor, *columns: tf.Tensor) -> dict[str, tf.Tensor]:
        safe, good, spoil = screen(*points(t, x, *columns))
        which, state, size = best_intervention(model, *model.points(tuple(safe)))
        return {
            "which": tf.where(good, which, -1),
            "state": state + tf.expand_dims(spoil, 1),
            "size": size + tf.expand_dims(spoil, 1),
            **in_domain(safe, good),
        }

    def checked(endpoint: Callable[..., Any]) -> Callable[..., Any]:
        """A signature of its own, as a second output changes the shape of a reply over REST."""
        return lambda *request: endpoint(*request) | in_domain(*screen(*points(*request))[:2])

    archive = keras.export.ExportArchive()
    archive.track(model)
    endpoints = {
        "serving_default": everything,
        "value": value,
        "checked_value": checked(value),
        "policy": policy,
        "checked_policy": checked(policy),
        "intervention": intervention,
    }
    for name in signatures:
        archive.add_endpoint(name, _signature(endpoints[name], model, inputs))
    return archive


def _signature(endpoint: Callable[..., Any], model: SolutionModel, specs: list[Any]) -> Any:
    """A single row's time goes to the number of operations. Known weights and shapes cut it."""

    def answer(t: tf.Tensor, x: tf.Tensor, *columns: tf.Tensor) -> dict[str, tf.Tensor]:
        request = _with_checked_shapes((t, x, *columns), specs)
        held = model.weights if model.count_params() <= _MOST_CONSTANTS else []

        def branch(rows: int | None) -> dict[str, tf.Tensor]:
            with keras.StatelessScope([(v, tf.constant(values[v.path])) for v in held]):
                return endpoint(*(tf.ensure_shape(a, [rows, *a.shape[1:]]) for a in request))

        # Traced so, the branches stay functions, and the one not taken costs nothing.
        with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
            return tf.cond(tf.size(t) == 1, lambda: branch(1), lambda: branch(None))

    values = {variable.path: variable.numpy() for variable in model.weights}
    function = tf.function(answer, input_signature=specs, autograph=False)
    function.get_concrete_function()
    return function


def _with_checked_shapes(
    request: Sequence[tf.Tensor], specs: Sequence[tf.TensorSpec]
) -> list[tf.Tensor]:
    """The same tensors, once they fit. A server does not hold a request to the declared shapes.

    The optimiser folds a rank, or one size, to what was declared. So whole shapes are compared:
    they hold the unknown n, and cannot be folded.
    """
    shapes = [tf.shape(part) for part in request]
    rows = tf.size(request[0])
    # A −1 ends each shape, so that one input's extra axis cannot make up for another's lack.
    found = tf.concat([piece for shape in shapes for piece in (shape, [-1])], 0)
    wanted = tf.stack([size for spec in specs for size in (rows, *spec.shape[1:], -1)])
    # Their lengths may differ. Joined in both orders they do not, and agree only if the two do.
    fits = tf.reduce_all(tf.concat([found, wanted], 0) == tf.concat([wanted, found], 0))
    expected = ", ".join(
        f"{spec.name} [{', '.join(map(str, ['n', *spec.shape[1:]]))}]" for spec in specs
    )
    message = f"The inputs must have the shapes {expected}, with the same n. In that order, got"
    with tf.control_dependencies([tf.debugging.Assert(fits, [message, *shapes], summarize=8)]):
        return [tf.identity(part) for part in request]


def _write_warm_up(path: Path, row: Row, signatures: list[str]) -> None:
    """One row and two, for the two branches. More than `max_batch_size` would fail the load."""
    from tensorflow_serving.apis import prediction_log_pb2  # noqa: PLC0415 (only exports need it)

    with tf.io.TFRecordWriter(str(path)) as writer:
        for signature, rows in itertools.product(signatures, (1, 2)):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.signature_name = signature
            for name, value in row.items():
                request.inputs[name].CopyFrom(tf.make_tensor_proto(np.stack([value] * rows)))
            writer.write(log.SerializeToString())


def _publish(version: Path, base: Path) -> Path:
    """Renaming onto a non-empty directory fails, so two exports cannot take the same number."""
    while True:
        taken = [int(name) for name in os.listdir(base) if name.isascii() and name.isdigit()]
        target = base / str(max(taken, default=0) + 1)
        try:
            return version.rename(target)
        except OSError:
            if not target.exists():
                raise
