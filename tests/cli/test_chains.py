"""Each layout of one chain gives its volatility, or is refused by name. The spot is 100."""

import datetime
import io
import re

import numpy as np
import openpyxl
import pytest
from scipy import stats

from tdkeras.cli.points import read_points
from tdkeras.cli.quotes import read_quotes

TODAY, EXPIRY, YEARS = datetime.date(2026, 12, 18), datetime.date(2027, 3, 19), 91 / 365
STRIKES = 95, 100, 105, 110


def price(strike, sign, rate=0.0, dividend=0.0):
    forward, spread = 100 * np.exp((rate - dividend) * YEARS), 0.25 * YEARS**0.5
    upper = np.log(forward / strike) / spread + spread / 2
    chances = stats.norm.cdf(sign * np.array([upper, upper - spread]))
    return np.exp(-rate * YEARS) * sign * (forward * chances[0] - strike * chances[1])


def chain(header, *rows, strikes=STRIKES, **market):
    """In a row, k is the strike, c and p are the prices, and C and P the bids and asks."""
    lines = [header]
    for row in rows:
        for k in strikes:
            c, p = (price(k, sign, **market) for sign in (1, -1))
            both = {name: f"{v - 0.05:.5f},{v + 0.05:.5f}" for name, v in (("C", c), ("P", p))}
            lines.append(row.format(k=k, c=c, p=p, coin_c=c / 100, coin_p=p / 100, **both))
    return "\n".join(lines)


def read(text, today=TODAY, skip_bad=False, rate=None, **layout):
    options = {"today": today, "skip_bad": skip_bad}
    if layout:
        from tdkeras.cli.chain import Layout  # noqa: PLC0415

        options["layout"] = Layout(**layout)
    return read_quotes(text if isinstance(text, bytes) else text.encode(), 100, rate, **options)


def assert_is_the_chain(quotes, count):
    np.testing.assert_allclose(quotes.volatilities, [0.25] * count, rtol=1e-4)
    np.testing.assert_allclose(quotes.maturities, YEARS)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


