"""An American put on a geometric mean, and its value by a method that shares no solver code."""

from __future__ import annotations

import numpy as np
import tensorflow_probability as tfp

import tdkeras as td

_DIM, _VOLATILITY, _CORRELATION = 20, 0.25, 0.5
_RATE, _JUMPS = 0.05, (1.0, -0.1, 0.2)


def american_merton_put(
    spots: np.ndarray,
    strike: float,
    horizon: float,
    rate: float,
    dividend: float,
    volatility: float,
    jumps: tuple[float, float, float],
) -> np.ndarray:
    """Fourier time stepping on a grid of log prices, extrapolated in the number of dates."""
    jump_rate, mean, std = jumps
    y, spacing = np.linspace(-10, 10, 2**15, endpoint=False, retstep=True)
    w = 2 * np.pi * np.fft.rfftfreq(len(y), spacing)
    drift = rate - dividend - volatility**2 / 2 - jump_rate * np.expm1(mean + std**2 / 2)
    jump = np.exp(1j * w * mean - (std * w) ** 2 / 2) - 1
    exponent = 1j * w * drift - (volatility * w) ** 2 / 2 + jump_rate * jump - rate
    payoff = strike * np.maximum(-np.expm1(y), 0)

    def bermudan(dates: int) -> np.ndarray:
        u, step = payoff, np.exp(exponent * horizon / dates)
        for _ in range(dates):
            u = np.maximum(np.fft.irfft(np.fft.rfft(u) * step), payoff)
        return np.interp(np.log(spots / strike), y, u)

    return 2 * bermudan(512) - bermudan(256)


def american_basket() -> td.PIDE:
    """The put on the geometric mean of 20 assets with a common jump."""
    jumps = td.CompoundPoisson(_JUMPS[0], tfp.distributions.Normal(*_JUMPS[1:]), "exponential")
    return td.finance.option(
        spots=[100] * _DIM,
        strike=100,
        maturity=1,
        rate=_RATE,
        volatilities=_VOLATILITY,
        correlation=_CORRELATION,
        jumps=jumps,
        kind="put",
        on="geometric",
        exercise="american",
    )


def american_basket_value() -> float:
    """The geometric mean is one Merton asset, with less variance and a dividend."""
    variance = _VOLATILITY**2 * (1 + (_DIM - 1) * _CORRELATION) / _DIM
    dividend = (_VOLATILITY**2 - variance) / 2
    return float(
        american_merton_put(np.array(100.0), 100, 1, _RATE, dividend, variance**0.5, _JUMPS)
    )
