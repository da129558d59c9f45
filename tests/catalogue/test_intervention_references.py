"""The references of problems with interventions: published figures, statements and scores."""

from types import SimpleNamespace

import numpy as np
import pytest

from experiments.problems.suites import SUITES
from experiments.references.impulses import Decision
from experiments.references.replenishment import TUNED
from experiments.scoring.cache import Cache
from experiments.scoring.errors import errors
from experiments.scoring.interventions import rule_scores
from tests.catalogue.impulses import (
    assert_moves_as_stated,
    assert_steps_as_stated,
    assert_waits_as_stated,
)

CASES = SUITES["interventions"]
MODELS = {name: case.impulses for name, case in CASES.items()}


@pytest.mark.parametrize(
    ("name", "value", "tolerance"),
    [
        ("entry_and_exit", 6.36378, 5e-6),
        ("stocks_1", 6.337129, 1e-6),
        ("stocks_10", 120.861556, 1e-6),
        ("stocks_10_rotated", 120.861556, 1e-6),
        ("stocks_50", 603.315934, 1e-6),
        ("power_plant_10", 0.6433, 5e-5),
        ("power_plant_dated", 0.642997, 1e-5),
    ],
)
def test_published_values(name, value, tolerance):
    assert CASES[name].references() == pytest.approx([value], abs=tolerance)


def test_published_thresholds():
    assert MODELS["entry_and_exit"].levels == pytest.approx([1.4667, 0.7657], abs=5e-5)
    ends = MODELS["stocks_10"].levels[:, [0, -1]].ravel()
    assert ends == pytest.approx([-1.13142, -1.84044, 0.55007, 1.37125], abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_statement_is_the_reference_s(name, rng):
    assert_moves_as_stated(CASES[name], rng)
    if name in ("entry_and_exit", "stocks_1", "stocks_10", "stocks_10_rotated"):
        assert_waits_as_stated(CASES[name], rng)
    if name.startswith("power_plant"):
        assert_steps_as_stated(CASES[name], rng)


def stand_in(name, rule):
    """Its u is 2% too large."""
    model = MODELS[name]
    problem = SimpleNamespace(start=model.start, parameters={}, dim=len(model.start))
    problem.average = problem.exact = problem.control = None

    def value(t, x, parameters=None):
        return 1.02 * (model.value(0.0, x) if hasattr(model, "value") else np.ones(len(x)))

    return SimpleNamespace(problem=problem, value=value, intervention=rule)


@pytest.mark.parametrize(
    ("name", "factors"),
    [
        ("entry_and_exit", [1.05, 0.97]),
        ("entry_and_exit", [0.95, 1.05]),
        ("stocks_1", [[0.9], [1.0]]),
        ("stocks_10_rotated", [[1.1], [0.95]]),
        ("stocks_50", [[1.0], [1.2]]),
    ],
)
def test_wrong_thresholds_lose_what_the_closed_form_says(name, factors):
    model = MODELS[name]
    levels, x = model.levels * factors, model.start[None]
    worth = model.worth(levels, x).sum()
    found = errors(name, stand_in(name, lambda t, x: model.decided(levels, x)), Cache())
    assert [found["start"], found["u"]] == pytest.approx([0.02, 0.02])
    assert found["threshold"] == pytest.approx(np.abs(np.array(factors) - 1).max(), abs=1e-3)
    assert found["lost"] == pytest.approx(abs(worth / model.start_value() - 1), abs=7e-4)
    assert found["earned"] == pytest.approx(worth, rel=7e-4)


def never(t, x):
    return Decision(np.full(len(x), -1), x, x[:, :0])


def test_a_plant_that_stays_off_pays_its_upkeep():
    model = MODELS["power_plant_dated"]
    found = rule_scores(model, never, Cache())
    assert found["earned"] == pytest.approx(-0.25, abs=3 * found["earned_error"])
    assert rule_scores(model, model.best, Cache())["lost"] == 0


def test_a_rule_that_goes_round_in_circles_is_cut_short():
    found = rule_scores(MODELS["entry_and_exit"], lambda t, x: Decision(0 * t, x, x), Cache())
    assert found["lost"] > 100


def test_the_can_order_rule_is_tuned():
    model = MODELS["replenishment"]

    def cost(figures):
        return model.costs(model.can_order(figures), np.random.default_rng(1), ()).mean()

    for change in np.diag([0.06, 2, 0.15, 5, 0]):
        assert cost(TUNED) <= min(cost(TUNED + change), cost(TUNED - change))


def test_a_rule_is_compared_with_the_can_order_rule(monkeypatch):
    model = MODELS["replenishment"]
    monkeypatch.setattr(model, "paths", 64)
    rule = model.can_order((*TUNED[:4], 0.3))
    found = errors("replenishment", stand_in("replenishment", rule), Cache())
    assert found["over_can_order"] > 5 * found["over_can_order_error"] > 0
    monkeypatch.setattr(model, "paths", 1024)
    plain = model.costs(rule, np.random.default_rng(1), ()).mean()
    assert found["earned"] == pytest.approx(plain, rel=0.01)
