"""Publishes a model as a version that TF Serving loads: plain TensorFlow, no XLA, no tdkeras."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tdkeras.network.models import SolutionModel
from tdkeras.support import files
from tdkeras.support.checks import within_horizon
from tdkeras.support.derivatives import input_gradient
from tdkeras.version import __version__

FORMAT_VERSION = 1
_WARM_UP_ROWS = (1, 64)


def with_gradient(model: SolutionModel, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """u, ∇u and the non-local term."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        u, nonlocal_term = model.call((t, x))
    return u, input_gradient(tape, u, x), nonlocal_term


def export(base_dir: files.PathLike, model: SolutionModel, description: dict[str, Any]) -> Path:
    base = files.directory("base_dir", base_dir)
    start = np.array(description["problem"]["start"], model.dtype)
    public = {key: value for key, value in description.items() if key != "fingerprint"}
    header = {
        "format_version": FORMAT_VERSION,
        "tdkeras_version": __version__,
        "dtype": model.dtype,
    }
    # The server polls for numeric names, so the version gets its number only when it is whole.
    with files.staging(base) as folder:
        version = folder / "version"
        _archive(model, start).write_out(str(version), verbose=False)
        extra = version / "assets.extra"
        extra.mkdir()
        (extra / "problem.json").write_text(json.dumps({**header, **public}, indent=1) + "\n")
        _write_warm_up(extra / "tf_serving_warmup_requests", start)
        files.flush(version)
        published = _publish(version, base)
    files.flush_names(base)
    return published


def _archive(model: SolutionModel, start: np.ndarray) -> keras.export.ExportArchive:
    def screen(t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Swaps bad rows for the start, so that they cannot fail the batch; they come out NaN."""
        good = within_horizon(t, model.horizon) & tf.math.is_finite(tf.reduce_sum(x, 1))
        zero = tf.zeros_like(t)
        return (
            tf.where(good, t, zero),
            tf.where(good[:, None], x, start),
            tf.where(good, zero, np.nan),
        )

    def everything(t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]:
        safe_t, safe_x, spoil = screen(t, x)
        u, gradient, nonlocal_term = with_gradient(model, safe_t, safe_x)
        return {
            "u": u + spoil,
            "grad": gradient + spoil[:, None],
            "nonlocal": nonlocal_term + spoil,
            "in_domain": model.domain.contains(t, x),
        }

    def value(t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]:
        safe_t, safe_x, spoil = screen(t, x)
        return {"u": model.call((safe_t, safe_x))[0] + spoil}

    inputs = [
        tf.TensorSpec([None], model.dtype, name="t"),
        tf.TensorSpec([None, model.dim], model.dtype, name="x"),
    ]
    archive = keras.export.ExportArchive()
    archive.track(model)
    for name, endpoint in (("serving_default", everything), ("value", value)):
        function = tf.function(endpoint, input_signature=inputs, autograph=False)
        function.get_concrete_function()
        archive.add_endpoint(name, function)
    return archive


def _write_warm_up(path: Path, start: np.ndarray) -> None:
    from tensorflow_serving.apis import prediction_log_pb2  # noqa: PLC0415 (only exports need it)

    with tf.io.TFRecordWriter(str(path)) as writer:
        for signature in ("serving_default", "value"):
            for rows in _WARM_UP_ROWS:
                log = prediction_log_pb2.PredictionLog()
                request = log.predict_log.request
                request.model_spec.signature_name = signature
                request.inputs["t"].CopyFrom(tf.make_tensor_proto(np.zeros(rows, start.dtype)))
                request.inputs["x"].CopyFrom(tf.make_tensor_proto(np.tile(start, (rows, 1))))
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
