"""The errors of a solution of any benchmark problem."""

from __future__ import annotations

import warnings

import numpy as np
import tensorflow as tf

import tdkeras as td
from experiments.internals import FAIR, GOOD, exact_values, relative_l2, split_states
from experiments.problems.case import POINTS, Case, whole_states
from experiments.problems.suites import CASES
from experiments.scoring import contracts, control, families, interventions
from experiments.scoring.cache import Cache
from experiments.scoring.nonlocal_term import exact_nonlocal
from experiments.scoring.points import fresh_points, values_at

_SCORERS = contracts.SCORERS | families.SCORERS


def is_overrated(verdict: str, error: float) -> bool:
    """Whether a verdict is better than this true relative error deserves."""
    return float(error) > {"Good": GOOD, "Fair": FAIR}.get(verdict.partition(":")[0], np.inf)


def spots_and_references(case: Case, problem: td.PIDE) -> tuple[np.ndarray, np.ndarray]:
    x = np.outer(case.spots, np.ones(problem.dim)) if case.spots else problem.start[None]
    if case.references:
        return x, np.array(case.references())
    return x, exact_values(problem, np.zeros(len(x)), whole_states(problem, x))


def start_reference(case: Case, problem: td.PIDE, cache: Cache) -> float | None:
    """u(0, start), if it is known and the start is among the case's spots."""
    spots, references = cache.get("spots", lambda: spots_and_references(case, problem))
    is_start = (spots == problem.start).all(axis=1)
    return next(map(float, references[is_start & np.isfinite(references)]), None)


def errors(name: str, solution: td.Solution, cache: Cache) -> dict[str, float]:
    """Relative errors: the worst over the spots at t = 0, and in L2 on fresh paths where known.

    Under control, also what the policy earns.
    """
    case, problem = CASES[name], solution.problem
    assert problem is not None
    spots, references = cache.get("spots", lambda: spots_and_references(case, problem))
    with warnings.catch_warnings(action="ignore", category=td.ExtrapolationWarning):
        today = values_at(solution, np.zeros(len(spots)), whole_states(problem, spots))
        today = np.array([solution.average]) if problem.average else today
        result = {"start": float(np.abs(today / references - 1).max())}
        if np.isnan(references).all():
            del result["start"]
        if case.known:
            result |= control.field_errors(case, solution, cache)
        if problem.exact:
            result |= _exact_errors(case, problem, solution, cache)
        if problem.control and case.earnings:
            result |= control.policy_scores(case, solution, float(references[0]))
        if case.impulses:
            result |= interventions.scores(case.impulses, solution, cache)
        if name in _SCORERS:
            result |= _SCORERS[name](solution, cache)
    if case.published:
        low, high, _ = case.published
        result["beyond_published"] = max(1 - solution.y0 / low, solution.y0 / high - 1, 0.0)
    return result


def _exact_errors(
    case: Case, problem: td.PIDE, solution: td.Solution, cache: Cache
) -> dict[str, float]:
    t, states, u, slopes = cache.get(f"exact_{case.points}", lambda: _exact_field(case, problem))
    x, parameters = split_states(problem, states)
    gradient, sensitivities = split_states(problem, slopes)
    found, smooth = (
        solution.gradient(t, x, parameters=parameters),
        problem.dim - case.regime_coordinates,
    )
    result = {
        "u": relative_l2(solution.value(t, x, parameters=parameters), u),
        "gradient": relative_l2(found[:, :smooth], gradient[:, :smooth]),
    }
    if not case.has_gradient_reference:
        del result["gradient"]
    if problem.control and (model := case.optimum or case.endless):
        result["action"] = control.action_error(model, solution, t, x, cache)
    if "volatility" in parameters:
        vega = solution.sensitivities(t, x, parameters=parameters)["volatility"]
        result["vega"] = relative_l2(vega, sensitivities["volatility"])
    if case.has_nonlocal_reference:
        t, x = t[: POINTS // 4], x[: POINTS // 4]
        (exact,) = cache.get(f"nonlocal_{case.points}", lambda: [exact_nonlocal(problem, t, x)])
        result["nonlocal"] = relative_l2(solution.nonlocal_term(t, x), exact)
    return result


def _exact_field(case: Case, problem: td.PIDE) -> tuple[np.ndarray, ...]:
    """Times and whole states on paths, with u and its slopes there."""
    assert problem.exact is not None
    if case.sample:
        t, points = case.sample(case.points, np.random.default_rng(12345))
    elif case.optimum:
        t, points = control.optimal_points(case.optimum, case.points)
    else:
        t, points = fresh_points(problem, case.points)
    states = tf.constant(points)
    with tf.GradientTape() as tape:
        tape.watch(states)
        named = {name: states[:, i] for i, name in enumerate(problem.parameters, problem.dim)}
        u = problem.exact(tf.constant(t), states[:, : problem.dim], **named)
    return t, points, u.numpy(), tape.gradient(u, states).numpy()
