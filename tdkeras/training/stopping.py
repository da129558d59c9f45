"""When a run ends: once its error is small enough, or more steps have stopped paying."""

from __future__ import annotations

import math
from typing import NamedTuple

from tdkeras.network.models import SolutionModel
from tdkeras.recipes import PaperRecipe, Recipe, Usual
from tdkeras.training.callbacks import Reporter
from tdkeras.training.closing_fit import refitted
from tdkeras.training.probes import next_mark
from tdkeras.training.run import Run
from tdkeras.training.trainer import CHECKS, stream
from tdkeras.tuning import TUNING
from tdkeras.verification.closing_check import (
    Check,
    closing_check,
    doubts_of_rates,
    doubts_of_reach,
    remedies,
)
from tdkeras.verification.nonlinearity import doubts_of_search
from tdkeras.verification.report import FAIR, GOOD
from tdkeras.verification.verifier import Verifier


class Result(NamedTuple):
    model: SolutionModel
    error: float | None
    warning: str | None
    average: float | None = None


def most_steps(recipe: Recipe | PaperRecipe, tolerance: float | None) -> int:
    if not isinstance(recipe.steps, Usual):
        return recipe.steps
    return int(recipe.steps) * TUNING.most_usual_steps[tolerance is not None]


def _steps_under_control(run: Run) -> int:
    """They are set beforehand, so that the rate can fall to zero.

    Under the open-ended schedule, policies got worse late in a run where rewards have a heavy tail.
    """
    dynamics, rules = run.analysis.dynamics, run.analysis.dynamics.rules
    # Without a horizon a smooth policy settles at one pace on any grid.
    is_settled = dynamics.equation.time_scale and not dynamics.is_bang_bang
    is_long = dynamics.grid.intervals > TUNING.long_paths and not is_settled
    has_more = is_long or rules.events or rules.boundary or dynamics.equation.parameters
    return int(run.recipe.steps) * (2 if has_more and isinstance(run.recipe.steps, Usual) else 1)


