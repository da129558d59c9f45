"""The result of `solve`."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import pickle
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tqdm import tqdm

from tdkeras.analysis import limits
from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.plan import Plan
from tdkeras.equation.probing import checked_rule
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.network.policy_model import PolicyModel
from tdkeras.recipes import Usual
from tdkeras.solution import standing
from tdkeras.solution.calibration import Calibration, calibration_of, doubts_of, network_fit
from tdkeras.solution.misfit import Transform
from tdkeras.solution.objective import Objective, traced_slopes
from tdkeras.solution.points import (
    Parameters,
    by_names,
    check_in_box,
    in_chunks,
    traced_with_domain,
    whole_points,
)
from tdkeras.solution.refinement import Refinement
from tdkeras.solution.simulation import INTERVALS, Paths, at_parameters, simulate
from tdkeras.storage import saved_solution, serving
from tdkeras.storage.description import count_interventions
from tdkeras.storage.identity import Identity, check_solved, differences_from_model
from tdkeras.storage.migration import plan_of_solution
from tdkeras.support import checks, devices
from tdkeras.support.bar import progress_bar
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.files import PathLike
from tdkeras.verification.closing_check import AccuracyWarning
from tdkeras.verification.estimator import Estimates, Estimator
from tdkeras.verification.report import Report
from tdkeras.verification.verifier import Verifier

_USUAL_PATHS, _MORE_PATHS = Usual(4096), 16  # and times as many, for a value from a tail


class ExtrapolationWarning(UserWarning):
    """A value was asked for where no training path went."""


class BestIntervention(NamedTuple):
    """What the rule does at each point.

    Attributes:
        which: the index in the problem's `interventions`, or −1 for none, `[n]`.
        state: where X goes, `[n, d]`. Under −1 it is x.
        size: `[n, k]`, for the widest k. It is zero where there is none.
    """

    which: np.ndarray
    state: np.ndarray
    size: np.ndarray


class Solution:
    """A trained u(t, x).

    Its methods take `t`, a scalar or `[n]`, and `x [n, d]`, as lists, arrays or tensors, and return
    NumPy arrays. If the problem has parameters, `parameters` gives each a number or `[n]`. On the
    date of an event they describe the moment just before it.

    Attributes:
        model: the Keras model, frozen; `u, nonlocal_term = model((t, x))`.
        history: arrays by step: `"step"`, `"y0"`, `"loss"`, each part of the loss, and
            `"distance"`, that of u from its final state.
        problem: the equation, or `None` after `load`, or if it could not be pickled along.
    """

    def __init__(
        self,
        model: SolutionModel,
        history: dict[str, np.ndarray],
        description: dict[str, Any],
        problem: PIDE | None = None,
    ) -> None:
        self.model = model
        model.trainable = False  # or fit() on a model that holds it would change u
        self.history = history
        self.problem = problem
        stored = description.get("verification")
        self.report = Report.from_json(stored) if stored else None
        self._description = {"weights": standing.digest_of(model), **description}
        self._verifier: Verifier | None = None
        self._estimator: Estimator | None = None

    @property
    def report(self) -> Report | None:
        """The latest `verify()` at the start; `None` if there is none of today's weights."""
        report, weights = self._report
        return report if weights == standing.digest_of(self.model) else None

    @report.setter
    def report(self, report: Report | None) -> None:
        self._report = report, standing.digest_of(self.model)

    @property
    def warnings(self) -> list[str]:
        """The `AccuracyWarning`s of `solve`, and one if the weights were changed and not verified.

        They are saved and exported, and `load` and `export` warn of them again.
        """
        said = [text for text in self._description.get("warnings", ()) if text != standing.CHANGED]
        is_changed = self._description.get("weights") not in (None, standing.digest_of(self.model))
        return [*said, standing.CHANGED] if is_changed and not self.report else said

    @property
    def error(self) -> float | None:
        """The estimated relative L2 error of u over the paths, with what the policy loses.

        `None` for formats 1 to 3, if the closing check met NaN, or if the weights were changed.
        """
        is_changed = self._description["weights"] != standing.digest_of(self.model)
        return None if is_changed else self._description.get("error")

    @property
    def average(self) -> float:
        """Under `average=True`: what the policy earns in a unit of time, in the long run."""
        if self._description.get("average") is None:
            raise ValueError("The problem was not solved with `average=True`, so has no average.")
        return float(self._description["average"])

    @property
    def start(self) -> np.ndarray:
        """ξ, `[d]`."""
        return np.array(self._description["problem"]["start"])

    @property
    def names(self) -> tuple[str, ...] | None:
        """Of the coordinates, if the problem names them."""
        return tuple(self._description["problem"].get("names") or ()) or None

    @property
    def action_names(self) -> tuple[str, ...] | None:
        """Of the actions, if the control names them."""
        control = self._description["problem"].get("control") or {}
        return tuple(control.get("names") or ()) or None

    @property
    def horizon(self) -> float:
        """T."""
        return self.model.horizon

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter."""
        return dict(self.model.parameters)

    @property
    def plan(self) -> Plan | None:
        """What the analysis before training found; print it. Formats 1 and 2 hold none."""
        stored = self._description.get("plan")
        return Plan.from_json(stored) if stored else None

    @property
    def y0(self) -> float:
        """u(0, start), in the middle of the parameters' box."""
        point = whole_points(self.model, 0.0, self.start, self._middle)
        return float(in_chunks(self.model, self._u, *point)[0])

    def value(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """u(t, x), `[n]`. Warns where `in_domain` is false."""
        return self._map(self._u, t, x, parameters)

    def gradient(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """∇u(t, x), `[n, d]`."""
        return self._map(self._slopes, t, x, parameters)[:, : self.model.dim]

    def hessian(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """∇²u(t, x), `[n, d, d]`."""
        dim, rows = self.model.dim, len(self._points(t, x, parameters)[1])
        limits.check_numbers(f"The Hessians of {rows:,} points", rows * dim**2, "Ask for fewer")

        def second(s: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
            # One copy of each point for each row of its matrix.
            picks = tf.tile(tf.eye(dim, y.shape[1], dtype=y.dtype), [tf.shape(s)[0], 1])
            s, y = tf.repeat(s, dim), tf.repeat(y, dim, axis=0)
            rows = value_and_slope(lambda w: tf.reduce_sum(self._slopes(s, w) * picks, 1), y)[1]
            return tf.reshape(rows[:, :dim], [-1, dim, dim])

        return self._map(second, t, x, parameters, cost=4 * dim)

    def sensitivities(
        self, t: Any, x: Any, *, parameters: Parameters = None
    ) -> dict[str, np.ndarray]:
        """∂u/∂name for each parameter, `[n]`."""
        if not self.model.parameters:
            raise ValueError("The problem has no `parameters`, so u has no sensitivities to them.")
        slopes = self._map(self._slopes, t, x, parameters)[:, self.model.dim :]
        return dict(zip(self.model.parameters, slopes.T, strict=True))

    def nonlocal_term(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """U = ∫ [u(t, x + G) − u(t, x)] ν(dz), or the integral of `nonlocal_integrand`, `[n]`."""
        return self._map(self._nonlocal, t, x, parameters)

    def in_domain(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """Whether training covered each point, `[n]`. False for NaN and for t outside [0, T]."""
        t, x = self._points(t, x, parameters, strict=False)
        # The boundary's distance may fail on a bad row, so it sees none.
        is_finite = (np.abs(x) <= np.finfo(self.model.dtype).max).all(axis=1)
        good = is_finite & checks.within_horizon(t, self.horizon)
        if good.any():
            good[good] = in_chunks(self.model, self.model.covers, t[good], x[good])
        return good

    def should_exercise(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """Whether to stop and take the obstacle, or whether an event ends the contract, `[n]`."""
        rules = self.model.rules
        if not rules.obstacle and not any(event.value for event in rules.events):
            raise ValueError(
                "The problem has no `obstacle` and no event with a `value`, so there is nothing "
                "to exercise."
            )
        return self._map(self.model.should_stop, t, x, parameters)

    def policy(self, t: Any, x: Any, *, parameters: Parameters = None) -> np.ndarray:
        """The learned action, `[n, k]`, within the control's bounds."""
        return self._map(self.policy_model.solution.policy_at, t, x, parameters)

    def intervention(self, t: Any, x: Any, *, parameters: Parameters = None) -> BestIntervention:
        """The one best intervention: `.which [n]`, or −1; `.state [n, d]`; and `.size [n, k]`.

        Several may be due, so ask again at the new state until `which` is −1.
        """
        if not self.model.rules.interventions:
            raise ValueError("The problem has no `interventions`, so the solution makes none.")
        which, state, size = self._map(self._intervention, t, x, parameters)
        # What stays must not be rounded to the model's type.
        given = self._points(t, x, parameters)[1][:, : self.model.dim]
        stays = (which < 0)[:, None] | (state == given.astype(state.dtype))
        return BestIntervention(which, np.where(stays, given, state), size)

    @functools.cached_property
    def policy_model(self) -> PolicyModel:
        """The Keras model of `policy`. It takes the inputs of `model`, and shares its weights."""
        if not self.model.policy_head:
            raise ValueError("The problem has no `control`, so the solution has no policy.")
        return PolicyModel(self.model)

    @devices.full_float32()
    def simulate(self, paths: int, seed: int = 0, *, parameters: Parameters = None) -> Paths:
        """Paths from the start, under the learned policy and interventions. It needs `problem`."""
        problem = solved_problem(self)
        paths, plan = checks.integer("paths", paths), self.plan
        times = max(INTERVALS + 1, plan.intervals if plan else 0)
        width = len(problem.equation.state) + (
            len(head.low) if (head := self.model.policy_head) else 0
        )
        numbers = paths * (times + len(self.model.rules.dates)) * width
        limits.check_numbers(f"{paths:,} `paths`", numbers, "Ask for fewer, under several seeds")
        problem, _ = at_parameters(problem, self.model, parameters)
        rng = np.random.default_rng(checks.integer("seed", seed, low=0))
        return simulate(problem, self.model, paths, rng)

    @devices.full_float32()
    def estimate(
        self,
        t: Any,
        x: Any,
        *,
        paths: int = 1024,
        seed: int = 0,
        parameters: Parameters = None,
        progress: bool | None = None,
    ) -> Estimates:
        """`verify()`'s estimate of u at many points, with 95% half-widths. It needs `problem`.

        Under control it is what the learned policy earns; `verify()` says what that gives up.

        Args:
            t: the time of each point.
            x: its state, `[n, d]`.
            paths: how many to simulate from each point, at least.
            seed: of those paths.
            parameters: their values, within the box.
            progress: whether to show a bar; by default only on a terminal.

        Warns:
            AccuracyWarning: where `verify()` would have doubts.
        """
        times, states = self._points(t, x, parameters)
        check_in_box(self.model, states)
        paths, seed = limits.checked_paths(paths, len(times)), checks.integer("seed", seed, low=0)
        estimator = self._estimator_for("estimate()")
        if not len(times):
            return Estimates(np.empty(0), np.empty(0))
        with _bar(progress, len(times) * paths) as bar:
            found, doubt = estimator.estimates(times, states, paths, seed, bar.update)
        if doubt:
            warnings.warn(doubt, AccuracyWarning, stacklevel=3)
        return found

    @devices.full_float32()
    def calibrate(
        self,
        t: Any,
        x: Any,
        targets: Any,
        *,
        parameters: Parameters = None,
        hidden: Sequence[int] = (),
        weights: Any = None,
        transform: Transform | None = None,
        refine: bool | None = None,
        paths: int = 256,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Calibration:
        """Minimises Σ (weight × (u(t, x) − target))² within the box, from several starts.

        Args:
            t: the time of each observation.
            x: its state, `[n, d]`.
            targets: the observed values, `[n]`.
            parameters: those to hold fixed. All others are fitted.
            hidden: coordinates of x for which one value is fitted, in place of those given.
            weights: `[n]`.
            transform: a monotone function `[n]` → `[n]`, such as implied volatility, through
                which u and the targets both pass before they are compared.
            refine: whether to fit the equation's own u, by simulation, and not the network's.
                It needs `problem`, and is the default where the solution has that.
            paths: with `refine`, of the closing estimate, for each observation on average. The
                search before it grows in proportion.
            seed: of those paths.
            progress: whether to show a bar while refining; by default only on a terminal.

        Warns:
            AccuracyWarning: if the fit ends at an edge of the box, if the search does not converge,
                or if it is refined at points outside the domain.
            ExtrapolationWarning: if it is the network's fit, at points outside the domain.
        """
        points, quotes = (t, by_names(x, self.names), parameters), (targets, weights, transform)
        objective = Objective(self.model, self._values_and_slopes, points, hidden, quotes)
        paths = limits.checked_paths(paths, len(objective.t))
        seed = checks.integer("seed", seed, low=0)
        refine = self.problem is not None if refine is None else checks.boolean("refine", refine)
        if refine:
            check_in_box(self.model, objective.states(np.full(len(objective.names), 0.5)))
            estimator = self._estimator_for("calibrate(refine=True)")
            with _bar(progress) as bar:
                fit = Refinement(objective, estimator, bar).run(network_fit(objective), paths, seed)
        else:
            fit = network_fit(objective)
        for doubt in doubts_of(objective, fit):
            warnings.warn(doubt, AccuracyWarning, stacklevel=3)
        covered = in_chunks(
            self.model, self.model.covers, objective.t, objective.states(fit.shares)
        )
        if (outside := ~covered & objective.misfit.has_weight).any():
            category = AccuracyWarning if refine else ExtrapolationWarning
            warnings.warn(_extrapolating(outside), category, stacklevel=3)
        return calibration_of(objective, fit)

    @devices.full_float32()
    def verify(
        self,
        problem: PIDE | None = None,
        *,
        seed: int = 0,
        t: float | None = None,
        x: Any = None,
        paths: int = _USUAL_PATHS,
        tolerance: float | None = None,
        max_seconds: float = 60.0,
        field: bool | None = None,
        parameters: Parameters = None,
        policy: Callable[..., Any] | None = None,
    ) -> Report:
        """Estimates u at one point on fresh paths, with a 95% interval, and the network's error.

        Args:
            problem: the equation; needed after `load`.
            seed: of the fresh paths.
            t: the time; 0 by default.
            x: the state, `[d]`; the start by default.
            paths: how many to simulate, at least. The default is fewer from 128 dimensions on
                or on long paths. It is up to 16 times as many for a value from a tail,
                until its interval is ±1.5%.
            tolerance: go on until the interval's half-width is this share of the value.
            max_seconds: give up on `tolerance` after this time, and say so.
            field: whether to estimate the error over all paths; by default only at the start.
            parameters: their values; the middle of the box by default.
            policy: under control, your own rule (t, x) → `[batch, k]`, to score in place of the
                learned one.
        """
        at_start = t is None and x is None and not parameters and policy is None
        times, states = self._points(
            0.0 if t is None else t,
            self.start if x is None else x,
            parameters or self._middle,
        )
        if len(states) != 1:
            raise ValueError(f"`x` must be one state, got {len(states)}; verify them one by one.")
        if self.model.rules.reflection:
            check_in_box(self.model, states)
        verifier = self._verifier_for(problem)
        if policy is not None:
            rule = checked_rule(verifier.equation, policy)
            verifier = Verifier(
                verifier.equation,
                self.model,
                verifier.plan,
                verifier.may_jit,
                rule,
                verifier.average,
            )
        if paths is _USUAL_PATHS:
            paths = verifier.affordable(paths)
            most = _MORE_PATHS * paths
        else:
            paths = most = limits.checked_paths(paths)
        report = verifier.report(
            float(times[0]),
            states[0],
            seed=checks.integer("seed", seed, low=0),
            paths=paths,
            most_paths=most,
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            max_seconds=checks.positive("max_seconds", max_seconds),
            field=at_start if field is None else checks.boolean("field", field),
        )
        if at_start:
            self.report = report
        return report

    def save(self, directory: PathLike, *, overwrite: bool = False) -> Path:
        """Writes `model.keras` and `manifest.json`, which `tdkeras.load` opens.

        It replaces a solution of the same problem, and that of another only with `overwrite`.
        """
        parts = self.model, self.history, self._full_description(), self.problem
        return saved_solution.save(directory, *parts, checks.boolean("overwrite", overwrite))

    def export(self, base_dir: PathLike, *, change_interface: bool = False) -> Path:
        """Publishes the next version for TF Serving under `base_dir`, and returns its path.

        Its inputs and signatures may differ from the live version's only with `change_interface`.

        Warns:
            AccuracyWarning: of each of `warnings`, and of the verdict Poor. Made an error, it
                stops the export.
        """
        change_interface = checks.boolean("change_interface", change_interface)
        self._warn_again()
        return serving.export(base_dir, self.model, self._full_description(), change_interface)

    def __repr__(self) -> str:
        return f"Solution(y0={self.y0:.7g}, dim={self.model.dim}, horizon={self.horizon:g})"

    def __getstate__(self) -> dict[str, Any]:
        """The problem goes as its arguments, pickled apart, so that it alone can fail."""
        packed = None
        with contextlib.suppress(Exception):  # a user's callable may raise anything
            if self.problem:
                names = [field.name for field in dataclasses.fields(self.problem) if field.init]
                packed = pickle.dumps({name: getattr(self.problem, name) for name in names})
        return {**self._own_state(), "problem": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, problem=None, _verifier=None, _estimator=None)
        self.report = vars(self).pop("report")
        self.model.trainable = False
        with contextlib.suppress(Exception):  # this process may lack the problem's code
            self.problem = state["problem"] and PIDE(**pickle.loads(state["problem"]))

    def __copy__(self) -> Solution:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Solution:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__({**copy.deepcopy(self._own_state(), memo), "problem": None})
        twin.problem = self.problem  # which never changes
        return twin

    def _own_state(self) -> dict[str, Any]:
        """All but the problem and what is compiled."""
        others = (
            "problem",
            "_verifier",
            "_estimator",
            "_values_and_slopes",
            "_traced",
            "policy_model",
        )
        own = {name: value for name, value in vars(self).items() if name not in others}
        return {**own, "report": self.report}

    @property
    def _middle(self) -> dict[str, float]:
        return {name: (low + high) / 2 for name, (low, high) in self.model.parameters.items()}

    @functools.cached_property
    def _values_and_slopes(self) -> Callable[..., tf.Tensor]:
        return traced_slopes(self.model)

    @functools.cached_property
    def _traced(self) -> dict[tuple[str, int], Callable[..., Any]]:
        return {}

    def _points(
        self, t: Any, x: Any, parameters: Parameters, strict: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        return whole_points(self.model, t, by_names(x, self.names), parameters, strict)

    def _u(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.model.solution_at(t, x)[0]

    def _nonlocal(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.model.solution_at(t, x)[1]

    def _slopes(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return value_and_slope(lambda y: self._u(t, y), x)[1]

    def _intervention(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return serving.best_intervention(self.model, t, x)

    def _map(
        self, function: Callable[..., Any], t: Any, x: Any, parameters: Parameters, cost: int = 1
    ) -> Any:
        """The function's array, or its several."""
        points = self._points(t, x, parameters)
        if (key := (function.__name__, id(self.model))) not in self._traced:
            self._traced[key] = traced_with_domain(self.model, function)
        cost *= 1 + count_interventions(self.model.rules)  # each takes a value of the network
        *results, is_covered = in_chunks(self.model, self._traced[key], *points, cost)
        if not is_covered.all():
            warnings.warn(_extrapolating(~is_covered), ExtrapolationWarning, stacklevel=3)
        return results if results[1:] else results[0]

    def _verifier_for(self, problem: PIDE | None) -> Verifier:
        problem = self.problem if problem is None else problem
        if problem is None:
            raise ValueError(
                "A loaded solution does not hold its equation; pass it as verify(problem)."
            )
        if not isinstance(problem, PIDE):
            raise TypeError(f"`problem` must be a tdkeras.PIDE, got {checks.describe(problem)}.")
        # Each time, as a function may read a variable that has changed since.
        identity = Identity.of(self._description)
        check_solved(identity.differences(problem))
        if self._verifier is None or self._verifier.equation is not problem.equation:
            training = self._description["training"]
            plan = self.plan or plan_of_solution(problem, training, self.model.dtype)
            if not identity.survey:
                analysis = Analysis.following(problem.equation, plan, self.model.dtype, 0)
                check_solved(differences_from_model(self.model, problem, analysis))
            may_jit, average = (
                training["jit_compile"] is not False,
                self._description.get("average"),
            )
            self._verifier = Verifier(problem.equation, self.model, plan, may_jit, None, average)
        self.problem = problem
        return self._verifier

    def _estimator_for(self, use: str) -> Estimator:
        if self.problem is None:
            raise ValueError(
                f"{use} simulates the equation, which a loaded solution does not hold; set "
                "`solution.problem`."
            )
        if self.problem.average:
            raise ValueError(f"{use} is of u, not of an `average`; verify() checks that.")
        verifier = self._verifier_for(None)
        if self._estimator is None or self._estimator.equation is not verifier.equation:
            self._estimator = Estimator(
                verifier.equation, self.model, verifier.plan, verifier.may_jit
            )
        return self._estimator

    def _full_description(self) -> dict[str, Any]:
        report = self.report.to_json() if self.report else None
        found = {"y0": self.y0, "error": self.error, "verification": report}
        return {**self._description, **found, "warnings": self.warnings}

    def _warn_again(self) -> None:
        for text in [*self.warnings, *standing.poor_verdicts(self.report)]:
            warnings.warn(text, AccuracyWarning, stacklevel=3)


def solved_problem(solution: Solution) -> PIDE:
    """Its `problem`, once that is found to be the one that was solved."""
    if solution.problem is None:
        raise ValueError("A loaded solution does not hold its equation; set `solution.problem`.")
    solution._verifier_for(None)
    return solution.problem


def _extrapolating(outside: np.ndarray) -> str:
    return (
        f"{outside.sum()} of {len(outside)} points (first: row {outside.argmax()}) lie "
        "outside the domain that training covered, so the network extrapolates there. "
        "Give the problem a wider `region`, or use verify(t=..., x=...)."
    )


def _bar(
    progress: bool | None, paths: int | None = None
) -> contextlib.AbstractContextManager[tqdm]:
    shown = None if progress is None else checks.boolean("progress", progress)
    return progress_bar(shown, "simulating", total=paths, unit="path", unit_scale=True)


def load(directory: PathLike, *, max_bytes: float | None = None) -> Solution:
    """Opens what `Solution.save` wrote. It needs none of the code that defined the problem.

    A file that expands past `max_bytes` is refused: by default 256 MiB plus ten times its size.

    Warns:
        AccuracyWarning: of each of the solution's `warnings`, and of the verdict Poor.
    """
    limit = None if max_bytes is None else checks.positive("max_bytes", max_bytes)
    solution = Solution(*saved_solution.load(directory, limit))
    solution._warn_again()
    return solution
