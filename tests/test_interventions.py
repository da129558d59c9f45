"""Switching and ordering, from the statement to the export."""

import math

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems.suites import CASES
from experiments.scoring.cache import Cache
from experiments.scoring.errors import errors
from tdkeras.analysis.plain_paths import path_points
from tests.helpers import covers, small_recipe, solve_and_resume

pytestmark = pytest.mark.usefixtures("anywhere")


def order(fixed=2.0, price=0.0, **changes):
    given = {"low": [0], "high": [math.inf], "goal": "min"} | changes
    return td.Intervention(
        lambda t, x, size: x + size, lambda t, x, size: fixed + price * size[:, 0], **given
    )


def switch(opening, shutting, **changes):
    def reward(t, x):
        return opening * (1 - x[:, 1]) + shutting * x[:, 1]

    return td.Intervention(lambda t, x: x * [1, -1] + [0, 1], reward, goal="max", **changes)


def draining(**changes):
    given = {
        "start": [0.0],
        "horizon": 1.0,
        "drift": [-1.0],
        "diffusion": 0.1,
        "driver": lambda t, x, u, z: x[:, 0] ** 2,
        "terminal": 0.0,
        "interventions": [order()],
    }
    return td.PIDE(**given | changes)


def plant(*interventions):
    return td.PIDE(
        start=[1.0, 0.0], horizon=1.0, terminal=0.0, diffusion=[0.1, 0], interventions=interventions
    )


STEERED = {"control": td.Control([-1], [1], "max"), "drift": lambda t, x, action: action}
FOR_EVER = {"horizon": math.inf, "terminal": None, "average": True}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: draining(**STEERED), 'must agree.*the `control` is "max"'),
        (lambda: draining(obstacle=0.0), "must agree.*`obstacle`"),
        (
            lambda: draining(interventions=[order(), order(goal="max")]),
            r"agree.*interventions\[1\]",
        ),
        (lambda: draining(interventions=[order(0.0, 1.0)]), "singular control.*Control"),
        (lambda: plant(switch(-1.0, 1.5)), r"\[0, 0\].*0.5.*without limit"),
        (lambda: order(low=[1], high=[0]), "size 0 has the bounds 1 and 0"),
        (lambda: order(low=[0, 0]), "shape"),
        (lambda: order(high=None), "both `low` and `high`"),
        (lambda: order(goal="most"), "goal"),
        (lambda: draining(interventions=[order(times=[0.5, 2])]), r"times` must lie in \[0, 1\]"),
        (lambda: draining(interventions=[order(times=1)], **FOR_EVER), "finite `horizon`"),
        (lambda: draining(interventions=[td.Event(1.0)]), "list of tdkeras.Intervention"),
        (lambda: draining(interventions=[order(low=None, high=None)]), r"interventions\[0\].move"),
        (lambda: td.solve(draining(), td.PaperRecipe()), "cannot take `interventions`"),
    ],
)
def test_what_makes_no_sense_is_refused_by_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_costs_that_vanish_and_cycles_that_earn_are_allowed_on_dates():
    assert draining(interventions=order(0.0, 1.0, times=0.5)).equation.rules.dates == [0.5]
    assert plant(switch(-1.0, 1.5, times=[0, 0.5])).equation.rules.dates == [0.5]
    assert plant(switch(-1.0, 1.0)).equation.rules.interventions.at_any_time


def test_paths_with_a_varying_rate_of_jumps_allow_a_date_at_the_start(rng):
    sales = td.CompoundPoisson(
        lambda t, x: 1 + tf.tanh(x[:, 0]), tfp.distributions.Deterministic(-1.0), compensated=False
    )
    ordered, plain = (draining(jumps=sales, interventions=each) for each in (order(times=0), None))
    means = [path_points(problem, 2000, rng)[1].mean() for problem in (ordered, plain)]
    assert means[0] == pytest.approx(means[1], abs=0.1)  # no rule is given, so none is made


