"""Checkpoints: all that a run needs to carry on, in one archive that is written atomically."""

from __future__ import annotations

import json
import re
import time
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from tdkeras.analysis.plan import Plan
from tdkeras.storage.fingerprint import differing_parts
from tdkeras.support import files
from tdkeras.training.run import Snapshot
from tdkeras.training.stages import Outcome, Stage

FORMAT_VERSION = 4
_KEPT = 2  # so that a damaged one is not the end of a run
_NAME = re.compile(r"checkpoint-\d{9}\.npz")
# Checkpoints are at least this many seconds apart, and take at most this share of the time.
_MIN_GAP, _TIME_SHARE = 1.0, 0.01
_ARRAYS = "weights", "best", "state"
_DAMAGE = OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile

Header = dict[str, Any]
Upgrade = Callable[[Header, dict[str, np.ndarray]], tuple[Header, dict[str, np.ndarray]]]


class Checkpoints:
    """The checkpoints of one run in one directory.

    Args:
        folder: the directory.
        identity: `"problem"`, a fingerprint, and `"settings"`, which must match exactly.
        writes: false on every worker but the chief.
    """

    def __init__(self, folder: files.PathLike, identity: dict[str, Any], writes: bool) -> None:
        self.folder = files.directory("checkpoint_dir", folder)
        self.identity = identity
        self.writes = writes
        self._due = 0.0

    def latest(self, upgrade: Upgrade) -> Snapshot | None:
        """`upgrade` brings one of an older format up to date."""
        for path in self._existing():
            try:
                with open(path, "rb") as handle, np.load(handle, allow_pickle=False) as archive:
                    header = json.loads(str(archive["header"]))
                    version = header["format_version"]
                    arrays = dict(archive) if version <= FORMAT_VERSION else None
            except FileNotFoundError:  # the chief has just set it aside
                continue
            except PermissionError:
                raise
            except _DAMAGE as error:
                warnings.warn(
                    f"The checkpoint {path} is damaged ({error}); falling back to the one before, "
                    "or to the beginning if there is none.",
                    stacklevel=3,
                )
                if self.writes:  # set aside, not deleted: it may not be ours
                    path.rename(path.with_suffix(".damaged"))
                continue
            if arrays is None:
                raise ValueError(f"{path} has the newer format {version}; upgrade tdkeras.")
            self._check_identity(header)
            is_older = version < FORMAT_VERSION
            return _snapshot(*(upgrade(header, arrays) if is_older else (header, arrays)))
        return None

    def write(self, snapshot: Snapshot, is_last: bool) -> None:
        began = time.monotonic()
        if not self.writes or (not is_last and began < self._due):
            return
        header = {
            "format_version": FORMAT_VERSION,
            "plan": snapshot.plan.to_json(),
            "class": keras.saving.get_registered_name(type(snapshot.model)),
            "config": snapshot.model.get_config(),
            **{name: getattr(snapshot, name) for name in ("stage", "outcomes", "probes")},
            **self.identity,
        }
        arrays: dict[str, Any] = {
            f"{name}_{i}": a for name in _ARRAYS for i, a in enumerate(getattr(snapshot, name))
        }
        target = self.folder / f"checkpoint-{len(snapshot.records):09d}.npz"
        with files.replacing(target) as path:
            np.savez(path, header=json.dumps(header), records=snapshot.records, **arrays)
        for stale in self._existing()[_KEPT:]:
            stale.unlink(missing_ok=True)
        self._due = began + max(_MIN_GAP, (time.monotonic() - began) / _TIME_SHARE)

    def _existing(self) -> list[Path]:
        """Newest first."""
        return sorted((p for p in self.folder.iterdir() if _NAME.fullmatch(p.name)), reverse=True)

    def _check_identity(self, header: dict[str, Any]) -> None:
        parts = differing_parts(header["problem"], self.identity["problem"])
        differences = [f"the problem's `{part}` differs" for part in parts]
        now = self.identity["settings"]
        then = {"fixed_steps": now["fixed_steps"], **header["settings"]}  # older ones do not say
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


def _snapshot(header: Header, arrays: dict[str, np.ndarray]) -> Snapshot:
    return Snapshot(
        Plan.from_json(header["plan"]),
        keras.saving.get_registered_object(header["class"]).from_config(header["config"]),
        Stage(*header["stage"]),
        [Outcome(Stage(*stage), *errors) for stage, *errors in header["outcomes"]],
        header["probes"],
        arrays["records"],
        *([a for key, a in arrays.items() if key.startswith(name)] for name in _ARRAYS),
    )
