"""Strong drivers, fronts, tails and rough coefficients; and what is said when u is poor."""

import dataclasses
import warnings
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats

import tdkeras as td
from experiments.problems import abrupt_coefficients, delicate, strong_drivers
from tdkeras.analysis.analyse import analyse
from tdkeras.dynamics.crossing import crossing
from tdkeras.dynamics.feedback import ImportanceSampling
from tdkeras.dynamics.process import Move, new_seed
from tdkeras.dynamics.simulator import Simulator, stacked
from tdkeras.equation.point import Point
from tdkeras.recipes import Usual
from tdkeras.verification.closing_check import closing_check, is_unearned
from tdkeras.verification.nonlinearity import doubts_of_search
from tdkeras.verification.verifier import Verifier
from tests.helpers import assert_mean, covers, pide, small_recipe, untrained

checked = pytest.mark.filterwarnings("error::tdkeras.AccuracyWarning")


@checked
@pytest.mark.parametrize(
    ("build", "right", "steps", "within", "far"),
    [
        (strong_drivers.steered_step, 1.92135, 600, 0.01, 1.0),
        (strong_drivers.distant_well, 0.5898, 1500, 0.01, 1.3),
        (strong_drivers.log_cost_control, 1.19339, 600, 0.01, 1.1),
        (abrupt_coefficients.one_day_dividend, 7.70612, 600, 0.003, 100),
        (abrupt_coefficients.one_volatile_day, 9.933, 600, 0.003, 100),
    ],
)
def test_the_value_is_right_and_the_interval_covers(build, right, steps, within, far):
    problem = build()
    solution = td.solve(problem, td.Recipe.quick(steps=steps, width=32))
    assert solution.y0 == pytest.approx(right, rel=within)
    report = solution.verify(paths=512, field=False)
    assert covers(report, float(problem.exact([0.0], problem.start[None])[0]))
    assert report.verdict.startswith(("Good", "Fair"))
    assert solution.in_domain(0.98 * problem.horizon, [[far]]).all()


def test_u_has_a_finite_slope_where_a_variance_touches_zero():
    """The benchmark and `experiments.coverage` measure its value and its interval."""
    solution = td.solve(abrupt_coefficients.heston_near_zero(), small_recipe(steps=100))
    touching, near = solution.gradient(5.0, [[100, 1e-10], [100, 1e-3]])
    np.testing.assert_allclose(touching, near, rtol=0.1)
    assert solution.in_domain(5.0, [[100, 0], [100, -0.01]]).tolist() == [True, False]


def test_a_well_that_no_search_can_rule_out_gets_no_good_verdict_nor_meets_a_tolerance():
    problem = pide(
        start=np.zeros(6),
        horizon=2,
        diffusion=0.15,
        driver=lambda t, x, u, z: -tf.reduce_sum(z**2, 1) / (2 * 0.15**2),
        terminal=lambda x: 1 - tf.exp(-10 * tf.reduce_sum((x - 1.5 * np.eye(6)[0]) ** 2, 1)),
    )
    with pytest.warns(td.AccuracyWarning, match="seems met, but .* no path has explored"):
        solution = td.solve(problem, small_recipe(), tolerance=10)
    verdict = solution.verify(paths=64, field=False).verdict
    assert verdict.startswith(("Inconclusive", "Poor"))
    assert "no path has explored" in verdict


def test_a_linearised_interval_of_a_poor_network_covers_or_says_that_it_may_not():
    solution = td.solve(td.catalogue.wave(dim=4), small_recipe(steps=10))
    reports = [solution.verify(seed=seed, paths=256, field=False) for seed in range(3)]
    assert all(covers(report, np.sin(0.5)) for report in reports)
    assert "too far off for its linearisation" in reports[0].verdict
    assert "use the estimate" not in reports[0].verdict


def test_weights_that_collapse_are_noticed():
    problem = pide(start=[0], diffusion=1, terminal=1, driver=lambda t, x, u, z: 9 * x[:, 0] * u)
    report = td.solve(problem, small_recipe(steps=1)).verify(paths=512, field=False)
    assert report.effective_paths < 11
    assert "too few for an interval" in report.verdict


