"""Scores of a rule of interventions. Each `_error` is a standard error."""

from __future__ import annotations

import math

import numpy as np

import tdkeras as td
from experiments.internals import relative_l2
from experiments.problems.case import POINTS
from experiments.references.impulses import Impulses, Rule, Solved
from experiments.references.replenishment import Replenishment
from experiments.scoring.cache import Cache


def _noise() -> np.random.Generator:
    return np.random.default_rng(12345)


def _error(samples: np.ndarray) -> float:
    return float(samples.std() / math.sqrt(len(samples)))


def scores(model: Impulses, solution: td.Solution, cache: Cache) -> dict[str, float]:
    if isinstance(model, Replenishment):
        return _beside_can_order(model, solution.intervention, cache)
    assert isinstance(model, Solved)
    t, x, u = cache.get("field", lambda: model.field(POINTS, _noise()))
    result = {"u": relative_l2(solution.value(t, x), u)}
    if (threshold := model.threshold_error(solution.intervention)) is not None:
        result["threshold"] = threshold
    return result | rule_scores(model, solution.intervention, cache)


def rule_scores(model: Solved, rule: Rule, cache: Cache) -> dict[str, float]:
    """The best rule's regrets on the same noise are what the time step costs, so are taken off."""
    best, floor = cache.get(
        "regrets", lambda: [model.start_value(), model.regrets(model.best, _noise())]
    )
    losses = model.regrets(rule, _noise()) - floor
    loss = float(losses.mean()) if np.isfinite(losses).all() else math.inf
    earned = float(best) - model.sign * loss
    return {"earned": earned, "earned_error": _error(losses), "lost": loss / abs(float(best))}


def _beside_can_order(model: Replenishment, rule: Rule, cache: Cache) -> dict[str, float]:
    (theirs,) = cache.get("can_order", lambda: [model.costs(model.can_order(), _noise())])
    ours = model.costs(rule, _noise())
    excess = (ours - theirs) / theirs.mean()
    result = {"earned": float(ours.mean()), "earned_error": _error(ours)}
    return result | {"over_can_order": float(excess.mean()), "over_can_order_error": _error(excess)}
