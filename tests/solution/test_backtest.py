import dataclasses
import math

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tdkeras as td
from experiments import backtest_speed
from experiments.problems.textbook.with_horizon import batteries, costly_hedge
from tests.helpers import assert_mean, pide, tfd, unchecked, untrained

pytestmark = pytest.mark.filterwarnings("error::tdkeras.AccuracyWarning")

TIMES = np.array([0.0, 0.25, 0.7, 1.0])
# The action buys at the price, and what is held at the end is worth 2.
STORE = td.PIDE(
    start=[1.0, 0.0],
    names=["price", "stock"],
    horizon=1.0,
    control=td.Control([-2.0], [2.0], "max", names=["buy"]),
    drift=lambda t, x, action: tf.concat([1 - x[:, :1], action], axis=1),
    diffusion=[0.5, 0.0],
    jumps=td.CompoundPoisson(2.0, tfd.Normal(0.0, 0.2)).on_first(1),
    driver=lambda t, x, u, z, action: -x[:, 0] * action[:, 0],
    terminal=lambda x: 2 * x[:, 1],
)


def contrarian(t, x):
    return np.clip(1 - x[:, :1], -2, 2)


def damping(t, x):
    return -x


def test_a_call_with_jumps_earns_its_closed_form():
    problem = td.catalogue.merton_call()
    found = td.backtest(problem, paths=3000)
    assert_mean(found.total, problem.exact(tf.zeros(1, tf.float64), tf.constant([problem.start])))
    assert found.error == pytest.approx(1.96 * stats.sem(found.total), rel=1e-3)
    assert (found.x.shape, found.action) == ((3000, len(found.t), 1), None)
    assert (found.t[0], found.t[-1]) == (0, problem.horizon)


def test_the_batteries_earn_what_a_numpy_loop_does_and_keep_their_bounds():
    found = td.backtest(batteries(), backtest_speed.thresholds, paths=1000)
    assert_mean(found.total - backtest_speed.by_hand(1000, 200, seed=1)[0], 0)
    # Each charge follows from the actions shown, so none was clipped on the way.
    action, efficiency = found.action[:, :-1], np.array([0.95, 0.93, 0.92, 0.90])
    stored = np.where(action > 0, action * efficiency, action / efficiency) * 48 / 200
    np.testing.assert_allclose(np.diff(found.x[..., 1:], axis=1), stored, atol=1e-4)
    assert found.x[..., 1:].min() >= 0 and found.x[..., 1].max() == pytest.approx(10, abs=1e-3)


def test_one_seed_gives_all_policies_the_same_noise():
    def run(policy, seed=3):
        return td.backtest(STORE, policy, paths=8, seed=seed, times=TIMES)

    def in_float32(t, x):
        return tf.clip_by_value(tf.ones(1) - tf.identity(x)[:, :1], -2, 2)

    first, idle = run(contrarian), run(lambda t, x: np.zeros((len(t), 1)))
    np.testing.assert_array_equal(first.x[..., 0], idle.x[..., 0])
    assert first.total.all() and not idle.total.any()
    np.testing.assert_allclose(run(in_float32).total, first.total, atol=1e-6)
    assert not np.allclose(run(contrarian, seed=4).total, first.total)
    lines = td.plots.totals({"$a$": first, "_idle": idle}).axes[0].get_legend().get_texts()
    assert [line.get_text().split(":")[0] for line in lines] == [r"\$a\$", "_idle"]


@settings(max_examples=5)
@given(st.integers(0, 2**32), st.floats(0.1, 5))
def test_a_replayed_history_earns_what_the_books_say(seed, size):
    prices = 1 + size * np.random.default_rng(seed).normal(size=(8, 4))
    found = td.backtest(STORE, lambda t, x: 1 - x[:, :1], times=TIMES, scenarios={"price": prices})
    actions = np.clip(1 - prices[:, :-1], -2, 2)
    margins = 2 - (prices[:, 1:] + prices[:, :-1]) / 2
    np.testing.assert_allclose(found.total, actions * margins @ np.diff(TIMES), atol=1e-9)
    np.testing.assert_allclose(found.action[:, :-1, 0], actions)
    np.testing.assert_array_equal(found.x[..., 0], prices)


def test_other_coordinates_follow_a_replayed_level_and_regime():
    flips = td.CompoundPoisson(
        3.0, tfd.Deterministic(1.0), lambda t, x, z: (1 - 2 * x) * [0, 1, 0], compensated=False
    )
    problem = pide(
        start=[1.0, 0.0, 0.0],
        drift=lambda t, x: x[:, :1] * x[:, 1:2] * [0, 0, 1],
        diffusion=[5.0, 0.0, 0.0],
        jumps=flips,
        terminal=lambda x: x[:, 2],
        boundary=td.Boundary(lambda t, x: x[:, 0], -7.0),
    )
    history = {0: [[1, 3, 0.1], [1, -1, 1]], "x2": [[0, 1, 0], [1, 1, 1]]}
    found = td.backtest(problem, scenarios=history)
    np.testing.assert_allclose(found.total, [0.5 * (3 + 0.1) / 2, -7])
    assert np.isnan(found.x[1, 1:]).all()