@checked
def test_solve_warns_of_a_poor_solution():
    with pytest.warns(td.AccuracyWarning, match=r"poor: y0 is .* fresh paths.* Try more `steps`"):
        td.solve(td.catalogue.wave(dim=2), small_recipe(steps=2))


def test_what_the_closing_check_suspects_gets_a_closer_look():
    """y0 is 9% high. The first look's 32 paths are too noisy to tell, and the second's are not."""
    analysis = analyse(pide(diffusion=0.2), small_recipe())

    def samples(t, rng):
        return mock.Mock(learned=np.where(t > 0, 1.0, 1 + 0.12 * (-1) ** np.arange(len(t))))

    verifier = mock.Mock(samples=samples, served=lambda t, x: np.where(t > 0, 1.0, 1.09))
    verifier.walk = lambda t, *_: t
    verifier.equation, verifier.dynamics, verifier.plan = (
        analysis.dynamics.equation,
        *analysis[1::-1],
    )
    pilot = analysis.pilot._replace(t=analysis.pilot.t + 0.01)
    verifier.affordable = lambda paths: paths
    assert "y0 is 1.09" in closing_check(verifier, pilot, 20, None, 0.0).finding
    with mock.patch("tdkeras.verification.closing_check._CLOSER", 1):
        assert closing_check(verifier, pilot, 20, None, 0.0).finding is None


@pytest.mark.parametrize(
    ("y0", "totals", "is_belied"),
    [
        (-0.1, [0.5, 1, 1, 400], True),  # a mean square below zero, however heavy the tail
        (2.0, [0.9, 1, 1, 1.1], True),
        (1.05, [1.0, 1, 1, 1], False),  # the plain sums' own error
        (1.0, [0.0, 0, 0, 0.1, 3], False),
    ],
)
def test_plain_totals_belie_a_value_that_no_path_earns(y0, totals, is_belied):
    assert is_unearned(y0, np.tile(totals, 8), size=1.0) == is_belied


def test_a_blow_up_that_stays_finite_raises_and_keeps_the_checkpoints(tmp_path):
    """From step 100 on, a reward that is huge but bounded drives u far off."""
    surge = tf.Variable(0.0, dtype=tf.float64)
    problem = pide(diffusion=0.2, driver=lambda t, x, u, z: surge + 0 * u)
    recipe = small_recipe(steps=400, dtype="float64")
    callbacks = [lambda progress: surge.assign(1e9 * (progress.step >= 100))]
    # The targets that step 101 makes are first learned from in the next.
    with pytest.raises(td.TrainingDiverged, match="at step 102.*u blows up"):
        td.solve(problem, recipe, checkpoint_dir=tmp_path, callbacks=callbacks)
    with np.load(tmp_path / "checkpoint-000000100.npz") as archive:
        assert archive["records"][-1, -1] == pytest.approx(1, abs=0.05)


@checked
@pytest.mark.accuracy
def test_a_front_arrives_from_where_no_plain_path_goes():
    solution = td.solve(delicate.fisher_front(), td.Recipe(steps=3500))
    assert solution.y0 == pytest.approx(0.530089, rel=0.01)
    assert solution.in_domain(9.9, [[-2.0]]).all()


def _front(capacity=1.0, rate=1.0, dim=1, terminal=lambda x: tf.sigmoid(-x[:, 0])):
    return pide(
        start=np.full(dim, 24.0),
        horizon=10,
        diffusion=1.0,
        driver=lambda t, x, u, z: rate * u * (1 - u / capacity),
        terminal=lambda x: capacity * terminal(x),
    )


def test_growth_is_found_in_any_units_and_decay_needs_no_search():
    recipe = small_recipe(intervals=8)
    plan, _, pilot = analyse(_front(capacity=1e4, dim=8), recipe)
    assert plan.tail == pytest.approx((0, 1), abs=1e-3)
    # Plain paths end within four deviations of 24, and random directions in R⁸ add under four.
    assert np.quantile(pilot.final_x[:, 0], 0.05) < 24 - 4 * 10**0.5
    decaying = _front(rate=-1.0, terminal=lambda x: tf.cos(x[:, 0]) ** 2 / 3)
    assert not analyse(decaying, recipe).plan.exploration


