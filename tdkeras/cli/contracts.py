"""Which option each row of a chain quotes. All that says so, a column or a title, must agree."""

from __future__ import annotations

import datetime
import itertools

import numpy as np

from tdkeras.cli.chain import Chain, Numbers, kind_in
from tdkeras.cli.expiries import DAYS_A_YEAR, readings_of
from tdkeras.cli.headings import EXPIRIES, kinds_in
from tdkeras.cli.symbols import Symbol, symbol_of
from tdkeras.cli.titles import PASS_OVER


def check_one_market(chain: Chain) -> None:
    """European options on one underlying, in one unit."""
    table, statements = chain.table, chain.titles.statements
    european = "but calibrate fits European options"
    if said := statements.get("style"):
        raise ValueError(f"{said.source} says American, {european}; {PASS_OVER}.")
    if said := statements.get("unit"):
        raise ValueError(
            f"{said.source} says {said.value!r}, but prices are read in the units of --spot; "
            f"{PASS_OVER}."
        )
    for name in chain.repeated["style"]:
        is_other = [cell.casefold() not in ("european", "e") for cell in table.text(name)]
        table.refuse(name, is_other, f"is another style, {european}")
        chain.notes[name] = "all European"
    for name in chain.repeated["unit"]:
        first, *_ = cells = [cell.casefold() for cell in table.text(name)]
        fault = f"differs from row {table.rows[0]}, and a fit is of one underlying in one unit"
        table.refuse(name, [cell != first for cell in cells], fault)
        chain.notes[name] = "the same in all rows"


def symbols_of(chain: Chain) -> list[Symbol]:
    """One for each row, or none."""
    table, names = chain.table, chain.repeated["symbol"]
    if not names:
        return []
    columns = [[symbol_of(cell) for cell in table.text(name)] for name in names]
    found = [next(filter(None, row), None) for row in zip(*columns, strict=True)]
    table.refuse(names[0], [not symbol for symbol in found], "is not an option's symbol")
    symbols = list(filter(None, found))
    first = symbols[0].underlying
    for name, column in zip(names, columns, strict=True):
        is_other = [symbol and symbol.underlying != first for symbol in column]
        table.refuse(name, is_other, f"is not on {first}, and a fit is of one underlying")
        chain.notes[name] = f"the symbols of options on {first}"
    return symbols


def strikes_of(chain: Chain, numbers: Numbers, symbols: list[Symbol]) -> np.ndarray:
    table, coded = chain.table, np.array([symbol.strike for symbol in symbols])
    if "strike" not in numbers:
        if not symbols:
            raise table.bad_header("no column strike")
        return coded
    strikes, chain.notes["strike"] = numbers["strike"], "the strike"
    table.refuse("strike", strikes <= 0, "is not positive")
    if symbols:
        table.refuse("strike", ~np.isclose(coded, strikes), "is not the strike in the row's symbol")
    return strikes


def quotes_day(
    chain: Chain, today: datetime.date | None, order: str | None
) -> datetime.date | None:
    """That of `--today`, the columns and the titles, which must all allow it."""
    table, days, sources = chain.table, {today} if today else None, ["--today"] * bool(today)
    said = []
    if title := chain.titles.statements.get("date"):
        said, chain.notes[title.source] = [(title.value, title.source)], "the quotes' day"
    for name in chain.repeated["date"]:
        cells = table.text(name)
        table.refuse(name, [not readings_of(cell, order) for cell in cells], "is not a date")
        rows = zip(reversed(cells), reversed(table.rows), strict=True)
        firsts = sorted(dict(rows).items(), key=lambda item: item[1])
        said += [(cell, f"row {row}, column {name} ({cell!r})") for cell, row in firsts]
        chain.notes[name] = "the quotes' day"
    for cell, source in said:
        if own := readings_of(cell, order):
            days, sources = own if days is None else days & own, [*sources, source]
        if days == set():
            raise ValueError(f"{source} is another day than {sources[0]}, and a fit is of one day.")
    return min(days) if days and len(days) == 1 else None


def expiry_column(chain: Chain, symbols: list[Symbol]) -> str:
    """It is added, if the expiry is only in the symbols, `--expiry` or a title."""
    table, told, said = chain.table, chain.layout.expiry, chain.titles.statements
    name = next((name for name in EXPIRIES if name in table), None)
    if told and (name or symbols):
        raise ValueError("the table has its own expiries, so leave out --expiry.")
    if name:
        return name
    if symbols:
        table.add("expiry", (symbol.expiry.isoformat() for symbol in symbols))
    elif told:
        table.add("expiry", itertools.repeat(told))
    elif "expiry" in said and "expiries" not in said:
        table.add("expiry", itertools.repeat(said["expiry"].value))
        chain.notes[said["expiry"].source] = "the expiry"
    else:
        raise ValueError(
            f"the header in row {table.header_row} has no column maturity or expiry or days. If "
            "all quotes have one expiry, give it as --expiry=YYYY-MM-DD."
        )
    return "expiry"


def check_expiries(
    chain: Chain, symbols: list[Symbol], years: np.ndarray, today: datetime.date | None
) -> None:
    if symbols and today:
        coded = np.array([(symbol.expiry - today).days for symbol in symbols]) / DAYS_A_YEAR
        # Years may be counted in another way, and an old symbol names the Saturday after.
        is_off = ~np.isclose(coded, years, rtol=0.02, atol=3 / DAYS_A_YEAR)
        chain.table.refuse(chain.repeated["symbol"][0], is_off, "has another expiry than its row")


def are_puts(chain: Chain, name: str, sides: int, needs_kind: bool) -> np.ndarray:
    """Of the quotes in this column, which is one of so many sides."""
    table, side, told = chain.table, chain.heading(name).side, chain.layout.kind
    if sides > 1:
        if told:
            raise ValueError("the table has both calls and puts, so leave out --kind.")
        return np.full(len(table.rows), side == "put")
    kinds, source = [side] * len(table.rows), f"the heading {chain.title_of(name)!r}"
    for column in (*chain.repeated["kind"], *chain.repeated["symbol"]):
        own = [kind_in(cell) for cell in table.text(column)]
        table.refuse(column, [not kind for kind in own], "is neither call nor put")
        table.refuse(
            column, [a and a != b for a, b in zip(kinds, own, strict=True)], f"contradicts {source}"
        )
        kinds, source = own, f"column {column}"
        chain.notes.setdefault(column, "call or put")
    titled = chain.titles.kinds
    for kind, other in ((told, "--kind"), (titled[0] if len(titled) == 1 else None, "the title")):
        if kind and set(kinds) - {"", kind}:
            raise ValueError(f"{other} says {kind}s, which contradicts {source}.")
        if kind and not kinds[0]:
            kinds, source, chain.notes[other] = [kind] * len(kinds), other, f"all are {kind}s"
    if not kinds[0] and needs_kind:
        named = titled or kinds_in(table.sheet) or kinds_in(chain.layout.file_name)
        if named[1:]:
            raise ValueError(
                "a title or the file's name says calls and puts, but no column says which is "
                "which. Add a column kind, or give --kind."
            )
        kinds = (named or ["call"]) * len(kinds)
        chain.notes["the sheet's or file's name" if named else "nothing names a kind"] = (
            f"all are {kinds[0]}s"
        )
    return np.array(kinds) == "put"
