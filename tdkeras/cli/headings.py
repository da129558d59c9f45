"""What the heading of a column of quotes means, as exchanges and brokers spell it."""

from __future__ import annotations

import functools
import re
import unicodedata
from typing import NamedTuple

SIDES = "call", "put"
OTHER = "ignore"  # a column that cannot change what a quote means
# Of each, the first that the table has is read.
EXPIRIES = "maturity", "expiry", "days", "expiration", "tenor", "dte"
VOLATILITIES = "implied_volatility", "vol"
QUOTES = *VOLATILITIES, "price", "bid", "mid", "mark", "last", "close", "settlement"

# Each matches a heading's words, joined.
_ROLES = {
    "maturity": r"t|tau|ttm|years?|maturit(y|ies)(years?)?"
    r"|(time|years?)to(maturity|expir\w*)(years?)?",
    "expiry": r"expiry|expires|expiry(years?)",
    "days": r"days|(t|maturity|expiry|tenor|timeto\w+)days",
    "expiration": r"exp|expiration|(exp|xpry|expir(e|y|ation)|maturity)(date|dt|timestamp)",
    "tenor": r"tenor",
    "dte": r"dte|daysto(exp\w*|maturity)",
    "strike": r"k|strikes?|(strike|strk|exercise)(price|pric|pr)",
    "implied_volatility": r"(mark|mid)?(iv|impl?(ied)?vol(atility)?)(mid)?|volatility|sigma",
    "vol": r"vol",
    "price": r"prices?|premium",
    "bid": r"bid(price)?",
    "ask": r"(ask|offer)(price)?",
    "mid": r"mid(price|point)?",
    "mark": r"mark(price)?",
    "last": r"last(price|sale|tradedprice)?|ltp|lastpric",
    "close": r"close|clos(e|ing)price|clspric",
    "settlement": r"settle(ment)?(price|pr)?|sttlmpric",
    "kind": r"(option|opt|optn|contract)?(kind|type?|tp|side|right)"
    r"|(cp|pc|cepe|callput|putcall)(flag)?",
    "symbol": r"(contract|instrument|option)(symbol|name)?|symbol|ticker|root|name|series|tckrsymb"
    r"|underlying(symbol|ticker|name)?",
    "spot": r"s0?|spot(price)?|(underlying|undrlyg|stock|index)(price|pric|last|value|close)"
    r"|estimateddeliveryprice",
    "forward": r"f|(forward|fwd|futures?)(price)?",
    "rate": r"rf?|(interest|riskfree|zero)?rate|riskfree(interestrate)?",
    "dividend": r"q|(div|dividends?)(yield|rate)?",
    "date": r"(quote|trade|data|valuation|pricing)?(date(time)?)|asof(date)?|today|traddt"
    r"|(creation|quote)?timestamp",
    "style": r"(exercise)?style|exercise(type)?",
    "unit": r"(base|quote|settlement)?(currency|ccy)|(contract|lot)size|multiplier",
    OTHER: r"ignore|(bid|ask)iv|iv(bid|ask)|(min|max)price|lasttrade(date|time)\w*|underlyingindex"
    r"|(quote|local)?time|localtimestamp|openint(erest)?|(ext|extrinsic|intrinsic|time)value"
    r"|inthemoney|itm|moneyness|index|unnamed\d*|no|nr|state|status|stats|bids|asks",
}
# A heading with one of the first words is harmless, unless it has one of the second too.
_HARMLESS = re.compile(
    r"volume|vlm|oi|int|open|high|low|prev(ious)?|change|chn?g|net|size|qty|quantity|amount|trades"
    r"|contracts|turnover|val|n?delta|gamma|theta|vega|rho|greeks|spread|exch(ange)?|venue|source"
    r"|id|row|notes?|comments?|remarks?|description"
)
_MEANINGFUL = re.compile(r"div(idends?)?|rate|yield|borrow|repo|forward|discount|underlying|spot")
_FILLERS = re.compile(r"option|opt|best|eod|in|of|usd|eur|gbp|inr|pct|percent")
_KINDS = {"call": "calls?|ce|c", "put": "puts?|pe|p"}


class Heading(NamedTuple):
    role: str  # empty if it is unknown
    side: str = ""
    is_percent: bool = False

    @property
    def name(self) -> str:
        return f"{self.side} {self.role}".strip()


def words_of(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    return re.findall(r"[^\W_]+", text.casefold())


def kind_of(word: str) -> str:
    """Of one word in lower case; empty if it names neither."""
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), "")


def kinds_in(text: str) -> list[str]:
    """Those that are spelled out, in their order."""
    return list(dict.fromkeys(filter(None, (kind_of(w) for w in words_of(text) if len(w) > 2))))


@functools.cache
def heading_of(text: str) -> Heading:
    words = words_of(re.sub(r"\.\d$", "", text))  # as pandas numbers a heading that repeats
    is_percent = "%" in text or bool({"pct", "percent"} & set(words)) or words == ["mark", "iv"]
    words = [word for word in words if not _FILLERS.fullmatch(word)] or words
    joined = "".join(words)
    readings = [("", joined), (kind_of(joined) if len(joined) > 2 else "", "price")]
    if words[1:]:
        readings += [
            (kind_of(words[0]), "".join(words[1:])),
            (kind_of(words[-1]), "".join(words[:-1])),
        ]
    readings += [(side, joined.removeprefix(side)) for side in SIDES]
    for index, (side, rest) in enumerate(readings):
        role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, rest)), "")
        if role and (side or not index):
            if is_percent and role not in (*VOLATILITIES, "rate", "dividend", OTHER):
                break  # such as a strike as a share of the spot
            return Heading(role, side if role in (*QUOTES, "ask") else "", is_percent)
    is_harmless = any(map(_HARMLESS.fullmatch, words)) and not any(
        map(_MEANINGFUL.fullmatch, words)
    )
    return Heading(OTHER if is_harmless else "")
