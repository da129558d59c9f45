"""Checkpoints: all that a run needs to carry on, in one archive that is written atomically."""

from __future__ import annotations

import json
import re
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdkeras.equation.fingerprint import differing_parts
from tdkeras.support import files

FORMAT_VERSION = 2
_KEPT = 2
_NAME = re.compile(r"checkpoint-\d{9}\.npz")
# Checkpoints are at least this many seconds apart, and take at most this share of the time.
_MIN_GAP, _TIME_SHARE = 1.0, 0.01


class Snapshot(NamedTuple):
    """A run between two blocks of steps. Random streams follow from the seed and the step."""

    arrays: list[np.ndarray]
    records: np.ndarray  # one row for each finished step
    plan: dict[str, Any] | None  # the model's spec, the grid and the stage; format 1 has none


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

    def latest(self) -> Snapshot | None:
        for path in self._existing():
            try:
                with open(path, "rb") as handle, np.load(handle, allow_pickle=False) as archive:
                    header = json.loads(str(archive["header"]))
                    self._check_version(header, path)
                    arrays = [archive[f"array_{i}"] for i in range(header["arrays"])]
                    snapshot = Snapshot(arrays, archive["records"], header.get("plan"))
            except FileNotFoundError:  # the chief has just set it aside
                continue
            except (_NewerFormatError, PermissionError):
                raise
            except (
                OSError,
                ValueError,
                KeyError,
                EOFError,
                RuntimeError,
                zipfile.BadZipFile,
            ) as error:
                warnings.warn(
                    f"The checkpoint {path} is damaged ({error}); falling back to the one before, "
                    "or to the beginning if there is none.",
                    stacklevel=4,
                )
                if self.writes:  # set aside, not deleted: it may not be ours
                    path.rename(path.with_suffix(".damaged"))
                continue
            self._check_identity(header)
            return snapshot
        return None

    def write(self, snapshot: Snapshot, *, if_due: bool = False) -> None:
        began = time.monotonic()
        if not self.writes or (if_due and began < self._due):
            return
        header = {
            "format_version": FORMAT_VERSION,
            "arrays": len(snapshot.arrays),
            "plan": snapshot.plan,
            **self.identity,
        }
        arrays: dict[str, Any] = {f"array_{i}": a for i, a in enumerate(snapshot.arrays)}
        target = self.folder / f"checkpoint-{len(snapshot.records):09d}.npz"
        with files.replacing(target) as path:
            np.savez(path, header=json.dumps(header), records=snapshot.records, **arrays)
        for stale in self._existing()[_KEPT:]:
            stale.unlink(missing_ok=True)
        self._due = began + max(_MIN_GAP, (time.monotonic() - began) / _TIME_SHARE)

    def _existing(self) -> list[Path]:
        """Newest first."""
        return sorted((p for p in self.folder.iterdir() if _NAME.fullmatch(p.name)), reverse=True)

    @staticmethod
    def _check_version(header: dict[str, Any], path: Path) -> None:
        if header["format_version"] > FORMAT_VERSION:
            raise _NewerFormatError(
                f"{path} has the newer format {header['format_version']}; upgrade tdkeras."
            )

    def _check_identity(self, header: dict[str, Any]) -> None:
        parts = differing_parts(header["problem"], self.identity["problem"])
        differences = [f"the problem's `{part}` differs" for part in parts]
        now = self.identity["settings"]
        then = header["settings"]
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


class _NewerFormatError(ValueError):
    pass
