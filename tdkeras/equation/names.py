"""What the user calls the coordinates and the actions."""

from __future__ import annotations

import collections
import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from tdkeras.support import checks

Names = tuple[str, ...] | None


def check_names(given: Any, kind: str, count: int | None, taken: Sequence[str] = ()) -> Names:
    """One for each of `count` things of this `kind`, if that is known yet."""
    if given is None:
        return None
    is_listed = np.iterable(given) and not isinstance(given, str | Set | Mapping)
    names = list(given) if is_listed else []
    if not is_listed or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"`names` must be a list of strings, one for each {kind}; got {checks.describe(given)}."
        )
    if count not in (None, len(names)):
        raise ValueError(f"`names` has {len(names)} entries, but there are {count} {kind}(s).")
    uses = collections.Counter(["t", *taken, *names])
    for name in names:
        if not (name and name.isprintable() and name == name.strip()):
            raise ValueError(
                f"The {kind}'s name {name!r} must be printable text, without a space at either end."
            )
        if uses[name] > 1:
            raise ValueError(
                f"The name {name!r} is used twice. Coordinates, actions, parameters and t must "
                "all differ, as each heads a column."
            )
    return tuple(map(str, names))


def labels(names: Names, stem: str, count: int) -> list[str]:
    """The names, or else such as x1 … xd."""
    return list(names or (f"{stem}{i}" for i in range(1, count + 1)))


def mention(names: Names, kind: str, index: int) -> str:
    """For a message."""
    return f"{kind} `{names[index]}`" if names else f"{kind} {index}"


@contextlib.contextmanager
def naming_coordinates(names: Names) -> Iterator[None]:
    """A check that knows a coordinate only by its number then complains of it by name."""
    try:
        yield
    except ValueError as error:
        if names:
            numbered = re.compile(r"coordinate (\d+)")
            error.args = (
                numbered.sub(lambda m: mention(names, "coordinate", int(m[1])), str(error)),
            )
        raise
