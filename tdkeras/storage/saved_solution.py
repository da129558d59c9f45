"""The saved solution: `model.keras` and `manifest.json`.

The archive carries its own copy of the manifest and the history. Replacing that one file is
therefore the moment at which a save takes effect, and a kill at any time leaves a whole solution.
"""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import keras
import numpy as np
import tensorflow as tf
from google.protobuf.message import DecodeError

from tdkeras.equation.problem import PIDE
from tdkeras.network.inputs import Inputs
from tdkeras.network.models import FieldNetwork, SolutionModel
from tdkeras.network.policy_head import PolicyHead
from tdkeras.storage import format_1
from tdkeras.storage.format_1.features import Features
from tdkeras.storage.identity import Identity
from tdkeras.support import files, stored_functions
from tdkeras.version import FORMAT_VERSION, __version__

FORMAT = "tdkeras.solution"
MODEL, MANIFEST = "model.keras", "manifest.json"
_INNER_MANIFEST, _INNER_HISTORY = "tdkeras/manifest.json", "tdkeras/history.npz"
# What a file may expand to. Weights are stored as they are, so a large model has a large file.
_BASE_BYTES, _EXPANSION = 2**28, 10
_BLOCK_BYTES = 2**20  # the charge for a block's layers, which take time however narrow they are
_DEFLATE_RATIO = 1032  # the most that deflate can expand
# What parsing a malformed archive raises, in zipfile, NumPy, h5py, protobuf, TensorFlow and Keras.
# The file is in memory by then, so none of them is an error of the disk.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError, DecodeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, tf.errors.OpError),
)
_OPENING = json.dumps({"format": FORMAT}, indent=1).removesuffix("\n}").encode()  # of a manifest

History = dict[str, np.ndarray]
Charge = Callable[[str, Iterable[float]], None]


class _RefusedError(ValueError):
    """A refusal that already says what is wrong with the file."""


def save(
    directory: files.PathLike,
    model: SolutionModel,
    history: History,
    description: dict[str, Any],
    problem: PIDE | None = None,
    overwrite: bool = False,
) -> Path:
    """With `overwrite`, it also replaces the solution of another problem."""
    folder = files.directory("directory", directory)
    with files.held("directory", folder, wait_seconds=60):  # for another save
        if (there := ours_in(folder)) and not overwrite:
            theirs, own = Identity.of(there), Identity.of(description)
            parts = theirs.differences(own)
            if problem and not parts and theirs.survey != own.survey:
                parts = theirs.differences(problem)  # which can be tried on their states
            check_same_problem(folder, parts, "pass overwrite=True")
        _write(folder, model, history, description)
    return folder


def check_same_problem(folder: Path, differences: list[str], remedy: str) -> None:
    if differences:
        raise ValueError(
            f"{folder} holds the solution of another problem, which differs in "
            f"{', '.join(differences)}. Choose another directory, or {remedy} to replace it."
        )


def _write(
    folder: Path, model: SolutionModel, history: History, description: dict[str, Any]
) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "tdkeras_version": __version__}
    manifest = {**header, "id": uuid.uuid4().hex, **description}
    readable = {key: value for key, value in manifest.items() if key != "survey"}
    arrays: dict[str, Any] = history
    with files.replacing(folder / MODEL) as archive_path:
        model.save(archive_path)
        with zipfile.ZipFile(archive_path, "a") as archive:
            archive.writestr(_INNER_MANIFEST, json.dumps(manifest))
            with archive.open(_INNER_HISTORY, "w", force_zip64=True) as member:
                np.savez_compressed(member, **arrays)
        with files.replacing(folder / MANIFEST) as manifest_path:
            manifest_path.write_text(json.dumps(readable, indent=1) + "\n", encoding="utf-8")


def load(
    directory: files.PathLike, max_bytes: float | None = None
) -> tuple[SolutionModel, History, dict[str, Any]]:
    if not isinstance(directory, str | os.PathLike) or not os.fspath(directory):
        raise TypeError(f"`directory` must be a path, got {directory!r}.")
    folder = Path(directory).expanduser()
    if not folder.exists():
        raise FileNotFoundError(f"There is no saved solution at {folder}: no such directory.")
    if not (folder / MANIFEST).is_file():
        raise ValueError(
            f"{folder} is not a saved tdkeras solution: it has no {MANIFEST}. Pass the directory "
            "that Solution.save wrote."
        )
    outer = _outer_manifest(folder / MANIFEST)
    path = folder / MODEL
    if not path.is_file():
        raise ValueError(f"The solution in {folder} is incomplete: {MODEL} is missing.")
    data = path.read_bytes()
    charge = _budget(path, max_bytes or _BASE_BYTES + _EXPANSION * len(data))
    with _reading(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        # A member is read whole, whatever size it declares.
        charge("members", _member_bytes(archive, _DEFLATE_RATIO))
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        if not {_INNER_MANIFEST, _INNER_HISTORY} <= set(archive.namelist()):
            raise _RefusedError(f"{path} is not a model that Solution.save wrote.")
        manifest = _parse_manifest(archive.read(_INNER_MANIFEST), path)
        with zipfile.ZipFile(io.BytesIO(archive.read(_INNER_HISTORY))) as arrays:
            charge("history", _member_bytes(arrays))
            history = {
                name.removesuffix(".npy"): np.lib.format.read_array(arrays.open(name))
                for name in arrays.namelist()
            }
        model = _load_model(archive, path, charge)
    if manifest.get("id") != outer.get("id"):
        fault = (
            "belongs to another save, which may have been interrupted" if outer else "is truncated"
        )
        warnings.warn(
            f"{folder / MANIFEST} {fault}. Opening the solution that {MODEL} holds.", stacklevel=3
        )
    header = ("format", "format_version", "tdkeras_version", "id")
    return model, history, {key: value for key, value in manifest.items() if key not in header}


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except _RefusedError:
        raise
    except _DAMAGE as error:
        raise ValueError(f"{path} is truncated or damaged: {error}.") from error


def _budget(path: Path, limit: float) -> Charge:
    """A function that adds up sizes in bytes, and refuses the file once they pass the limit."""
    total = 0.0

    def charge(part: str, sizes: Iterable[float]) -> None:
        nonlocal total
        for size in sizes:
            total += abs(size)
            if not total <= limit:
                raise _RefusedError(
                    f"{path} expands past the limit of {limit / 2**20:,.0f} MiB, in its {part}. "
                    "If you trust it, pass a larger `max_bytes` to load."
                )

    return charge


def _member_bytes(archive: zipfile.ZipFile, ratio: int = 0) -> Iterator[float]:
    for member in archive.infolist():
        # zipfile puts no bound on what the other methods expand to.
        ratios = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: ratio}
        most = member.compress_size * ratios.get(member.compress_type, math.inf)
        yield max(member.file_size, most)