YAHOO = (
    ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,change,percentChange,volume,"
    "openInterest,impliedVolatility,inTheMoney,contractSize,currency"
)
YAHOO_ROW = (
    "{k},XYZ270319P00{k:03}000,2026-12-11 19:59:01+00:00,{k}.0,1.5,{P},0.0,0.0,3.0,12,0.25,"
    "False,REGULAR,USD"
)
NSE = (
    "CALLS,,PUTS\n,OI,CHNG IN OI,VOLUME,IV,LTP,CHNG,BID QTY,BID,ASK,ASK QTY,STRIKE,"
    "BID QTY,BID,ASK,ASK QTY,CHNG,LTP,IV,VOLUME,CHNG IN OI,OI,"
)
NSE_ROW = ',102,-,1,25.00,-,-,750,{C},150,{k}.00,"17,72,550",{P},75,-0.30,3.1,25.00,"2,116",4,5,'
CBOE = (
    "\nXYZ High Yield Fund,Last: 100.02,Change: 0.44\n"
    '"Date: December 18, 2026 at 3:19 PM EST",Bid: 99.9\n'
    "Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest,Strike,"
    "Puts,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"
)
CBOE_ROW = (
    "Fri Mar 19 2027,XYZ270319C00{k:03}000,1,0,{C},7,0.25,0.5,0.01,9,{k}.00,"
    "XYZ270319P00{k:03}000,1,0,{P},7,0.25,-0.5,0.01,9"
)
DERIBIT = (
    "instrument_name,mark_price,mark_iv,underlying_price,underlying_index,interest_rate,"
    "estimated_delivery_price,creation_timestamp,open_interest,quote_currency,volume_usd"
)
DERIBIT_ROW = "BTC-19MAR27-{k}-P,{coin_p},25.0,102.5,BTC-19MAR27,0.0,100.1,1797595200000,2,BTC,0"
PUT = "91,{k},{p}"
LAYOUTS = {
    **{
        heading: (chain(f"days,strike,price,{heading}", PUT + ",P", strikes=[105]), 1)
        for heading in ("P/C", "Side", "Opt Type", "contract_type", "OPTION_TYP", "Art")
    },
    "CE and PE": (chain("days,strike,price,type", PUT + ",PE", "91,{k},{c},CE"), 8),
    "description": (chain("days,strike,price,Description", PUT + ",XYZ {k} Put"), 4),
    "title": (chain("XYZ Puts\ndays,strike,price", PUT, strikes=[105]), 1),
    "expiry in a title": (chain("Puts for March 19, 2027\nstrike,price", "{k},{p}"), 4),
    "banner": (chain(",Puts,,,Calls\ndays,Bid,Ask,Strike,Bid,Ask", "91,{P},{k},{C}"), 8),
    "banner on one side": (chain("PUTS,,CALLS\ndays,K,bid,ask,bid.1,ask.1", "91,{k},{P},{C}"), 8),
    "rate": (chain("days,strike,price,risk_free_rate", "91,{k},{c},.05", rate=0.05), 4),
    "rate in per cent": (chain("days,strike,price,Rate (%)", "91,{k},{c},0.5", rate=0.005), 4),
    "dividend": (chain("days,strike,price,dividend", "91,{k},{c},.05", dividend=0.05), 4),
    "forward": (chain("days,K,price,Fwd", "91,{k},{c},98.76119", dividend=0.05), 4),
    "volume": (chain("days,strike,Vol,price", "91,{k},1.0,{c}", "91,{k},2.0,{c}"), 8),
    "underlying as Price": (chain("days,K,type,Price,Bid,Ask", "91,{k},put,100,{P}"), 4),
    "per cent": (chain("days,strike,iv", "91,{k},25"), 4),
    "serial date": (chain("expiry,strike,price", "46465,{k},{c}"), 4),
    "symbol alone": (chain("symbol,bid,ask", "XYZ   270319P00{k:03}000,{P}"), 4),
    "Yahoo": (chain(YAHOO, YAHOO_ROW), 4),
    "Cboe": (chain(CBOE, CBOE_ROW), 8),
    "Deribit": (chain(DERIBIT, DERIBIT_ROW), 4),
    "Deribit's prices": (chain("Instrument,Δ|Delta,Mark", "BTC-19MAR27-{k}-C,0.5,{coin_c}"), 4),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_quotes(name):
    text, count = LAYOUTS[name]
    assert_is_the_chain(read(text), count)


def test_an_exchanges_own_day_and_forward_are_used():
    assert_is_the_chain(read(chain(CBOE, CBOE_ROW), today=None), 8)
    assert set(read(chain(DERIBIT, DERIBIT_ROW), today=None).forwards) == {102.5}


def test_nse_needs_only_its_expiry():
    text = chain(NSE, NSE_ROW) + "\nTotal,408"
    with pytest.raises(ValueError, match="--expiry=YYYY-MM-DD"):
        read(text)
    assert_is_the_chain(read(text, expiry="2027-03-19"), 8)


CALL = "91,{k},{c}"
REFUSED = {
    "rate of 0.5": (
        chain("days,K,price,rate", CALL + ",0.5"),
        "column rate: '0.5' may be per cent",
    ),
    "two days": (
        chain("days,K,price,Quote Date", CALL + ",2026-12-18", CALL + ",2026-12-17"),
        "row 6, column 'Quote Date'.* another day",
    ),
    "two assets": (
        chain("days,K,price,Ticker", CALL + ",A", CALL + ",B"),
        "row 6, column 'Ticker'",
    ),
    "two roots": (
        chain("symbol,price", "XYZ270319C00{k:03}000,{c}", "ABC270319C00{k:03}000,{c}"),
        "row 6.* is not on XYZ",
    ),
    "dead": (chain("days,K,bid,ask,iv", "91,{k},0,0,1e-05"), "column implied_volatility.* dead"),
    "dead at 50%": (chain("days,K,bid,ask,iv", "91,{k},0,0,0.500005"), "is dead"),
    "unknown": (chain("days,K,price,Borrow", CALL + ",0.1"), "'Borrow', is not known"),
    "cash dividend": (chain("days,K,price,Dividend Amount", CALL + ",0.1"), "'Dividend Amount'"),
    "relative strike": (chain("days,K,Strike (%),price", "91,{k},{k},{c}"), r"'Strike \(%\)'"),
    "American": (chain("days,K,price,Style", CALL + ",American"), "'American' is another style"),
    "American title": (chain("XYZ, American-style\ndays,K,price", CALL), "row 1.* says American"),
    "rate in a title": (chain("Rate:,5%\ndays,K,price", CALL), "row 1.* pass it as --rate"),
    "unit in a title": (chain("Prices in pence\ndays,K,price", CALL), "says 'in pence'"),
    "spot": (chain("days,K,price,Spot", CALL + ",104"), "column 'Spot'.* not near --spot"),
    "spot in a title": (chain("XYZ,Last: 104\ndays,K,price", CALL), "row 1.* not near --spot"),
    "both in a title": (chain("Calls and puts\ndays,K,price", CALL), "which is which"),
    "title and column": (chain("Puts\ndays,K,price,type", CALL + ",C"), "contradicts column kind"),
    "symbol's strike": (
        chain("symbol,days,K,price", "XYZ270319C00090000," + CALL),
        "not the strike",
    ),
    "unnamed puts": (chain("days,K,price", PUT, strikes=[100, 105, 110]), "impossible slope"),
    "unnamed puts left": (chain("days,price,K,price", "91,{p},{k},{c}"), "seems misread"),
    "unnamed coins": (chain("days,K,price", "91,{k},{coin_c}", strikes=[90, 95, 105]), "misread"),
    "unnamed dividend": (
        chain("days,K,call,put", CALL + ",{p}", dividend=0.05),
        "parity.* a forward of 98.76",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_could_change_a_quotes_meaning_is_refused_by_name_even_when_skipping(name):
    text, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        read(text, skip_bad=True)


def test_one_quote_against_the_slope_of_the_rest_is_the_one_skipped():
    quotes = read(chain("days,K,price", CALL) + f"\n91,107,{price(107, -1)}", skip_bad=True)
    assert_is_the_chain(quotes, 4)
    assert re.match("row 6.*impossible slope", *quotes.skipped)


def test_an_empty_side_leaves_the_other_its_kind():
    assert_is_the_chain(read(chain("days,price,K,price", "91,-,{k},{p}"), skip_bad=True), 4)


def test_the_user_can_say_what_the_file_does_not():
    text = chain("Rate: 9%\ndays,K,Prämie,Zins,Desk", PUT + ",0.5,{k}", rate=0.005)
    columns = {"prämie": "price", "Zins": "rate %", "Desk": "ignore"}
    quotes = read(text, columns=columns, kind="put", ignore_titles=True)
    assert_is_the_chain(quotes, 4)
    assert quotes.readings == [
        "days: the expiry, as days",
        "K: the strike",
        "Prämie: the price",
        "Zins: the rate, in per cent",
        "--kind: all are puts",
        "passed over: Desk",
    ]
    assert_is_the_chain(read(chain("days,K,price", PUT), file_name="xyz_puts"), 4)


def test_a_workbook_is_read_by_the_sheet_that_has_the_table():
    puts = [["Expiry", "Strike", "Price"], *([EXPIRY, k, price(k, -1)] for k in STRIKES)]
    assert_is_the_chain(read(workbook(Notes=[["none"]], Puts=puts)), 4)
    with pytest.raises(ValueError, match="sheets Puts, Older.* --sheet"):
        read(workbook(Puts=puts, Older=puts))
    assert_is_the_chain(read(workbook(Puts=puts, Older=puts[:2]), sheet="Puts"), 4)
    with pytest.raises(ValueError, match="cannot be read as an .xlsx"):
        read(workbook(Puts=puts)[:300])


@pytest.mark.parametrize("mark", [None, ".", ","])
def test_a_workbooks_numbers_need_no_decimal_mark(mark):
    t, x, rows = read_points(workbook(A=[[], ["x1", "t"], [1.234, 0.5]]), 1, mark)
    assert (t.tolist(), x.tolist(), rows) == ([0.5], [[1.234]], [3])
