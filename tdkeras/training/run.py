"""A whole run, and all that it takes to carry on from where it is."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.exploration import Exploring
from tdkeras.analysis.pilot import run_pilot
from tdkeras.analysis.plan import Plan
from tdkeras.dynamics.feedback import Feedback
from tdkeras.methods.algorithm import Algorithm
from tdkeras.methods.paper import PaperAlgorithm
from tdkeras.methods.policy_iteration import PolicyIteration
from tdkeras.methods.temporal_difference import TemporalDifference
from tdkeras.network.models import FieldNetwork, SolutionModel
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.training.callbacks import Reporter
from tdkeras.training.contest import ContestedTrainer
from tdkeras.training.loop import Loop
from tdkeras.training.probes import Probes, Reading
from tdkeras.training.replicas import Replicas
from tdkeras.training.trainer import WEIGHTS, Trainer, stream
from tdkeras.training.warm_start import copying
from tdkeras.tuning import TUNING

_PAPERS_WIDTH_FOR_XLA = 64  # a narrower network of the paper's is no faster for it


class Snapshot(NamedTuple):
    """A run between two blocks of steps. Random streams follow from the seed and the step."""

    plan: Plan
    model: SolutionModel  # whose own weights are not used
    checks: list[tuple[int, float]]
    probes: list[Reading]
    records: np.ndarray  # one row for each finished step
    weights: list[np.ndarray]
    state: list[np.ndarray]  # the algorithm's, flattened; if empty, it starts afresh at `weights`


class Run:
    """Trains one network: from a snapshot, from a copy of an `initial` one, or afresh.

    Attributes:
        checks: the step and the error of each closing check after which training went on.
        keep: gets a snapshot after each block, and whether it may be the last.
    """

    def __init__(
        self,
        analysis: Analysis,
        recipe: Recipe | PaperRecipe,
        model: SolutionModel,
        seed: int,
        replicas: Replicas,
        initial: Snapshot | SolutionModel | None = None,
    ) -> None:
        self.analysis, self.recipe, self.model = analysis, recipe, model
        self.seed, self.replicas = seed, replicas
        self.keep: Callable[[Snapshot, bool], Any] | None = None
        method: type[Algorithm] = TemporalDifference
        if isinstance(recipe, PaperRecipe):
            method = PaperAlgorithm
        elif analysis.plan.sums_whole_paths:
            method = PolicyIteration
        is_wide = model.entry.units > _PAPERS_WIDTH_FOR_XLA
        may_compile = is_wide if recipe.jit_compile is None else recipe.jit_compile
        compiles = may_compile and recipe.steps >= TUNING.long_run
        algorithm = method(analysis, recipe, model, recipe.paths // replicas.count, compiles)
        self._names = method.names_of_losses(analysis.plan)
        if not isinstance(initial, Snapshot):
            weights = self._first_weights(algorithm, initial)
            records = np.empty((0, len(self._names) + 1))
            initial = Snapshot(analysis.plan, model, [], [], records, weights, [])
        self.checks, self.probes = initial.checks, Probes(analysis, initial.probes)
        kind = ContestedTrainer if analysis.plan.actions else Trainer
        loop = Loop(algorithm, replicas.strategy)
        self.trainer: Trainer = kind(loop, replicas, seed, initial.weights, initial.records)
        if initial.state:
            template = replicas.first(self.trainer.state)
            self.trainer.state = replicas.from_host(template, initial.state)

    def train(self, reporter: Reporter, end: Callable[[int], int]) -> list[np.ndarray]:
        """Up to the step that `end` gives for the steps done. Returns the weights."""
        trainer, snapshot = self.trainer, None
        is_jit = trainer.algorithm.jit_compile
        reporter.announce("compiling the step" if is_jit else "tracing the step")
        self.probes.read_if_due(trainer)
        trainer.steps = end(trainer.done)
        try:
            while (first := trainer.done) < trainer.steps:
                trainer.run_block()
                self.probes.read_if_due(trainer)
                if self.probes.readings and self.probes.readings[-1].step == trainer.done:
                    trainer.steps = end(trainer.done)
                if trainer.done >= trainer.steps:
                    trainer.finish()
                if self.keep:
                    self.keep(snapshot := self._snapshot(), False)
                reporter.report(trainer, first)
        finally:
            # At the end, and after Ctrl-C or an error: the last whole block is worth keeping.
            if self.keep and snapshot:
                self.keep(snapshot, True)
        reporter.announce("checking on fresh paths")
        return trainer.weights()

    def trained_model(self, weights: list[np.ndarray]) -> SolutionModel:
        """A fresh model with these weights. Its domain follows the paths that followed it."""
        plan, dynamics, pilot = self.analysis
        model = self.model.copy(weights)
        changes = {}
        if dynamics.equation.average:  # the relative value is zero at the start
            assert isinstance(model, FieldNetwork)
            level = float(model.call((np.zeros(1), dynamics.equation.state[None]))[0][0])
            changes["value_mean"] = model.value_mean - level
            model = model.copy(weights, **changes)
        if not plan.explores:
            return model
        learned = Feedback(dynamics, model.rule, model.outputs_at)
        policy = Exploring(dynamics, plan.exploration, plan.actions, learned)
        # A wild policy must not cost the solution. The closing check reports it.
        with contextlib.suppress(ValueError):
            pilot = run_pilot(dynamics, policy, np.random.default_rng(0), plan.guide)
        return model.copy(weights, domain=pilot.domain.to_json(), **changes)

    def history(self, final: SolutionModel) -> dict[str, np.ndarray]:
        *losses, y0 = self.trainer.records.T.copy()
        parts = dict(zip(self._names, losses, strict=True))
        steps = np.arange(1, len(y0) + 1)
        parts |= self.probes.distances(final, steps)
        return {"step": steps, "y0": y0, "loss": np.sum(losses, 0), **parts}

    def _first_weights(self, algorithm: Algorithm, other: SolutionModel | None) -> list[np.ndarray]:
        weights = self.model.initial_weights(rng := stream(self.seed, WEIGHTS, 0))
        if first := self.analysis.plan.actions:
            assert isinstance(self.model, FieldNetwork)
            weights = self.model.with_first_policy(weights, first.layers)
        return copying(other, algorithm, weights, rng) if other else weights

    def _snapshot(self) -> Snapshot:
        return Snapshot(
            self.analysis.plan,
            self.model,
            self.checks[:],
            self.probes.readings[:],
            self.trainer.records,
            self.trainer.weights(),
            self.replicas.to_host(self.trainer.state),
        )
