"""`backtest`: what a policy earns on each path."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from tdkeras.analysis import limits
from tdkeras.analysis.plain_paths import DISTORTED
from tdkeras.equation.problem import PIDE
from tdkeras.recipes import Usual
from tdkeras.solution.backtesting.course import checked_times
from tdkeras.solution.backtesting.rules import check_driver, check_policy
from tdkeras.solution.backtesting.scenarios import checked_scenarios, scenario_times
from tdkeras.solution.backtesting.trial import NEGLIGIBLE, Outcome, Seen, Trial
from tdkeras.solution.points import Parameters
from tdkeras.solution.solution import Solution
from tdkeras.support import checks, devices
from tdkeras.verification.closing_check import AccuracyWarning

_USUAL_PATHS = Usual(4096)
_FASTEST = 0.2  # rate × step. To hold an action changes a variance by about half of that
_KEPT_NUMBERS = 2**25  # of x and the action, unless `times` asks for more


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What a policy earned, and where it went.

    Attributes:
        total: what each path earned, discounted to t = 0, `[paths]`; under `goal="min"`, its cost.
            Under `average=True`, for each unit of time.
        t: the times, `[m]`.
        x: the states just before them, `[paths, m, d]`; NaN once a path has stopped or is absorbed.
        action: the action held from then on, `[paths, m, k]`; `None` without control.
    """

    total: np.ndarray
    t: np.ndarray
    x: np.ndarray
    action: np.ndarray | None

    @property
    def mean(self) -> float:
        """Of the totals."""
        return float(self.total.mean())

    @property
    def error(self) -> float:
        """The half-width of a 95% interval for the mean; infinite for one path."""
        if (count := len(self.total)) < 2:
            return math.inf
        return float(stats.t.ppf(0.975, count - 1) * self.total.std(ddof=1) / count**0.5)

    def __repr__(self) -> str:
        return f"Backtest(mean={self.mean:.7g}, error={self.error:.2g}, paths={len(self.total)})"


@devices.full_float32()
def backtest(
    problem: PIDE,
    policy: Solution | Callable[..., Any] | None = None,
    *,
    paths: int = _USUAL_PATHS,
    seed: int = 0,
    times: Any = None,
    scenarios: Mapping[int | str, Any] | None = None,
    parameters: Parameters = None,
    progress: bool | None = None,
) -> Backtest:
    """Sums what a policy earns on paths from the start, by plain Monte Carlo.

    Args:
        problem: the equation. Its driver must be affine in u, and read neither z nor the jumps.
        policy: a `Solution`, also of another model of the same shapes; or a rule (t, x) →
            `[batch, k]` in NumPy or TensorFlow, which gets any parameter that it names. Where its
            action is not allowed, the nearest that is allowed is taken. Only a `Solution` takes the
            obstacle, intervenes, or makes an event's choice.
        paths: how many; with `scenarios`, their number of rows.
        seed: gives all policies the same random numbers, if the other arguments are the same.
        times: the policy acts only at these, `[m]`, and its action is held in between. Without a
            horizon, paths end at the last. By default it acts at each of 200 or more steps.
        scenarios: `{coordinate: [paths, m]}`, by name or index: your own paths of those
            coordinates at `times`, which run from 0 to T and are even by default.
        parameters: a number for any of the problem's; the others are in the middle of their ranges.
        progress: whether to show a bar; by default only on a terminal.

    Warns:
        AccuracyWarning: if a total is not finite, if paths without a horizon still count at their
            end, or if the policy or a jump rate is too fast for the steps.
    """
    if not isinstance(problem, PIDE):
        raise TypeError(f"`problem` must be a tdkeras.PIDE, got {checks.describe(problem)}.")
    check_driver(problem)
    check_policy(problem, policy)
    count = checks.integer("paths", paths)
    times = None if times is None else checked_times(times, problem.horizon)
    if given := checked_scenarios(problem, scenarios):
        times = checked_times(scenario_times(given, times, problem.horizon), problem.horizon)
        count = len(next(iter(given.values())))
        if paths is not _USUAL_PATHS and paths != count:
            raise ValueError(
                f"`paths` is {paths}, but `scenarios` have {count} rows; leave it out."
            )
    control = problem.equation.control
    intervenes = isinstance(policy, Solution) and problem.interventions
    if (control or intervenes) and times is not None and times[0] > 0:
        raise ValueError(f"`times` begin at {times[0]:g}, but the first action is needed at 0.")
    size = len(control.low) if control else 0
    numbers = count * (problem.dim + size)
    fix = "Ask for fewer `paths` under several seeds, or for fewer `times`"
    limits.check_numbers("The result", numbers * (2 if times is None else len(times)), fix)
    trial = Trial(problem, policy, times, given, parameters)
    shown = trial.course.shown
    if times is None:
        kept = np.clip(_KEPT_NUMBERS // numbers, 2, len(shown))
        shown = shown[np.linspace(0, len(shown) - 1, kept).round().astype(int)]
        times = trial.course.marks[shown]
    x, action = (np.empty((len(shown), count, width)) for width in (problem.dim, size))

    def keep(rows: slice, place: int, seen: Seen) -> None:
        x[place, rows], action[place, rows] = seen.x[:, : problem.dim], seen.action
        x[place, rows][~seen.is_alive] = action[place, rows][~seen.is_alive] = np.nan

    outcome = trial.run(count, seed, shown, keep, progress)
    for doubt in _doubts(outcome, trial.course.marks):
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    return Backtest(outcome.total, times, x.swapaxes(0, 1), action.swapaxes(0, 1) if size else None)


def _doubts(outcome: Outcome, marks: np.ndarray) -> list[str]:
    doubts = []
    if (bad := np.flatnonzero(~np.isfinite(outcome.total))).size:
        doubts.append(
            f"{len(bad)} of {len(outcome.total)} totals are not finite (first: path {bad[0]}). "
            "Those paths went where a function of the problem is not finite; `x` shows where."
        )
    if outcome.left > 10 * NEGLIGIBLE:
        doubts.append(
            f"At t = {marks[-1]:.3g}, where they were left, paths still had {outcome.left:.2%} "
            "of their weight or their earnings ahead. Give `times` that reach further."
        )
    if outcome.rate * marks[1] > _FASTEST:
        doubts.append(
            f"The policy moves X at the rate {outcome.rate:.3g}, too fast for its action to be "
            f"held for steps of {marks[1]:.3g}. Give `times` that are closer."
        )
    if outcome.distortion > DISTORTED:
        doubts.append(
            "A jump `rate` changes faster than the steps follow, so the totals carry likelihood "
            "ratios: their mean holds, but not their spread. Give more `times`."
        )
    return doubts
