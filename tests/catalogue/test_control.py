"""The control problems' references: known values, their own equations, and simulation."""

from types import SimpleNamespace

import numpy as np
import pytest

from experiments.problems.suites import SUITES
from experiments.references import quoting
from experiments.references.market_maker import MarketMaker
from experiments.references.optimum import follow
from experiments.scoring.cache import Cache
from experiments.scoring.control import action_error, optimal_points, policy_scores
from tests.catalogue.statements import call, statement, terms
from tests.helpers import assert_mean

CASES = SUITES["control"] | SUITES["control_held_out"]
MODELS = {name: case.optimum for name, case in CASES.items() if case.optimum}


def at_start(function, model):
    return function(np.ones(1), model.start[None])[0]


@pytest.mark.parametrize(
    ("name", "known", "slack"),
    [
        ("jump_portfolio", 6.427620, 1e-6),
        ("jump_regulator", 30.790649, 1e-6),
        ("noisy_regulator_10", 11.520160, 1e-6),
        ("noisy_regulator_50", 59.616512, 1e-6),
        ("regime_regulator", 72.958739, 1e-6),
        ("bounded_portfolio", -np.exp(-0.05966429), 1e-8),
        ("reinsurance", -0.904517, 1e-6),
        ("controlled_rate_10", 2.426463, 1e-6),
        ("controlled_rate_50", 13.093552, 1e-6),
        ("controlled_rate_100", 26.663445, 1e-6),
        ("market_maker_3", 13.581997, 1e-6),
        ("one_product", 7.298220, 1e-6),
        ("airline", 199.477448, 1e-6),
        ("uncertain_spread", 11.2045, 1e-3),
        ("uncertain_spread_lowest", 7.8159, 1e-3),
        ("uncertain_spread_2", 10.501, 1e-3),
        ("uncertain_spread_5", 9.6965, 1e-3),
    ],
)
def test_values_at_the_start(name, known, slack):
    assert at_start(MODELS[name].value, MODELS[name]) == pytest.approx(known, abs=slack)


def test_the_second_regime_and_the_portfolios_shares():
    value = MODELS["regime_regulator"].value(np.ones(1), np.ones((1, 51)))
    assert value == pytest.approx([101.987244], abs=1e-6)
    assert MODELS["jump_portfolio"].shares == pytest.approx([0.233106], abs=1e-6)
    shares = MODELS["bounded_portfolio"].shares
    assert (np.sum(shares == 0), np.sum(shares == 0.1)) == (12, 2)


@pytest.mark.parametrize(("dim", "known"), [(3, 13.581997), (20, 92.6754)])
def test_a_market_makers_value_without_the_lattice(dim, known):
    assert MarketMaker(dim).start_value() == pytest.approx(known, abs=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_field_and_its_action_solve_the_stated_equation(name, rng):
    model, problem, t = MODELS[name], statement(name), 0.6
    (x,), _ = follow(model, model.action, np.array([t]), rng, steps=8)
    best = np.nan_to_num(model.action(np.array([1 - t]), x[None])[0], nan=1.0)
    low, high, goal = problem.control.low, problem.control.high, problem.control.goal
    assert np.all((low <= best) & (best <= high))
    found = terms(problem, t, x, best)
    assert abs(found.sum()) < 5e-3 * np.abs(found).max()  # grids, and sampled jump sizes
    nudge, sign = 0.05 * rng.uniform(0.5, 1, len(best)), 1 if goal == "max" else -1
    others = [np.clip(best + side * nudge, low, high) for side in (-1, 1)]
    gains = [sign * (terms(problem, t, x, other) - found).sum() for other in others]
    assert max(gains) <= 0 and min(gains) < 0
    advantages = model.advantage(np.full(2, 1 - t), np.tile(x, (2, 1)), np.array(others))
    assert sign * advantages == pytest.approx(gains, rel=0.03, abs=1e-9)  # grids, and sampled sizes
    late = problem.exact(1.0, x[None]).numpy()
    assert late == pytest.approx(call(problem.terminal, x[None]), abs=1e-4)


def earnings(name, policy, rng, paths=2000):
    x, earned = follow(MODELS[name], policy, np.ones(paths), rng)
    return earned + call(statement(name).terminal, x)


@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("jump_portfolio", 4000),
        ("bounded_portfolio", 2000),
        ("reinsurance", 4000),
        ("uncertain_spread_2", 4000),
        ("jump_regulator", 300),
        ("noisy_regulator_10", 1000),
        ("regime_regulator", 100),
        ("controlled_rate_10", 2000),
        ("market_maker_3", 2000),
        ("one_product", 2000),
        ("airline", 64),
        ("consumption", 2000),
        ("execution", 1000),
        ("harvesting", 1000),
    ],
)
def test_simulated_optimal_paths_earn_the_value(name, paths, rng):
    value = at_start(MODELS[name].value, MODELS[name])
    holding = 0.01 * abs(value)  # the error of holding an action for a 64th of the time
    assert_mean(earnings(name, MODELS[name].action, rng, paths), value, slack=holding)


@pytest.mark.parametrize(
    ("name", "action"),
    [
        ("jump_regulator", [-1.05 / (6 + 0.1 / 3)] * 25),
        ("controlled_rate_10", [-1 / 9] * 10),
        ("market_maker_3", [1 / 1.5 + 0.25] * 6),
        ("one_product", [1.71]),
        ("uncertain_spread", [0.1]),
        ("quadratic_hedge", [0.564]),
        ("consumption", [0.555, 0.691]),
        ("execution", [0.421, 0.649, 0.886, 1.134, 1.392]),
        ("harvesting", [1.32, 1.0]),
    ],
)
def test_the_best_constant_actions_earn_their_values(name, action, rng):
    value = MODELS[name].best_constant()
    earned = earnings(name, lambda left, x: np.tile(action, (len(x), 1)), rng)
    assert_mean(earned, value, slack=0.01 * abs(value))

    case = CASES[name]
    solution = SimpleNamespace(
        horizon=1.0, problem=case.build(), policy=lambda t, x: np.tile(action, (len(x), 1))
    )
    scores = policy_scores(case, solution, at_start(case.optimum.value, case.optimum))
    assert scores["lost"] > 0 and scores["given_up_error"] < 0.05
    assert scores["given_up"] == pytest.approx(1, abs=0.02 + 3 * scores["given_up_error"])


def test_quotes_are_scored_without_the_lattice(rng):
    model = MODELS["market_maker_3"]
    best = quoting.earnings(model, model.action, rng, paths=2000)
    assert_mean(best, 13.581997, slack=2e-3)
    assert best.std() < 0.2
    flat = quoting.earnings(
        MarketMaker(20), lambda left, x: np.full((len(x), 40), 11 / 12), rng, 500
    )
    assert_mean(flat, MarketMaker(20).best_constant())


def test_a_policy_is_not_scored_where_its_product_is_sold_out():
    model = MODELS["one_product"]
    t, x = optimal_points(model, 256)
    assert set(x[:, 0]) == set(range(6))
    solution = SimpleNamespace(
        horizon=1.0, policy=lambda t, x: 1.02 * np.nan_to_num(model.action(1 - t, x), nan=99)
    )
    assert action_error(model, solution, t, x, Cache()) == pytest.approx(0.02)
