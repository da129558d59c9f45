"""Reads (t, x) points, and the values of any parameters, from a table."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from tdkeras.cli.tables import Sheet
from tdkeras.equation.names import Names, labels

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_VALUE = re.compile(rf"(\W|\d|(?<=[\d.])e|[ap]m|({_MONTHS})[a-z]{{0,6}}+)++", re.IGNORECASE)
_FORMULA = re.compile(r"[=+\-@'#].*|true|false", re.IGNORECASE)


def read_points(
    data: bytes,
    dim: int,
    decimal: str | None = None,
    parameters: Sequence[str] = (),
    sheet: str | None = None,
    coordinates: Names = None,
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Returns `t [n]`, whole states `[n, d + k]` and each point's row in the file.

    The columns are `t`, the `coordinates` or `x1` … `xd`, and one for each parameter, whatever
    their case and spacing.
    """
    names = ["t", *labels(coordinates, "x", dim)]
    if clashes := set(names) & set(parameters):
        raise ValueError(f"the parameter {min(clashes)} has the name of a coordinate's column.")
    names += parameters
    known = {_plain(name): name for name in reversed(names) if _plain(name)}
    numbered = labels(None, "x", dim)
    if known.keys().isdisjoint(numbered):  # else x1 could mean either of two columns
        known |= dict(zip(numbered, names[1:], strict=False))
    if dim == 1:
        known.setdefault("x", names[1])
    # Two names may differ by case alone, and our own output can be read again.
    exact = {name: name for name in names} | {as_text(name): name for name in names}

    def name_of(heading: str) -> str:
        return exact.get(heading) or known.get(_plain(heading), "")

    table = Sheet(data, [[name] for name in names], name_of, decimal, sheet)
    for heading, name in zip(table.headings, table.names, strict=True):
        if not name and re.fullmatch(r"x\W?\d+\W?", _plain(heading)):
            raise ValueError(
                f"the header in row {table.header_row} has a column {heading}, but the solution "
                f"has only {table.needs}. Rename the column if it is not a coordinate."
            )
    if not table.rows:
        raise ValueError(f"there are no points under the header in row {table.header_row}.")
    table.check_widths(names)
    numbers = table.numbers(names)
    table.check_rows_are_data()
    return numbers[:, 0], numbers[:, 1:], table.rows


def as_text(name: str) -> str:
    """For a CSV: behind an apostrophe, if a spreadsheet would take it for anything else."""
    is_value = _VALUE.fullmatch(name) and any(map(str.isdigit, name))
    return "'" + name if is_value or _FORMULA.fullmatch(name) else name


def _plain(heading: str) -> str:
    return re.sub(r"[\s_#]", "", unicodedata.normalize("NFKC", heading)).casefold()
