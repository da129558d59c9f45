"""`solve`: from a problem to a solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.fingerprint import fingerprint
from tdkeras.equation.problem import PIDE
from tdkeras.methods.method import Method
from tdkeras.methods.network_spec import build_network
from tdkeras.methods.paper import PaperMethod
from tdkeras.methods.recipes import PaperRecipe, Recipe
from tdkeras.methods.staggered import StaggeredMethod
from tdkeras.methods.survey import survey
from tdkeras.solution import Solution
from tdkeras.support import checks, files
from tdkeras.training.callbacks import Callback
from tdkeras.training.checkpoints import Checkpoints
from tdkeras.training.loop import Trainer
from tdkeras.training.replicas import Replicas


def solve(
    problem: PIDE,
    recipe: Recipe | PaperRecipe | None = None,
    *,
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
        seed: fixes the result on one machine. Global random state is neither read nor changed.
        progress: whether to show a bar; by default only on a terminal.
        callbacks: each is called with a `Progress` for every step.
        checkpoint_dir: where to keep checkpoints. The same call carries on from the latest.
        strategy: shares the paths among the replicas of a `tf.distribute` strategy.

    Raises:
        ValueError, TypeError: before training, for an argument that is malformed.
        TrainingDiverged: if training goes non-finite.
    """
    recipe = Recipe() if recipe is None else recipe
    _check_arguments(problem, recipe, callbacks)
    seed = checks.integer("seed", seed, low=0)
    progress = None if progress is None else checks.boolean("progress", progress)
    replicas = Replicas(strategy, recipe.paths)
    settings = {"recipe": type(recipe).__name__, **dataclasses.asdict(recipe), "seed": seed}
    identity = fingerprint(problem)
    checkpoints = None
    if checkpoint_dir is not None:
        run = {"problem": identity, "settings": {**settings, "replicas": replicas.count}}
        checkpoints = Checkpoints(checkpoint_dir, run, writes=replicas.is_chief)
    snapshot = checkpoints.latest() if checkpoints else None
    method = build_method(problem, recipe, seed, replicas.rows, snapshot.spec if snapshot else None)
    trainer = Trainer(method, recipe, seed, replicas)
    trainer.run(progress, callbacks, checkpoints, snapshot)
    description = {
        "problem": _describe(problem),
        "training": {**settings, "intervals": trainer.method.dynamics.grid.intervals},
        "fingerprint": identity,
    }
    model = trainer.method.trained_model(trainer.weights())
    return Solution(model, trainer.history(), description, problem)


def build_method(
    problem: PIDE, recipe: Recipe | PaperRecipe, seed: int, rows: int = 1, spec: str | None = None
) -> Method:
    rng = np.random.default_rng(seed)
    found = survey(problem, recipe, rows, rng)
    if isinstance(recipe, PaperRecipe):
        return PaperMethod(found, recipe, None)
    return StaggeredMethod(found, recipe, build_network(found, recipe, rng))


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


def _describe(problem: PIDE) -> dict[str, Any]:
    given = problem.jumps if isinstance(problem.jumps, list | tuple) else [problem.jumps]
    return {
        "dim": problem.dim,
        "horizon": problem.horizon,
        "start": problem.start.tolist(),
        "jumps": [repr(measure) for measure in given if measure is not None],
        "region": None if problem.region is None else type(problem.region).__name__,
        "has_obstacle": problem.obstacle is not None,
    }