@pytest.mark.parametrize("column", [0, 1])
def test_either_of_a_spot_and_its_variance_can_be_replayed(column):
    problem = pide(
        start=[1.0, 0.2],
        drift=lambda t, x: (0.04 - x) * [0, 2],
        diffusion=lambda t, x: tf.sqrt(tf.nn.relu(x[:, 1:])) * (x * [1, 0] + [0, 0.4]),
        terminal=lambda x: x[:, 1] + tf.math.log(x[:, 0]),
    )
    found = td.backtest(problem, scenarios={column: np.tile([0.2, 1.0], (1000, 1))})
    assert_mean(found.total, [0.04 + 0.16 * math.exp(-2), 1 - 0.6 / 2][column])


def test_paths_beyond_one_batch_are_fresh_and_the_record_is_thinned(monkeypatch):
    monkeypatch.setattr("tdkeras.solution.backtesting.trial._BATCH_ROWS", 4)
    monkeypatch.setitem(td.backtest.__wrapped__.__globals__, "_KEPT_NUMBERS", 35)
    found = td.backtest(pide(diffusion=1.0), paths=7)
    assert len(set(found.total)) == 7
    np.testing.assert_allclose(found.t, np.linspace(0, 1, 5))
    np.testing.assert_array_equal(found.total, found.x[:, -1, 0])


def test_events_pay_and_move_at_a_parameters_value():
    problem = pide(
        parameters={"rate": (0.0, 1.0)},
        control=td.Control([0.0], [1.0], "max"),
        drift=lambda t, x, action: action,
        driver=lambda t, x, u, z, rate: -rate * u,
        events=td.Event(1 / 3, lambda t, x, u: u + x[:, 0], lambda t, x: x / 2),
    )
    found = td.backtest(
        problem, lambda t, x, rate: rate[:, None], paths=1, parameters={"rate": 0.3}
    )
    assert found.mean == pytest.approx(1.1 * math.exp(-0.1) + 0.75 * math.exp(-0.3), rel=1e-4)
    assert found.error == math.inf


def test_a_boundary_is_watched_between_steps():
    problem = pide(diffusion=1.0, terminal=0.0, boundary=td.Boundary(lambda t, x: x[:, 0], 1.0))
    found = td.backtest(problem, paths=2000, times=[1.0])
    assert_mean(found.total, 2 * stats.norm.cdf(-1))
    np.testing.assert_array_equal(np.isnan(found.x[:, 0, 0]), found.total == 1)


def test_reflection_pays_for_its_pushes():
    box = td.Reflection([0.0], [np.inf], reward=1.0)
    found = td.backtest(pide(start=[0.0], diffusion=1.0, terminal=0.0, reflection=box), paths=2000)
    assert_mean(found.total, (2 / math.pi) ** 0.5)


def test_a_rule_sets_the_rate_of_a_regimes_change():
    leaving = td.CompoundPoisson(
        lambda t, x, action: action[:, 0] * x[:, 0], tfd.Deterministic(-1.0), compensated=False
    )
    problem = pide(
        jumps=leaving,
        control=td.Control([0.0], [np.inf], "min"),
        driver=lambda t, x, u, z: x[:, 0],
        terminal=0.0,
    )
    found = td.backtest(problem, lambda t, x: 5 + 0 * x, paths=1000)
    assert_mean(found.total, (1 - math.exp(-5)) / 5)
    assert found.total.max() <= 1 + 1e-9


def test_a_solution_exercises_only_at_the_times_given(basket, anywhere):
    found, held = (
        td.backtest(basket.problem, policy, paths=256, times=[0.45, 0.5])
        for policy in (basket, None)
    )
    early, late = (np.maximum(100 - held.x.mean(axis=2), 0) * np.exp(-0.05 * held.t)).T
    stops = basket.should_exercise(0.45, held.x[:, 0])
    assert stops.any() and not stops.all()
    np.testing.assert_allclose(held.total, late, atol=1e-4)
    np.testing.assert_allclose(found.total, np.where(stops, early, late), atol=1e-4)
    assert np.isnan(found.x[stops, 1]).all()


def test_without_a_horizon_paths_go_on_while_they_count():
    growing = td.PIDE(
        start=[1.0],
        horizon=math.inf,
        drift=lambda t, x: 0.05 * x,
        driver=lambda t, x, u, z: x[:, 0] - 0.1 * u,
    )
    assert td.backtest(growing, paths=1).mean == pytest.approx(20, rel=3e-4)
    cut = td.backtest(growing, paths=1, times=[10.0])
    assert cut.mean == pytest.approx(20 * (1 - math.exp(-0.5)), rel=1e-5)


def test_a_discounted_rule_earns_its_closed_form():
    problem = td.PIDE(
        start=[1.0],
        horizon=math.inf,
        control=td.Control([-np.inf], [np.inf], "min"),
        drift=lambda t, x, action: action,
        diffusion=1.0,
        driver=lambda t, x, u, z, action: (x**2 + action**2)[:, 0] - u,
    )
    assert_mean(td.backtest(problem, damping, paths=1000).total, 4 / 3)
    with pytest.warns(td.AccuracyWarning, match="at the rate 20, too fast"):
        td.backtest(problem, lambda t, x: -20 * x, paths=1000)


