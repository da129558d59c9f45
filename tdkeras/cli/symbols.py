"""Reads an option's symbol, such as XYZ270319P00105000 or BTC-26MAR27-60000-C."""

from __future__ import annotations

import datetime
import functools
import re
from typing import NamedTuple

from tdkeras.cli.headings import kind_of

_LAYOUTS = [
    r"(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,5}?) *(?P<day>\d{6})(?P<kind>[CP])(?P<thousandths>\d{8})",
    r"[.-]?(?P<root>[A-Z]{1,6})_?(?P<day>\d{6})(?P<kind>[CP])(?P<strike>\d{1,6}(\.\d+)?)",
    r"(?P<root>[A-Z_]+(-USD\w?)?)-(?P<day>\d{6}|\d\d?[A-Z]{3}\d\d)-(?P<strike>\d+([.D]\d+)?)-(?P<kind>[CP])",
]
_INVERSE = "BTC", "ETH", "BTC-USD", "ETH-USD"  # on Deribit and OKX


class Symbol(NamedTuple):
    underlying: str
    expiry: datetime.date
    kind: str
    strike: float
    is_inverse: bool  # whether its price is in units of the underlying


@functools.cache
def symbol_of(cell: str) -> Symbol | None:
    found = next(filter(None, (re.fullmatch(each, cell.upper()) for each in _LAYOUTS)), None)
    if not found:
        return None
    parts = found.groupdict()
    root, day = parts["root"], parts["day"]
    try:
        expiry = datetime.datetime.strptime(day, "%y%m%d" if day.isdigit() else "%d%b%y").date()
    except ValueError:
        return None
    if "strike" in parts:
        strike = float(parts["strike"].replace("D", "."))
    else:
        strike = int(parts["thousandths"]) / 1000
    is_inverse = root in _INVERSE and ("-" in root or not day.isdigit())
    # Cboe's index options have a second root for their weekly series.
    underlying = re.sub(r"^(SPX|RUT|VIX|NDX)[WP]$", r"\1", root)
    return Symbol(underlying, expiry, kind_of(parts["kind"].lower()), strike, is_inverse)
