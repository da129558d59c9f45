"""Checks quotes against one another, which shows a misreading that no heading gives away."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# As shares of the spot: what ticks and quotes of unlike moments may add to the spreads, and what
# an error in the rate or the yield may add to parity in a year.
_SLACK, _CARRY = 0.002, 0.01
_MOST_STRIKES = 5000  # of one expiry and kind, all pairs of which are compared


class Calls(NamedTuple):
    """Quotes as the prices of calls; a put's by parity."""

    years: np.ndarray
    strikes: np.ndarray
    is_put: np.ndarray
    asset: np.ndarray  # the forward and the strike, discounted
    cash: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray

    def where(self, is_kept: np.ndarray) -> Calls:
        return Calls(*(part[is_kept] for part in self))


def far_below_bounds(calls: Calls) -> np.ndarray:
    return calls.high < calls.asset * (1 - _SLACK - _CARRY * calls.years) - calls.cash


def off_slope(calls: Calls, is_usable: np.ndarray) -> np.ndarray:
    """The few quotes without which −e^(−rT) ≤ ∂C/∂K ≤ 0 holds between all the others."""
    is_off = np.zeros(len(is_usable), bool)
    for years, is_put in set(zip(calls.years[is_usable], calls.is_put[is_usable], strict=True)):
        places = np.flatnonzero(is_usable & (calls.years == years) & (calls.is_put == is_put))
        if len(places) > _MOST_STRIKES:
            raise ValueError(
                f"one expiry has {len(places):,} quotes, over the limit of {_MOST_STRIKES:,}."
            )
        own = calls.where(places)
        most = np.maximum(own.cash - own.cash[:, None], 0) + _SLACK * own.asset
        clashes = own.low[:, None] - own.high > most
        clashes |= clashes.T
        counts = clashes.sum(axis=1)
        while counts.max() > 0:
            worst = len(counts) - 1 - counts[::-1].argmax()
            counts -= clashes[worst]
            counts[worst], is_off[places[worst]] = 0, True
    return is_off


def check_parity(calls: Calls) -> None:
    """C − P = e^(−rT) (F − K), for most strikes of each expiry that have both."""
    keys = list(zip(calls.years, calls.strikes, strict=True))
    puts = {keys[place]: place for place in np.flatnonzero(calls.is_put)}
    places = [place for place in np.flatnonzero(~calls.is_put) if keys[place] in puts]
    call, put = (
        calls.where(np.array(each, int)) for each in (places, [puts[keys[p]] for p in places])
    )
    gaps = np.maximum(call.low - put.high, put.low - call.high)
    is_off = gaps > (_SLACK + _CARRY * call.years) * call.asset
    for years in np.unique(call.years):
        if is_off[own := call.years == years].mean() > 0.5:
            first = np.flatnonzero(own & is_off)[0]
            growth = call.strikes[first] / call.cash[first]
            miss = np.median((call.low + call.high - put.low - put.high)[own]) / 2
            given, implied = (call.asset[first] + np.array([0, miss])) * growth
            raise ValueError(
                f"calls and puts of {years:.3g} years break put-call parity, first in row "
                f"{call.rows[first]}: they imply a forward of {implied:.6g}, not {given:.6g}. "
                "Check --spot, the rate, the dividend and which side is which, or add a column "
                "forward."
            )
