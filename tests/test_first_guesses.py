"""Bounds on the state, a policy to begin from, and a solution to begin from."""

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.analysis.search import search
from tests.helpers import idle_steps, pide, run_of, small_recipe

pytestmark = pytest.mark.usefixtures("anywhere")


def tank(price=1.0):
    """It holds 1, and a flow a earns price × a − a²/2. Over two years, ½ is best, for u = ¾."""
    return pide(
        horizon=2.0,
        control=td.Control([-np.inf], [np.inf], "max"),
        state_bounds=([0.0], [np.inf]),
        drift=lambda t, x, action: -action,
        driver=lambda t, x, u, z, action: (price * action - action**2 / 2)[:, 0],
        terminal=0.0,
    )


@pytest.fixture(scope="module")
def emptied():
    return td.solve(tank(), td.Recipe(steps=1000, paths=96, width=24, blocks=1))


def test_a_bound_on_the_state_binds(emptied):
    """Without it the flow would be 1, and u would be 1."""
    assert emptied.y0 == pytest.approx(0.75, rel=0.01)
    _, x, action = emptied.simulate(2)
    assert x.min() >= 0
    assert np.median(action) == pytest.approx(0.5, rel=0.04)


def test_no_action_leaves_the_bounds_also_once_saved_and_served(emptied, tmp_path):
    t, x = np.float32([0, 1, 1.99]), np.zeros((3, 1), "f")
    loaded = td.load(emptied.save(tmp_path / "saved"))
    served = tf.saved_model.load(str(loaded.export(tmp_path / "served"))).signatures["policy"]
    for action in (loaded.policy(t, x), served(t=tf.constant(t), x=tf.constant(x))["action"]):
        assert np.max(action) <= 0


def test_the_policy_is_finite_at_any_finite_state(emptied):
    x = np.array([[0.0], [1e-30], [1e10], [1e30], [3e38]])
    assert np.isfinite(emptied.policy(1.0, x)).all()


def test_a_solve_begins_from_a_loaded_solution(emptied, tmp_path):
    loaded, recipe = td.load(emptied.save(tmp_path)), small_recipe(steps=1)
    with idle_steps():
        warm, cold = (td.solve(tank(1.02), recipe, initial=each) for each in (loaded, None))
    x = [[0.7], [0.75], [0.8]]
    np.testing.assert_allclose(warm.value(0.5, x), emptied.value(0.5, x), rtol=0.03)
    np.testing.assert_allclose(warm.policy(0.5, x), emptied.policy(0.5, x), rtol=0.1)
    assert not np.allclose(cold.value(0.5, x), emptied.value(0.5, x), rtol=0.1)


def test_a_solution_of_other_shapes_is_refused(emptied):
    with pytest.raises(ValueError, match="its actions are 1, and those of `problem` are 0"):
        td.solve(pide(diffusion=0.2), initial=emptied)
    with pytest.raises(TypeError, match="`initial` must be a tdkeras.Solution"):
        td.solve(tank(), initial="saved")


def test_a_first_policy_leads_to_a_peak_that_the_search_would_miss():
    """g has a low peak at 0, and a high one at 4."""
    problem = pide(
        start=[0.0],
        control=td.Control([-np.inf], [np.inf], "max"),
        drift=lambda t, x, action: action,
        diffusion=0.05,
        driver=lambda t, x, u, z, action: -0.01 * action[:, 0] ** 2,
        terminal=lambda x: tf.exp(-4 * x[:, 0] ** 2) + 2 * tf.exp(-4 * (x[:, 0] - 4) ** 2),
    )
    alone, led = (
        search(problem.equation, 60, 0, True, r) for r in (None, lambda t, x: 3.8 + 0 * x)
    )
    assert alone.values.middle == pytest.approx(1, abs=0.05)
    assert led.values.middle > 1.8


def test_a_spoilt_policy_is_taken_back():
    trainer = run_of(tank(), small_recipe(steps=100)).trainer
    good, head = trainer.weights(), trainer.algorithm.model.layers.index
    spoilt = [each.copy() for each in good]
    spoilt[head(trainer.algorithm.model.acting[1])][-1] -= 3  # it now fills the tank
    trainer.state = trainer.begun(spoilt)
    state = trainer.held()
    for kept, wanted in zip(state.average, good, strict=True):
        np.testing.assert_array_equal(kept, wanted)
    assert state.own.rate_share < trainer.state.own.rate_share


@pytest.mark.parametrize("fee", [0.0, -1.0])
def test_a_gain_where_all_is_cost_has_run_away(fee):
    problem = pide(
        control=td.Control([-1.0], [1.0], "min"),
        drift=lambda t, x, action: action,
        driver=lambda t, x, u, z, action: action[:, 0] ** 2 + fee,
        terminal=lambda x: x[:, 0] ** 2,
    )
    trainer = run_of(problem, small_recipe(steps=4)).trainer
    for y0 in (0.5, 50.0, -50.0):
        trainer.done, trainer._records = 4, np.full((4, 1), y0)
        assert trainer.has_run_away == (y0 < 0 and not fee)
