"""Turns a file into rows of cells: by each delimiter if it is text, by sheet if a workbook."""

from __future__ import annotations

import csv
import io
import json
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import openpyxl

_DELIMITERS = (",", ";", "\t", "|", " ")
_MOST_BYTES = 2**28  # that a workbook may expand to

Row = tuple[int, list[str]]  # a line number and its cells


class Cells(NamedTuple):
    rows: list[Row]  # but for the blank ones
    delimiter: str = ""
    sheet: str = ""
    text: str = ""

    def check_quotes_close(self, header_line: int) -> None:
        """An open quote in an ignored column would swallow the rows after it."""
        if not self.delimiter:
            return
        lines = io.StringIO(self.text, newline="").readlines()[header_line - 1 :]
        reader = csv.reader([*lines, "\n", "end"], delimiter=self.delimiter, skipinitialspace=True)
        began, last, previous = 0, [], 0
        for cells in reader:
            began, last, previous = previous, cells, reader.line_num
        if last != ["end"]:
            raise ValueError(f"row {header_line + began} opens a quotation mark that never closes.")


def grids_of(data: bytes, sheet: str | None, decimal: str | None) -> Iterator[Cells]:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted workbook; save the sheet as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = _sheets(data, decimal or ".")
        if sheet not in (None, *(names := [grid.sheet for grid in sheets])):
            raise ValueError(f"there is no sheet {sheet!r}, only {', '.join(names)}.")
        yield from (grid for grid in sheets if sheet in (None, grid.sheet))
        return
    # Digits are ASCII in every legacy code page. A name that is not shows as a missing column.
    text = data.decode(json.detect_encoding(data), errors="replace").rstrip("\x1a\0")
    for delimiter in _DELIMITERS:
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, first_line = [], 1
        try:
            for cells in reader:
                if any(cleaned := [_clean(cell) for cell in cells]):
                    rows.append((first_line, cleaned))
                first_line = reader.line_num + 1
        except csv.Error:
            continue
        yield Cells(rows, delimiter, text=text)


def _sheets(data: bytes, mark: str) -> list[Cells]:
    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _MOST_BYTES
        ):
            raise ValueError(f"it expands past the limit of {_MOST_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grids = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
                rows = enumerate(([_text(c, mark) for c in row] for row in sheet.iter_rows()), 1)
                grids.append(Cells([row for row in rows if any(row[1])], sheet=sheet.title))
    except Exception as error:  # of zipfile, the XML parser or openpyxl
        raise ValueError(f"this archive cannot be read as an .xlsx workbook: {error}.") from error
    return grids


def _text(cell: Any, mark: str) -> str:
    if not isinstance(cell.value, float | int) or isinstance(cell.value, bool):
        return "" if cell.value is None else _clean(str(cell.value))
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    number = f"{100 * cell.value:.15g}" if is_percent else repr(cell.value)
    # Three decimals could pass for thousands.
    return re.sub(r"\.\d{3}$", r"\g<0>0", number).replace(".", mark) + "%" * is_percent


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf").replace("−", "-")
        cell = re.sub(r"\s", " ", cell)
    return cell.strip()
