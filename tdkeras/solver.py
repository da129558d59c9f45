"""`solve`: from a problem to a solution."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import tensorflow as tf
from tqdm import tqdm

from tdkeras.equation.fingerprint import fingerprint
from tdkeras.equation.problem import PIDE
from tdkeras.methods.paper import check_covered
from tdkeras.methods.recipes import PaperRecipe, Recipe
from tdkeras.solution import Solution
from tdkeras.support import checks, devices, files
from tdkeras.training import to_tolerance
from tdkeras.training.callbacks import Callback
from tdkeras.training.checkpoints import Checkpoints
from tdkeras.training.loop import CHECKS, stream
from tdkeras.training.replicas import Replicas
from tdkeras.training.run import Run
from tdkeras.training.stages import most_steps, only_stage
from tdkeras.verification.closing_check import AccuracyWarning, complaint
from tdkeras.verification.verifier import Verifier


def solve(
    problem: PIDE,
    recipe: Recipe | PaperRecipe | None = None,
    *,
    tolerance: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callbacks: Sequence[Callback] = (),
    checkpoint_dir: files.PathLike | None = None,
    strategy: tf.distribute.Strategy | None = None,
) -> Solution:
    """Trains a network for u(t, x) wherever the problem's paths go.

    Args:
        problem: the equation.
        recipe: how to train; `Recipe()` by default.
        tolerance: train until the relative L2 error of u over the paths is at most this. The
            recipe's `steps`, if given, is then the most to take.
        seed: fixes the result on one machine. Global random state is neither read nor changed.
        progress: whether to show a bar; by default only on a terminal.
        callbacks: each is called with a `Progress` for every step.
        checkpoint_dir: where to keep checkpoints. The same call carries on from the latest.
        strategy: shares the paths among the replicas of a `tf.distribute` strategy.

    Raises:
        ValueError, TypeError: before training, for an argument that is malformed.
        TrainingDiverged: if training blows up.

    Warns:
        AccuracyWarning: if a closing check finds the solution poor, or `tolerance` is not met.
    """
    recipe = Recipe() if recipe is None else recipe
    _check_arguments(problem, recipe, callbacks)
    seed = checks.integer("seed", seed, low=0)
    progress = None if progress is None else checks.boolean("progress", progress)
    settings = {"recipe": type(recipe).__name__, **dataclasses.asdict(recipe), "seed": seed}
    fewest = None
    if tolerance is not None:
        if isinstance(recipe, PaperRecipe):
            raise ValueError("PaperRecipe has a fixed schedule, so cannot take a `tolerance`.")
        settings["tolerance"] = tolerance = checks.positive("tolerance", tolerance)
        settings["most_steps"] = most_steps(recipe)
        fewest = to_tolerance.fewest_intervals(tolerance)
    replicas, identity, checkpoints = Replicas(strategy, recipe.paths), fingerprint(problem), None
    if checkpoint_dir is not None:
        stamp = {"problem": identity, "settings": {**settings, "replicas": replicas.count}}
        checkpoints = Checkpoints(checkpoint_dir, stamp, writes=replicas.is_chief)
    if not replicas.is_chief:
        progress, callbacks = False, ()
    hidden = None if progress is None else not progress
    with devices.full_float32():
        run = Run(problem, recipe, settings, replicas, checkpoints, fewest)
        found = run.survey
        training = {**settings, "intervals": found.intervals, "scouted": bool(found.scouts)}
        with tqdm(total=recipe.steps, disable=hidden, unit="step") as bar:
            if tolerance:
                model, fault = to_tolerance.train_to(tolerance, run, training, bar, callbacks)
            else:
                if not run.trainer:
                    run.begin(only_stage(recipe, run.method))
                run.train(bar, callbacks)
                assert run.trainer
                model, fault = run.method.trained_model(run.trainer.weights()), None
        history, verifier = run.history(model), Verifier(problem, model, training, found.pace)
        paths = 512 if len(history["step"]) >= 1000 else 128
        if not tolerance and (
            finding := complaint(verifier, found.pilot, paths, stream(seed, CHECKS))
        ):
            remedy = (
                "Recipe()" if isinstance(recipe, PaperRecipe) else "more `steps` or a `tolerance`"
            )
            fault = f"The solution is poor: {finding}. Try {remedy}; verify() tells more."
    if fault:
        warnings.warn(fault, AccuracyWarning, stacklevel=2)
    training |= {
        "steps": len(history["step"]),
        "paths": run.stage.paths,
        "device": devices.describe(strategy),
    }
    training["width"] = recipe.width and model.entry.units
    description = {"problem": _describe(problem), "training": training, "fingerprint": identity}
    return Solution(model, history, description, problem, verifier)


def _check_arguments(problem: Any, recipe: Any, callbacks: Any) -> None:
    if not isinstance(problem, PIDE):
        raise TypeError(f"`problem` must be a tdkeras.PIDE, got {checks.describe(problem)}.")
    if not isinstance(recipe, Recipe | PaperRecipe):
        raise TypeError(
            f"`recipe` must be Recipe() or PaperRecipe(), got {checks.describe(recipe)}."
        )
    if not isinstance(callbacks, list | tuple) or not all(map(callable, callbacks)):
        raise TypeError(
            "`callbacks` must be a list of functions that take a tdkeras.Progress, "
            f"got {checks.describe(callbacks)}."
        )
    if isinstance(recipe, PaperRecipe):
        check_covered(problem)


def _describe(problem: PIDE) -> dict[str, Any]:
    given = problem.jumps if isinstance(problem.jumps, list | tuple) else [problem.jumps]
    return {
        "dim": problem.dim,
        "horizon": problem.horizon,
        "start": problem.start.tolist(),
        "jumps": [repr(measure) for measure in given if measure is not None],
        "region": None if problem.region is None else type(problem.region).__name__,
        "has_obstacle": problem.obstacle is not None,
        "dates": problem.terms.rules.dates.tolist(),
        "has_boundary": problem.boundary is not None,
        "parameters": problem.parameters,
    }
