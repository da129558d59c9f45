"""A whole run: its stages in turn, with the bar, the callbacks and the checkpoints."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
from tqdm import tqdm

from tdkeras.dynamics.grid import Grid
from tdkeras.equation.problem import PIDE
from tdkeras.methods.method import Method, split_biases
from tdkeras.methods.network_spec import build_network
from tdkeras.methods.paper import PaperMethod
from tdkeras.methods.recipes import PaperRecipe, Recipe
from tdkeras.methods.replay import ReplayMethod
from tdkeras.methods.staggered import StaggeredMethod
from tdkeras.methods.survey import Survey, survey
from tdkeras.methods.widening import widened
from tdkeras.network.models import SolutionModel
from tdkeras.storage import format_1
from tdkeras.training.callbacks import Callback, Progress
from tdkeras.training.checkpoints import Checkpoints, Snapshot
from tdkeras.training.loop import WEIGHTS, Trainer, stream
from tdkeras.training.probes import Probes
from tdkeras.training.replay_step import ReplayStep
from tdkeras.training.replicas import Replicas
from tdkeras.training.stages import Outcome, Stage
from tdkeras.training.step import TrainingStep


def build_method(
    found: Survey,
    recipe: Recipe | PaperRecipe,
    rng: np.random.Generator,
    model: Any = None,
    replays: bool = False,
) -> Method:
    if isinstance(recipe, PaperRecipe):
        return PaperMethod(found, recipe, model)
    kind = ReplayMethod if replays else StaggeredMethod
    return kind(found, recipe, model or build_network(found, recipe, rng))


class Run:
    """Surveys the problem, and picks up from the latest checkpoint if there is one.

    Attributes:
        trainer: of the present stage; `None` before the first.
        outcomes: of the stages before it, under a tolerance.
        best: the weights with which the best of those ended.
    """

    def __init__(
        self,
        problem: PIDE,
        recipe: Recipe | PaperRecipe,
        settings: dict[str, Any],
        replicas: Replicas,
        checkpoints: Checkpoints | None,
        fewest_intervals: int | None = None,
    ) -> None:
        self.recipe, self.seed = recipe, settings["seed"]
        self.replicas, self.checkpoints = replicas, checkpoints
        self._replays = "tolerance" in settings
        self.trainer: Trainer | None = None
        self.outcomes: list[Outcome] = []
        self.best: list[np.ndarray] = []
        self._earlier: list[np.ndarray] = []
        snapshot, model, grid = checkpoints and checkpoints.latest(), None, None
        plan = (snapshot and snapshot.plan) or {}
        if plan:
            model = keras.saving.get_registered_object(plan["class"]).from_config(plan["config"])
            grid = Grid.from_json(plan["grid"])
        elif snapshot:
            model, dynamics = format_1.refitted_model(problem, settings)
            grid = dynamics.grid
        rng, may_steer = np.random.default_rng(self.seed), plan.get("steers", not snapshot)
        begun = grid, may_steer, plan.get("as_format_1", bool(snapshot))
        self.survey = survey(problem, recipe, replicas.rows, rng, *begun, fewest_intervals)
        self.method = build_method(self.survey, recipe, rng, model)
        self.probes = Probes(self.survey.pilot, plan.get("probes", []))
        if snapshot:
            self._resume(snapshot, plan)
        if checkpoints:
            replicas.check_same_step(len(snapshot.records) if snapshot else 0)

    @property
    def records(self) -> np.ndarray:
        assert self.trainer
        return np.concatenate([*self._earlier, self.trainer.records[: self.trainer.done]])

    def history(self, final: SolutionModel) -> dict[str, np.ndarray]:
        *losses, y0 = self.records.T.copy()
        parts = dict(zip(self.method.loss_names, losses, strict=True))
        steps = np.arange(1, len(y0) + 1)
        parts |= self.probes.distances(final, steps)
        return {"step": steps, "y0": y0, "loss": np.sum(losses, 0), **parts}

    def begin(self, stage: Stage) -> None:
        """Starts a stage from the weights so far, and compiles again only if it must."""
        weights, last = [], self.trainer
        if last:
            self._earlier, weights = [self.records], last.weights()
        replicas = Replicas(self.replicas.strategy, stage.paths)
        if last and (stage.paths, stage.width) == (self.stage.paths, self.stage.width):
            step = last.step
            if stage.jit_compile != self.stage.jit_compile:
                step.use_xla(bool(stage.jit_compile))
        else:
            model, grows = self.method.model, last and stage.width != self.stage.width
            model = model.copy([], width=stage.width) if grows else model
            recipe = dataclasses.replace(self.recipe, **stage._asdict())
            self.method = build_method(self.survey, recipe, stream(self.seed), model, self._replays)
            if grows:
                fresh = self.method.initial_weights(stream(self.seed, WEIGHTS, len(self.outcomes)))
                weights = widened(model, fresh, weights)
            kind: Any = ReplayStep if self._replays else TrainingStep
            step = kind(self.method, replicas.strategy, replicas.rows)
        self.stage: Stage = stage
        earlier = sum(map(len, self._earlier))
        self.trainer = Trainer(step, stage.steps, self.seed, replicas, earlier, weights)

    def train(self, bar: tqdm, callbacks: Sequence[Callback], note: str = "") -> None:
        """To the end of the stage."""
        trainer, snapshot = self.trainer, None
        assert trainer
        bar.total, bar.n = trainer.earlier + trainer.steps, trainer.earlier + trainer.done
        self.probes.read_if_due(trainer)
        try:
            while trainer.done < trainer.steps:
                first = trainer.done
                trainer.run_block()
                self.probes.read_if_due(trainer)
                if self.checkpoints:
                    self.checkpoints.write(snapshot := self._snapshot(trainer), if_due=True)
                y0 = trainer.records[trainer.done - 1, -1]
                bar.set_postfix_str(f"Y0={y0:.6g}{note}", refresh=False)
                bar.update(trainer.done - first)
                for event in _events(trainer, first) if callbacks else ():
                    for callback in callbacks:
                        callback(event)
        finally:
            # At the end, and after Ctrl-C or an error: the last whole block is worth keeping.
            if self.checkpoints and snapshot:
                self.checkpoints.write(snapshot)

    def _snapshot(self, trainer: Trainer) -> Snapshot:
        plan = {
            "class": keras.saving.get_registered_name(type(self.method.model)),
            "config": self.method.model.get_config(),
            "grid": self.survey.dynamics.grid.to_json(),
            "steers": self.survey.scouts is not None,
            "as_format_1": self.survey.dynamics.as_format_1,
            "stage": self.stage,
            "outcomes": self.outcomes,
            "best": len(self.best),
            "probes": self.probes.readings[:],
        }
        return Snapshot([*self.best, *trainer.replicas.to_host(trainer.state)], self.records, plan)

    def _resume(self, snapshot: Snapshot, plan: dict[str, Any]) -> None:
        recipe, kept = self.recipe, plan.get("best", 0)
        as_given = recipe.steps, recipe.paths, recipe.width, recipe.jit_compile
        self.outcomes = [Outcome(Stage(*each), *rest) for each, *rest in plan.get("outcomes", ())]
        self.best = snapshot.arrays[:kept]
        earlier = sum(outcome.stage.steps for outcome in self.outcomes)
        self._earlier = [snapshot.records[:earlier]]
        self.begin(Stage(*plan.get("stage", as_given)))
        assert self.trainer
        self.trainer.restore(snapshot.arrays[kept:], snapshot.records[earlier:])
        if not plan:
            model = self.method.model.copy(split_biases(self.trainer.weights()))
            start = self.survey.dynamics.problem.start
            format_1.check_refitted(model, start, snapshot.records[-1, -1])


def _events(trainer: Trainer, first: int) -> Iterator[Progress]:
    for index in range(first, trainer.done):
        *losses, y0 = trainer.records[index].tolist()
        named = dict(zip(trainer.method.loss_names, losses, strict=True))
        step, steps = trainer.earlier + index + 1, trainer.earlier + trainer.steps
        yield Progress(step, steps, y0, {"loss": sum(losses), **named})
