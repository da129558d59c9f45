"""How much a contract may come to be worth, on the paths that it is still alive on."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from tdkeras.analysis import limits
from tdkeras.solution import ExtrapolationWarning, Solution
from tdkeras.solution.backtesting.course import checked_times
from tdkeras.solution.backtesting.trial import Seen, Trial
from tdkeras.solution.points import Parameters, parameter_values
from tdkeras.solution.solution import solved_problem
from tdkeras.support import checks, devices


class Exposure(NamedTuple):
    """Of V = u(t, X_t), undiscounted; each `[len(times)]`.

    Attributes:
        times: as given.
        expected: E max(V, 0).
        expected_negative: E min(V, 0), so never positive.
        potential: the `quantile` of max(V, 0).
        quantile: as given.
    """

    times: np.ndarray
    expected: np.ndarray
    expected_negative: np.ndarray
    potential: np.ndarray
    quantile: float


@devices.full_float32()
def exposure(
    solution: Solution,
    times: Any,
    paths: int,
    quantile: float = 0.95,
    seed: int = 0,
    *,
    parameters: Parameters = None,
    progress: bool | None = None,
) -> Exposure:
    """The exposure profile: u on paths from the start, under the problem's own measure.

    On a date u is that just before it, so holds what the date pays. A path that the solution has
    exercised, or that an event or the boundary has ended, is worth zero afterwards.

    Args:
        solution: it needs its `problem`.
        times: increasing, in [0, T].
        paths: how many.
        quantile: of the potential exposure.
        seed: of the paths.
        parameters: a number for any of the solution's; others are in the middle of their ranges.
        progress: whether to show a bar; by default only on a terminal.

    Warns:
        ExtrapolationWarning: if so many paths leave the domain that the quantile may rest on them.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a tdkeras.Solution, got {checks.describe(solution)}.")
    if not 0 < (quantile := checks.real("quantile", quantile)) < 1:
        raise ValueError(f"`quantile` must lie between 0 and 1, such as 0.95; got {quantile:g}.")
    times, paths = checked_times(times, solution.horizon), checks.integer("paths", paths)
    limits.check_numbers("The values of u", paths * len(times), "Ask for fewer `paths` or `times`")
    problem = solved_problem(solution)
    if problem.average:
        raise ValueError("Under `average=True` u is known only up to a constant: no exposure.")
    values = parameter_values(problem, parameters)
    trial = Trial(problem, solution, times, {}, values, acts_between=True)
    course, u, outside = trial.course, np.zeros((len(times), paths)), np.zeros(len(times))

    def evaluate(rows: slice, place: int, seen: Seen) -> None:
        if (is_alive := seen.is_alive).any():
            point = course.marks[course.shown[place]], seen.x[is_alive, : problem.dim]
            with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
                u[place, rows][is_alive] = solution.value(*point, parameters=values)
            outside[place] += np.sum(~solution.in_domain(*point, parameters=values)) / paths

    trial.run(paths, seed, course.shown, evaluate, progress)
    if outside.max() > min(0.02, (1 - quantile) / 2):
        warnings.warn(
            f"At t = {times[outside.argmax()]:g}, {outside.max():.2%} of the paths lie outside the "
            "domain that training covered. Give the problem a wider `region`.",
            ExtrapolationWarning,
            stacklevel=3,
        )
    positive = np.maximum(u, 0)
    potential = np.quantile(positive, quantile, axis=1)
    return Exposure(times, positive.mean(1), np.minimum(u, 0).mean(1), potential, quantile)
