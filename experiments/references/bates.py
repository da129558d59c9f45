"""Call prices under Bates's model (Heston's without jumps), by Fourier inversion."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

# A trapezoid rule for (0, ∞) that is even in the logarithm, and thins out fast towards zero.
_GRID, _SPACING = np.linspace(-3.2, 18.0, 266, retstep=True)
_RADII = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _SPACING * _RADII * (1 + np.exp(-_GRID))


class Bates(NamedTuple):
    """κ, θ, ξ, ρ and the lognormal jumps. Each is a number or an array; they broadcast."""

    speed: Any
    level: Any
    vol_of_vol: Any
    correlation: Any
    jump_rate: Any = 0.0
    jump_mean: Any = 0.0
    jump_std: Any = 0.0


def lewis_terms(
    model: Bates, moneyness: np.ndarray, variance: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, b, c `[n, nodes]`, with E min(S_T/K, 1) = Re Σ exp(a + b moneyness + c variance).

    `moneyness` is ln(F/K), and all inputs are numbers or `[n]`. The contour is tilted, row by
    row, to the side on which the oscillation dies out, so short maturities need no more nodes.
    """
    speed, level, vol, rho, rate, mean, std, k, v, left = (
        np.asarray(part, float)[..., None] for part in (*model, moneyness, variance, left)
    )
    compensation = rate * left * np.expm1(mean + std**2 / 2)
    near_phase = k - compensation
    far_phase = near_phase - rho * (v + speed * level * left) / vol
    # Narrow jumps grow fast off the real axis, so they allow less of a tilt.
    tilt = np.minimum(np.pi / 12, np.where(rate * mean != 0, std / (np.abs(mean) + 1e-300), 1.0))
    turn = np.exp(1j * tilt * np.sign(near_phase) * (near_phase * far_phase > 0))
    omega = _RADII * turn
    w = omega - 0.5j
    beta = speed - 1j * rho * vol * w
    root = np.sqrt(beta**2 + vol**2 * (omega**2 + 0.25))
    ratio, decay = (beta - root) / (beta + root), np.exp(-root * left)
    slope = (beta - root) / vol**2 * (1 - decay) / (1 - ratio * decay)
    base = (beta - root) * left - 2 * np.log((1 - ratio * decay) / (1 - ratio))
    jump = np.exp((rate > 0) * (1j * w * mean - (std * w) ** 2 / 2))
    base = speed * level / vol**2 * base + rate * left * (jump - 1) - 1j * w * compensation
    return base + np.log(_WEIGHTS * turn / (omega**2 + 0.25) / np.pi), 1j * w, slope


def bates_calls(
    model: Bates,
    spot: Any,
    variance: Any,
    maturity: Any,
    strike: Any = 1.0,
    rate: Any = 0.0,
    dividend: Any = 0.0,
) -> np.ndarray:
    """Call prices, in the shape that the arguments and the model's fields broadcast to."""
    forward = spot * np.exp(np.subtract(rate, dividend) * maturity)
    columns = np.broadcast_arrays(np.log(forward / strike), variance, maturity, *model)
    rows = np.stack([column.ravel() for column in columns], axis=1)
    capped = []
    for chunk in np.split(rows, range(256, len(rows), 256)):
        k, v, left, *parameters = chunk.T
        a, b, c = lewis_terms(Bates(*parameters), k, v, left)
        capped.append(np.exp(a + b * k[:, None] + c * v[:, None]).real.sum(axis=1))
    calls = forward - strike * np.concatenate(capped).reshape(columns[0].shape)
    return np.maximum(calls, np.maximum(forward - strike, 0)) * np.exp(-np.multiply(rate, maturity))
