"""Control problems as their textbooks state them, with no setting, against their known answers."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td
from experiments.problems.suites import CASES, SUITES
from experiments.scoring.cache import Cache
from experiments.scoring.errors import errors

LIMITS = {"start": 0.005, "u": 0.01, "action": 0.04, "lost": 0.005}
QUICK = "firm", "growth", "merton_consumption", "wide_bounds", "disasters"
# Those that miss a limit, as docs/benchmarks.md says.
MISSED = (
    "dark_pool",
    "dark_pool_bounded",
    "costly_hedge",
    "cvar_hedge",
    "batteries",
    "entry_and_exit_rate",
)

pytestmark = pytest.mark.usefixtures("anywhere")


def assert_within_the_limits(name, solution):
    found = errors(name, solution, Cache())
    missed = {key: found[key] for key in LIMITS if found.get(key, 0) > LIMITS[key]}
    assert not missed
    assert not solution.warnings
    return found


@pytest.mark.parametrize("intervals", [60, 400])
def test_a_finer_grid_does_no_harm(intervals):
    recipe = td.Recipe(steps=3500, intervals=intervals)
    assert_within_the_limits("lake", td.solve(CASES["lake"].build(), recipe))


def marked(name):
    marks = [pytest.mark.xfail(raises=AssertionError)] * (name in MISSED)
    return pytest.param(name, marks=marks + [pytest.mark.accuracy] * (name not in QUICK))


@pytest.mark.parametrize("name", [*map(marked, SUITES["textbook"])])
def test_by_the_default_recipe(name):
    solution = td.solve(CASES[name].build())
    if name == "cvar_hedge":  # z + (L − z)⁺/0.05 is at least z
        assert solution.y0 >= 7500
    found = assert_within_the_limits(name, solution)
    assert name != "costly_hedge" or found["earned"] <= 4.1e7


@pytest.mark.accuracy
@pytest.mark.xfail(raises=AssertionError, reason="training does not settle")
def test_a_small_battery_that_is_mostly_full_or_empty():
    """Dynamic programming on 315 prices, 401 charges and 480 times gives 1,257."""

    def drift(t, x, action):
        usual = 80 - 30 * tf.cos(2 * np.pi * (t - 3) / 24)
        return tf.stack([0.5 * (usual - x[:, 0]), tf.minimum(0.9 * action, action)[:, 0]], axis=1)

    spikes = td.CompoundPoisson(0.04, tfp.distributions.Exponential(1 / 60), compensated=False)
    battery = td.PIDE(
        start=[70.0, 0.0],
        horizon=24.0,
        control=td.Control([-10.0], [10.0], goal="max"),
        state_bounds=([-np.inf, 0.0], [np.inf, 20.0]),
        drift=drift,
        diffusion=[10.0, 0.0],
        jumps=spikes.on_first(1),
        driver=lambda t, x, u, z, action: -x[:, 0] * action[:, 0],
        terminal=0.0,
    )
    with warnings.catch_warnings(action="ignore", category=td.AccuracyWarning):
        assert td.solve(battery).y0 == pytest.approx(1257, rel=LIMITS["start"])
