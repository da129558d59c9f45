"""Writing files so that a crash leaves the old content or the new, never a mixture."""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

PathLike = str | os.PathLike[str]

_PARTIAL = ".tdkeras-partial-"
_ABANDONED_SECONDS = 24 * 3600  # what a killed process left is swept after this time
_TRIAL_BYTES = 2**16  # about the smallest model


def directory(name: str, path: PathLike) -> Path:
    """Checks the argument `name`, creates the directory, and tries a write in it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be a path, got {path!r}.")
    if not os.fspath(path).strip():
        raise ValueError(f"`{name}` is empty; name a directory, or write . for the current one.")
    if "://" in os.fspath(path):
        raise ValueError(f"`{name}` must be a local directory, got {path}; copy it afterwards.")
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`{name}` must be a directory, but {folder} is a file.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with staging(folder) as trial:
            (trial / "trial").write_bytes(bytes(_TRIAL_BYTES))
    except OSError as error:
        cause = f"`{name}` {folder} cannot be written: {error.strerror or error}."
        raise type(error)(cause) from error
    return folder


@contextlib.contextmanager
def held(name: str, folder: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Keeps others from using the folder as their argument `name`. A process's death frees it."""
    path = folder / f".tdkeras-{name.strip('-')}.lock"
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=wait_seconds)
    except filelock.Timeout:
        raise ValueError(
            f"`{name}` {folder} is in use by another run. Wait for that, or use another directory."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


@contextlib.contextmanager
def staging(parent: Path) -> Iterator[Path]:
    """A hidden directory on the same file system, from which finished work is renamed."""
    for leftover in parent.glob(_PARTIAL + "[0-9a-f]" * 32):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(leftover)
    folder = parent / (_PARTIAL + uuid.uuid4().hex)
    folder.mkdir(0o700)  # its files get their permissions last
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


def copy_access(source: Path, target: Path) -> None:
    """The permissions of `source`, if it exists, and its owners as far as the system allows."""
    if not source.exists():
        return
    status = source.stat()
    if hasattr(os, "chown"):
        for owners in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(target, *owners)
    if target.stat().st_mode != status.st_mode:  # a file system without modes refuses any
        shutil.copymode(source, target)


@contextlib.contextmanager
def replacing(target: Path, like: Path | None = None) -> Iterator[Path]:
    """Yields a path to write, which then replaces `target` in one step.

    It keeps the permissions of that, or takes those of the file `like`.
    """
    with staging(target.parent) as folder:
        yield folder / target.name
        flush(folder)
        copy_access(like or target, folder / target.name)
        os.replace(folder / target.name, target)
    flush_names(target.parent)
