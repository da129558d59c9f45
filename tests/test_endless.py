"""Equations without a horizon."""

import math

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.analysis.analyse import analyse
from tests.helpers import covers, small_recipe, tfd

POINTS = np.array([[0.5, 0], [1.0, 0], [0.0, 1], [-0.5, 1]])


def exact(x, r):
    """dX = −X dt + dW + jumps of variance .25 a year; earn X², and 1 more in the second regime."""
    in_second = (1 / r + (2 * x[:, 1] - 1) / (r + 2)) / 2  # each regime ends at the rate 1
    return (x[:, 0] ** 2 + 1.25 / r) / (r + 2) + in_second


@pytest.fixture(scope="module")
def solution():
    own = np.array([1.0, 0.0])
    switches = td.CompoundPoisson(
        1.0, tfd.Deterministic(1.0), lambda t, x, z: z * (1 - 2 * x) * (1 - own), compensated=False
    )
    problem = td.PIDE(
        start=[1.0, 0.0],
        horizon=math.inf,
        drift=lambda t, x: -x * own,
        diffusion=own,
        jumps=[td.CompoundPoisson(1.0, tfd.Normal(0.0, 0.5)).on_first(1), switches],
        driver=lambda t, x, u, z, r: x[:, 0] ** 2 + x[:, 1] - r * u,
        parameters={"r": (0.4, 0.6)},
    )
    return td.solve(problem, td.Recipe.quick(steps=500))


@pytest.mark.parametrize("r", [0.42, 0.58])
def test_jumps_regimes_and_a_range_of_discounts(solution, r):
    found = solution.value(0.0, POINTS, parameters={"r": r})
    np.testing.assert_allclose(found, exact(POINTS, r), rtol=0.02)
    np.testing.assert_array_equal(solution.value(1e6, POINTS, parameters={"r": r}), found)


def test_the_interval_holds_the_value(solution):
    report = solution.verify(paths=256, field=False)
    assert covers(report, exact(solution.start[None], 0.5)[0])
    assert np.ptp(report.interval) < 0.05 * report.value


def test_estimates_hold_at_points_with_unlike_discounts(solution):
    r = np.array([0.41, 0.59])
    found = solution.estimate(3.0, POINTS[1:3], parameters={"r": r}, paths=128)
    np.testing.assert_array_less(np.abs(found.value - exact(POINTS[1:3], r)), found.error)
    np.testing.assert_array_less(found.error, 0.1 * found.value)


def test_it_is_saved_and_served(solution, tmp_path):
    r = {"r": 0.5}
    expected = solution.value(0.0, POINTS, parameters=r)
    loaded = td.load(solution.save(tmp_path / "saved"))
    assert loaded.horizon == math.inf
    np.testing.assert_array_equal(loaded.value(7.0, POINTS, parameters=r), expected)
    served = tf.saved_model.load(str(loaded.export(tmp_path / "served")))
    inputs = {"t": [0, 1, 10, 1000], "x": POINTS, "r": [0.5] * 4}
    answer = served.signatures["serving_default"](
        **{name: tf.constant(value, tf.float32) for name, value in inputs.items()}
    )
    np.testing.assert_allclose(answer["u"], expected, rtol=1e-5)
    assert answer["in_domain"].numpy().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": 0.0}, "`terminal`"),
        ({"events": td.Event(1.0, lambda t, x, u: u)}, "`events` happen on dates"),
        ({"drift": lambda t, x: x * t[:, None]}, "`drift` depends on t"),
        ({"driver": lambda t, x, u, z: tf.where(t > 50, t, 0) - u}, "`driver` depends on t"),
        ({"boundary": td.Boundary(lambda t, x: x[:, 0], lambda t, x: t)}, "value` depends on t"),
        ({"driver": None}, "must discount, stop or be absorbed"),
        ({"driver": lambda t, x, u, z: 1 + u / 10}, "must discount, stop or be absorbed"),
    ],
)
def test_what_needs_a_horizon_is_refused_by_name(changes, message):
    given = {"start": [1.0], "diffusion": 1.0, "driver": lambda t, x, u, z: 1 - u} | changes
    with pytest.raises(ValueError, match=message):
        analyse(td.PIDE(horizon=math.inf, **given), small_recipe())
