"""Answers to linear problems that a coarse step, a cap or a cut would change."""

from __future__ import annotations

import numpy as np
from scipy import integrate, linalg, sparse, special


def stable_exit_time(alpha: float, x: np.ndarray) -> np.ndarray:
    """From (−1, 1), for the symmetric stable process of exponent −|k|^α (Getoor, 1961)."""
    return np.maximum(1 - x**2, 0) ** (alpha / 2) / special.gamma(1 + alpha)


def staying(
    left: np.ndarray, x: np.ndarray, low: float, high: float, drift: float, volatility: float
) -> np.ndarray:
    """The chance that a Brownian motion with drift stays between two levels, by its images."""
    deviation, slope = volatility * np.sqrt(left), drift / volatility**2
    width, total = min(high - low, 1e6 * volatility), np.zeros_like(x + left)

    def mass(source: np.ndarray) -> np.ndarray:
        ends = [(end - source - drift * left) / deviation for end in (low, high)]
        near, far = np.where(ends[0] > 0, [-ends[0], -ends[1]], ends[::-1])
        with np.errstate(divide="ignore"):
            between = special.log_ndtr(near) + np.log(
                -np.expm1(special.log_ndtr(far) - special.log_ndtr(near))
            )
        return np.exp(slope * (source - x) + between)

    for turn in range(-20, 21) if np.isfinite(high) else [0]:
        total += mass(x + 2 * turn * width) - mass(2 * low - x + 2 * turn * width)
    return np.where((low < x) & (x < high), total, 0)


def linear_moments(
    drift: np.ndarray,
    noise: np.ndarray,
    running: np.ndarray,
    terminal: np.ndarray,
    left: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """P and c in u = xᵀPx + c, for a stable dX = drift X dt + noise dW and quadratic costs."""
    settled = linalg.solve_continuous_lyapunov(drift.T, -running)
    flows = linalg.expm(left[:, None, None] * drift)
    fading = flows.swapaxes(1, 2) @ (terminal - settled) @ flows
    spread = linalg.solve_continuous_lyapunov(drift, -noise @ noise.T)
    faded = np.einsum("nij,ji->n", terminal - settled - fading, spread)
    return settled + fading, left * np.trace(noise.T @ settled @ noise) + faded


def smoothed_bump(scale: np.ndarray, x: np.ndarray) -> np.ndarray:
    """E exp(−(x + C)²/2), for a Cauchy variable C of this scale."""
    return np.sqrt(2 * np.pi) * special.voigt_profile(x, 1.0, scale)


def cauchy_bump(
    rate: float, scale: np.ndarray | float, left: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The same after a Poisson number of Cauchy jumps."""
    counts, mean = np.arange(80)[:, None], rate * left
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    return np.sum(chances * smoothed_bump(counts * scale, x), axis=0)


def two_volatilities(variances: tuple[float, float], start: float, cells: int = 2000) -> float:
    """The chance of reaching 1 before 0 and by t = 1, with these σ² on either side of ½."""
    x = np.linspace(0, 1, cells + 1)[1:-1]
    spread = np.select([x < 0.5, x > 0.5], variances, 2 / np.sum(1 / np.array(variances)))
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2)
    generator = sparse.diags_array(spread * cells**2 / 2) @ second
    rest = integrate.solve_ivp(
        lambda _, v: generator @ v, (0, 1), -x, "BDF", jac=generator, rtol=1e-8, atol=1e-11
    )
    return float(np.interp(start, x, x + rest.y[:, -1]))


def perpetual_put(strike: float, rate: float, dividends: float, volatility: float) -> float:
    """At the money."""
    power = np.roots([volatility**2 / 2, rate - dividends - volatility**2 / 2, -rate]).min()
    level = strike * power / (power - 1)
    return float((strike - level) * (strike / level) ** power)
