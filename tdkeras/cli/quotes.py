"""Reads European option quotes from a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tdkeras.cli.tables import Table
from tdkeras.finance import implied_volatility

_DAYS_A_YEAR = 365
_NEEDED = [["maturity", "days"], ["strike"], ["implied_volatility", "price"]]
_SPELLINGS = {
    **dict.fromkeys(("t", "years", "expiry", "maturities"), "maturity"),
    **dict.fromkeys(("k", "strikes", "strikeprice"), "strike"),
    **dict.fromkeys(("iv", "impliedvol", "vol", "volatility"), "implied_volatility"),
    **dict.fromkeys(("prices", "call", "callprice"), "price"),
    **dict.fromkeys(("r", "interestrate"), "rate"),
    **dict.fromkeys(("type", "optiontype", "cp", "callput", "putcall"), "kind"),
}
_MOST = {"implied_volatility": 5.0, "rate": 1.0}  # more than this is a percentage without its sign


class Quotes(NamedTuple):
    """Each field has one entry a quote."""

    maturities: np.ndarray  # in years
    strikes: np.ndarray
    volatilities: np.ndarray
    rates: np.ndarray
    rows: list[int]


def read_quotes(
    data: bytes,
    spot: float,
    rate: float | None = None,
    dividend: float = 0.0,
    decimal: str | None = None,
) -> Quotes:
    """Prices become implied volatilities. A `rate` is for a table without that column."""
    table = Table(data, _NEEDED, ["rate", "kind"], _SPELLINGS)
    if not table.rows:
        raise ValueError(f"there are no quotes under the header in row {table.header_row}.")
    if rate is not None and "rate" in table:
        raise ValueError("the table has a column rate, so leave out --rate.")
    names = [next(name for name in choices if name in table) for choices in _NEEDED]
    names += ["rate"] * ("rate" in table)
    columns = dict(zip(names, table.numbers(names, decimal, percent=list(_MOST)).T, strict=True))

    def refuse(name: str, is_bad: np.ndarray, fault: str) -> None:
        if is_bad.any():
            first = int(is_bad.argmax())
            cell = table.text(name)[first]
            raise ValueError(f"row {table.rows[first]}, column {name}: {cell!r} {fault}.")

    for name, column in columns.items():
        refuse(name, (column <= 0) & (name != "rate"), "is not positive")
        refuse(name, np.abs(column) > _MOST.get(name, np.inf), "is too large; write 4% or 0.04")
    maturities = columns["maturity"] if "maturity" in columns else columns["days"] / _DAYS_A_YEAR
    strikes, rates = columns["strike"], columns.get("rate", (rate or 0.0) + 0 * maturities)
    if "price" not in columns:
        return Quotes(maturities, strikes, columns["implied_volatility"], rates, table.rows)
    calls = columns["price"]
    if "kind" in table:
        kinds = np.char.lower(table.text("kind"))
        refuse("kind", ~np.isin(kinds, ["call", "c", "put", "p"]), "is neither call nor put")
        parity = spot * np.exp(-dividend * maturities) - strikes * np.exp(-rates * maturities)
        calls = calls + parity * np.char.startswith(kinds, "p")
    volatilities = implied_volatility(
        calls, spot=spot, strike=strikes, maturity=maturities, rate=rates, dividend=dividend
    )
    refuse("price", ~(volatilities > 0), "is given by no volatility; check --spot and the rate")
    return Quotes(maturities, strikes, volatilities, rates, table.rows)