def _load_model(archive: zipfile.ZipFile, path: Path, charge: Charge) -> SolutionModel:
    """Builds one of our own classes. Keras's loader would build whatever the file names."""
    saved = json.loads(archive.read("config.json"))
    kind = keras.saving.get_registered_object(saved.get("registered_name"))
    if not (isinstance(kind, type) and issubclass(kind, SolutionModel)):
        raise _RefusedError(f"{path} holds a {saved['class_name']}, which is not a tdkeras model.")
    config = {name: saved["config"][name] for name in ("spec", "name", "dtype")}
    itemsize = {"float32": 4, "float64": 8}[config["dtype"]]

    def charge_function(fields: dict[str, Any]) -> dict[str, Any]:
        if isinstance(fields.get("graph"), str):
            charge("stored functions", stored_functions.tensor_bytes(fields))
        return fields

    spec = json.loads(config["spec"], object_hook=charge_function)
    charge("network", [_BLOCK_BYTES * int(spec["blocks"])])
    charge("network", (itemsize * math.prod(map(int, shape)) for shape in _shapes(kind, spec)))
    # Not by Keras's loader, some versions of which follow links into other files.
    with h5py.File(io.BytesIO(archive.read("model.weights.h5"))) as weights:
        by_layer = _layers_in(weights, path, charge)
        model = kind(**config)
        for layer in model.layers:
            arrays = by_layer[layer.name]
            layer.set_weights([arrays[str(index)][()] for index in range(len(arrays))])
    return model


def _layers_in(weights: h5py.File, path: Path, charge: Charge) -> dict[str, h5py.Group]:
    """The arrays of each layer, by its name. All must lie in the file itself."""
    links: dict[str, Any] = {}
    weights.visititems_links(links.__setitem__)
    by_layer = {}
    for name, link in links.items():
        item = weights[name] if isinstance(link, h5py.HardLink) else None
        if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
            raise _RefusedError(f"{path} has weights, {name}, that are a link or another file's.")
        charge("weights", [getattr(item, "nbytes", 0)])
        if "name" in item.attrs:
            by_layer[item.attrs["name"]] = item
    return by_layer


def _shapes(kind: type, spec: dict[str, Any]) -> Iterator[tuple[int, ...]]:
    """Those of the large arrays that a model of this spec makes."""
    columns = len(spec["domain"]["floor"]) + 1
    if kind is FieldNetwork:
        inputs = Inputs(spec["inputs"])
        columns = inputs.size
        yield from inputs.shapes.values()
        if control := spec.get("control"):
            yield from PolicyHead(control, 2 * columns).shapes.values()
        if sizes := spec.get("sizes"):
            yield 2 * columns, np.size(sizes[0])
        sites = [site for function in inputs.functions for site in function.sites.values()]
        yield from ((len(site.cuts), len(site.cuts) + site.length) for site in sites)
    elif kind is format_1.ValueNetwork:
        columns = Features.from_json(spec["features"]).size
    yield columns, spec["width"]
    yield 2 * spec["blocks"] + 1, spec["width"], spec["width"]


def _parse_manifest(text: bytes, source: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise _RefusedError(f"{source} is truncated or damaged: it is not valid JSON.") from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _RefusedError(f"{source} is not the manifest of a tdkeras solution.")
    version = manifest.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise _RefusedError(f"{source} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSION:
        raise _RefusedError(
            f"{source} has the newer format version {version}, and this tdkeras reads up to "
            f"{FORMAT_VERSION}. Upgrade tdkeras."
        )
    return manifest


def _outer_manifest(path: Path) -> dict[str, Any]:
    """Empty if it is what is left of one of ours. The archive has a whole copy."""
    text = path.read_bytes().replace(b"\r", b"").rstrip(b"\0")
    try:
        return _parse_manifest(text, path)
    except _RefusedError as error:
        if error.__cause__ and _OPENING.startswith(text[: len(_OPENING)]):
            return {}
        raise


def ours_in(folder: Path) -> dict[str, Any] | None:
    """The manifest of the solution there, if one is whole. Refuses the files of anyone else."""
    manifest, model = folder / MANIFEST, folder / MODEL
    try:
        if manifest.exists():
            _outer_manifest(manifest)
        if not model.exists():
            return None
        data = io.BytesIO(model.read_bytes())
        if manifest.exists() and not zipfile.is_zipfile(data):
            return None
        with zipfile.ZipFile(data) as archive:
            return _parse_manifest(archive.read(_INNER_MANIFEST), model)
    except (ValueError, KeyError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{folder} holds a {MANIFEST} or {MODEL} that this tdkeras did not write, and saving "
            "would replace it. Choose another directory."
        ) from error
