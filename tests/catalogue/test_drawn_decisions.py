"""The drawn decisions: each answer solves its statement, and a worse rule loses."""

import math

import numpy as np
import pytest

from experiments.problems import drawn
from experiments.problems.suites import CASES
from experiments.scoring import control, interventions
from experiments.scoring.cache import Cache
from tests.catalogue import impulses
from tests.catalogue.statements import call
from tests.experiments.hjb import terms

DRAWN = {seed: drawn.case(seed, "decision") for seed in range(100)}


def seeds(*families):
    """One for each of these families, with and without jumps and a horizon."""
    found = {}
    for seed, case in DRAWN.items():
        family, _, horizon, jumps = case.description.split(", ")[:4]
        for name in filter(family.__contains__, families):
            found.setdefault((name, "dates" in family, horizon == "for ever", jumps), seed)
    return sorted(found.values())


def test_the_draws_cover_the_dimensions_and_many_units():
    models = [case.known or case.impulses for case in DRAWN.values()]
    assert {len(model.start) for model in models} == set(range(1, 11))
    sizes = [size for model in models if (size := np.abs(model.start).max())]
    assert max(sizes) > 1e5 * min(sizes)
    assert CASES["decision_3"].description == DRAWN[3].description


@pytest.mark.parametrize("seed", seeds("entry", "ordering"))
def test_thresholds_are_best_and_others_lose_what_the_closed_form_says(seed, rng):
    model = DRAWN[seed].impulses
    impulses.assert_moves_as_stated(DRAWN[seed], rng)
    impulses.assert_waits_as_stated(DRAWN[seed], rng)
    for factor in (0.96, 1.04):
        levels = model.levels * factor
        lost = model.sign * (1 - model.worth(levels, model.start[None]).sum() / model.start_value())
        rule = lambda t, x, levels=levels: model.decided(levels, x)  # noqa: E731
        assert lost > 0
        assert interventions.rule_scores(model, rule, Cache())["lost"] == pytest.approx(
            lost, abs=1e-3, rel=0.1
        )


@pytest.mark.parametrize("seed", [s for s in seeds("plant") if DRAWN[s].impulses.is_dated])
def test_a_plant_s_best_rule_earns_its_value_by_plain_simulation(seed, rng):
    model = DRAWN[seed].impulses
    impulses.assert_moves_as_stated(DRAWN[seed], rng)
    impulses.assert_steps_as_stated(DRAWN[seed], rng)
    earned, h = np.zeros(4096), model.clock.lengths[0]
    for step, _, x, rewards in model.walk(model.best, len(earned), rng):
        later = model.step(x, h / 2, rng)
        profit = np.choose(x[:, -1].astype(int), model.profits(later[:, 0], model.fuel(later)))
        earned += model.clock.weights[step] * profit
        earned += math.exp(-model.discount * model.time(step)) * rewards
    error = earned.std() / math.sqrt(len(earned))
    assert earned.mean() == pytest.approx(model.start_value(), abs=3 * error)
    assert error < 0.02 * model.start_value()


@pytest.mark.parametrize("seed", seeds("total", "among", "bounds", "average r", "queues", "quotes"))
def test_a_policy_solves_the_statement_and_a_worse_one_loses(seed, rng):
    case = DRAWN[seed]
    problem, known = case.build(), case.known
    t, x = (part[[5]] for part in known.points(16, rng))
    best = known.action(known.horizon - t, x)
    found = terms(problem, known, t[0], x[0], best[0])
    average = known.start_value() if problem.average else 0.0
    assert found.sum() == pytest.approx(average, abs=3e-4 * np.abs(found).max())

    def worse(t, x):
        action = 0.5 * known.action(known.horizon - t, x)[:, ::-1]
        return known.nearest(x, action) if hasattr(known, "nearest") else action

    scores = control.rule_scores(case, problem, worse, known.start_value())
    assert 0 < 5 * scores["earned_error"] < scores["lost"] * abs(known.start_value()) < math.inf


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_the_sets_are_as_stated_and_a_policy_that_leaves_them_loses_without_limit(seed, rng):
    case = DRAWN[seed]
    problem, known = case.build(), case.known
    t, x = known.points(64, rng)
    best, stated = known.action(known.horizon - t, x), problem.control
    low, high = (call(end, t, x) for end in (stated.low, stated.high))
    assert np.all((low - known.slack <= best) & (best <= high + known.slack))
    assert np.isclose(best, low).any()
    if stated.total is not None:
        assert best.sum(axis=1) == pytest.approx(stated.total[0])
    if stated.rows is not None:
        assert set(map(tuple, best)) <= set(map(tuple, stated.rows))

    def beyond(t, x):
        return 1.01 * known.action(known.horizon - t, x)

    assert control.rule_scores(case, problem, beyond, known.start_value())["lost"] == math.inf
