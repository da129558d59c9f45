"""What the runners share: flags, results that survive an interruption, and tables."""

from __future__ import annotations

import hashlib
import json
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from absl import app, flags

import tdkeras as td
from tdkeras.support import files

OUTPUT = flags.DEFINE_string("output", "runs", "results go in a folder under this one")
QUICK = flags.DEFINE_boolean("quick", False, "a smoke run: a few steps of a few cells")
CELLS = flags.DEFINE_list("cells", None, "run only these cells; a wrong name lists them all")

Result = dict[str, Any]


def versions() -> dict[str, str]:
    packages = ("tensorflow", "tensorflow-probability", "keras", "numpy")
    installed = {name: metadata.version(name) for name in packages}
    return {"tdkeras": td.__version__, "python": platform.python_version(), **installed}


def key(settings: Any) -> str:
    text = json.dumps([settings, versions()], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Store:
    """One JSON file for each finished cell, named by a hash of all that determines its result."""

    def __init__(self, name: str) -> None:
        leaf = name + "_quick" * QUICK.value
        self.folder = files.directory("--output", Path(OUTPUT.value) / leaf)
        self._cells = files.directory("--output", self.folder / "cells")

    def path(self, settings: Result) -> Path:
        return self._cells / f"{key(settings)}.json"

    def get(self, settings: Result) -> Result | None:
        path = self.path(settings)
        return json.loads(path.read_text())["result"] if path.exists() else None

    def compute(self, settings: Result, work: Callable[[], Result]) -> Result:
        """The stored result for these settings; `work` runs only if there is none."""
        if (result := self.get(settings)) is None:
            result = work()
            with files.replacing(self.path(settings)) as path:
                path.write_text(json.dumps({"settings": settings, "result": result}))
        return result

    def report(self, results: Any, table: str) -> None:
        """Writes `results.json` and `table.md`, and prints the table."""
        machine = {"cores": os.cpu_count(), "platform": platform.platform()}
        document = {"versions": versions(), "machine": machine, "results": results}
        for name, text in (("results.json", json.dumps(document, indent=1)), ("table.md", table)):
            with files.replacing(self.folder / name) as path:
                path.write_text(text + "\n", encoding="utf-8")
        print(table)


def chosen(names: Sequence[str]) -> list[str]:
    """The cells to run now."""
    if CELLS.value is None:
        return list(names[:1] if QUICK.value else names)
    if unknown := [name for name in CELLS.value if name not in names]:
        raise app.UsageError(f"there is no cell {unknown[0]}; the cells are {', '.join(names)}")
    return list(CELLS.value)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def percent(share: float | None, missing: str = "") -> str:
    return missing if share is None else f"{100 * share:.{3 if share < 0.01 else 2}f}%"


def run(main: Callable[[], None]) -> None:
    def checked(argv: list[str]) -> None:
        if argv[1:]:
            raise app.UsageError(f"unexpected arguments: {argv[1:]}")
        main()

    app.run(checked)
