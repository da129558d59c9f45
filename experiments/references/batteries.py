"""Batteries that trade at one price. Each is a dynamic programme in the price and its charge."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import interpolate, special

from experiments.references.clock import Clock
from experiments.references.known import Simulated
from experiments.references.optimum import Policy

_CHARGES = np.linspace(0, 1, 121)  # as shares of the room


@dataclasses.dataclass(kw_only=True, eq=False)
class Batteries(Simulated):
    """x is the price's deviation X, then the charges. The action is the power that each buys.

    The price is level − swing cos(2π(t − trough)/period) + X, and X is an Ornstein–Uhlenbeck
    process with raw exponential spikes. An action is held for one of the `steps`, and is cut to
    what the battery can take or give.

    Attributes:
        room, power, efficiency: of each battery; the efficiency is one way.
        wear: the cost of a unit sold.
        salvage: what a unit more of charge is worth at T.
    """

    room: np.ndarray
    power: np.ndarray
    efficiency: np.ndarray
    horizon: float = 48.0
    level: float = 80.0
    swing: float = 30.0
    trough: float = 4.0
    period: float = 24.0
    reversion: float = 0.2
    volatility: float = 10.0
    spike_rate: float = 0.02
    spike_mean: float = 100.0
    wear: float = 2.0
    salvage: float = 70.0
    steps: int = 960

    def __post_init__(self) -> None:
        self.start = np.r_[0.0, self.room / 2]
        self.paths = int(np.clip(2048 // len(self.room), 64, 512))  # each battery takes time
        self._h = self.horizon / self.steps
        # For each unit of room, batteries of one speed and efficiency are worth the same.
        kinds = np.column_stack([self.power / self.room * self._h, self.efficiency]).round(12)
        self._kinds, self._kind = np.unique(kinds, axis=0, return_inverse=True)

    @property
    def clock(self) -> Clock:
        return Clock.until(self.horizon, self.steps)

    def value(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What holding the action costs is of first order, so is extrapolated away (Richardson)."""
        shared = 2 * self._h * np.ceil(np.round(left / self._h) / 2)
        return self._held(left, x) + self._held(shared, x) - self._coarser._held(shared, x)

    def attainable(self) -> float:
        return float(self._held(np.array([self.horizon]), self.start[None])[0])

    def earnings(self, policy: Policy, rng: np.random.Generator) -> np.ndarray:
        return super().earnings(policy, rng) - self.start_value() + self.attainable()

    def action(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.power * (self._worth(left, x, self._choices).argmax(axis=0) - 1)

    def advantage(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        worth = self._worth(left, x, np.concatenate([action[None], self._choices + 0 * action]))
        return np.sum(worth[0] - worth[1:].max(axis=0), axis=1) / self._h

    def step(
        self, x: np.ndarray, action: np.ndarray, h: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The profit depends on the time, so is left to `profit`."""
        kept, deviation, spike = self._step_law
        price = rng.normal(kept * x[:, :1], deviation)
        price += spike * rng.exponential(size=h.shape) * (rng.random(h.shape) < self.spike_rate * h)
        return np.hstack([price, self.room * self._charged(x, action)]), math.nan

    def profit(self, left: np.ndarray, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        """Each battery's over one step, at the mean price."""
        change = self._charged(x, action) - x[:, 1:] / self.room
        price = self._mean_price(left, x[:, 0])[:, None]
        return self.room * self._trade(price, change, self.efficiency)

    def _held(self, left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._worth(left, x, self._choices).max(axis=0).sum(axis=1)

    @functools.cached_property
    def _coarser(self) -> Batteries:
        return dataclasses.replace(self, steps=self.steps // 2)

    @property
    def _choices(self) -> np.ndarray:
        return np.multiply.outer([[-1], [0], [1]], self.power)

    def _charged(self, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        """The shares of the room that are full after a step."""
        bought = self._h * np.clip(action, -self.power, self.power)
        stored = np.where(bought > 0, bought * self.efficiency, bought / self.efficiency)
        return np.clip((x[:, 1:] + stored) / self.room, 0, 1)

    def _trade(self, price: np.ndarray, change: np.ndarray, efficiency: Any) -> np.ndarray:
        return -change * np.where(change > 0, price / efficiency, (price - self.wear) * efficiency)

    def _mean_price(self, left: Any, deviation: np.ndarray) -> np.ndarray:
        phase = (self.horizon - left + self._h / 2 - self.trough) / self.period
        season = self.swing * np.cos(2 * np.pi * phase) * np.sinc(self._h / self.period)
        spikes = self.spike_rate * self.spike_mean * self._h / 2
        return self.level - season + deviation * special.exprel(-self.reversion * self._h) + spikes

    def _worth(self, left: np.ndarray, x: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Each battery's profit under each of the actions, and its value after; `[m, n, d − 1]`."""
        step = np.clip(np.round(left / self._h).astype(int) - 1, 0, self.steps - 1)[:, None]
        row, across = _cells(np.interp(x[:, :1], self._prices, np.arange(len(self._prices))))
        column, up = _cells(self._charged(x, actions) * (len(_CHARGES) - 1))
        places = np.ravel_multi_index((self._kind, step, row, column), self._later.shape)

        def at_price(offset: int) -> np.ndarray:
            lower, upper = (self._later.take(places + offset + more) for more in (0, 1))
            return (1 - up) * lower + up * upper

        later = (1 - across) * at_price(0) + across * at_price(len(_CHARGES))
        return self.profit(left, x, actions) + self.room * later

    @functools.cached_property
    def _step_law(self) -> tuple[float, float, float]:
        """The share of X that a step keeps, its noise, and the mean that is left of a spike."""
        decay = self.reversion * self._h
        deviation = self.volatility * math.sqrt(self._h * special.exprel(-2 * decay))
        return math.exp(-decay), deviation, self.spike_mean * special.exprel(-decay)

    @functools.cached_property
    def _prices(self) -> np.ndarray:
        """Nodes for X, which crowd where it usually is."""
        spread = self.volatility / math.sqrt(2 * self.reversion)
        highest = 6 + 15 * self.spike_mean / spread * (self.spike_rate > 0)
        return spread * np.sinh(np.arange(-40, 16 * math.asinh(highest) + 1) / 16)

    def _transition(self) -> np.ndarray:
        """E f(X after a step), as a matrix on f's values at the nodes."""
        nodes, (kept, deviation, spike) = self._prices, self._step_law
        basis = interpolate.CubicSpline(nodes, np.eye(len(nodes)), bc_type="natural")

        def mean(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return weights / weights.sum() @ basis(np.clip(points, nodes[0], nodes[-1]))

        normals, weights = special.roots_hermitenorm(24)
        diffusing = mean(kept * nodes[:, None] + deviation * normals, weights)
        sizes, weights = special.roots_laguerre(96)
        spiking, chance = mean(nodes[:, None] + spike * sizes, weights), self.spike_rate * self._h
        return diffusing @ ((1 - chance) * np.eye(len(nodes)) + chance * spiking)

    @functools.cached_property
    def _later(self) -> np.ndarray:
        """The mean value of a unit of room after a step; `[kinds, steps left − 1, X, charge]`."""
        transition, shape = self._transition(), (len(self._prices), len(_CHARGES))
        later = np.empty((len(self._kinds), self.steps, *shape), np.float32)
        for table, (speed, efficiency) in zip(later, self._kinds, strict=True):
            ends = np.clip(_CHARGES + [[speed * efficiency], [-speed / efficiency]], 0, 1)
            # Lines between the nodes would blur a slow battery's charge, and so lower its value.
            moves = interpolate.CubicSpline(_CHARGES, np.eye(len(_CHARGES)))(ends.ravel()).T
            value = np.broadcast_to(self.salvage * (_CHARGES - 0.5), shape)
            for step in range(self.steps):
                table[step] = idle = transition @ value
                price = self._mean_price((step + 1) * self._h, self._prices)[:, None, None]
                trading = (idle @ moves).reshape(len(idle), *ends.shape)
                trading += self._trade(price, ends - _CHARGES, efficiency)
                value = np.maximum(idle, trading.max(axis=1))
        return later


def _cells(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node below a fractional index, and the way to the next; never past the last node."""
    lower = np.maximum(np.ceil(np.nan_to_num(position)) - 1, 0).astype(int)
    return lower, position - lower
