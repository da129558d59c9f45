"""Contracts as PIDEs under the risk-neutral measure, their exposure, and implied volatility.

It may import `solution` and the folders below it.
"""

from tdkeras.finance.autocallables import autocallable
from tdkeras.finance.black_scholes import implied_volatility
from tdkeras.finance.curves import LocalVolatility
from tdkeras.finance.exposures import Exposure, exposure
from tdkeras.finance.lookbacks import lookback
from tdkeras.finance.options import option
from tdkeras.finance.swings import swing

__all__ = [
    "Exposure",
    "LocalVolatility",
    "autocallable",
    "exposure",
    "implied_volatility",
    "lookback",
    "option",
    "swing",
]