def test_the_economic_order_quantity_in_large_units():
    """An order of Q costs K, and lasts Q/μ, so the average is Kμ/Q + Q²/12."""
    demand, fixed = 3e4, 500.0
    problem = draining(drift=[-demand], diffusion=None, interventions=order(fixed), **FOR_EVER)
    solution, best = td.solve(problem, td.Recipe(steps=1400)), (6 * fixed * demand) ** (1 / 3)
    assert solution.average == pytest.approx(best**2 / 4, rel=0.01)
    made = solution.intervention(0, [[0.0], [-0.4 * best], [-0.6 * best]])
    assert made.which.tolist() == [-1, -1, 0]
    assert made.state[2, 0] == pytest.approx(best / 2, rel=0.1)


def two_peaks(cost=0.25):
    """On one date X may go anywhere. The nearer peak is the lower."""

    def terminal(x):
        return tf.exp(-2 * (x[:, 0] + 0.5) ** 2) + 3 * tf.exp(-2 * (x[:, 0] - 2.5) ** 2)

    leap = td.Intervention(lambda t, x, size: x + size, -cost, [-4], [4], goal="max", times=0.5)
    return td.PIDE(start=[0.0], horizon=1.0, diffusion=0.2, terminal=terminal, interventions=leap)


def test_the_higher_of_two_peaks_is_found_saved_and_verified(tmp_path):
    exact = 3 / math.sqrt(1 + 4 * 0.02) - 0.25
    solution = td.solve(two_peaks(), small_recipe(steps=700))
    assert solution.y0 == pytest.approx(exact, rel=0.01)
    loaded = td.load(solution.save(tmp_path))
    made = loaded.intervention([0.5, 0.4], [[0.0]] * 2)
    assert made.which.tolist() == [0, -1]
    np.testing.assert_allclose(made.state, [[2.5], [0.0]], atol=0.1)
    report = loaded.verify(two_peaks(), paths=128, field=False)
    assert report.value == pytest.approx(exact, rel=0.01)
    assert report.policy_gap < 0.01 * exact
    with pytest.raises(ValueError, match="interventions"):
        loaded.verify(two_peaks(cost=0.3))


def test_a_control_and_an_intervention_share_the_work():
    """From 3, steering alone costs 4.5. A leap to 1 costs 2, and steering from there 0.5."""
    problem = td.PIDE(
        start=[3.0],
        horizon=1.0,
        control=td.Control([-5], [5], "min"),
        drift=lambda t, x, action: action,
        diffusion=0.2,
        driver=lambda t, x, u, z, action: action[:, 0] ** 2,
        terminal=lambda x: x[:, 0] ** 2,
        interventions=td.Intervention(lambda t, x: x - 2, 2.0, goal="min", times=0),
    )
    solution = td.solve(problem, small_recipe(steps=700))
    assert solution.y0 == pytest.approx(2.5 + 0.04 * math.log(2), rel=0.02)
    assert solution.intervention(0, [[3.0]]).state.tolist() == [[1.0]]


def test_a_switch_with_a_stop_and_a_boundary_resumes_exactly(tmp_path):
    """Open, it earns 2 a year until it is absorbed at t = 0.8 or sold for 0.5 just before."""
    problem = td.PIDE(
        start=[0.8, 0.0],
        horizon=1.0,
        drift=[-1.0, 0.0],
        driver=lambda t, x, u, z: 2 * x[:, 1],
        terminal=0.5,
        obstacle=0.5,
        boundary=td.Boundary(lambda t, x: x[:, 0], 0.0),
        interventions=switch(-0.4, -0.1),
    )
    whole, resumed = solve_and_resume(300, tmp_path, problem, small_recipe(steps=400))
    assert resumed.y0 == whole.y0 == pytest.approx(1.6 - 0.4 + 0.5, rel=0.03)
    assert whole.intervention(0, [[0.8, 0.0], [0.8, 1.0]]).which.tolist() == [0, -1]
    assert covers(whole.verify(paths=64, field=False), 1.7)


def test_a_reward_that_can_be_had_again_and_again_is_refused():
    free = td.Intervention(lambda t, x: x + 0.01, 1.0, goal="max")
    with pytest.raises(ValueError, match="without limit in no time"):
        td.solve(draining(driver=None, interventions=free), small_recipe(steps=200))


@pytest.mark.accuracy
@pytest.mark.parametrize("name", ["entry_and_exit", "stocks_1", "stocks_10", "power_plant_2"])
def test_the_default_recipe_against_the_references(name):
    found = errors(name, td.solve(CASES[name].build()), Cache())
    assert max(found["start"], found["lost"]) < 0.005
