"""Short runs that find where paths go under a good rule for intervening, before the real one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.guide import Guide, next_guide
from tdkeras.network.models import SolutionModel
from tdkeras.network.spec import build_network
from tdkeras.recipes import Recipe
from tdkeras.training.callbacks import Reporter
from tdkeras.training.replicas import Replicas
from tdkeras.training.run import Run
from tdkeras.training.trainer import CHECKS, stream
from tdkeras.tuning import TUNING
from tdkeras.verification.closing_check import doubts_of_reach


def scouted(
    analysed: Callable[[Guide | None], Analysis],
    recipe: Recipe,
    seed: int,
    replicas: Replicas,
    reporter: Reporter,
    model: SolutionModel | None,
) -> tuple[Analysis, SolutionModel | None]:
    """The analysis under the last guide, and the model to begin from."""
    analysis, steps = (
        analysed(None),
        min(recipe.steps, Recipe.steps) // TUNING.steps_per_scouting_step,
    )
    short = dataclasses.replace(recipe, steps=max(steps, 1))
    for turn in range(TUNING.most_guides * (steps >= TUNING.round_steps)):
        (plan, dynamics, _), rng = analysis, stream(seed, CHECKS, 0, turn)
        assert plan.guide
        run = Run(analysis, short, build_network(analysis, short), seed, replicas, model)
        run.trainer.algorithm.last_step = steps
        model = run.model.copy(run.train(reporter, lambda _: steps))
        reporter.announce("following the rule that was found")
        average = float(run.trainer.records[-1, -1]) * dynamics.equation.average
        guide = next_guide(
            dynamics, model.actor.policy(dynamics), plan.guide, model.continuation, average, rng
        )
        is_found = guide.bears_out(plan.guide) and not doubts_of_reach(analysis, model)
        analysis = analysed(guide)
        if replicas.chiefs(is_found):
            break
    return analysis, model
