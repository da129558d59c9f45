"""Follows paths under a policy, a batch at a time."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plain_paths import Actor
from tdkeras.dynamics.earnings import Ledger
from tdkeras.dynamics.holding import HoldingAccountant
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.replay import Replay
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.solution.backtesting.course import Course, course_of
from tdkeras.solution.backtesting.orders import Orders
from tdkeras.solution.backtesting.rules import UserRule
from tdkeras.solution.backtesting.scenarios import Scenarios, replayed
from tdkeras.solution.points import Parameters, parameter_values
from tdkeras.solution.solution import Solution
from tdkeras.storage.fingerprint import fingerprint
from tdkeras.support import checks
from tdkeras.support.bar import progress_bar
from tdkeras.support.program import Program

_BATCH_ROWS, _BATCH_NUMBERS = 2**14, 2**20
_COMPILED_FROM = 2**21  # numbers in all steps of a batch, from which XLA repays its compiling
_ROWS_A_JUMP = 4  # of the tables of sizes, whose own sampling error all paths share
_MOST_TABLES = 200
NEGLIGIBLE = 1e-4  # of a total: what paths without a horizon may leave out


class Seen(NamedTuple):
    """Some paths, just before a time."""

    x: np.ndarray
    action: np.ndarray  # without control, it has no column
    is_alive: np.ndarray


Watcher = Callable[[slice, int, Seen], None]  # which paths, and the place among the times shown


class Outcome(NamedTuple):
    total: np.ndarray
    left: float  # without a horizon: the share of the totals that paths may still have had ahead
    distortion: float  # about the number of jumps that a path lacks
    rate: float = 0.0  # of the controlled drift, where no horizon or `times` set the step


class _Key(NamedTuple):
    """The fingerprint shows if a function reads a variable that has changed."""

    problem: PIDE
    fingerprint: str
    times: tuple[float, ...] | None
    columns: tuple[int, ...]


# To prepare and to trace take longer than most runs, so the next policy reuses both.
@functools.lru_cache(2)
def _prepared(key: _Key) -> tuple[Course, Dynamics, tuple[int, ...]]:
    course = course_of(key.problem, np.array(key.times) if key.times else None)
    dynamics = Dynamics(course.equation, tf.float64, course.scheme)
    if not key.columns:
        return course, dynamics, ()
    given = replayed(dynamics, key.problem.names, key.columns)
    return course, Replay(course.equation, tf.float64, course.scheme, given), given.stepwise


@functools.lru_cache(2)
def _traced(
    dynamics: Dynamics, model: SolutionModel | None, rows: int
) -> tuple[HoldingAccountant, Program | None]:
    grid = dynamics.grid
    actor = model.actor if model else Actor(None, None)
    jumps = rows * dynamics.equation.duration * _ROWS_A_JUMP
    tables = max(
        (math.ceil(jumps * each.rate / each.table_size) for each in dynamics.jumps), default=1
    )
    is_long = rows * grid.intervals * dynamics.equation.dim >= _COMPILED_FROM
    accountant = HoldingAccountant(
        dynamics, actor.policy(dynamics), min(tables, _MOST_TABLES), is_long
    )
    rule = actor.rule
    return accountant, Program(lambda t, x: rule(t + grid.margin, x)) if rule else None


class Trial:
    """A policy on a problem. With `acts_between`, it also acts between the `times`."""

    def __init__(
        self,
        problem: PIDE,
        policy: Any,
        times: np.ndarray | None,
        scenarios: Scenarios,
        parameters: Parameters,
        acts_between: bool = False,
    ) -> None:
        self._problem, self._policy, self._scenarios = problem, policy, scenarios
        self._start = np.append(problem.start, [*parameter_values(problem, parameters).values()])
        listed = None if times is None else tuple(times)
        key = _Key(problem, json.dumps(fingerprint(problem)), listed, tuple(scenarios))
        self.course, self._dynamics, self._stepwise = _prepared(key)
        everywhere = np.arange(len(self.course.marks))
        self._acting = everywhere if acts_between or times is None else self.course.shown

    def run(
        self, paths: int, seed: int, shown: np.ndarray, watch: Watcher, progress: bool | None
    ) -> Outcome:
        """`watch` sees the paths at the marks of the indices `shown`."""
        seed, policy = checks.integer("seed", seed, low=0), self._policy
        progress = None if progress is None else checks.boolean("progress", progress)
        # Batches are of one size, which is traced once. The last may have some paths to spare.
        batches = math.ceil(paths / _most_rows(self._dynamics))
        rows, found = math.ceil(paths / batches), []
        model = policy.model if isinstance(policy, Solution) else None
        accountant, learned = _traced(self._dynamics, model, rows)
        rule = UserRule(self._problem, policy) if callable(policy) else learned
        places = {index: place for place, index in enumerate(shown)}
        steps = batches * (len(self.course.marks) - 1)
        with progress_bar(progress, "simulating", total=steps, unit="step") as bar:
            for first in range(0, paths, rows):
                own = np.arange(first, first + rows) % paths
                given = {i: each[own].astype(float) for i, each in self._scenarios.items()}
                orders = Orders(
                    self._problem, rule, self.course.marks, self._acting, given, self._stepwise
                )

                def show(index: int, seen: Seen, first: int = first) -> None:
                    if index in places:
                        parts = (part[: paths - first] for part in seen)
                        watch(slice(first, first + rows), places[index], Seen(*parts))

                rng = np.random.default_rng([seed, first])
                found.append(self._batch(accountant, orders, rows, rng, show, bar.update))
        totals, left, distortion, _ = zip(*found, strict=True)
        is_measured = self.course.lifetime or self.course.settled
        rate = orders.closed_loop_rate(self.course.equation) if is_measured else 0.0
        return Outcome(np.concatenate(totals)[:paths], max(left), float(np.mean(distortion)), rate)

    def _batch(
        self,
        accountant: HoldingAccountant,
        orders: Orders,
        rows: int,
        rng: np.random.Generator,
        show: Callable[[int, Seen], None],
        advance: Callable[[int], Any],
    ) -> Outcome:
        course, marks, ledger = self.course, self.course.marks, Ledger()
        x, action = orders.first_states(self._start, rows), np.empty((rows, 0))
        early, left, distortion, is_alive = np.zeros(1), 0.0, 0.0, np.ones(rows, bool)
        walk = accountant.ordered_walk(marks, x, rng, lambda i, at: orders(i, at, action, is_alive))
        for i, step in enumerate(walk):
            if accountant.dynamics.actions:
                action = np.asarray(step.earned.action)
            show(i, Seen(x, action, is_alive))
            before = ledger.total
            ledger.add(step)
            x, is_alive = np.asarray(step.arrival.before), ledger.weight != 0
            distortion += float(np.abs(np.asarray(step.likelihood) - 1).mean())
            early = ledger.total if i + 1 == course.settled else early
            advance(1)
            if course.lifetime and i + 1 >= course.shown[-1]:
                ahead = np.abs(ledger.total - before).mean() * course.lifetime / marks[1]
                left = max(np.abs(ledger.weight).mean(), ahead / (np.abs(ledger.total).mean() or 1))
                if not left > NEGLIGIBLE:
                    advance(len(marks) - 2 - i)
                    break
        show(i + 1, Seen(x, action, is_alive))
        total = accountant.closed(ledger, step) - early
        if course.equation.average:
            total /= marks[-1] - marks[course.settled]
        return Outcome(total, left, distortion)


def _most_rows(dynamics: Dynamics) -> int:
    """That keep the widest array of a step small."""
    equation, actions = dynamics.equation, dynamics.actions
    widths = [len(equation.state) * dynamics.rules.outcomes, *(p.most for p in dynamics.jumps)]
    if equation.volatility:
        widths.append(math.prod(equation.volatility.row_shape))
    if actions:
        widths.append(len(actions.low) if actions.rows is None else actions.rows.size)
    return int(np.clip(_BATCH_NUMBERS // max(widths), 1, _BATCH_ROWS))
