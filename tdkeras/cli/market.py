"""The rate and the forward of each row of a chain, from its columns, its titles and the flags."""

from __future__ import annotations

import numpy as np

from tdkeras.cli.chain import Chain, Numbers
from tdkeras.cli.tables import number
from tdkeras.cli.titles import PASS_OVER

_PLAIN_RATE = 0.25  # a larger one without a sign may be per cent
_SAME_PRICE = 0.01  # how far the file's spot may lie from --spot


def yearly(chain: Chain, numbers: Numbers, name: str, flag: float | None) -> np.ndarray:
    """The rate or the dividend yield, from its column or its flag."""
    if name in numbers:
        if flag is not None:
            raise ValueError(f"the table has a column {name}, so leave out --{name}.")
        values = chain.fractions(name, numbers[name], _PLAIN_RATE)
        chain.table.refuse(name, np.abs(values) > 1, "is too large; write 4% or 0.04")
        return values
    if flag is None and (said := chain.titles.statements.get(name)):
        raise ValueError(f"{said.source} gives a {name}; pass it as --{name}, or {PASS_OVER}.")
    if abs(flag or 0.0) > 1:
        raise ValueError(f"--{name}={flag:g} is too large; write 4% as 0.04.")
    return np.full(len(chain.table.rows), flag or 0.0)


def forwards(
    chain: Chain,
    numbers: Numbers,
    spot: float,
    years: np.ndarray,
    rates: np.ndarray,
    dividend: float,
) -> np.ndarray:
    table, spots, far = chain.table, np.full(len(years), spot), f"is not near --spot={spot:g}"
    if said := chain.titles.statements.get("spot"):
        if not any(abs((number(said.value, mark) or 0) / spot - 1) <= _SAME_PRICE for mark in ".,"):
            raise ValueError(f"{said.source} has a price that {far}; {PASS_OVER}.")
        chain.notes[said.source] = "agrees with --spot"
    for name in chain.repeated["spot"]:
        spots, chain.notes[name] = numbers[name], "the underlying's price"
        table.refuse(name, np.abs(spots / spot - 1) > _SAME_PRICE, far)
    if "forward" not in table:
        yields = yearly(chain, numbers, "dividend", dividend or None)
        return spots * np.exp((rates - yields) * years)
    if dividend:
        raise ValueError("the table has a column forward, so leave out --dividend.")
    given, chain.notes["forward"] = numbers["forward"], "the forward"
    table.refuse("forward", (given < spot / 2) | (given > 2 * spot), far)
    return given
