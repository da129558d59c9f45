"""The textbook problems' references: known values, their own equations, and second routes."""

import functools
import math

import numpy as np
import pytest

from experiments.problems.suites import SUITES
from experiments.references import costly_hedge
from experiments.references.batteries import Batteries
from experiments.references.counts import Servers
from experiments.scoring.control import rule_scores
from tests.catalogue.statements import call, jumps_from
from tests.experiments.hjb import assert_solves, assert_stores, scores
from tests.helpers import assert_mean

CASES = SUITES["textbook"]
KNOWN = {name: case.known for name, case in CASES.items() if case.known}
BATTERIES = ("batteries", "one_battery")
ON_GRIDS = ("pension", "growth", "lake", "household", "entry_and_exit_rate")


@functools.cache
def stated(name):
    return CASES[name].build()


@pytest.mark.parametrize(
    ("name", "value", "last_digit"),
    [
        ("liquidation", 511_347, 1),
        ("dark_pool", 225_775, 1),
        ("growth", -43.466, 1e-3),
        ("merton_consumption", -1111.11, 0.01),
        ("merton_share", -1111.11, 0.01),
        ("firm", 22 / 9, 1e-9),
        ("lake", -96.22, 0.01),
        ("household", -135.2, 0.1),
        ("mm1_queue", 282, 1),
        ("entry_and_exit_rate", 6.342, 1e-3),
        ("disasters", 0.3393, 1e-4),
        ("least_time", 1.86, 0.01),
        ("trapped_volatility", 0.75, 1e-9),
        ("wide_bounds", 0.5624, 1e-4),
        ("eight_markets", 31.4516, 1e-4),
        ("late_consumption", -23.7857, 1e-4),
    ],
)
def test_values_at_the_start(name, value, last_digit):
    assert CASES[name].references() == pytest.approx([value], abs=last_digit / 2)


def test_the_batteries_earn_about_their_known_value():
    """It too is of a dynamic programme that holds its actions."""
    assert KNOWN["batteries"].attainable() == pytest.approx(17_600, abs=50)


def test_known_actions():
    def action(name, x):
        return KNOWN[name].action(np.full(len(x), math.inf), np.array(x, float))

    assert action("growth", [[1]])[0] == pytest.approx([0.39], abs=0.005)
    assert action("merton_consumption", [[2]])[0] == pytest.approx([0.06, 0.5])
    # It opens at 1.416 and shuts at .793, on this grid and on one four times as fine.
    plants = [[1.414, 0], [1.418, 0], [0.792, 1], [0.794, 1]]
    assert action("entry_and_exit_rate", plants)[:, 0].tolist() == [0, 4, 4, 0]


@pytest.mark.parametrize("name", [n for n in KNOWN if n not in (*BATTERIES, "least_time")])
def test_the_answer_solves_the_stated_equation(name, rng):
    assert_solves(stated(name), KNOWN[name], 1e-3 if name in ON_GRIDS else 1e-5, rng)


@pytest.mark.parametrize("name", BATTERIES)
def test_the_batteries_are_those_stated(name, rng):
    assert_stores(stated(name), KNOWN[name], rng)


@pytest.mark.parametrize("name", [name for name in KNOWN if name not in ("disasters", "batteries")])
def test_only_the_best_policy_loses_nothing(name):
    assert abs(scores(CASES[name], stated(name))["lost"]) < 1e-4
    shift = 0.1 * (name == "trapped_volatility")
    worse = scores(CASES[name], stated(name), lambda action: 0.8 * action + shift)
    assert worse["lost"] > 5e-4
    assert worse["earned_error"] < 0.1 * worse["lost"] * abs(worse["earned"])


@pytest.mark.parametrize("name", ["growth", "merton_consumption", "least_time", "liquidation"])
def test_a_policy_that_ruins_or_is_not_a_number_loses_without_limit(name):
    factor = math.nan if name == "liquidation" else 0.0
    assert scores(CASES[name], stated(name), lambda action: factor * action)["lost"] == math.inf


def test_the_dark_pools_bounds_hardly_bind():
    assert scores(CASES["dark_pool_bounded"], stated("dark_pool_bounded"))["lost"] < 1e-6