def test_an_average_leaves_out_the_way_from_the_start():
    problem = td.PIDE(
        start=[5.0],
        horizon=math.inf,
        average=True,
        drift=damping,
        diffusion=1.0,
        driver=lambda t, x, u, z: x[:, 0] ** 2,
    )
    found = td.backtest(problem, paths=256)
    assert_mean(found.total, 0.5)
    assert found.error < 0.03


def test_a_solution_pays_for_its_interventions_and_makes_them_at_the_times_given(monkeypatch):
    reset = td.Intervention(lambda t, x: 0 * x + 1, 0.25, goal="min")
    problem = pide(
        drift=-1.0, diffusion=0.1, interventions=[reset], terminal=lambda x: -9 * x[:, 0]
    )
    unchecked(monkeypatch)
    solution, times = untrained(problem), [0.0, 0.4, 0.8, 1.0]
    # If u is g, a reset pays once X has fallen by 0.03. It does so between any two of these times.
    monkeypatch.setattr(type(solution.model), "outputs_at", lambda _, t, x: (-9 * x[:, 0], 0 * t))
    found, free = (td.backtest(problem, rule, paths=8, times=times) for rule in (solution, None))
    np.testing.assert_allclose(found.x[:, 1:], 1 + np.diff(free.x, axis=1), atol=1e-5)
    np.testing.assert_allclose(found.total, 3 * 0.25 - 9, atol=1e-5)


def test_totals_that_are_not_finite_are_warned_of():
    problem = pide(diffusion=1.0, terminal=lambda x: tf.sqrt(x[:, 0]))
    with pytest.warns(td.AccuracyWarning, match="of 64 totals are not finite"):
        td.backtest(problem, paths=64)


def test_a_function_that_has_changed_is_traced_again():
    level = [1.0]
    problem = pide(drift=lambda t, x: level[0] + 0 * x)
    assert td.backtest(problem, paths=1).mean == pytest.approx(2)
    level[0] = 2.0
    assert td.backtest(problem, paths=1).mean == pytest.approx(3)


ONES = np.ones((8, 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": None}, "needs a `policy`"),
        ({"policy": 0.5}, "must be a tdkeras.Solution or a rule"),
        ({"policy": lambda t, x: t}, r"shape \[batch, 1\], got \[8\]"),
        ({"policy": lambda t, x: x[:, :1] * np.nan}, "nan for action `buy` at t = 0, price = 1"),
        ({"times": [0.5, 1]}, "first action is needed at 0"),
        ({"times": [0, 0.5, 0.5]}, "0.5 is followed by 0.5"),
        ({"times": [0, 2]}, r"in \[0, 1\], got 2"),
        ({"paths": 10**9}, "fewer `paths`"),
        ({"parameters": {"rate": 1}}, "problem has no parameter `rate`"),
        ({"scenarios": ONES}, "must map coordinates"),
        ({"scenarios": {"spot": ONES}}, "'spot', which is no coordinate.*price"),
        ({"scenarios": {0: ONES, "price": ONES}}, "`price` twice"),
        ({"scenarios": {0: ONES[0]}}, r"one shape \[paths, m\]"),
        ({"scenarios": {0: ONES * np.nan}}, "must be finite"),
        ({"scenarios": {0: ONES[:, :3]}}, "3 columns, but there are 4 `times`"),
        ({"scenarios": {0: ONES}, "times": TIMES / 2}, "from 0 to the horizon"),
        ({"scenarios": {0: ONES}, "paths": 9}, "have 8 rows"),
        ({"scenarios": {"stock": ONES}}, "action moves coordinate `stock`"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        td.backtest(STORE, **{"policy": contrarian, "paths": 8, "times": TIMES, **options})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"driver": lambda t, x, u, z: -tf.nn.relu(u - 1e4)}, "not affine in u"),
        ({"driver": lambda t, x, u, z: z[:, 0], "diffusion": 1.0}, "reads z"),
        ({"events": td.Event(0.5, lambda t, x, u: tf.maximum(u, 1))}, r"`events\[0\]` decides"),
    ],
)
def test_what_needs_the_solution_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        td.backtest(pide(**changes))


def test_a_coordinate_that_shares_replayed_noise_is_refused_by_name():
    hedge = dataclasses.replace(costly_hedge(), names=["spot", "held", "wealth"])
    with pytest.raises(ValueError, match="`spot`, but coordinate `wealth` shares"):
        td.backtest(hedge, contrarian, scenarios={"spot": 100 * ONES})
    crashes = td.CompoundPoisson(1.0, tfd.Normal(0.0, 1.0))
    for noise in ({"jumps": crashes}, {"diffusion": 1.0, "correlation": [[1, 0.1], [0.1, 1]]}):
        with pytest.raises(ValueError, match="coordinate 0, but coordinate 1 shares"):
            td.backtest(pide(start=[1.0, 1.0], **noise), scenarios={0: ONES})
