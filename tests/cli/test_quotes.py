"""Chains as they are downloaded. The prices are Hull's: S=42, K=40, r=10%, σ=20%, half a year."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdkeras.cli.quotes import read_quotes

TODAY = datetime.date(2026, 12, 18)
CALL, PUT = "4.70942,4.80942", "0.7586,0.8586"


def read(text, **options):
    return read_quotes(text.encode(), 42, **{"today": TODAY, **options})


def days_to(*expiries, **options):
    text = "Expiration\tstrike\tiv\n" + "".join(f"{each}\t40\t0.2\n" for each in expiries)
    return (365 * read(text, **options).maturities).round(6).tolist()


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("Quotes\n\nDays;Strike;Implied Volatility;Rate\n182,5;40;20 %;10%\n", 1),
        ("T,K,price,r\n0.5,40,4.75942,0.1\n", 1),
        ("maturity,strike,type,price,rate\n0.5,40,Put,0.80860,0.1\n", 1),
        ("T,expiration,K,vol,bid,ask,r\n0.5,soon,40,0.2,9,1,0.1\n", 1),
        (f"tenor,K,right,bid,ask,Vol,r\n6M,$40,C,{CALL},2,0.1\n6 months,40,P,{PUT},,0.1\n", 2),
        (f"T,r,K,Put Bid,Put Ask,call_bid,call_ask\n0.5,0.1,40,{PUT},{CALL}\n", 2),
        (f",,Calls,,,,Puts\nT,r,Vol,Bid,Ask,Strike,Bid,Ask,Vol\n0.5,0.1,3,{CALL},40,{PUT},1\n", 2),
        ("T,r,K,call,put\n0.5,0.1,40,4.75942,0.8086\n", 2),
    ],
)
def test_every_way_of_quoting_gives_the_same_quote(text, count):
    quotes = read_quotes(text.encode("utf-16"), spot=42)
    np.testing.assert_allclose(np.transpose(quotes[:4]), [[0.5, 40, 0.2, 0.1]] * count, rtol=1e-5)


@pytest.mark.parametrize(
    "spelling",
    [
        "%F",
        "%Y%m%d",
        "%Y/%m/%d",
        "%d-%b-%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%a %b %d %Y",
        "%FT16:00:00Z",
        "%b %dth, %y",
    ],
)
@given(days=st.integers(1, 3000))
def test_any_date_counts_its_days(spelling, days):
    assert days_to((TODAY + datetime.timedelta(days)).strftime(spelling)) == [days]


@given(
    st.lists(st.integers(1, 3000), min_size=1, max_size=3),
    st.sampled_from(["d/m/Y", "m/d/Y", "d.m.y", "m-d-y", "y/m/d", "d-b-y", "y-b-d"]),
)
def test_a_date_in_any_order_is_read_rightly_or_asked_about(days, order):
    spelling = "".join(f"%{each}" if each.isalpha() else each for each in order)
    dates = [(TODAY + datetime.timedelta(each)).strftime(spelling) for each in days]
    assert days_to(*dates, date_order=order[::2].lower().replace("b", "m")) == days
    try:
        assert days_to(*dates) == days
    except ValueError as error:
        assert "--date_order" in str(error)


def test_one_date_shows_the_order_of_the_others():
    assert days_to("01/02/2027", "13/01/2027") == days_to("2/1/27", "1/13/27") == [45, 26]
    assert days_to("19-Mar-27") == days_to("27/03/19") == [91]


def test_tenors():
    assert days_to("10D", "2w", "3M", "1,5 Y") == [10, 14, 91.25, 547.5]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2/2/2027,40,3,4\n4/6/2027,40,3,4", "row 3, column expiry: '4/6/2027' has two readings"),
        ("13/1/2027,40,3,4\n1/13/2027,40,3,4", "row 3, column expiry: '1/13/2027' is not a date"),
        ("2027-03-19,40,3,4\nMar 27,40,3,4", "row 3, column expiry: 'Mar 27' is not a date"),
        ("2027-03-19,40,3,4\n2027-02-30,40,3,4", "row 3, column expiry: .* is not a date"),
        ("3M,40,3,4\n6,40,3,4", "row 3, column expiry: '6' is not a tenor"),
        ("365,40,3,4", "row 2, column expiry: '365' is too many years"),
        ("2026-12-18,40,3,4", "row 2, column expiry: .* not after --today"),
        ("1,40,3,4\n1,40,4,3", "row 3, column bid: '4' .* crossed. --skip_bad .* 1 of 2"),
        ("1,40,3,", "row 2, column ask: '' is an empty quote"),
        ("1,40,0,4", "row 2, column bid: '0' is not positive"),
        ("1,40,1,2", "row 2, column bid: .* outside the no-arbitrage bounds"),
        ("1,40,42,43", "row 2, column bid: .* outside the no-arbitrage bounds"),
    ],
)
def test_a_bad_row_is_named(rows, message):
    with pytest.raises(ValueError, match=message):
        read(f"expiry,strike,bid,ask\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("days,strike\n1,2\n", "no column implied_volatility or price or bid"),
        ("days,strike,bid\n1,2,3\n", "no column ask"),
        ("days,strike,bid,ask,bid,ask\n1,2,3,4,5,6\n", "more than one column bid"),
        ("days,strike,iv\n30,40,4.5\n9,40,4\n9,41,9\n", "row 2, column .*: '4.5' may be per cent"),
        ("days,strike,vol\n30,40,2\n", "column vol holds whole numbers"),
        ("days,strike,iv\n0,40,0.2\n", "row 2, column days: '0' is not positive"),
        ("days,strike,price\n30,40,1\n", "row 2, column price: '1' is outside the no-arbitrage"),
        ("days,strike,price,type\n30,40,3,x\n", "row 2, column kind: 'x' is neither"),
        ("expiry,strike,iv\n20270319,40,0.2\n", "--today=YYYY-MM-DD"),
    ],
)
def test_what_skipping_cannot_mend_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, today=None, skip_bad=True)


def test_skipping_names_each_bad_quote_and_keeps_the_other_side():
    text = f"T,bid,ask,K,bid,ask\n0.5,{CALL},40,-,-\n0,{CALL},40,{PUT}\n0.5,5,4,40,{PUT}\n"
    quotes = read(text, rate=0.1, skip_bad=True)
    np.testing.assert_allclose(quotes.volatilities, [0.2, 0.2], rtol=1e-5)
    assert quotes.rows == [2, 4]
    assert [each.split(":")[0] for each in quotes.skipped] == [
        "row 2, column put bid",
        "row 3, column maturity",
        "row 4, column call bid",
    ]