def test_least_time_falls_at_the_rate_one_along_the_best_path(rng):
    model = KNOWN["least_time"]
    _, x = model.points(8, rng)
    expected = model.start_value() * (1 - (np.arange(8) + 0.5) / 8)
    assert model.value(None, x) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "paths"),
    [("liquidation", 1), ("dark_pool", 2000), ("eight_markets", 2000), ("late_consumption", 1)],
)
def test_the_advantage_adds_up_to_a_plain_sum_of_rewards(name, paths, rng):
    model, problem = KNOWN[name], stated(name)
    x, total = np.tile(model.start, (paths, 1)), np.zeros(paths)
    for left, h, weight in zip(*model.clock, strict=True):
        action = 0.7 * model.action(np.full(paths, left), x)
        x, reward = model.step(x, action, np.full((paths, 1), h), rng)
        total += weight / h * reward
    total += call(problem.terminal, x)
    found = scores(CASES[name], problem, lambda action: 0.7 * action)
    assert found["lost"] > 0.05
    noise = 4 * math.hypot(total.std() / math.sqrt(paths), found["earned_error"])
    # The plain sum has an error of first order in the step.
    assert total.mean() == pytest.approx(found["earned"], abs=noise + 0.01 * abs(found["earned"]))


def test_batteries_earn_their_value_in_a_plain_simulation(rng):
    model, paths = KNOWN["batteries"], 400
    x, total = np.tile(model.start, (paths, 1)), np.zeros(paths)
    for left, h, _ in zip(*model.clock, strict=True):
        lefts = np.full(paths, left)
        action = model.action(lefts, x)
        total += model.profit(lefts, x, action).sum(axis=1)
        x, _ = model.step(x, action, np.full((paths, 1), h), rng)
    assert_mean(total + call(stated("batteries").terminal, x), model.attainable())
    assert 0 < model.start_value() / model.attainable() - 1 < 0.003


def test_a_battery_cannot_sell_more_than_it_holds():
    """It sells 5 MWh in the first half hour."""
    found = scores(CASES["one_battery"], stated("one_battery"), lambda action: 0 * action - 10)
    price = 80 - 30 * np.cos(2 * np.pi * (np.linspace(0, 0.5, 101) - 4) / 24).mean()
    slack = 4 * found["earned_error"] + 1e-3 * KNOWN["one_battery"].start_value()
    assert found["earned"] == pytest.approx(5 * (price - 2 - 70), abs=slack)


def test_the_pension_by_importance_sampling(rng):
    """With true likelihood ratios, so that it does not rest on the reference's u."""
    model, paths, h = KNOWN["pension"], 2000, 0.125
    wealth, salary, log_ratio = np.full(paths, 5e4), np.full(paths, 5e4), np.zeros(paths)
    for left in np.arange(30 - h / 2, 0, -h):
        share = model.action(np.full(paths, left), np.column_stack([wealth, salary]))[:, 0]
        slope = wealth / (wealth + 0.08 * left * salary)  # roughly, of log u in log W
        tilts = -9 * np.array([0.16 * share * slope, 0.05 * (1 - slope)])
        rate = 0.1 * (1 - 0.25 * share * slope) ** -9
        noise, crashes = rng.normal(tilts * h, math.sqrt(h)), rng.poisson(rate * h)
        log_ratio += np.sum(tilts**2 * h / 2 - tilts * noise, axis=0)
        log_ratio += crashes * np.log(0.1 / rate) + (rate - 0.1) * h
        growth = (0.01 + 0.065 * share - 0.0128 * share**2) * h + 0.16 * share * noise[0]
        wealth = (wealth + 0.05 * h * salary) * np.exp(growth) * (1 - 0.25 * share) ** crashes
        salary = salary * np.exp(0.00875 * h + 0.05 * noise[1])
        wealth += 0.05 * h * salary
    assert_mean(-np.exp(log_ratio) * wealth**-9 / 9 / model.start_value(), 1.0)
    found = scores(CASES["pension"], stated("pension"))
    assert found["certainty_equivalent"] == pytest.approx(272_220, abs=10)