def test_a_front_that_no_search_can_find_is_doubted():
    problem = _front(dim=6, terminal=lambda x: tf.cast(tf.norm(x - 14, axis=1) < 3, x.dtype))
    (doubt,) = doubts_of_search(analyse(problem, small_recipe(intervals=4)).plan)
    assert "`region`" in doubt


def test_importance_sampling_finds_a_value_that_comes_from_a_tail(rng):
    """One plain path in 700 ends in the money, so 2,048 of them would be about 80% off."""
    plan, dynamics, _ = analyse(delicate.far_call(), small_recipe())

    def guess(t, x):  # twice the chance of ending in the money, roughly
        u = tf.math.erfc(tf.math.log(180 / x[:, 0]) / (0.3 * tf.sqrt(1.01 - t)))
        return u, 0 * u

    simulator = Simulator(dynamics, ImportanceSampling(dynamics, None, guess, plan.tail, 1.0))
    times = np.outer(dynamics.grid.marks(2), np.ones(2048))
    steps = stacked(simulator.walk(times, np.full((2048, 1), 100.0), rng))
    payoffs = np.maximum(steps.arrival.before[-1, :, 0] - 180, 0) * steps.likelihood.prod(axis=0)
    assert_mean(np.exp(-0.03) * payoffs, 0.0207896)
    assert payoffs.std() / 2048**0.5 < 0.05 * 0.0207896


def test_the_default_check_takes_more_paths_for_a_value_from_a_tail(monkeypatch):
    usual = Usual(64)
    monkeypatch.setattr("tdkeras.solution.solution._USUAL_PATHS", usual)
    solution = untrained(delicate.far_call())
    assert solution.verify(paths=64, field=False).paths == 64
    assert 64 < solution.verify(paths=usual, field=False).paths <= 16 * 64


def test_the_step_has_no_bias_from_the_kinks_of_a_table():
    """Backwards on a grid of spots, with the plan's own step at each node of a quadrature."""
    problem = delicate.table_put()
    plan, dynamics, _ = analyse(problem, small_recipe(dtype="float64"))
    spots, normals = 100 * np.exp(np.linspace(-2, 1.2, 801)), np.linspace(-5, 5, 41)
    x, w = (tf.constant(a.reshape(-1, 1)) for a in np.meshgrid(spots, normals))
    weights, marks = special.softmax(-(normals**2) / 2), plan.scheme.grid.marks(1)
    u, one = np.maximum(100 - spots, 0), tf.ones(len(x), tf.float64)
    for t, h in zip(marks[-2::-1], np.diff(marks)[::-1], strict=True):
        ends = dynamics.diffusion.step(problem.equation.drift.at, Point(t * one, x), h * one, w, w)
        u = np.exp(-0.03 * h) * weights @ np.interp(ends, spots, u).reshape(len(normals), -1)
    assert np.interp(100, spots, u) == pytest.approx(8.5174, rel=1e-3)
    assert plan.intervals < 32  # it is the stencil that is right, and not a fine grid


@pytest.mark.parametrize(("kink", "intervals"), [(0.2, None), (0.2, 48), (0.03, None)])
def test_a_slight_kink_at_the_start_puts_no_spike_into_the_step(kink, intervals):
    """Near the kink a move's variance has the slope of E σ²(X), and no steeper one."""
    problem = pide(start=[0.0], diffusion=lambda t, x: 0.2 * (1 + 2.5 * kink * tf.nn.relu(x)))
    _, dynamics, _ = analyse(problem, small_recipe(intervals=intervals, dtype="float64"))
    spots, (normals, weights) = np.linspace(-0.01, 0.01, 41), special.roots_hermitenorm(9)
    x, w = (tf.constant(a.reshape(-1, 1)) for a in np.meshgrid(spots, normals))
    h = tf.ones(len(x), tf.float64) / 24
    moves = dynamics.diffusion.step(lambda at: 0 * at.x, Point(0 * h, x), h, w, w) - x
    variance = 24 * weights / weights.sum() @ np.reshape(moves**2, (len(normals), -1))
    assert np.abs(np.gradient(variance, spots)).max() < 2 * 0.2**2 * 2.5 * kink


