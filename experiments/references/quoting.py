"""What a market maker's quotes earn, in any dimension.

For any v that vanishes at T, they earn v plus the mean integral of v_t + H along their paths. The
noise is small for v = c − qᵀAq, which solves the equation to second order in q.
"""

from __future__ import annotations

import numpy as np
from scipy import integrate, interpolate

from experiments.references.market_maker import DECAY, MarketMaker
from experiments.references.optimum import Policy
from experiments.references.products import matvec, vecdot

_LONGEST = 1 / 128  # that quotes stand without a fill


def _quadratic(model: MarketMaker, risk: np.ndarray) -> interpolate.CubicSpline:
    """A, flattened, and then c; as functions of τ."""

    def change(_: float, flat: np.ndarray) -> np.ndarray:
        a = flat[:-1].reshape(risk.shape)
        rates = model.demands * np.exp(-DECAY * np.diag(a))
        return np.append(risk - 4 * DECAY * (a * rates) @ a, 2 * rates.sum() / DECAY)

    left = np.linspace(0, 1, 65)
    found = integrate.solve_ivp(change, (0, 1), np.zeros(risk.size + 1), t_eval=left, rtol=1e-6)
    return interpolate.CubicSpline(left, found.y.T)


def earnings(
    model: MarketMaker, policy: Policy, rng: np.random.Generator, paths: int
) -> np.ndarray:
    """One estimate for each path. Paths go from fill to fill, so quotes are never stale in q."""
    risk = (np.eye(model.dim) + 1) / 4
    spline, moves = _quadratic(model, risk), np.vstack([np.eye(model.dim), -np.eye(model.dim)])
    q, left = np.zeros((paths, model.dim)), np.ones(paths)
    earned = np.full(paths, spline(1.0)[-1])
    while left.any():
        margins, now, growth = policy(left, q), spline(left), spline(left, 1)
        a, a_growth = (each[:, :-1].reshape(paths, *risk.shape) for each in (now, growth))
        changes = -2 * matvec(a, q) @ moves.T - np.tile(np.diagonal(a, axis1=1, axis2=2), 2)
        fills = model.fills(margins)
        residual = vecdot(fills, margins + changes) - growth[:, -1]
        residual += vecdot(q, matvec(a_growth - risk, q))
        waits = rng.exponential(1 / fills)
        h = np.minimum(waits.min(axis=1), np.minimum(left, _LONGEST))
        q += (waits == h[:, None]) @ moves
        earned += h * residual
        left = left - h
    return earned
