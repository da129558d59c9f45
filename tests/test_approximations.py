"""Linear problems that a cap or a cut in the simulated process would get wrong."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import tdkeras as td
from experiments.problems.approximations import CASES, counted
from experiments.references import approximations
from experiments.scoring.errors import spots_and_references
from tdkeras.analysis.analyse import analyse
from tdkeras.dynamics.faces import faces_of
from tests.helpers import covers, pide, small_recipe, untrained

QUICK = "corner", "far_count"
REFUSED = {
    "two_volatilities": r"needs about [\d,]+ intervals to bring a bias .* `Recipe\(intervals",
    "still_put": r"`obstacle` pays only around t = 0.000.* Shorten the `horizon`",
}
PUBLISHED = {
    "stable_exit": 0.7523,
    "birth_and_death": 54.598,
    "oscillator": 0.15175,
    "one_touch": 1.988e-4,
    "two_volatilities": 0.00155,
    "wild_call": 103.735,
    "cubed_distance": 0.6827,
    "cauchy_jumps": 0.58486,
    "corner": 0.6827,
    "still_put": 6.13e-4,
    "far_band": -0.167,
}

pytestmark = pytest.mark.usefixtures("anywhere")


def right_value(name):
    return spots_and_references(CASES[name], CASES[name].build())[1][0]


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_references_agree_with_an_independent_computation(name):
    assert right_value(name) == pytest.approx(PUBLISHED[name], rel=5e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.accuracy] * (name not in QUICK))
        for name in CASES
        if name not in REFUSED
    ],
)
def test_by_the_default_recipe(name):
    solution = td.solve(CASES[name].build())
    assert solution.y0 == pytest.approx(right_value(name), rel=0.01)
    assert not solution.warnings


@pytest.mark.parametrize("name", REFUSED)
def test_what_no_affordable_grid_resolves_is_refused_unless_intervals_are_given(name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        td.solve(CASES[name].build())
    assert analyse(CASES[name].build(), td.Recipe(intervals=30)).plan.intervals == 30


@pytest.mark.parametrize("name", ["sign_distance", "cubed_distance", "looked_up_regimes"])
@pytest.mark.filterwarnings("ignore:`terminal` cannot be smoothed")
def test_the_interval_holds_for_a_poor_network(name):
    solution = td.solve(CASES[name].build(), small_recipe(steps=60))
    report = solution.verify(paths=2048, field=False)
    assert covers(report, right_value(name))
    assert np.ptp(report.interval) < 0.08 * report.value


def test_the_interval_counts_the_cut_off_of_small_jumps():
    """So coarse a cut-off makes this law nearly normal, and the call a sixth too dear."""
    jumps = td.VarianceGamma(0.2, 0.0, 1.0, cutoff=0.3)
    problem = pide(start=[0.0], jumps=jumps, terminal=lambda x: tf.nn.relu(x[:, 0]))
    report = td.solve(problem, small_recipe(steps=300)).verify(paths=2048, field=False)
    exact = 0.2 / np.sqrt(2 * np.pi) * special.gamma(1.5)
    assert report.network_value > 1.05 * exact
    assert covers(report, exact)


def test_a_stiff_drift_gets_the_intervals_that_its_bias_needs():
    plan = analyse(CASES["stiff_100"].build(), td.Recipe()).plan
    assert 800 < plan.intervals < 2000
    assert plan.sums_whole_paths


def test_a_drift_too_stiff_for_any_grid_is_refused():
    with pytest.raises(ValueError, match="about 30,000 intervals to be stable"):
        td.solve(pide(drift=lambda t, x: -1e4 * x, diffusion=1.0))


def test_a_table_that_ends_short_of_the_paths_is_refused():
    table = np.array([1.0, 2.0])
    problem = pide(
        start=[0.0],
        jumps=counted(3.0, 1),
        driver=lambda t, x, u, z: tf.gather(tf.cast(table, x.dtype), tf.cast(x[:, 0], tf.int32)),
    )
    with pytest.raises(ValueError, match=r"`driver.*looks up an entry that its table lacks"):
        td.solve(problem)


def test_only_a_payoff_without_bound_has_its_scale_cut_in_a_tail():
    plan = analyse(CASES["wild_call"].build(), small_recipe()).plan
    assert plan.scales.value_scale < 1e5
    front = pide(
        start=[5.0],
        horizon=2.0,
        diffusion=1.0,
        driver=lambda t, x, u, z: 2 * u * (1 - u),
        terminal=lambda x: 0.5 * tf.exp(-2 * x[:, 0] ** 2),
    )
    assert analyse(front, small_recipe()).plan.scales.value_scale > 1e-3


def test_float64_is_used_only_for_a_coordinate_that_moves():
    assert untrained(CASES["far_band"].build()).model.dtype == "float64"
    assert untrained(pide(start=[1.0, 1e8], diffusion=[0.2, 0.0])).model.dtype == "float32"


@pytest.mark.parametrize(
    ("distance", "count"),
    [
        (lambda t, x: tf.minimum(x[:, 0] + 9, 9 - x[:, 1]), 2),
        (lambda t, x: 9 - tf.reduce_max(tf.abs(x - 0.5), axis=1), 6),
        (lambda t, x: 2 * tf.math.log(tf.reduce_min((x + 9) / [1.0, 2.0, 3.0], axis=-1)) - t, 3),
        (lambda t, x: tf.where(x[:, 2] > 0, 1 + 0 * t, -tf.maximum(x[:, 0], x[:, 1]) + 9), 2),
        (lambda t, x: tf.maximum(x[:, 0], x[:, 1]), 0),
        (lambda t, x: 9 - tf.norm(x, axis=1), 0),
    ],
)
def test_the_least_of_the_faces_is_the_distance(distance, count, rng):
    faces = faces_of(distance, np.zeros(3), tf.float32)
    assert (faces.size if faces else 0) == count
    t, x = (tf.constant(rng.normal(size=shape), tf.float32) for shape in (50, (50, 3)))
    if faces:
        np.testing.assert_allclose(faces.least(t, x), distance(t, x), rtol=1e-5, atol=1e-6)


def test_the_chance_of_staying_is_that_of_a_fine_simulation(rng):
    steps = 0.3 / 4000 + 0.8 * rng.normal(size=(4000, 4000)) / 4000**0.5
    paths, shift = 0.2 + steps.cumsum(axis=1), 0.5826 * 0.8 / 4000**0.5
    stayed = np.mean((paths.min(axis=1) > -0.7 + shift) & (paths.max(axis=1) < 1.1 - shift))
    chance = approximations.staying(np.ones(1), np.array([0.2]), -0.7, 1.1, 0.3, 0.8)
    assert chance == pytest.approx(stayed, abs=4 * 0.5 / 4000**0.5)
