"""How much more training a tolerance will take, if the error keeps to its trend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdkeras.recipes import Recipe
from tdkeras.training.stages import Outcome, Stage, next_stage, work_so_far

# The error falls as work^−order: with order 1 where the fit limits it, and ½ or less elsewhere.
_FIRST_ORDER, _ORDERS = 0.5, (0.25, 1.0)
_TREND = 3  # stages; one check is too noisy, and the first ones say little about the last


class Forecast(NamedTuple):
    later: list[Stage]  # after the present one
    error: float  # at the end of the last


def forecast(
    recipe: Recipe, outcomes: Sequence[Outcome], present: Stage, tolerance: float, intervals: int
) -> Forecast:
    """Plays the rule for the stages forward, on the errors that the `outcomes` so far foretell."""
    last, done, order = outcomes[-1], work_so_far(outcomes)[-1], _order(outcomes)
    played = list(outcomes)
    stage: Stage | str = present
    while isinstance(stage, Stage):
        error = last.likely * (done / (work_so_far(played)[-1] + stage.work)) ** order
        played.append(Outcome(stage, error, error))
        if error <= tolerance:
            break
        stage = next_stage(recipe, played, tolerance, intervals)
    return Forecast([each.stage for each in played[len(outcomes) + 1 :]], played[-1].error)


def _order(outcomes: Sequence[Outcome]) -> float:
    work = np.log(work_so_far(outcomes)[-_TREND:])
    errors = np.log([each.likely for each in outcomes[-_TREND:]])
    if not (np.ptp(work) and np.isfinite(errors).all()):
        return _FIRST_ORDER
    return float(np.clip(-np.polyfit(work, errors, 1)[0], *_ORDERS))
