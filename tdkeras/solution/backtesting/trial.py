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
from tdkeras.dynamics.holding import HoldingAccountant, Order
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.replay import Replay
from tdkeras.dynamics.transition import Arrival
from tdkeras.equation.names import labels, mention
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.solution.backtesting.course import Course, course_of
from tdkeras.solution.backtesting.rules import Rule, UserRule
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

# (the paths, the place among the times shown, their states and their actions); NaN once ended
Watcher = Callable[[slice, int, np.ndarray, Any], None]


class Outcome(NamedTuple):
    total: np.ndarray
    left: float  # without a horizon: the share of the totals that paths may still have had ahead
    distortion: float  # about the number of jumps that a path lacks


class _Key(NamedTuple):
    """The fingerprint shows if a function reads a variable that has changed."""

    problem: PIDE
    fingerprint: str
    times: tuple[float, ...] | None
    columns: tuple[int, ...]


# To prepare and to trace take longer than most runs, so the next policy reuses both.
@functools.lru_cache(2)
def _prepared(key: _Key) -> tuple[Course, Dynamics, tuple[int, ...]]:
    course = course_of(key.problem.equation, key.times and np.array(key.times))
    dynamics = Dynamics(course.equation, tf.float64, course.scheme)
    if not key.columns:
        return course, dynamics, ()
    given = replayed(dynamics, key.problem.names, key.columns)
    return course, Replay(course.equation, tf.float64, course.scheme, given), given.stepwise


@functools.lru_cache(2)
def _traced(
    dynamics: Dynamics, model: SolutionModel | None, rows: int
) -> tuple[HoldingAccountant, Program | None]:
    grid, actor = dynamics.grid, model.actor if model else Actor(None, None)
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
        dynamics, policy, steps = self._dynamics, self._policy, len(self.course.marks) - 1
        seed = checks.integer("seed", seed, low=0)
        progress = None if progress is None else checks.boolean("progress", progress)
        volatility, actions = dynamics.equation.volatility, dynamics.actions
        width = max(
            len(self._start) * dynamics.rules.outcomes,
            math.prod(volatility.row_shape) if volatility else 0,
            len(actions.low) * (1 if actions.rows is None else len(actions.rows)) if actions else 0,
            *(process.most for process in dynamics.jumps),
        )
        # Batches are of one size, which is traced once. The last may have some paths to spare.
        batches = math.ceil(paths / np.clip(_BATCH_NUMBERS // width, 1, _BATCH_ROWS))
        rows, found = math.ceil(paths / batches), []
        model = policy.model if isinstance(policy, Solution) else None
        accountant, learned = _traced(dynamics, model, rows)
        rule = UserRule(self._problem, policy) if callable(policy) else learned
        places = {index: place for place, index in enumerate(shown)}
        with progress_bar(progress, "simulating", total=batches * steps, unit="step") as bar:
            for first in range(0, paths, rows):
                own = slice(first, min(first + rows, paths))
                batch = _Batch(self, own, rows, rule, places, watch)
                found.append(
                    batch.run(accountant, np.random.default_rng([seed, first]), bar.update)
                )
        totals, left, distortion = zip(*found, strict=True)
        return Outcome(np.concatenate(totals), max(left), float(np.mean(distortion)))


class _Batch:
    def __init__(
        self,
        trial: Trial,
        own: slice,
        rows: int,
        rule: Rule | None,
        places: dict[int, int],
        watch: Watcher,
    ) -> None:
        self._trial, self._own, self._rows, self._rule = trial, own, rows, rule
        self._places, self._watch = places, watch
        self._count = own.stop - own.start
        chosen = np.resize(np.arange(own.start, own.stop), rows)
        self._scenarios = {i: each[chosen].astype(float) for i, each in trial._scenarios.items()}
        self._ledger, self._action = Ledger(), ()

    def run(
        self, accountant: HoldingAccountant, rng: np.random.Generator, advance: Callable[[int], Any]
    ) -> Outcome:
        course, ledger, x = (
            self._trial.course,
            self._ledger,
            np.tile(self._trial._start, (self._rows, 1)),
        )
        for column, given in self._scenarios.items():
            x[:, column] = given[:, 0]
        marks, early, left, distortion = course.marks, np.zeros(1), 0.0, 0.0
        for i, step in enumerate(accountant.ordered_walk(marks, x, rng, self._order)):
            self._action, before = step.earned.action, ledger.total
            self._show(i, x)
            ledger.add(step)
            x = step.arrival.before
            distortion += float(np.mean(np.abs(step.likelihood.numpy() - 1)))
            early = ledger.total if i + 1 == course.settled else early
            advance(1)
            if course.lifetime and i >= course.shown[-1]:
                ahead = np.abs(ledger.total - before).mean() * course.lifetime / marks[1]
                left = max(np.abs(ledger.weight).mean(), ahead / (np.abs(ledger.total).mean() or 1))
                if not left > NEGLIGIBLE:
                    advance(len(marks) - 2 - i)
                    break
        self._show(i + 1, x)
        total = accountant.closed(ledger, step) - early
        if course.equation.average:
            total /= marks[-1] - marks[course.settled]
        return Outcome(total[: self._count], left, distortion)

    def _order(self, i: int, at: Arrival) -> Order:
        marks, acting = self._trial.course.marks, self._trial._acting
        later = int(np.searchsorted(acting, i, side="right"))
        acts = bool(later and acting[later - 1] == i)
        until = acting[later] if later < len(acting) else len(marks) - 1
        action = self._decided(marks[i], at.after.numpy()) if acts and self._rule else self._action
        order = Order(action, marks[until] - marks[i], np.bool_(acts))
        if not self._scenarios:
            return order
        target, share = at.after.numpy(), (marks[i + 1] - marks[i]) / order.hold
        for column, given in self._scenarios.items():
            way = float(until == i + 1) if column in self._trial._stepwise else share
            target[:, column] = (1 - way) * target[:, column] + way * given[:, later]
        return order._replace(target=target)

    def _decided(self, t: float, x: np.ndarray) -> np.ndarray:
        assert self._rule
        action = np.asarray(self._rule(np.full(len(x), t), x))
        if np.isfinite(action).all():
            return action
        counts = np.isfinite(x).all(axis=1) & (self._ledger.weight != 0)
        if (bad := np.argwhere(~np.isfinite(action) & counts[:, None])).size:
            problem, (row, column) = self._trial._problem, bad[0]
            state = zip(labels(problem.names, "x", problem.dim)[:6], x[row], strict=False)
            names = problem.control.names if problem.control else None
            raise ValueError(
                f"`policy` gives {action[row, column]:g} for {mention(names, 'action', column)} at "
                f"t = {t:g}, {', '.join(f'{name} = {value:g}' for name, value in state)}. It must "
                "be finite wherever paths go."
            )
        return action

    def _show(self, i: int, x: Any) -> None:
        if i not in self._places:
            return
        parts = [np.asarray(part) for part in ([x, self._action] if self._rule else [x])]
        if not self._ledger.weight.all():
            parts = [np.where(self._ledger.weight[:, None] != 0, part, np.nan) for part in parts]
        action = parts[1][: self._count] if self._rule else None
        self._watch(self._own, self._places[i], parts[0][: self._count], action)
