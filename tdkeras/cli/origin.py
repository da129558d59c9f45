"""Builds the problem that a command names, and builds it again for a saved solution."""

from __future__ import annotations

import ast
import contextlib
import json
import runpy
import shlex
import sys
from pathlib import Path
from typing import Any

from tdkeras import catalogue
from tdkeras.equation.problem import PIDE
from tdkeras.storage.identity import Identity
from tdkeras.storage.saved_solution import ours_in
from tdkeras.support import checks, files

ORIGIN = "origin.json"
_HINT = "name it with --problem=NAME or --problem=FILE.py:FUNCTION, and any --param"


class NotRebuiltError(ValueError):
    """The solution's folder is not enough to build its problem."""


def assignments(flag: str, texts: list[str]) -> dict[str, Any]:
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{flag} must be name=value, got {text!r}.")
        try:
            found[name.strip()] = ast.literal_eval(value.strip())
        except (ValueError, SyntaxError):
            found[name.strip()] = value
    return found


def build(target: str, texts: list[str]) -> PIDE:
    """From a catalogue's name or FILE.py:FUNCTION, and the values of `--param`."""
    parameters = assignments("--param", texts)
    file, colon, name = target.rpartition(":")
    if target.endswith(".py"):
        raise ValueError(f"name the function that returns the PIDE, as {target}:FUNCTION.")
    if not colon:
        return catalogue.get(target, **parameters)
    path = Path(file)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {file}.")
    sys.path.insert(0, str(path.resolve().parent))  # as when the file runs as a script
    namespace = runpy.run_path(file)
    if name not in namespace:
        raise ValueError(f"{file} defines no {name!r}.")
    found = namespace[name]
    if parameters and not callable(found):
        raise TypeError(f"--param needs a function, but {target} is not one.")
    problem = found(**parameters) if callable(found) else found
    if not isinstance(problem, PIDE):
        raise TypeError(f"{target} must return a tdkeras.PIDE, got {checks.describe(problem)}.")
    return problem


def check_ours_to_replace(folder: Path) -> None:
    if (folder / ORIGIN).exists() and not _remembered(folder):
        raise ValueError(
            f"{folder} holds an {ORIGIN} that tdkeras did not write, and solving would replace it. "
            "Choose another directory."
        )


def _remembered(folder: Path) -> tuple[str, list[str]] | None:
    with contextlib.suppress(FileNotFoundError, ValueError):
        match json.loads((folder / ORIGIN).read_bytes()):
            case {"problem": str(target), "param": list(texts), **more} if not more:
                return target, [*map(str, texts)]
    return None


def remember(folder: Path, target: str, texts: list[str]) -> None:
    check_ours_to_replace(folder)
    with files.replacing(folder / ORIGIN) as path:
        path.write_text(json.dumps({"problem": target, "param": texts}) + "\n", encoding="utf-8")


def rebuild(directory: str, target: str | None, texts: list[str]) -> PIDE:
    """Of the solution there. Only a `target` runs a file: a folder may come from anyone."""
    if target:
        return build(target, texts)
    if texts:
        raise ValueError("--param needs --problem.")
    folder = Path(directory).expanduser()
    if not (origin := _remembered(folder)):
        raise NotRebuiltError(f"{directory} does not say what was solved; {_HINT}.")
    target, texts = origin
    if target not in catalogue.names():
        flags = shlex.join([f"--problem={target}", *(f"--param={text}" for text in texts)])
        raise NotRebuiltError(f"the problem is in a file, which is run only if you add {flags}")
    problem = build(target, texts)
    if Identity.of(ours_in(folder) or {}).differences(problem):
        raise NotRebuiltError(f"{folder / ORIGIN} describes another problem; {_HINT}.")
    return problem
