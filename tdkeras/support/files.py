"""Writing files so that a crash leaves the old content or the new, never a mixture."""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_PARTIAL = ".tdkeras-partial-"
_ABANDONED_SECONDS = 24 * 3600  # what a killed process left is swept after this time


def directory(name: str, path: PathLike) -> Path:
    """Checks the argument `name` and creates the directory."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be a path, got {path!r}.")
    if "://" in os.fspath(path):
        raise ValueError(f"`{name}` must be a local directory, got {path}; copy it afterwards.")
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`{name}` must be a directory, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextlib.contextmanager
def staging(parent: Path) -> Iterator[Path]:
    """A hidden directory on the same file system, from which finished work is renamed."""
    for leftover in parent.glob(_PARTIAL + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(leftover)
    folder = parent / (_PARTIAL + uuid.uuid4().hex)
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def flush(path: Path) -> None:
    """Forces a file, or all files of a tree, to disk."""
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with open(file, "rb+") as handle:
            os.fsync(handle.fileno())


def flush_names(folder: Path) -> None:
    """Makes a rename outlast a power cut, where the system lets a directory be synced."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yields a path to write, which then replaces `target` in one step."""
    with staging(target.parent) as folder:
        yield folder / target.name
        flush(folder)
        os.replace(folder / target.name, target)
    flush_names(target.parent)
