"""Problems with interventions, and the paths that a rule takes through them."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.references.clock import Clock

# A walk that is watched every h overshoots a level by this × σ√h (Broadie, Glasserman and Kou).
OVERSHOOT = 0.5826


class Decision(NamedTuple):
    which: np.ndarray  # [n], −1 for none
    state: np.ndarray  # [n, d]
    size: np.ndarray  # [n, k]


Rule = Callable[[np.ndarray, np.ndarray], Any]  # of t [n] and x [n, d]; as a `Decision`
Visit = tuple[int, np.ndarray, np.ndarray, np.ndarray]


class Impulses(abc.ABC):
    """Values and rewards have the problem's own sign: under `sign` = −1 they are costs."""

    start: np.ndarray
    horizon = math.inf
    sign = 1
    paths = 1024

    @property
    @abc.abstractmethod
    def clock(self) -> Clock: ...

    @abc.abstractmethod
    def start_value(self) -> float:
        """NaN if it is not known."""

    @abc.abstractmethod
    def step(self, x: np.ndarray, h: float, rng: np.random.Generator) -> np.ndarray:
        """Its draws do not depend on x, so one seed gives all rules the same noise."""

    @abc.abstractmethod
    def moved(
        self, x: np.ndarray, which: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after these interventions, and their rewards."""

    def watched(self, x: np.ndarray) -> np.ndarray:
        """The states at which the rule is asked."""
        return x

    def time(self, step: int) -> float:
        return self.horizon - self.clock.left[step] if math.isfinite(self.horizon) else 0.0

    def walk(self, rule: Rule, paths: int, rng: np.random.Generator) -> Iterator[Visit]:
        """Each step's number, the states before and after the rule has acted, and the rewards."""
        before = np.tile(self.start, (paths, 1))
        for step, h in enumerate(self.clock.lengths):
            after, rewards, rows = before.copy(), np.zeros(paths), np.arange(paths)
            for _ in range(len(self.start) + 1):  # a rule may go round in circles
                asked = self.watched(after[rows]) if step else after[rows]  # no overshoot yet
                decision = rule(np.full(len(rows), self.time(step)), asked)
                which, size = np.asarray(decision.which), np.asarray(decision.size, float)
                acts = which >= 0
                if not len(rows := rows[acts]):
                    break
                after[rows], reward = self.moved(after[rows], which[acts], size[acts])
                rewards[rows] += reward
            yield step, before, after, rewards
            before = self.step(after, h, rng)


class Solved(Impulses):
    """The best rule is known. Any other earns the best value, less the sum of its regrets."""

    @abc.abstractmethod
    def value(self, t: float, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def best(self, t: np.ndarray, x: np.ndarray) -> Decision: ...

    @abc.abstractmethod
    def regret(
        self, step: int, before: np.ndarray, after: np.ndarray, rewards: np.ndarray
    ) -> np.ndarray:
        """Discounted to the start."""

    def threshold_error(self, rule: Rule) -> float | None:
        """The worst relative one, if the best rule is one of thresholds."""
        return None

    def start_value(self) -> float:
        return float(self.value(0.0, self.start[None])[0])

    def regrets(self, rule: Rule, rng: np.random.Generator) -> np.ndarray:
        """Their sum on each path."""
        return np.sum([self.regret(*visit) for visit in self.walk(rule, self.paths, rng)], axis=0)

    def field(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """t, x and u on the best rule's paths, at times that are weighted by the discount."""
        shares = np.cumsum(self.clock.weights)
        steps = np.searchsorted(shares, (np.arange(32) + 0.5) / 32 * shares[-1])
        found = [
            (np.full(len(x), self.time(step)), x, self.value(self.time(step), x))
            for step, _, x, _ in self.walk(self.best, count // len(steps), rng)
            for _ in steps[steps == step]
        ]
        return [np.concatenate(part) for part in zip(*found, strict=True)]


class Stationary(Solved):
    """A diffusion without a horizon. `watched` looks ahead by the overshoot, which cancels it."""

    @abc.abstractmethod
    def waiting(self, x: np.ndarray) -> np.ndarray:
        """The rate at which it loses not to intervene, |𝓛u + f|."""

    def regret(
        self, step: int, before: np.ndarray, after: np.ndarray, rewards: np.ndarray
    ) -> np.ndarray:
        acting = self.sign * (self.value(0.0, before) - self.value(0.0, after) - rewards)
        waiting = (self.waiting(before) * (step > 0) + self.waiting(after)) / 2
        return self.clock.weights[step] * (acting / self.clock.lengths[step] + waiting)


def edge(
    acts: Callable[[np.ndarray], np.ndarray], idle: np.ndarray, busy: np.ndarray
) -> np.ndarray:
    """By bisection, the levels between `idle` and `busy` from which on a rule acts."""
    for _ in range(16):
        middle = (idle + busy) / 2
        found = acts(middle)
        idle, busy = np.where(found, idle, middle), np.where(found, middle, busy)
    return busy
