"""Independent counts that rise and fall by one, at rates that the action sets."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import integrate, interpolate

from experiments.references.clock import Clock
from experiments.references.known import Simulated


@dataclasses.dataclass(kw_only=True, eq=False)
class Counts(Simulated):
    """u is a sum over the counts, each tabulated on `levels`. At T it is Σ terminal x²."""

    start: np.ndarray
    horizon: float
    discount: float = 0.0
    terminal: float = 0.0

    paths = 256

    @property
    @abc.abstractmethod
    def levels(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def usual_rate(self) -> float:
        """Of the busiest count's rises."""

    @abc.abstractmethod
    def flows(self, x: np.ndarray, action: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        """Each count's rates of rising and falling, and its reward; `[n, d]`."""

    @abc.abstractmethod
    def best(self, x: np.ndarray, rise: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """The best action, given what a rise and a fall add to u."""

    @property
    def clock(self) -> Clock:
        if math.isfinite(self.horizon):
            steps = max(400, round(10 * self.usual_rate * self.horizon))
            return Clock.until(self.horizon, steps, self.discount)
        return Clock.for_ever(min(6 / self.discount, 100 / self.usual_rate), 1000, self.discount)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._at(left, x)[0].sum(axis=1)

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.best(x, *self._at(left, x)[1:])

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        _, rise, fall = self._at(left, x)
        best = self._hamiltonians(x, self.best(x, rise, fall), rise, fall)
        return np.sum(self._hamiltonians(x, action, rise, fall) - best, axis=1)

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        (up, down, reward), draws = self.flows(x, action), rng.random(x.shape)
        return x + (draws < up * h) - (1 - draws < down * h), np.sum(h * reward, axis=1)

    def _hamiltonians(
        self, x: np.ndarray, action: np.ndarray, rise: np.ndarray, fall: np.ndarray
    ) -> np.ndarray:
        up, down, reward = self.flows(x, action)
        return up * rise + down * fall + reward

    def _at(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Each count's u, and what a rise and a fall add to it; `[3, n, d]`."""
        index = np.clip(np.round(x) - self.levels[0], 0, len(self.levels) - 1).astype(int)
        found = np.empty((3, *x.shape))
        for time in np.unique(left):
            table = self._spline(math.sqrt(time)) if math.isfinite(time) else self._stationary
            rows = left == time
            found[:, rows] = np.array([table, *_changes(table)])[:, index[rows], range(x.shape[1])]
        return found

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        return np.outer(self.levels, np.ones(len(self.start)))

    @functools.cached_property
    def _spline(self) -> interpolate.CubicSpline:
        """The table `[levels, d]`, in the root of the time left."""
        x = self._grid

        def change(_: float, flat: np.ndarray) -> np.ndarray:
            changes = _changes(flat.reshape(x.shape))
            best = self._hamiltonians(x, self.best(x, *changes), *changes)
            return best.ravel() - self.discount * flat

        times, first = self.horizon * np.linspace(0, 1, 129) ** 2, self.terminal * x.ravel() ** 2
        least = 1e-10 * self.horizon * np.abs(change(0, 0 * first)).mean()
        found = integrate.solve_ivp(
            change, times[[0, -1]], first, "RK45", times, rtol=1e-8, atol=least
        )
        return interpolate.CubicSpline(np.sqrt(times), found.y.T.reshape(-1, *x.shape))

    @functools.cached_property
    def _stationary(self) -> np.ndarray:
        """The table, by Howard's algorithm."""
        x, count = self._grid, len(self.levels)
        table, same = 0 * x, np.eye(count)
        rise, fall = _changes(same)
        for _ in range(100):
            flows = self.flows(x, self.best(x, *_changes(table)))
            up, down, reward = ((each + 0 * x).T[:, :, None] for each in flows)
            found = np.linalg.solve(self.discount * same - up * rise - down * fall, reward)[
                ..., 0
            ].T
            if np.abs(found - table).max() < 1e-10 * np.abs(found).max():
                return found
            table = found
        raise ArithmeticError("Howard's algorithm did not settle.")


def _changes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a rise and a fall add, along the first axis. The ends hold the count back."""
    return np.diff(table, axis=0, append=table[-1:]), -np.diff(table, axis=0, prepend=table[:1])


@dataclasses.dataclass(kw_only=True, eq=False)
class Quotes(Counts):
    """A side quoted at the margin δ fills at the rate demand × e^(−decay δ), and earns δ.

    Maximise that, less Σ risk x². The action is the margins of the bids, then of the asks.
    """

    demands: np.ndarray
    risks: np.ndarray
    decay: float
    margins: tuple[float, float]

    @property
    def levels(self) -> np.ndarray:
        return np.arange(-40, 41)

    @property
    def usual_rate(self) -> float:
        return self.demands.max()

    def flows(self, x: np.ndarray, action: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        bids, asks = np.hsplit(action, 2)
        up, down = (self.demands * np.exp(-self.decay * side) for side in (bids, asks))
        return up, down, up * bids + down * asks - self.risks * x**2

    def best(self, x: np.ndarray, rise: np.ndarray, fall: np.ndarray) -> np.ndarray:
        return np.clip(1 / self.decay - np.hstack([rise, fall]), *self.margins)


@dataclasses.dataclass(kw_only=True, eq=False)
class Servers(Counts):
    """M/M/1 queues. The action is the rates of service; minimise Σ (holding x + effort a²)."""

    arrivals: np.ndarray
    holding: np.ndarray
    effort: float
    fastest: float

    @property
    def levels(self) -> np.ndarray:
        return np.arange(151)

    @property
    def usual_rate(self) -> float:
        return self.arrivals.max()

    def flows(self, x: np.ndarray, action: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        return self.arrivals, action * (x > 0.5), self.holding * x + self.effort * action**2

    def best(self, x: np.ndarray, rise: np.ndarray, fall: np.ndarray) -> np.ndarray:
        return np.clip(-fall / (2 * self.effort), 0, self.fastest)
