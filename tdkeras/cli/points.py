"""Reads (t, x) points, and the values of any parameters, from a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tdkeras.cli.tables import Table


def read_points(
    data: bytes, dim: int, decimal: str | None = None, parameters: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Returns `t [n]`, whole states `[n, d + k]` and each point's row in the file.

    The columns are `t`, `x1` … `xd` and one for each parameter.
    """
    names = ["t", *(f"x{i}" for i in range(1, dim + 1))]
    if clashes := set(names) & set(parameters):
        raise ValueError(f"the parameter {min(clashes)} has the name of a coordinate's column.")
    names += parameters
    beyond = f"x{dim + 1}"
    table = Table(data, [[name] for name in names], [beyond], {"x": "x1"} if dim == 1 else {})
    if beyond in table and beyond not in names:
        raise ValueError(
            f"the header in row {table.header_row} has a column {beyond}, but the solution has "
            f"only {table.needs}. Rename the column if it is not a coordinate."
        )
    if not table.rows:
        raise ValueError(f"there are no points under the header in row {table.header_row}.")
    numbers = table.numbers(names, decimal)
    return numbers[:, 0], numbers[:, 1:], table.rows
