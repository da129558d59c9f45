"""Trains stage after stage until an independent estimate of the error is small enough."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from tdkeras.methods.method import split_biases
from tdkeras.methods.recipes import Recipe
from tdkeras.methods.replay import has_costly_targets
from tdkeras.network.models import SolutionModel
from tdkeras.support import cores
from tdkeras.training.callbacks import Callback
from tdkeras.training.loop import CHECKS, stream
from tdkeras.training.run import Run
from tdkeras.training.stages import Outcome, Stage, next_stage
from tdkeras.verification.verifier import Verifier

_POINTS_A_PATH = 24  # at least: of all training so far, for each path of a check


def fewest_intervals(tolerance: float) -> int:
    """The time step's bias falls as the square of the step."""
    return round(min(max(24 * (4e-4 / tolerance) ** 0.5, 10), 40))


def train_to(
    tolerance: float, run: Run, training: dict[str, Any], bar: tqdm, callbacks: Sequence[Callback]
) -> tuple[SolutionModel, str | None]:
    """The best model, and what went wrong if it misses the tolerance."""
    assert isinstance(run.recipe, Recipe)
    verifier, dynamics = None, run.survey.dynamics
    sizes = tolerance, run.replicas.count, dynamics.grid.intervals, has_costly_targets(dynamics)
    stage = None if run.trainer else next_stage(run.recipe, [], *sizes)
    while not isinstance(stage, str):
        if isinstance(stage, Stage):
            run.begin(stage)
        latest = f"{run.outcomes[-1].error:.3%}" if run.outcomes else "?"
        run.train(bar, callbacks, f", error {latest} of {tolerance:.3%}")
        assert run.trainer
        weights = run.trainer.weights()
        if not verifier or run.outcomes[-1].stage.width != run.stage.width:
            verifier = Verifier(
                dynamics.problem, run.method.model.copy([]), training, run.survey.pace
            )
        verifier.model.set_weights(split_biases(weights))
        stages = [*(outcome.stage for outcome in run.outcomes), run.stage]
        cost = max(_POINTS_A_PATH, dynamics.grid.intervals)
        paths = sum(each.steps * each.paths for each in stages) // cost
        rows = verifier.prepare(2048 if paths > 8 * 2048 else 512, 0)
        rng = stream(run.seed, CHECKS, len(run.outcomes))
        try:
            with cores.repeatable():  # the estimate decides the next stage
                estimate = verifier.field(rng, rows, max(paths // rows, 3), tolerance)
        except FloatingPointError as error:
            return run.method.trained_model(weights), f"The `tolerance` is not checked: {error}"
        if estimate.is_within(tolerance):
            return run.method.trained_model(weights), _doubts(run, verifier)
        if estimate.at_most <= min((each.at_most for each in run.outcomes), default=np.inf):
            run.best = weights
        run.outcomes.append(Outcome(run.stage, estimate.error, estimate.at_most))
        stage = next_stage(run.recipe, run.outcomes, *sizes)
    best = min(reversed(run.outcomes), key=lambda outcome: outcome.at_most)
    model = run.method.model.copy(split_biases(run.best), width=best.stage.width)
    return run.method.with_final_domain(model), (
        f"The `tolerance` of {tolerance:.3%} is not met, as {stage}. The best solution has an "
        f"error of about {best.error:.3%}, and at most {best.at_most:.3%}."
    )


def _doubts(run: Run, verifier: Verifier) -> str | None:
    """A u that has missed a better control is consistent with itself, so passes the check."""
    if not run.survey.scouts:
        return None
    report = verifier.report(
        0.0,
        verifier.problem.state,
        seed=run.seed,
        paths=512,
        tolerance=None,
        max_seconds=0,
        field=False,
    )
    return f"The `tolerance` seems met, but {report.doubts[-1]}." if report.doubts else None