def test_the_grid_keeps_the_two_faces_of_a_corridor_apart():
    """Backwards with the exact law of a move, and the solver's own chance of crossing."""
    _, dynamics, _ = analyse(delicate.double_no_touch(), small_recipe(dtype="float64"))
    spots, marks = np.linspace(90, 110, 161), dynamics.grid.marks(1)
    begin, end = (tf.constant(a.reshape(-1, 1)) for a in np.meshgrid(spots, spots, indexing="ij"))
    u, one, logs = np.ones(len(spots)), tf.ones(len(end), tf.float64), np.log(end / begin)[:, 0]
    for t, h in zip(marks[-2::-1], np.diff(marks)[::-1], strict=True):
        chance = crossing(
            dynamics, Point(t * one, begin), h * one, Move(begin, end, end, 1.0, 0, 0.0)
        ).chance
        kernel = stats.norm.pdf(logs, 0, 0.2 * h**0.5) / end[:, 0] * (1 - chance)
        u = np.exp(-0.02 * h) * (spots[1] - spots[0]) * np.reshape(kernel, (len(u), -1)) @ u
    assert np.interp(100, spots, u) == pytest.approx(0.0092475, rel=3e-3)


def test_the_grid_follows_the_measured_error_of_a_step():
    """On 24 intervals this call is 2% high, and the error falls only as the step."""
    plan = analyse(delicate.sabr_call(), small_recipe(intervals=4)).plan
    assert plan.checking_scheme.grid.intervals > 90
    assert plan.is_coarse


@pytest.mark.accuracy
def test_the_step_gives_sabr_its_value(rng):
    """By parity from the put, whose payoff is bounded. Its standard error is 0.25% of the value."""
    problem, rows = delicate.sabr_call(), 2**18
    plan, dynamics, _ = analyse(problem, small_recipe())

    @tf.function(jit_compile=True)
    def step(t, h, x, noise):
        t, h = t + 0 * x[:, 0], h + 0 * x[:, 0]
        return dynamics.move(Point(t, x), h, dynamics.draw(h, noise, (), []), ()).x

    x, marks = tf.constant(np.tile(problem.start, (rows, 1)), "float32"), plan.scheme.grid.marks(1)
    for t, h in np.float32([marks[:-1], np.diff(marks)]).T:
        x = step(tf.constant(t), tf.constant(h), x, dynamics.noise(new_seed(rng), rows))
    assert np.mean(np.clip(0.03 - x[:, 0], 0, 0.03), dtype=float) == pytest.approx(0.006204, 0.01)


@pytest.mark.parametrize(
    ("build", "right"),
    [(delicate.exit_ball_squared, 0.166656), (delicate.corridor_annuity, 0.547499)],
)
@pytest.mark.accuracy
def test_the_check_finds_what_is_earned_until_a_path_leaves(build, right):
    solution = td.solve(build(), small_recipe(steps=300, intervals=24))
    report = solution.verify(paths=512, field=False)
    assert covers(report, right)
    assert np.ptp(report.interval) < 0.1 * right


def test_a_distance_may_come_from_a_table_that_ends_soon_after_the_boundary():
    def distance(t, x):
        nodes, place = tf.constant(1 - np.abs(np.linspace(-2.5, 2.5, 51)), x.dtype), 10 * x + 25
        low, high = (tf.gather(nodes, tf.cast(place[:, 0], tf.int32) + i) for i in (0, 1))
        return low + (high - low) * (place[:, 0] % 1)

    problem = pide(start=[0.1], diffusion=0.5, boundary=td.Boundary(distance, 0.0))
    rates = analyse(problem, small_recipe()).plan.stiffness.rates
    assert rates["boundary"] == pytest.approx(0.5**2, rel=0.15)


def _set_flag(t, x):
    return x * [1, 0] + [0, 1]


