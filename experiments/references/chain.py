"""Problems without a horizon in one coordinate and a regime, as Markov chains on a fine grid.

The chain is Kushner and Dupuis's upwind one. It values any policy by one linear solve, so what a
policy earns has no noise.
"""

from __future__ import annotations

import abc
import functools
import math
from typing import Any

import numpy as np
from scipy import interpolate, sparse
from scipy.sparse import linalg

from experiments.references.known import Known
from experiments.references.optimum import Policy

_NEVER = 1e-12  # a state's share of the discounted time, below which it is rounding


class Chain(Known):
    """The action is one number. With two regimes, x has a second coordinate that is 0 or 1."""

    horizon = math.inf
    discount: float
    nodes: np.ndarray
    sign = 1  # −1 to minimise

    @abc.abstractmethod
    def flows(self, x: np.ndarray, regime: np.ndarray, action: Any) -> tuple[Any, Any, Any, Any]:
        """The drift, the variance, the rate of leaving the regime, and the reward."""

    @abc.abstractmethod
    def candidates(
        self, x: np.ndarray, regime: np.ndarray, above: np.ndarray, below: np.ndarray
    ) -> list[np.ndarray]:
        """Actions among which is the best, given u's slope on either side."""

    def allowed(self, x: np.ndarray, regime: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The action, cut to what keeps x within a limit that it has."""
        return action

    def moves(self, action: np.ndarray) -> tuple[Any, Any, Any, Any]:
        """The rates of going up, down and to the other regime, and the reward, at each state."""
        drift, variance, leaving, reward = self.flows(*self._states, action)
        above, below = self._gaps
        spreading = variance / (above + below)
        up, down = spreading + np.maximum(drift, 0), spreading + np.maximum(-drift, 0)
        return up / above, down / below, leaving, reward

    def value(self, left: Any, x: np.ndarray) -> np.ndarray:
        parts = np.split(self._solution[0], len(self.start))
        return _by_regime([interpolate.CubicSpline(self.nodes, u)(x[:, 0]) for u in parts], x)

    def action(self, left: Any, x: np.ndarray) -> np.ndarray:
        parts = np.split(self._solution[1], len(self.start))
        return _by_regime([np.interp(x[:, 0], self.nodes, part) for part in parts], x)[:, None]

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        shares = np.cumsum(self._occupation(self._solution[1]))
        chosen = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
        return np.zeros(count), self._rows[rng.permutation(chosen)]

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        action = policy(np.full(len(self._rows), math.inf), self._rows)[:, 0]
        action = self.allowed(*self._states, action)
        # A state that is never reached may have any action, and any reward.
        shares = self._occupation(np.where(np.isfinite(action), action, self._solution[1]))
        reward = np.where(np.isfinite(action), self.moves(action)[3], np.nan)
        counts = np.isfinite(reward) | (shares > _NEVER)
        return np.array([shares[counts] @ reward[counts] / self.discount])

    @functools.cached_property
    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        regimes = np.arange(len(self.start), dtype=float)
        return np.tile(self.nodes, len(regimes)), np.repeat(regimes, len(self.nodes))

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        return np.column_stack(self._states[: len(self.start)])

    @functools.cached_property
    def _gaps(self) -> np.ndarray:
        """To the node above, and to the one below."""
        gaps = np.pad(np.diff(self.nodes), 1, "edge")
        return np.tile([gaps[1:], gaps[:-1]], len(self.start))

    @functools.cached_property
    def _neighbours(self) -> np.ndarray:
        """The index of the state above, below, and in the other regime. The ends hold x back."""
        index, x = np.arange(len(self._rows)), self._states[0]
        above, below = index + (x < self.nodes[-1]), index - (x > self.nodes[0])
        return np.array([above, below, np.roll(index, len(self.nodes))])

    def _resolvent(self, action: np.ndarray) -> Any:
        """The factors of ρ less the generator."""
        index = np.arange(len(action))
        rates = np.array([rate + 0 * index for rate in self.moves(action)[:3]], float)
        rates[self._neighbours == index] = 0
        entries = np.append(-rates, self.discount + rates.sum(axis=0))
        places = np.tile(index, 4), np.append(self._neighbours, index)
        return linalg.splu(sparse.csc_array((entries, places)))

    def _occupation(self, action: np.ndarray) -> np.ndarray:
        """The share of the discounted time that paths from the start spend at each state."""
        first = np.zeros(len(action))
        first[np.abs(self._rows - self.start).sum(axis=1).argmin()] = self.discount
        return np.maximum(self._resolvent(action).solve(first, "T"), 0)

    def _improved(self, u: np.ndarray) -> np.ndarray:
        changes = u[self._neighbours] - u
        slopes = changes[0] / self._gaps[0], -changes[1] / self._gaps[1]
        actions = [self.allowed(*self._states, a) for a in self.candidates(*self._states, *slopes)]

        def hamiltonian(action: np.ndarray) -> np.ndarray:
            *rates, reward = self.moves(action)
            return reward + sum(map(np.multiply, rates, changes))

        return np.choose(np.argmax([self.sign * hamiltonian(a) for a in actions], axis=0), actions)

    @functools.cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """u and the action, by Howard's algorithm."""
        u = np.zeros(len(self._rows))
        for _ in range(500):
            action = self._improved(u)
            earlier, u = u, self._resolvent(action).solve(self.moves(action)[3])
            if np.all(np.abs(u - earlier) < 1e-8 * (1 + np.abs(u))):
                return u, action
        raise ArithmeticError("Howard's algorithm did not settle.")


def _by_regime(found: list[np.ndarray], x: np.ndarray) -> np.ndarray:
    return np.where(x[:, -1] > 0.5, found[-1], found[0])
