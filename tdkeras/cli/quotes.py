"""Reads a chain of European option quotes from a table."""

from __future__ import annotations

import datetime
from typing import NamedTuple

import numpy as np

from tdkeras.cli import contracts, market
from tdkeras.cli.chain import Chain, Layout, Numbers
from tdkeras.cli.cross_checks import Calls, check_parity
from tdkeras.cli.expiries import DAYS_A_YEAR, years_to_expiry
from tdkeras.cli.headings import VOLATILITIES
from tdkeras.cli.sides import Rows, read_side

_NEAR = 0.25  # how far, as a share, an option's price may lie outside its bid and ask


class Quotes(NamedTuple):
    """The arrays and `rows` have one entry a quote."""

    maturities: np.ndarray  # in years
    strikes: np.ndarray
    volatilities: np.ndarray
    rates: np.ndarray
    forwards: np.ndarray
    rows: list[int]
    columns: list[str]  # of the expiry, the strike and the quotes
    readings: list[str]  # how each column was read
    skipped: list[str]  # each bad quote, by row and fault


def read_quotes(
    data: bytes,
    spot: float,
    rate: float | None = None,
    dividend: float = 0.0,
    decimal: str | None = None,
    *,
    today: datetime.date | None = None,
    date_order: str | None = None,
    horizon: float = np.inf,
    skip_bad: bool = False,
    layout: Layout | None = None,
) -> Quotes:
    """Prices become implied volatilities. A `rate` or `dividend` is for a table without one."""
    chain = Chain(data, decimal, layout or Layout())
    table, symbols = chain.table, contracts.symbols_of(chain)
    contracts.check_one_market(chain)
    today = contracts.quotes_day(chain, today, date_order)
    expiry = contracts.expiry_column(chain, symbols)
    years, unit = years_to_expiry(table, expiry, today, date_order), "dates or tenors"
    numbers = _numbers(chain, [expiry] if years is None else [])
    if years is None:
        unit = "days" if expiry in ("days", "dte") else "years"
        years = numbers[expiry] / (DAYS_A_YEAR if unit == "days" else 1)
        table.refuse(expiry, years > 100, "is too many years; write a date as YYYY-MM-DD")
    if table.names.index(expiry) < len(table.headings):
        chain.notes[expiry] = f"the expiry, as {unit}"
    strikes = contracts.strikes_of(chain, numbers, symbols)
    contracts.check_expiries(chain, symbols, years, today)
    rates = market.yearly(chain, numbers, "rate", rate)
    forwards = market.forwards(chain, numbers, spot, years, rates, dividend)
    rows = Rows(expiry, years, strikes, rates, forwards, any(s.is_inverse for s in symbols))

    way, found, skipped = _best_way(chain, numbers), [], dict[str, int]()
    for names in way:
        side = read_side(chain, numbers, rows, names, len(way), horizon)
        found.append([a[side.is_good] for a in (side.volatilities, rates, forwards, *side.calls)])
        skipped |= side.skipped
    volatilities, rates, forwards, *parts = map(np.concatenate, zip(*found, strict=True))
    good, bad = Calls(*parts), sorted(skipped, key=skipped.__getitem__)
    check_parity(good)
    if bad and not (skip_bad and len(rates)):
        hint = f" --skip_bad leaves out such quotes, here {len(bad)} of {len(bad) + len(rates)}."
        raise ValueError(bad[0] + hint * bool(len(rates)))
    columns = [expiry, "strike", *(name for names in way for name in names)]
    arrays = good.years, good.strikes, volatilities, rates, forwards
    return Quotes(*arrays, good.rows.tolist(), columns, chain.readings(), bad)


def _numbers(chain: Chain, more: list[str]) -> Numbers:
    """All together, as one cell may show the decimal mark of all."""
    table, (best, *others) = chain.table, chain.quote_columns()
    # A bid and an ask also show whether another quote is dead, or no option's price at all.
    pairs = [names for way in others for names in way if names[1:] and names[1] in table]
    quoted = [name for names in (*best, *pairs) for name in names]
    names = [*more, *(name for name in ("strike", "rate", "dividend", "forward") if name in table)]
    names += chain.repeated["spot"] + quoted
    percent = ["rate", "dividend", *(name for name in quoted if name.endswith(VOLATILITIES))]
    return dict(zip(names, table.numbers(names, percent, quoted).T, strict=True))


def _best_way(chain: Chain, numbers: Numbers) -> list[list[str]]:
    """The first, unless it is a `price` far from the bid and the ask, such as the underlying's."""
    best, *others = chain.quote_columns()
    name = best[0][0]
    if not (name.endswith("price") and others and others[0][0][-1] in numbers):
        return best
    if (bid := name.replace("price", "bid")) not in numbers:
        return others[0]
    prices, bids, asks = (numbers[each] for each in (name, bid, bid.replace("bid", "ask")))
    is_near = ((1 - _NEAR) * bids <= prices) & (prices <= (1 + _NEAR) * asks)
    return best if 2 * is_near.sum() >= (asks > 0).sum() else others[0]
