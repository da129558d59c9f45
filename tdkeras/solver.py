"""`solve`: from a problem to a solution."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf

from tdkeras.analysis.analyse import Analysis, analyse
from tdkeras.analysis.limits import check_dimension
from tdkeras.analysis.plan import Plan
from tdkeras.analysis.search import search
from tdkeras.equation.problem import PIDE
from tdkeras.methods.paper import check_covered
from tdkeras.network.models import SolutionModel
from tdkeras.network.spec import build_network
from tdkeras.recipes import PaperRecipe, Recipe, Usual
from tdkeras.solution import Solution
from tdkeras.solution.invariances import Invariances
from tdkeras.solution.standing import digest_of
from tdkeras.storage.checkpoints import Checkpoints
from tdkeras.storage.description import count_interventions, describe
from tdkeras.storage.fingerprint import fingerprint
from tdkeras.storage.identity import Identity, differences_from_model
from tdkeras.storage.migration import upgraded_checkpoint
from tdkeras.storage.survey import survey
from tdkeras.support import checks, devices, files
from tdkeras.support.bar import progress_bar
from tdkeras.training import stopping, workers
from tdkeras.training.callbacks import Callback, Reporter
from tdkeras.training.replicas import Replicas
from tdkeras.training.run import Run, Snapshot
from tdkeras.training.scouting import scouted
from tdkeras.verification.closing_check import AccuracyWarning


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
    initial: Solution | None = None,
) -> Solution:
    """Trains a network for u(t, x) wherever the problem's paths go.

    Args:
        problem: the equation.
        recipe: how to train; `Recipe()` by default.
        tolerance: train until the relative L2 error of u over the paths is at most this. The
            recipe's `steps`, if given, is then the most to take. By default it trains until that
            error is about 0.05%, or more steps have stopped paying.
        seed: fixes the result on one machine. Global random state is neither read nor changed.
            Several workers all take the chief's.
        progress: whether to show a bar; by default only on a terminal.
        callbacks: each is called with a `Progress` for every step.
        checkpoint_dir: where to keep checkpoints. The same call carries on from the latest. It
            serves one run at a time.
        strategy: shares the paths among the replicas of a `tf.distribute` strategy.
        initial: the solution of a nearby problem of the same shapes, to begin from.

    Raises:
        ValueError, TypeError: before training, for an argument that is malformed.
        OSError: before training, if `checkpoint_dir` cannot be read or written.
        TrainingDiverged: if training blows up.

    Warns:
        AccuracyWarning: if a closing check finds the solution poor, or `tolerance` is not met.
            `Solution.warnings` keeps it.
    """
    recipe = Recipe() if recipe is None else recipe
    _check_arguments(problem, recipe, callbacks)
    known = _model_of(initial, problem, recipe)
    seed = checks.integer("seed", seed, low=0)
    progress = None if progress is None else checks.boolean("progress", progress)
    settings = {"recipe": type(recipe).__name__, **dataclasses.asdict(recipe), "seed": seed}
    if tolerance is not None:
        if isinstance(recipe, PaperRecipe):
            raise ValueError("PaperRecipe has a fixed schedule, so cannot take a `tolerance`.")
        settings["tolerance"] = tolerance = checks.positive("tolerance", tolerance)
        settings["most_steps"] = stopping.most_steps(recipe, tolerance)
    replicas = Replicas(strategy, recipe.paths)
    settings["seed"] = seed = replicas.chiefs(seed)
    own = {"replicas": replicas.count, "fixed_steps": not isinstance(recipe.steps, Usual)}
    more = {"initial": known and digest_of(known), "checkpoint_dir": checkpoint_dir is not None}
    workers.check_same_settings(replicas, settings | own | more)
    with devices.full_float32(), contextlib.ExitStack() as stack:
        shown = progress if replicas.is_chief else False
        bar = stack.enter_context(progress_bar(shown, "starting", total=recipe.steps, unit="step"))
        checkpoints = snapshot = None
        if checkpoint_dir is not None:
            same = problem, recipe, settings | own
            checkpoints, snapshot = _open_checkpoints(checkpoint_dir, *same, replicas, stack)
        with workers.together(replicas):
            if snapshot:
                model = snapshot.model
                analysis = Analysis.following(problem.equation, snapshot.plan, model.dtype, seed)
            else:
                given = seed, tolerance, replicas.count, known and known.rule
                analysed = functools.partial(analyse, problem, recipe, *given, bar.set_description)
                if problem.equation.rules.interventions and isinstance(recipe, Recipe):
                    reporter = Reporter(bar, (), "seeking a first rule")
                    analysed = functools.partial(analysed, functools.cache(search))
                    analysis, known = scouted(analysed, recipe, seed, replicas, reporter, known)
                else:
                    analysis = analysed()
                model = build_network(analysis, recipe)
            identity = _identity(problem, analysis, model, checkpoints)
        if replicas.has_workers:
            analysis, model = _as_the_chief(problem, identity, analysis, model, seed, replicas)
        run = Run(analysis, recipe, model, seed, replicas, snapshot or known)
        if checkpoints:  # every worker takes part in a snapshot
            write = functools.partial(checkpoints.write, identity)
            run.keep = write if replicas.is_chief else lambda *_: None
        callbacks = stack.enter_context(workers.stopping_together(replicas, callbacks))
        model, error, fault, average = stopping.trained(run, Reporter(bar, callbacks), tolerance)
        bar.set_description("done")
        history = run.history(model)
    if fault:
        warnings.warn(fault, AccuracyWarning, stacklevel=2)
    training = settings | {
        "intervals": analysis.plan.intervals,
        "steps": len(history["step"]),
        "width": recipe.width and model.entry.units,
        "dtype": model.dtype,
        "device": devices.describe(strategy),
    }
    invariances = Invariances.of(problem.equation)
    description = {
        "problem": describe(problem),
        "training": training,
        "error": error,
        "average": average,
        "warnings": [fault] if fault else [],
        "plan": analysis.plan.to_json(),
        "invariances": invariances and invariances.to_json(),
        **identity._asdict(),
    }
    return Solution(model, history, description, problem)


def _open_checkpoints(
    path: files.PathLike,
    problem: PIDE,
    recipe: Recipe | PaperRecipe,
    settings: dict[str, Any],
    replicas: Replicas,
    stack: contextlib.ExitStack,
) -> tuple[Checkpoints, Snapshot | None]:
    """The chief holds the folder until `stack` closes, and sets damaged files aside first."""
    upgrade, snapshot = functools.partial(upgraded_checkpoint, problem, recipe), None
    with workers.together(replicas):
        if replicas.is_chief:
            folder = files.directory("checkpoint_dir", path)
            stack.enter_context(files.held("checkpoint_dir", folder))
        checkpoints = Checkpoints(Path(path).expanduser(), problem, settings)
        if replicas.is_chief:
            snapshot = checkpoints.latest(upgrade)
    with workers.together(replicas):
        if not replicas.is_chief and checkpoints.folder.is_dir():
            snapshot = checkpoints.latest(upgrade, may_rename=False)
    replicas.check_same_step(len(snapshot.records) if snapshot else 0)
    return checkpoints, snapshot


def _identity(
    problem: PIDE, analysis: Analysis, model: SolutionModel, checkpoints: Checkpoints | None
) -> Identity:
    if checkpoints and (found := checkpoints.found):
        if found.survey:
            return found
        checkpoints.check(differences_from_model(model, problem, analysis))
    return Identity(fingerprint(problem), survey(problem, analysis))


def _as_the_chief(
    problem: PIDE,
    identity: Identity,
    analysis: Analysis,
    model: SolutionModel,
    seed: int,
    replicas: Replicas,
) -> tuple[Analysis, SolutionModel]:
    """Its plan and network, if the problem is its own. Unlike devices find unlike scales."""
    found = [analysis.plan.to_json(), model.get_config()]
    chiefs_identity, plan, config = replicas.chiefs([identity, *found])
    with workers.together(replicas):
        if parts := Identity(*chiefs_identity).differences(problem):
            raise ValueError(
                "All workers must solve the same problem, but one differs from the chief's in "
                f"{', '.join(parts)}."
            )
    if json.dumps([plan, config]) == json.dumps(found):
        return analysis, model
    model = model.from_config(config)
    return Analysis.following(problem.equation, Plan.from_json(plan), model.dtype, seed), model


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
    check_dimension(problem.equation)
    if isinstance(recipe, PaperRecipe):
        check_covered(problem.equation)


def _model_of(initial: Any, problem: PIDE, recipe: Recipe | PaperRecipe) -> SolutionModel | None:
    if initial is None:
        return None
    if not isinstance(initial, Solution):
        raise TypeError(f"`initial` must be a tdkeras.Solution, got {checks.describe(initial)}.")
    if isinstance(recipe, PaperRecipe):
        raise ValueError("PaperRecipe begins as the paper does, so cannot take an `initial`.")
    model, head = initial.model, initial.model.policy_head
    shapes = {
        "coordinates": (model.dim, problem.dim),
        "actions": (
            len(head.low) if head else 0,
            len(control.low) if (control := problem.equation.control) else 0,
        ),
        "interventions": (
            count_interventions(model.rules),
            count_interventions(problem.equation.rules),
        ),
        "parameters": (list(model.parameters), list(problem.parameters)),
    }
    for name, (theirs, ours) in shapes.items():
        if theirs != ours:
            raise ValueError(
                f"`initial` must solve a problem of the same shapes, but its {name} are {theirs}, "
                f"and those of `problem` are {ours}."
            )
    return model
