"""What the rows above a chain's header say about its quotes."""

from __future__ import annotations

import re
from typing import NamedTuple

from tdkeras.cli.grids import Row
from tdkeras.cli.headings import kinds_in

PASS_OVER = "--ignore_titles passes over it"

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"\W*(?:on )?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?"
    rf"(\d+[-/.]\d+[-/.]\d+|\d+\W*{_MONTH}\W*\d+|{_MONTH}\W+\d+[a-z]*\W+\d+|\d{{8}}|\d{{5}}\b)"
)
_NUMBER = r"\W*[:=|]\W*(?:[a-z]+ )?(\d[\d.,]*\d|\d)\b(?![-/])"
_FIGURE = r"\b(?:\W*(?:\w+\W+)?\d|.*\d ?%)"  # near, as a fund's name may have the same words
_STATEMENTS = {
    "expiry": rf"\b(?:expir\w*|exp|maturity|(?:calls|puts) for)(?: date)?{_DATE}",
    "date": rf"(?:^\W*date|\bas o[fn]|\b(?:quote|trade|valuation) date){_DATE}",
    "spot": rf"\b(?:last|spot(?: price)?|underlying(?: price| value| index)?){_NUMBER}",
    "rate": rf"(\b(?:rate|risk.?free|r(?= ?=)){_FIGURE})",
    "dividend": rf"(\b(?:dividends?|div|yield|q(?= ?=)){_FIGURE})",
    "style": r"\b(american(?=[- ](?:style|exercise|option|call|put)| *($|[|)])))",
    "unit": r"\b(in (?:cents|pence|ticks|bps?|basis points|btc|eth|thousands|%|per ?cent)"
    r"|per (?:contract|lot)|% of|(?:forward|multiplier)\W+\d)",
}


class Statement(NamedTuple):
    value: str
    source: str  # for a message


class Titles(NamedTuple):
    statements: dict[str, Statement]  # by the names above
    kinds: list[str]  # that they name
    banner: list[str]  # the kinds from left to right, if a row has a cell for each

    @classmethod
    def of(cls, rows: list[Row]) -> Titles:
        statements: dict[str, Statement] = {}
        kinds, banner = [], []
        for line, cells in rows:
            text = " | ".join(filter(None, cells))
            for name, pattern in _STATEMENTS.items():
                for found in re.finditer(pattern, text, re.IGNORECASE):
                    source = f"the title in row {line} ({text[:60]!r})"
                    first = statements.setdefault(name, Statement(found[1], source))
                    if name == "expiry" and first.value != found[1]:
                        statements["expiries"] = Statement(found[1], source)
            kinds += kinds_in(text)
            own = [named for cell in cells if (named := kinds_in(cell))]
            if len(kinds_in(text)) == 2 and all(len(named) == 1 for named in own):
                banner = kinds_in(text)
        return cls(statements, list(dict.fromkeys(kinds)), banner)