def test_a_distance_without_a_slope_at_the_boundary_is_named():
    def planned(*boundary, **keywords):
        problem = pide(start=[1, 0], diffusion=[1, 0], boundary=td.Boundary(*boundary, **keywords))
        return analyse(problem, small_recipe(intervals=8)).plan

    with pytest.raises(ValueError, match="`distance` has no slope"):
        planned(lambda t, x: x[:, 0] * tf.abs(x[:, 0]) ** 2, 0.0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        planned(lambda t, x: tf.tanh(x[:, 0]), 0.0)
        planned(lambda t, x: tf.where(x[:, 1] > 0.5, 0.01 + 0 * t, x[:, 0]), move=_set_flag)


def test_ordinary_problems_are_neither_measured_nor_explored(call):
    heston = analyse(abrupt_coefficients.heston_near_zero(), small_recipe()).plan
    assert not any(plan.scheme.is_rough or plan.exploration for plan in (call.plan, heston))


_REPORT = td.Report(
    t=0.0,
    x=(0.0,),
    value=1.0,
    interval=(0.999, 1.001),
    sampling_error=1e-3,
    step_bias=0.0,
    network_value=1.002,
    variance_reduction=1.0,
    field_error=None,
    field_noise=None,
    has_obstacle=False,
    linearised=False,
    paths=4096,
    intervals=48,
    tolerance_met=None,
)
_NOISY_FIELD = {"field_error": 1.0, "field_is_bound": True}


@pytest.mark.parametrize(
    ("changes", "grade", "argument"),
    [
        (_NOISY_FIELD, "Inconclusive", "`paths`"),
        (_NOISY_FIELD | {"field_at_least": 0.6}, "Poor", "`steps`"),
        ({"interval": (0.8, 1.2), "sampling_error": 0.2, "network_value": 1.1}, "Inc", "`paths`"),
        ({"interval": (0.9, 1.1), "step_bias": 0.099}, "Inconclusive", "`intervals`"),
        ({"network_value": 1.03}, "Fair", "`tolerance`"),
        ({"network_value": 1.12, "policy_gap": 0.02}, "Poor", "use the estimate"),
        ({"policy_gap": 0.02}, "Fair", "a better policy"),
        ({"network_value": 1.2, "is_coarse": True}, "Poor", "`intervals`"),
        ({"network_value": 1.2, "in_domain": False}, "Poor", "`region`"),
    ],
)
def test_a_verdict_blames_only_what_was_seen_and_names_the_remedy(changes, grade, argument):
    verdict = dataclasses.replace(_REPORT, **changes).verdict
    assert verdict.startswith(grade)
    assert argument in verdict


@pytest.mark.parametrize(
    ("driver", "width", "is_doubted"),
    [
        (lambda t, x, u, z: -u * z[:, 0] / 0.1, 0.01, True),
        (lambda t, x, u, z: -u * z[:, 0] / 0.1, 0.2, False),
        (lambda t, x, u, z: u * z[:, 0] / 0.1, 0.01, False),
        (lambda t, x, u, z: z[:, 0] ** 2 - u, 0.01, False),
    ],
    ids=["shock", "gentle_front", "rarefaction", "steep_value_of_a_control"],
)
def test_a_steep_u_is_doubted_only_where_its_slope_magnifies_errors(driver, width, is_doubted):
    problem = pide(start=[0.0], diffusion=0.1, driver=driver)
    plan = analyse(pide(start=[0.0], diffusion=0.1), small_recipe()).plan
    front = mock.Mock(dtype="float32", rule=None, intervener=None)
    front.outputs_at = lambda t, x: (-tf.tanh(x[:, 0] / width), 0 * t)
    doubts = Verifier(problem.equation, front, plan, may_jit=False).doubts_of_field()
    assert ["shock" in doubt for doubt in doubts] == [True] * is_doubted


@pytest.mark.accuracy
def test_a_solve_warns_of_burgers_shock():
    with pytest.warns(td.AccuracyWarning, match="has a shock"):
        solution = td.solve(delicate.burgers_shock())
    assert any("has a shock" in doubt for doubt in solution.verify(paths=256).doubts)
