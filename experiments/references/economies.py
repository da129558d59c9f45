"""The textbook problems that are solved as a `Chain`. Each start is a node."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np

from experiments.references.chain import Chain


class _Saver(Chain):
    """Consumes a out of an income, for the reward −1/a. It cannot go below the first node."""

    discount, switching = 0.05, 0.0
    bounds: tuple[float, float]

    @abc.abstractmethod
    def income(self, x: np.ndarray, regime: np.ndarray) -> np.ndarray: ...

    def flows(self, x: np.ndarray, regime: np.ndarray, action: Any) -> tuple[Any, Any, Any, Any]:
        return self.income(x, regime) - action, 0.0, self.switching, -1 / action

    def candidates(
        self, x: np.ndarray, regime: np.ndarray, above: np.ndarray, below: np.ndarray
    ) -> list[np.ndarray]:
        wanted = [np.maximum(slope, 1e-12) ** -0.5 for slope in (above, below)]
        return [np.clip(each, *self.bounds) for each in (*wanted, self.income(x, regime))]

    def allowed(self, x: np.ndarray, regime: np.ndarray, action: np.ndarray) -> np.ndarray:
        return np.where(x > self.nodes[0], action, np.minimum(action, self.income(x, regime)))


class Ramsey(_Saver):
    """The bounds on consumption are far from the best, and only keep the first policy finite."""

    start, bounds = np.ones(1), (1e-3, 10.0)
    nodes = np.exp(np.r_[np.linspace(-14, -0.01, 1400), np.linspace(0, 3, 30001)])

    def income(self, x: np.ndarray, regime: np.ndarray) -> np.ndarray:
        return 0.5 * x**0.3 - 0.05 * x


class Household(_Saver):
    """Huggett's. The nodes crowd at the borrowing limit, where consumption has a root."""

    start, bounds, switching = np.zeros(2), (0.05, 0.3), 1.2
    nodes = 0.15 * ((np.arange(10001) / 2000) ** 2 - 1)

    def income(self, x: np.ndarray, regime: np.ndarray) -> np.ndarray:
        return 0.03 * x + 0.1 + 0.1 * regime


class Lake(Chain):
    start, discount = np.array([1.6]), 0.03
    nodes = np.arange(1, 25001) / 5000

    def flows(self, x: np.ndarray, regime: np.ndarray, action: Any) -> tuple[Any, Any, Any, Any]:
        return action - self._outflow(x), (0.1 * x) ** 2, 0.0, np.log(action) - 0.65 * x**2

    def candidates(
        self, x: np.ndarray, regime: np.ndarray, above: np.ndarray, below: np.ndarray
    ) -> list[np.ndarray]:
        wanted = [1 / np.maximum(-slope, 1) for slope in (above, below)]
        return [np.clip(each, 0.01, 1) for each in (*wanted, self._outflow(x))]

    def _outflow(self, x: np.ndarray) -> np.ndarray:
        return 0.6 * x - x**2 / (1 + x**2)


class Queue(Chain):
    """M/M/1. Arrivals and services are the chain's own moves."""

    start, discount, sign = np.zeros(1), 0.01, -1
    nodes = np.arange(1001.0)

    def flows(self, x: np.ndarray, regime: np.ndarray, action: Any) -> tuple[Any, Any, Any, Any]:
        return 1 - action, 1 + action, 0.0, x + action**2

    def moves(self, action: np.ndarray) -> tuple[Any, Any, Any, Any]:
        return 1.0, action, *super().moves(action)[2:]

    def candidates(
        self, x: np.ndarray, regime: np.ndarray, above: np.ndarray, below: np.ndarray
    ) -> list[np.ndarray]:
        return [np.clip(below / 2, 0, 5)]


class Plant(Chain):
    """Dixit's entry and exit, at a bounded rate. It is open in regime 1."""

    start, discount = np.array([1.0, 0.0]), 0.025
    nodes = np.exp(np.arange(-5000, 7001) / 1000)

    def flows(self, x: np.ndarray, regime: np.ndarray, action: Any) -> tuple[Any, Any, Any, Any]:
        return 0.0, (0.1 * x) ** 2, action, regime * (x - 1) - 4 * action * (1 - regime)

    def candidates(
        self, x: np.ndarray, regime: np.ndarray, above: np.ndarray, below: np.ndarray
    ) -> list[np.ndarray]:
        return [0 * x, 0 * x + 4]
