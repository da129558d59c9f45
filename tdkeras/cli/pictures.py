"""Saves the command's pictures, and replaces only those that it drew."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase

from tdkeras.support import files

_MARK = "the tdkeras command"
_WITH_METADATA = ".png", ".pdf", ".svg", ".eps", ".ps"


def checked(name: str, path: Path) -> Path:
    """Before the work that it is to show."""
    path = path.expanduser().with_suffix(path.suffix or ".png")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{name} must end in .png, .pdf, .svg or the like, got {path.name}.")
    files.directory(name, path.parent)
    return path


def save(figure: Any, path: Path) -> Path:
    """If someone else's file has that name, it takes the next of NAME-1, NAME-2 and so on."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    target = next(filter(_is_free, itertools.chain([path], numbered)))
    marked = {"metadata": {"Creator": _MARK}} if path.suffix.lower() in _WITH_METADATA else {}
    with files.replacing(target) as staged:
        figure.savefig(staged, **marked)
    return target


def _is_free(path: Path) -> bool:
    return not path.exists() or (path.is_file() and _MARK.encode() in path.read_bytes())