def test_two_routes_to_the_queue():
    servers = Servers(
        start=np.zeros(1),
        horizon=math.inf,
        discount=0.01,
        arrivals=np.ones(1),
        holding=np.ones(1),
        effort=1.0,
        fastest=5.0,
    )
    chain = KNOWN["mm1_queue"]
    assert servers.start_value() == pytest.approx(chain.start_value())
    simulated, solved = (
        model.earnings(lambda left, x: 2 + 0 * x, np.random.default_rng(0))
        for model in (servers, chain)
    )
    assert_mean(simulated, solved[0])


def test_a_shut_plant_earns_nothing():
    name = "entry_and_exit_rate"
    found = scores(CASES[name], stated(name), lambda action: 0 * action)
    assert (found["earned"], found["lost"]) == pytest.approx((0, 1), abs=1e-9)


def test_the_hedge_is_the_one_stated():
    problem, x, action = stated("costly_hedge"), np.array([110.0, 7e3, 3e4]), np.array([[500.0]])
    point = np.zeros(1), x[None]
    assert problem.start == pytest.approx(costly_hedge.START)
    assert call(problem.drift, *point, action=action)[0] == pytest.approx([0, 500, -2.5])
    sigma = call(problem.diffusion, *point)[0, :, 0]
    assert sigma == pytest.approx(0.2 / math.sqrt(365) * np.array([110, 0, 77e4]))
    moves, rates, _ = jumps_from(problem, 0.0, x)
    assert rates @ moves == pytest.approx(math.expm1(-0.04875) / 365 * np.array([110, 0, 77e4]))
    assert call(problem.terminal, x[None]) == pytest.approx([7e4**2])
    assert call(stated("cvar_hedge").terminal, x[None], level=np.array([5e3])) == pytest.approx(
        [1_305_000]
    )


def test_two_routes_to_what_a_hedge_costs(rng):
    def towards_delta(left, x):
        spots = np.linspace(50, 150, 401)
        delta = np.interp(x[:, 0], spots, costly_hedge.calls(left[0], spots)[1])
        return (delta - x[:, 1])[:, None]

    found = costly_hedge.outcomes(towards_delta, rng, steps=64)
    squares = found.squares @ found.weights
    assert_mean(found.shortfalls**2 @ found.weights - squares, 0.0)
    assert squares.std() / math.sqrt(len(squares)) < 2e-3 * squares.mean()


def test_an_unchanged_hedge_by_quadrature():
    """L is then a function of the last spot, whose logarithm is a mixture of normals."""
    jumps, normals = np.arange(6)[:, None], np.linspace(-8, 8, 8001)
    chances = (30 / 365) ** jumps / np.cumprod(np.maximum(jumps, 1), 0) * np.exp(-(normals**2) / 2)
    drift = -30 / 365 * (0.02 + math.expm1(-0.04875)) - 0.05 * jumps
    spot = 100 * np.exp(drift + np.sqrt(0.04 * 30 / 365 + 0.0025 * jumps) * normals)
    loss = 1e4 * np.maximum(spot - 100, 0) - 25_000 - 5000 * (spot - 100)
    for name, cost in ("costly_hedge", loss**2), ("cvar_hedge", 7500 + 20 * (loss - 7500).clip(0)):
        found = rule_scores(CASES[name], stated(name), lambda t, x: 0 * x[:, :1], math.nan)
        assert "lost" not in found
        expected = np.average(cost, weights=chances)
        assert found["earned"] == pytest.approx(expected, abs=4 * found["earned_error"])


@pytest.mark.parametrize("steps", [400, 1600])
def test_a_slow_battery_is_not_blurred_by_its_grid(steps):
    """At a known price, 1 − cos(2πt), it buys for half of the time and sells for the other half."""
    given = {"level": 1.0, "swing": 1.0, "salvage": 1.0, "horizon": 1.0, "period": 1.0}
    still = {"trough": 0.25, "volatility": 1e-6, "spike_rate": 0.0, "wear": 0.0}
    one = np.ones(1)
    model = Batteries(room=one, power=one, efficiency=one, steps=steps, **given, **still)
    assert model.attainable() == pytest.approx(2 / np.pi, rel=5e-4)
