"""Reads (t, x) points from a table as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata

import numpy as np

_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*", re.ASCII)

Row = tuple[int, list[str]]  # a line number and its cells


def read_points(
    data: bytes, dim: int, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Returns `t [n]`, `x [n, d]` and each point's row in the file.

    Columns `t`, `x1` … `xd` are found by name, and others are ignored. `decimal` is `"."` or `","`;
    without it the mark is worked out from the cells.
    """
    names = ["t", *(f"x{i}" for i in range(1, dim + 1))]
    delimiter, header, rows = _find_table(_decode(data), names)
    columns = _find_columns(header, names)
    cells = []
    for number, row in rows:
        if any(row[len(header[1]) :]):
            hint = " A comma inside a number needs quotes, or semicolons between cells."
            raise ValueError(
                f"row {number} has {len(row)} cells, but the header has {len(header[1])}."
                + hint * (delimiter == ",")
            )
        cells.append([row[column] if column < len(row) else "" for column in columns])
    if not cells:
        raise ValueError(f"there are no points under the header in row {header[0]}.")
    numbers = [number for number, _ in rows]
    mark = decimal or _decimal_mark(cells, numbers, names, delimiter)
    table = np.empty((len(cells), len(names)))
    for i, row in enumerate(cells):
        for j, cell in enumerate(row):
            value = _number(cell, mark)
            if value is None:
                what = f"{cell!r} is not a finite number with the decimal mark {mark!r}"
                raise ValueError(
                    f"row {numbers[i]}, column {names[j]}: {what if cell else 'the cell is empty'}."
                )
            table[i, j] = value
    return table[:, 0], table[:, 1:], numbers


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive; save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and the column names are ASCII in every legacy code page, so any one will do.
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.rstrip("\x1a\0")


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf").replace("−", "-")
        cell = re.sub(r"\s", " ", cell)
    return cell.strip()


def _column_name(cell: str, dim: int) -> str:
    name = re.sub(r"[\s_#]", "", unicodedata.normalize("NFKC", cell)).casefold()
    return "x1" if name == "x" and dim == 1 else name


def _find_table(text: str, names: list[str]) -> tuple[str, Row, list[Row]]:
    """The delimiter and the first row that together give the most of the wanted names."""
    best: tuple[int, str, int, list[Row]] = (0, ",", 0, [])
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False
        )
        rows, first_line = [], 1
        try:
            for cells in reader:
                if any(cleaned := [_clean(cell) for cell in cells]):
                    rows.append((first_line, cleaned))
                first_line = reader.line_num + 1
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(rows[:100]):
            found = len(set(names) & {_column_name(cell, len(names) - 1) for cell in cells})
            if found > best[0]:
                best = found, delimiter, index, rows
        if best[0] == len(names):
            break
    found, delimiter, index, rows = best
    if not found:
        raise ValueError(f"no header row names the columns {_span(names)}.")
    _check_quotes_close(text, delimiter, rows[index][0])
    return delimiter, rows[index], rows[index + 1 :]


def _check_quotes_close(text: str, delimiter: str, header_line: int) -> None:
    """An open quote in an ignored column would swallow the rows after it."""
    lines = io.StringIO(text, newline="").readlines()[header_line - 1 :]
    reader = csv.reader([*lines, "\n", "end"], delimiter=delimiter, skipinitialspace=True)
    began, last, previous = 0, [], 0
    for cells in reader:
        began, last, previous = previous, cells, reader.line_num
    if last != ["end"]:
        raise ValueError(f"row {header_line + began} opens a quotation mark that never closes.")


def _find_columns(header: Row, names: list[str]) -> list[int]:
    number, cells = header
    found = [_column_name(cell, len(names) - 1) for cell in cells]
    for name in names:
        if found.count(name) != 1:
            fault = "more than one" if name in found else "no"
            raise ValueError(
                f"the header in row {number} has {fault} column {name}; the solution needs "
                f"{_span(names)}."
            )
    if (beyond := f"x{len(names)}") in found:
        raise ValueError(
            f"the header in row {number} has a column {beyond}, but the solution has only "
            f"{_span(names)}. Rename the column if it is not a coordinate."
        )
    return [found.index(name) for name in names]


def _span(names: list[str]) -> str:
    return ", ".join(names if len(names) < 5 else [*names[:2], "…", names[-1]])


def _decimal_mark(
    cells: list[list[str]], numbers: list[int], names: list[str], delimiter: str
) -> str:
    """The mark that the first cell with only one reading shows."""
    doubtful = None
    for number, row in zip(numbers, cells, strict=True):
        for name, cell in zip(names, row, strict=True):
            point, comma = _number(cell, "."), _number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            # In a comma-separated file an unquoted 1.234 is a decimal; elsewhere it may be 1234.
            if point != comma and (delimiter == ";" or "," in cell):
                doubtful = (
                    doubtful or f"row {number}, column {name}: {cell!r} is {point:g} or {comma:g}"
                )
    if doubtful:
        raise ValueError(f"{doubtful}. Say which with --decimal=point or --decimal=comma.")
    return "."


def _number(cell: str, mark: str) -> float | None:
    whole, point, fraction = cell.partition(mark)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    if "." in whole + fraction:
        return None
    text = whole + ("." if point else "") + fraction
    return float(text) if _PLAIN.fullmatch(text) and np.isfinite(float(text)) else None
