"""Errors of a policy: of its action on optimally controlled paths, and of what it earns."""

from __future__ import annotations

import math

import numpy as np

import tdkeras as td
from experiments.internals import relative_l2
from experiments.problems.case import Case
from experiments.references.endless import Endless
from experiments.references.optimum import Optimum, follow
from experiments.scoring.cache import Cache
from experiments.scoring.rules import Rule, traced_rule


def optimal_points(optimum: Optimum, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times, spread evenly, and states on optimally controlled paths."""
    t = (np.arange(count) + 0.5) / count
    return t, follow(optimum, optimum.action, t, np.random.default_rng(12345))[0]


def action_error(
    optimum: Optimum | Endless, solution: td.Solution, t: np.ndarray, x: np.ndarray, cache: Cache
) -> float:
    """Relative, in L2, over the components that have an effect."""
    (best,) = cache.get(f"action_{len(t)}", lambda: [optimum.action(solution.horizon - t, x)])
    counts = np.isfinite(best)
    return relative_l2(solution.policy(t, x)[counts], best[counts])


def field_errors(case: Case, solution: td.Solution, cache: Cache) -> dict[str, float]:
    """Of u and of the action, relative and in L2, against a case's `known` answer."""
    known = case.known
    assert known

    def field() -> tuple[np.ndarray, ...]:
        t, x = known.points(case.points, np.random.default_rng(12345))
        return t, x, known.value(known.horizon - t, x), known.action(known.horizon - t, x)

    t, x, u, best = cache.get(f"known_{case.points}", field)
    result = {"u": relative_l2(solution.value(t, x), u)}
    if case.action_blocks:
        found = np.where(np.isfinite(best), solution.policy(t, x), 0)
        blocks = (np.hsplit(each, case.action_blocks) for each in (found, np.nan_to_num(best)))
        result["action"] = max(map(relative_l2, *blocks))
    return result


def policy_scores(case: Case, solution: td.Solution, best: float) -> dict[str, float]:
    assert solution.problem
    return rule_scores(case, solution.problem, traced_rule(solution), best)


def rule_scores(case: Case, problem: td.PIDE, rule: Rule, best: float) -> dict[str, float]:
    """What the rule earns, and falls short of `best`; each `_error` is a standard error.

    `best` is NaN if it is not known. A rule that ruins any path loses without limit.
    """
    assert case.earnings and problem.control
    sign, horizon = problem.control.sign, float(problem.horizon)

    def policy(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        t = horizon - left if math.isfinite(horizon) else np.zeros(len(x))
        return np.asarray(rule(t, x), float)

    with np.errstate(all="ignore"):
        samples = case.earnings(policy, np.random.default_rng(12345))
        earned, error = float(samples.mean()), float(samples.std() / np.sqrt(len(samples)))
    if not math.isfinite(earned):
        earned, error = -sign * math.inf, 0.0
    scores = {"earned": earned, "earned_error": error}
    if math.isfinite(best):
        best = case.known.attainable() if case.known else best
        scores["lost"] = sign * (best - earned) / abs(best)
    if case.certainty_equivalent:
        scores["certainty_equivalent"] = case.certainty_equivalent(earned)
    if (constant := case.best_constant()) is not None:
        scores["given_up"] = share_given_up(earned, best, constant)
        scores["given_up_error"] = error / abs(best - constant)
    return scores


def share_given_up(earned: float, best: float, constant: float) -> float:
    """Of what the best policy gains over the best constant action."""
    return (best - earned) / (best - constant)