class Goal:
    """The error that is allowed after so many steps, and the step at which the run will meet it."""

    def __init__(self, run: Run, tolerance: float | None) -> None:
        self._run, self._tolerance, recipe = run, tolerance, run.recipe
        self.most = most_steps(recipe, tolerance)
        self.is_fixed = not (tolerance or isinstance(recipe.steps, Usual))
        if run.analysis.plan.has_policy and not tolerance:
            self.most = run.trainer.algorithm.last_step = _steps_under_control(run)
            self.is_fixed = True
        work = recipe.steps * recipe.paths / (Recipe.steps * Recipe.paths)
        self._aim = tolerance or TUNING.usual_error / math.sqrt(max(work, 1))

    def allowed(self, steps: int) -> float:
        """Unless a tolerance is asked for, ever more once the usual steps are used up."""
        beyond = 1 if self._tolerance else max(steps / self._run.recipe.steps, 1)
        return self._aim * beyond**TUNING.impatience

    def error(self, step: int) -> float:
        """By the probes, which understate it as much as they did at the last check."""
        probes, checks = self._run.probes, self._run.checks
        own = probes.error(step)
        if checks and 0 < (then := probes.error(checks[-1][0])) < math.inf:
            own *= checks[-1][1] / then
        return own

    def end(self, done: int) -> int:
        """If the error falls as 1/√steps."""
        if self.is_fixed:
            return self.most
        run, error = self._run, self.error(done)
        # A check that failed is worth repeating only after many more steps.
        fewest = max([TUNING.fewest_steps, *(1.4 * step for step, _ in run.checks)])
        if run.analysis.plan.has_policy:  # a policy that hardly moves yet seems to have settled
            fewest = max(fewest, TUNING.contests[-1] * min(run.recipe.steps, Recipe.steps))
        end = next_mark(done - 1)
        if math.isinf(error):
            return min(next_mark(max(end, int(fewest), run.recipe.steps - 1)), self.most)
        if self._has_stalled(done, error) and done >= fewest:
            return min(end, self.most)
        while end < self.most and (end < fewest or error * (done / end) ** 0.5 > self.allowed(end)):
            end = next_mark(end)
        return min(end, self.most)

    def why_it_ends(self, done: int, error: float) -> str | None:
        """After a check has found this `error`, which is too large."""
        if done >= self.most:
            return f"the cap of {self.most:,} `steps` is reached"
        earlier = [then for step, then in self._run.checks if 2 * step <= done]
        if error > TUNING.stalled * min(earlier, default=math.inf):
            return "progress has stalled"
        return "progress has stalled" if self._has_stalled(done, self.error(done)) else None

    def _has_stalled(self, done: int, error: float) -> bool:
        """The errors of shorter runs are too erratic to tell."""
        return done > 2 * self._run.recipe.steps and error > TUNING.stalled * self.error(done // 4)


def trained(run: Run, reporter: Reporter, tolerance: float | None) -> Result:
    """Trains until the probes say that the goal is met, and fresh paths bear them out.

    Under a tolerance, Ctrl-C ends it with what there is, once the probes can tell its error.
    """
    goal, verifier = Goal(run, tolerance), None

    def end(done: int) -> int:
        if not goal.is_fixed and math.isfinite(error := goal.error(done)):
            reporter.note = f", error {error:.3%}" + f" of {tolerance or 0:.3%}" * bool(tolerance)
        return run.replicas.chiefs(goal.end(done))  # unlike machines round differently

    try:
        while True:
            weights, done = run.train(reporter, end), run.trainer.done
            verifier = verifier or _verifier(run)
            verifier.model.set_matrices(weights)
            rng = stream(run.seed, CHECKS, len(run.checks))
            moved = 0.0
            if run.analysis.plan.tail and done >= TUNING.long_run:
                weights, moved = refitted(verifier, weights, rng)
            given = run.analysis.pilot, done, rng, run.probes.error(done), tolerance or GOOD
            check = Check(*run.replicas.chiefs(closing_check(verifier, *given)))
            is_met = (error := check.error or 0.0) <= goal.allowed(done)
            reason = None if is_met else run.replicas.chiefs(goal.why_it_ends(done, error))
            if is_met or reason:
                shown = None if check.error is None else max(error, moved, check.unresolved)
                check = check._replace(error=check.error and max(error, moved))
                warning = _warning(run, verifier, check, tolerance, reason)
                return Result(
                    run.trained_model(weights), shown, warning, _average(run, check.average)
                )
            run.checks.append((done, error))
    except KeyboardInterrupt:
        if not (tolerance and math.isfinite(error := goal.error(run.trainer.done))):
            raise
        warning = _unmet(tolerance, "the run was interrupted", error)
        return Result(run.trained_model(run.trainer.weights()), error, warning, _average(run))


def _average(run: Run, checked: float | None = None) -> float | None:
    """Without a check, training's own estimate stands in."""
    if checked is None and run.analysis.dynamics.equation.average:
        return float(run.trainer.records[-1, -1])
    return checked


def _verifier(run: Run) -> Verifier:
    plan, dynamics, _ = run.analysis
    return Verifier(dynamics.equation, run.model.copy(), plan, run.recipe.jit_compile is not False)


def _warning(
    run: Run, verifier: Verifier, check: Check, tolerance: float | None, reason: str | None
) -> str | None:
    # Fresh paths share these faults, so would not show them.
    doubts = doubts_of_search(run.analysis.plan) + doubts_of_rates(run.analysis, verifier.model)
    doubts += doubts_of_reach(run.analysis, verifier.model) + verifier.doubts_of_field()
    if tolerance and run.analysis.plan.follows_driver:
        paths = verifier.affordable(TUNING.closing_paths[0])
        report = verifier.report(0.0, verifier.equation.state, seed=run.seed, paths=paths)
        doubts[:0] = report.doubts[::-1]
    if tolerance and check.error is None:
        return f"The `tolerance` is not checked: {check.finding}."
    if tolerance and reason and check.error:
        return _unmet(tolerance, reason, check.error)
    finding = check.finding
    if not finding and (check.error or 0) > FAIR:
        finding = f"u seems about {check.error:.0%} off over the paths"
    if finding and not (tolerance and tolerance > GOOD):
        is_papers = isinstance(run.recipe, PaperRecipe)
        remedy = "Recipe()" if is_papers else remedies(run.analysis.plan)
        cause = f" Also, {doubts[0]}." if doubts else ""
        return f"The solution is poor: {finding}. Try {remedy}; verify() tells more.{cause}"
    opening = "The `tolerance` seems met, but" if tolerance else "The solution may be poor:"
    return f"{opening} {doubts[0]}." if doubts else None


def _unmet(tolerance: float, reason: str, error: float) -> str:
    return (
        f"The `tolerance` of {tolerance:.3%} is not met, as {reason}. The solution has an error of "
        f"about {error:.3%}. Try more `steps`, `intervals` or `width`, or a larger `tolerance`."
    )
