"""Linear dynamics with quadratic costs, perhaps in several regimes: u = xᵀPx + c."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import integrate

_DEGREE = 24  # of the polynomials in τ that hold P and c


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Regulator:
    """dX = (AX + a) dt + S dW + further noise; minimise ∫ (xᵀQx + aᵀRa) dt + |x|² up to T = 1.

    Q and R are diagonal. With several regimes, x has a last coordinate that numbers them.

    Attributes:
        drifts, noises: A and S in each regime, `[regimes, d, d]`.
        running: Q's diagonal.
        action_cost: R's; infinite where there is no action.
        jump_variance: that compensated jumps add to each coordinate in a year.
        action_variance: that a coordinate gains in a year, over the square of its action.
        switching: the generator of the regime.
        further_noise: (action, h, rng) → a draw of what has those two variances over a step.
    """

    drifts: np.ndarray
    noises: np.ndarray
    running: np.ndarray
    action_cost: Any = np.inf
    jump_variance: Any = 0.0
    action_variance: Any = 0.0
    switching: Any = ((0.0,),)
    further_noise: Callable[..., Any] = lambda action, h, rng: 0.0

    @property
    def start(self) -> np.ndarray:
        """Ones, in the first regime."""
        return np.pad(np.ones(len(self.running)), (0, int(len(self.drifts) > 1)))

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        own, products, _, constants = self._at(left, x)
        return np.sum(own * products, axis=1) + constants

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        _, products, diagonal, _ = self._at(left, x)
        return -products / self._action_weights(diagonal)

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        _, products, diagonal, _ = self._at(left, x)
        weights = self._action_weights(diagonal)
        return np.sum(weights * (action + products / weights) ** 2, axis=1)

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        (own, regime), rows = self._split(x), np.arange(len(x))
        drift = (own @ self.drifts.swapaxes(-1, -2))[regime, rows] + action
        noise = (
            np.sqrt(h) * (rng.normal(size=own.shape) @ self.noises.swapaxes(-1, -2))[regime, rows]
        )
        noise += self.further_noise(action, h, rng)
        chances = np.eye(len(self.drifts))[regime] + h * np.asarray(self.switching)[regime]
        later = rng.multinomial(1, chances).argmax(axis=1)
        moved = np.column_stack([own + h * drift + noise, later])[:, : x.shape[1]]
        return moved, np.sum(h * (self.running * own**2 + self.action_cost * action**2), axis=1)

    def best_constant(self) -> float:
        """Under a constant a, u = xᵀPx + 2xᵀMa + aᵀNa + c."""

        def change(p: np.ndarray, c: np.ndarray, m: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
            weights = self._action_weights(_diagonal(p))[:, None] * np.eye(len(self.running))
            further = (
                self.drifts.swapaxes(-1, -2) @ m + p + self._switched(m),
                m + m.swapaxes(-1, -2) + weights + self._switched(n),
            )
            return [*self._change_without_action(p, c), *further]

        first = [*self._at_horizon(), 0 * self.drifts, 0 * self.drifts]
        p, c, m, n = (part[0, 0] for part in _integrate(change, first, [1.0]))
        return float(p.sum() + c - m.sum(axis=0) @ np.linalg.solve(n, m.sum(axis=0)))

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regime = np.round(x[:, -1]) if len(self.drifts) > 1 else np.zeros(len(x))
        return x[:, : len(self.running)], regime.astype(int)

    def _at(self, left: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """x without its regime, Px, the diagonal of P, and c."""
        (p, c), (regimes, dim, _) = self._polynomials, self.drifts.shape
        own, regime = self._split(x)
        weights = chebyshev.chebvander(2 * left - 1, _DEGREE)[:, :, None]
        weights = (weights * np.eye(regimes)[regime, None]).reshape(len(x), -1)
        p = p.reshape(-1, dim, dim)
        products = np.einsum("nk,kni->ni", weights, own @ p)
        return own, products, weights @ _diagonal(p), weights @ c.ravel()

    @functools.cached_property
    def _polynomials(self) -> list[np.ndarray]:
        def change(p: np.ndarray, c: np.ndarray) -> list[np.ndarray]:
            gain = p / self._action_weights(_diagonal(p))[:, None] @ p
            without, growth = self._change_without_action(p, c)
            return [without - gain, growth]

        nodes = chebyshev.chebpts1(_DEGREE + 1)
        fit = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
        parts = _integrate(change, self._at_horizon(), (1 + nodes) / 2)
        return [np.tensordot(fit, part, 1) for part in parts]

    def _action_weights(self, diagonal: np.ndarray) -> np.ndarray:
        """R, with what the action's own noise costs."""
        return self.action_cost + self.action_variance * diagonal

    def _at_horizon(self) -> list[np.ndarray]:
        return [np.eye(len(self.running)) + 0 * self.drifts, np.zeros(len(self.drifts))]

    def _change_without_action(self, p: np.ndarray, c: np.ndarray) -> list[np.ndarray]:
        moved = p @ self.drifts
        growth = np.sum(p @ self.noises * self.noises, axis=(1, 2))
        growth += np.sum(self.jump_variance * _diagonal(p), axis=1)
        change = moved + moved.swapaxes(-1, -2) + np.diag(self.running)
        return [change + self._switched(p), growth + self._switched(c)]

    def _switched(self, by_regime: np.ndarray) -> np.ndarray:
        return np.tensordot(self.switching, by_regime, 1)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _integrate(
    change: Callable[..., list[np.ndarray]], first: list[np.ndarray], times: Any
) -> list[np.ndarray]:
    """Solves an ODE in several arrays from time 0. Each gains a first axis for the times."""
    cuts = np.cumsum([part.size for part in first])[:-1]

    def split(flat: np.ndarray) -> list[np.ndarray]:
        pairs = zip(np.split(flat, cuts, axis=-1), first, strict=True)
        return [part.reshape(flat.shape[:-1] + like.shape) for part, like in pairs]

    def joined(_: float, flat: np.ndarray) -> np.ndarray:
        return np.concatenate(change(*split(flat)), axis=None)

    start = np.concatenate(first, axis=None)
    found = integrate.solve_ivp(joined, (0, 1), start, "DOP853", times, rtol=1e-11, atol=1e-12)
    return split(found.y.T)
