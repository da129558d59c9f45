"""How long a run is, and how it grows until it meets a tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from tdkeras.methods.method import Method
from tdkeras.methods.recipes import PaperRecipe, Recipe, Usual
from tdkeras.training.loop import BLOCK

_FIRST_STEPS, _STEPS_AN_INTERVAL = 250, 14
_MAY_STALL, _WORTH_XLA, _WORTH_MORE_PATHS = 1500, 2500, 6000  # steps in a stage
_CAP = 30  # times the usual steps
_AIM = 0.75  # of the tolerance, so that a stage seldom misses it narrowly
_STALLED, _FAR_LONGER = 0.85, 2  # of the error, after so many times the steps
_WIDEST = 4  # times the recipe's width


class Stage(NamedTuple):
    """One fall of the learning rate. Its fields take the place of the recipe's."""

    steps: int
    paths: int
    width: int | None
    jit_compile: bool | None


class Outcome(NamedTuple):
    stage: Stage
    error: float  # the estimate
    at_most: float

    @property
    def likely(self) -> float:
        """The estimate alone can be zero, where the check's noise hides the error."""
        return (self.error + self.at_most) / 2


def only_stage(recipe: Recipe | PaperRecipe, method: Method) -> Stage:
    steps = int(recipe.steps) * (method.effort if isinstance(recipe.steps, Usual) else 1)
    return Stage(steps, recipe.paths, recipe.width, recipe.jit_compile)


def most_steps(recipe: Recipe) -> int:
    return int(recipe.steps) * (_CAP if isinstance(recipe.steps, Usual) else 1)


def next_stage(
    recipe: Recipe,
    outcomes: Sequence[Outcome],
    tolerance: float,
    replicas: int,
    intervals: int = 1,
    has_costly_targets: bool = False,
) -> Stage | str:
    """The stage after these, or why there is none."""
    left = most_steps(recipe) - sum(outcome.stage.steps for outcome in outcomes)
    if outcomes and left <= outcomes[-1].stage.steps // 2:
        return f"the cap of {most_steps(recipe):,} `steps` is reached"
    # The error falls about as 1/steps, and easy problems get under 0.18% in the shortest stage.
    steps, width = _FIRST_STEPS * min(max(1.8e-3 / tolerance, 1), 7.5) ** 1.15, recipe.width
    steps = max(steps, _STEPS_AN_INTERVAL * intervals)  # g must first reach t = 0
    if outcomes:
        last = outcomes[-1].stage
        steps = last.steps * min(max(outcomes[-1].likely / (_AIM * tolerance), 1.5), 8)
        assert last.width is not None
        width = last.width
        if _has_stalled(outcomes):
            if width >= _WIDEST * recipe.width or _has_stalled(outcomes[:-1]):
                return "progress has stalled"
            width *= 2
    paths, is_short = recipe.paths, steps < _WORTH_XLA
    if has_costly_targets and paths % (2 * replicas) == 0:
        paths //= 2
    if steps > _WORTH_MORE_PATHS:
        paths *= 2
    steps = min(BLOCK * math.ceil(steps / BLOCK), left)
    return Stage(steps, paths, width, recipe.jit_compile and not is_short)


def _has_stalled(outcomes: Sequence[Outcome]) -> bool:
    """Against far shorter stages only: a check's noise hides what a little more work gains."""
    *before, last = outcomes
    shorter = (each for each in before if _FAR_LONGER * each.stage.steps <= last.stage.steps)
    best = min((each.likely for each in shorter), default=math.inf)
    return last.stage.steps > _MAY_STALL and last.likely > _STALLED * best
