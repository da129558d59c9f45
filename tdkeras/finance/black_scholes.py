"""Black and Scholes's prices, and the volatilities that they imply."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from tdkeras.support import checks

_SPREADS, _HALVINGS = (1e-9, 40.0), 56  # the bracket of σ√T, halved in its logarithm


def implied_volatility(
    prices: Any,
    *,
    spot: Any,
    strike: Any,
    maturity: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    kind: str = "call",
) -> np.ndarray:
    """The Black–Scholes volatility of European prices. The arguments broadcast.

    It is NaN for a price that no volatility gives, and zero for the price at no volatility.
    """
    sign = 1.0 if checks.one_of("kind", kind, ("call", "put")) == "call" else -1.0
    given = {"spot": spot, "strike": strike, "maturity": maturity}
    given |= {"rate": rate, "dividend": dividend}
    arrays = {"prices": checks.numbers_in("prices", prices, finite=False).astype(np.float64)}
    arrays |= {name: checks.real_array(name, value) for name, value in given.items()}
    for name in ("spot", "strike", "maturity"):
        if (arrays[name] <= 0).any():
            raise ValueError(f"`{name}` must be positive, got {arrays[name].min():g}.")
    try:
        prices, spot, strike, maturity, rate, dividend = np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"`{name}` {list(a.shape)}" for name, a in arrays.items() if a.ndim)
        raise ValueError(f"The shapes do not broadcast: {shapes}.") from None
    asset, cash = spot * np.exp(-dividend * maturity), strike * np.exp(-rate * maturity)
    target = prices - np.maximum(sign * (asset - cash), 0)
    low, high = (np.full(target.shape, end) for end in _SPREADS)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_cheap = _time_value(asset, cash, middle) < target
        low, high = np.where(is_cheap, middle, low), np.where(is_cheap, high, middle)
    is_possible = (target >= 0) & (target < np.minimum(asset, cash))
    return np.where(is_possible, (target > 0) * low / np.sqrt(maturity), np.nan)


def call_greeks(
    volatility: Any, spot: Any, strike: Any, maturity: Any, rate: Any = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A call's price, delta and vega."""
    cash, spread = strike * np.exp(-rate * maturity), volatility * np.sqrt(maturity)
    upper = np.log(spot / cash) / spread + spread / 2
    vega = spot * np.sqrt(maturity / (2 * np.pi)) * np.exp(-(upper**2) / 2)
    return _time_value(spot, cash, spread) + np.maximum(spot - cash, 0), special.ndtr(upper), vega


def _time_value(asset: np.ndarray, cash: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The price of whichever of the call and the put is out of the money."""
    less, more = np.minimum(asset, cash), np.maximum(asset, cash)
    upper = np.log(less / more) / spread + spread / 2
    return less * special.ndtr(upper) - more * special.ndtr(upper - spread)
