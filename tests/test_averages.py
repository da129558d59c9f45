"""Long-run averages."""

import math

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from experiments.problems.decisions import CASES
from experiments.references import averages
from tdkeras.analysis.search import search
from tests.helpers import covers, small_recipe, solve_and_resume, untrained

pytestmark = pytest.mark.usefixtures("anywhere")


def reverting(speed=1.0, **changes):
    """X² has the mean 4/speed², and the relative value x²/(2 speed)."""
    given = {
        "start": [0.0],
        "horizon": math.inf,
        "average": True,
        "drift": lambda t, x: -speed * x,
        "diffusion": math.sqrt(8 / speed),
        "driver": lambda t, x, u, z: x[:, 0] ** 2,
    }
    return td.PIDE(**given | changes)


def test_the_references_agree_with_an_independent_computation():
    assert 30 * averages.served_queue(2, 10) == pytest.approx(42.532341, rel=1e-7)
    assert averages.regulator(10) == pytest.approx(1.461391, rel=1e-6)
    found = [averages.market_maker(dim) for dim in (1, 3, 10)]
    np.testing.assert_allclose(found, [4.185369, 12.629026, 42.446159], rtol=1e-6)


@pytest.mark.parametrize("speed", [1e-3, 400.0])
def test_the_average_and_the_relative_value_in_any_units(speed, tmp_path):
    solution = td.solve(reverting(speed), small_recipe(steps=500))
    assert solution.average == pytest.approx(4 / speed**2, rel=0.01)
    x = np.array([[0.0], [-3 / speed], [2 / speed]])
    exact = x[:, 0] ** 2 / (2 * speed)
    np.testing.assert_allclose(solution.value(0, x), exact, atol=0.03 * exact.max())
    assert abs(solution.y0) < 1e-5 * exact.max()
    loaded = td.load(solution.save(tmp_path))
    report = loaded.verify(reverting(speed), paths=128)
    assert covers(report, 4 / speed**2)
    assert np.ptp(report.interval) < 0.03 * report.value
    assert report.network_value == loaded.average == solution.average
    assert str(report).startswith("the average from [0]")
    with pytest.raises(ValueError, match="not of an `average`"):
        solution.estimate(0, [[0.0]])


def test_a_run_resumes_to_the_same_average(tmp_path):
    whole, resumed = solve_and_resume(50, tmp_path, reverting(), small_recipe(steps=100))
    assert whole.average == resumed.average


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 1.0, "terminal": 0.0}, "needs `horizon=math.inf`"),
        ({"driver": lambda t, x, u, z: 1 - u}, "must not read u"),
        ({"obstacle": 1.0}, "Paths that stop have no long-run"),
        ({"parameters": {"a": (0, 1)}}, "over `parameters`"),
        ({"drift": 0.0}, "does not seem to exist"),
        ({"drift": lambda t, x: 0.1 * x}, "does not seem to exist"),
        ({"drift": 0.0, "driver": lambda t, x, u, z: tf.abs(x[:, 0])}, "does not seem to exist"),
    ],
)
def test_an_average_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        td.solve(reverting(**changes), small_recipe())


def test_a_discounted_solution_has_no_average():
    with pytest.raises(ValueError, match="not solved with `average=True`"):
        _ = untrained(reverting(average=False, driver=lambda t, x, u, z: 1 - u)).average


@pytest.mark.accuracy
@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("average")])
def test_by_the_default_recipe(name):
    solution = td.solve(CASES[name].build())
    assert solution.average == pytest.approx(CASES[name].references()[0], rel=0.005)


@pytest.mark.parametrize(("start", "speed"), [(5.0, 1.0), (0.0, 1e3)])
def test_a_time_scale_is_found_where_no_constant_action_settles(start, speed):
    """The best action is −speed × x, and costs 1."""
    problem = reverting(
        start=[start],
        control=td.Control([-np.inf], [np.inf], "min"),
        drift=lambda t, x, action: action,
        diffusion=speed**0.5,
        driver=lambda t, x, u, z, action: x[:, 0] ** 2 + (action[:, 0] / speed) ** 2,
    )
    found = search(problem.equation, 100, 0, False)
    assert found.values.average == pytest.approx(1, rel=0.3)
    assert 1 < found.lifetime * speed < 100
