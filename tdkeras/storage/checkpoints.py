"""Checkpoints: all that a run needs to carry on, in one archive that is written atomically."""

from __future__ import annotations

import io
import json
import re
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from tdkeras.analysis.plan import Plan
from tdkeras.equation.problem import PIDE
from tdkeras.storage.identity import Identity
from tdkeras.support import files
from tdkeras.training.probes import Reading
from tdkeras.training.run import Snapshot
from tdkeras.version import FORMAT_VERSION

_KEPT = 2  # so that a damaged one is not the end of a run
_NAME = re.compile(r"checkpoint-\d{9}\.npz")
# Checkpoints are at least this many seconds apart, and take at most this share of the time.
_MIN_GAP, _TIME_SHARE = 1.0, 0.01
_ARRAYS = "weights", "state"
_DAMAGE = ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error

Header = dict[str, Any]
Upgrade = Callable[[Header, dict[str, np.ndarray]], tuple[Header, dict[str, np.ndarray]]]


class Checkpoints:
    """The checkpoints of one run in one directory, which that run holds.

    Args:
        folder: the directory.
        problem: that of the run.
        settings: those of the run, which must match exactly.

    Attributes:
        found: the identity of the problem in the checkpoint that was read.
    """

    def __init__(self, folder: Path, problem: PIDE, settings: dict[str, Any]) -> None:
        self.folder, self._problem, self._settings = folder, problem, settings
        self.found: Identity | None = None
        self._due, self._is_failing = 0.0, False

    def latest(self, upgrade: Upgrade, may_rename: bool = True) -> Snapshot | None:
        """`upgrade` brings one of an older format up to date."""
        for path in self._existing():
            # Read first, so that an error of the disk or the network is not taken for damage.
            data = io.BytesIO(path.read_bytes())
            try:
                with np.load(data, allow_pickle=False) as archive:
                    header = json.loads(str(archive["header"]))
                    version = header["format_version"]
                    arrays = dict(archive) if version <= FORMAT_VERSION else None
            except _DAMAGE as error:
                warnings.warn(
                    f"The checkpoint {path} is damaged ({error}); falling back to the one before, "
                    "or to the beginning if there is none.",
                    stacklevel=3,
                )
                if may_rename:  # set aside, not deleted: it may not be ours
                    path.rename(path.with_suffix(".damaged"))
                continue
            if arrays is None:
                raise ValueError(f"{path} has the newer format {version}; upgrade tdkeras.")
            self.found = Identity(header["problem"], header.get("survey"))
            self.check(self.found.differences(self._problem), header["settings"])
            is_older = version < FORMAT_VERSION
            return _snapshot(*(upgrade(header, arrays) if is_older else (header, arrays)))
        return None

    def write(self, identity: Identity, snapshot: Snapshot, is_last: bool) -> None:
        """A write that fails costs neither the run nor the checkpoints before."""
        began = time.monotonic()
        if not is_last and began < self._due:
            return
        try:
            self._write(identity, snapshot)
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                warnings.warn(
                    f"The checkpoint of step {len(snapshot.records)} could not be written to "
                    f"{self.folder} ({error}). Training goes on, and will try again.",
                    stacklevel=2,
                )
            self._is_failing = True
        self._due = began + max(_MIN_GAP, (time.monotonic() - began) / _TIME_SHARE)

    def check(self, parts: list[str], settings: dict[str, Any] | None = None) -> None:
        """Refuses the folder if these parts of the problem differ, or its `settings` do."""
        differences = [f"the problem's `{part}` differs" for part in parts]
        now = self._settings
        # Older ones do not say whether the steps were fixed.
        then = {"fixed_steps": now["fixed_steps"], **(settings or now)}
        differences += [
            f"`{name}` was {then.get(name)} and is {now.get(name)}"
            for name in then | now
            if now.get(name) != then.get(name)
        ]
        if differences:
            raise ValueError(
                f"`checkpoint_dir` {self.folder} holds another run: {'; '.join(differences)}. "
                "Use another directory, or the same problem and settings."
            )

    def _write(self, identity: Identity, snapshot: Snapshot) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "plan": snapshot.plan.to_json(),
            "class": keras.saving.get_registered_name(type(snapshot.model)),
            "config": snapshot.model.get_config(),
            **{name: getattr(snapshot, name) for name in ("checks", "probes")},
            "problem": identity.fingerprint,
            "survey": identity.survey,
            "settings": self._settings,
        }
        arrays: dict[str, Any] = {
            f"{name}_{i}": a for name in _ARRAYS for i, a in enumerate(getattr(snapshot, name))
        }
        target = self.folder / f"checkpoint-{len(snapshot.records):09d}.npz"
        with files.replacing(target, like=max(self._existing(), default=None)) as path:
            np.savez(path, header=json.dumps(header), records=snapshot.records, **arrays)
        for stale in self._existing()[_KEPT:]:
            stale.unlink(missing_ok=True)

    def _existing(self) -> list[Path]:
        """Newest first."""
        return sorted((p for p in self.folder.iterdir() if _NAME.fullmatch(p.name)), reverse=True)


def _snapshot(header: Header, arrays: dict[str, np.ndarray]) -> Snapshot:
    return Snapshot(
        Plan.from_json(header["plan"]),
        keras.saving.get_registered_object(header["class"]).from_config(header["config"]),
        [*map(tuple, header.get("checks", ()))],
        [Reading(*reading) for reading in header.get("probes", ())],
        arrays["records"],
        *([a for key, a in arrays.items() if key.startswith(name)] for name in _ARRAYS),
    )
