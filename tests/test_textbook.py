"""Control problems as their textbooks state them, with no setting, against their known answers."""

import pytest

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
