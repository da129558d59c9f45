"""Lévy exponents ψ of log prices, with E exp(iωL_t) = exp(tψ(ω)), before any drift."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

Exponent = Callable[[np.ndarray], np.ndarray]


def brownian(volatility: float) -> Exponent:
    return lambda w: -((volatility * w) ** 2) / 2


def merton(volatility: float, rate: float, mean: float, std: float) -> Exponent:
    return lambda w: brownian(volatility)(w) + rate * np.expm1(1j * w * mean - (std * w) ** 2 / 2)


def kou(volatility: float, rate: float, up: float, up_rate: float, down_rate: float) -> Exponent:
    def exponent(w: np.ndarray) -> np.ndarray:
        jump = up / (1 - 1j * w / up_rate) + (1 - up) / (1 + 1j * w / down_rate)
        return brownian(volatility)(w) + rate * (jump - 1)

    return exponent


def variance_gamma(sigma: float, theta: float, nu: float) -> Exponent:
    return lambda w: -np.log(1 - 1j * w * theta * nu + (sigma * w) ** 2 * nu / 2) / nu


def cgmy(c: float, g: float, m: float, y: float) -> Exponent:
    return lambda w: c * special.gamma(-y) * ((m - 1j * w) ** y - m**y + (g + 1j * w) ** y - g**y)


def nig(alpha: float, beta: float, delta: float) -> Exponent:
    return lambda w: (
        delta * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + 1j * w) ** 2))
    )
