"""Totals, bounds that move, and finite sets of actions."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy import optimize

import tdkeras as td
from experiments.problems import decisions
from tdkeras.decisions.action_map import ActionMap
from tdkeras.decisions.action_set import ActionSet
from tdkeras.equation.point import Point
from tests.helpers import pide, small_recipe

pytestmark = pytest.mark.usefixtures("anywhere")


def projected(actions, wanted, x=None):
    x = tf.zeros_like(wanted) if x is None else x
    return actions.project(Point(x[:, 0], x, wanted)).action.numpy()


@pytest.mark.parametrize("seed", range(6))
def test_a_total_gives_the_nearest_allowed_action_in_any_units(seed):
    rng = np.random.default_rng(seed)
    unit, low, high = 10 ** rng.uniform(-6, 6), -rng.random(4), rng.random(4)
    ends = (
        np.sort(rng.uniform(low.sum(), high.sum(), 2)) if seed % 2 else np.full(2, 0.3 * high.sum())
    )
    wanted = np.clip(rng.normal(size=(5, 4)), low, high)
    actions = ActionSet(unit * low, unit * high, unit, total=unit * ends)
    found = projected(actions, tf.constant(unit * wanted)) / unit
    for ours, target in zip(found, wanted, strict=True):
        best = optimize.minimize(
            lambda a, target=target: np.sum((a - target) ** 2),
            target,
            bounds=optimize.Bounds(low, high),
            constraints=optimize.LinearConstraint(np.ones(4), *ends),
            tol=1e-14,
        )
        np.testing.assert_allclose(ours, best.x, atol=1e-6)


def test_weights_with_a_singular_reward_are_a_softmax(rng):
    weights = ActionMap(*np.outer([0, np.inf, 0.2, 0.2], np.ones(3)), np.ones(3), 0.0, np.ones(2))
    raw = tf.constant(3 * rng.normal(size=(20, 3)), tf.float32)
    np.testing.assert_allclose(weights.action(raw), tf.nn.softmax(raw), rtol=1e-4)


def test_the_slope_along_a_total_vanishes_at_the_best_weights():
    best, slopes = decisions.best_weights(), decisions._RETURNS
    slopes = slopes - 2 * decisions._VOLATILITIES**2 * best
    weights = ActionMap(*np.outer([0, 1, 0, 1, 0], np.ones(5)), 0.0, np.ones(2))
    raw = tf.constant([np.where(best > 0, best, -1) + 0.3])
    np.testing.assert_allclose(weights.action(raw)[0], best, atol=1e-9)
    allowed = ActionSet(np.zeros(5), np.ones(5), 1.0, total=np.ones(2))
    found = weights.inward(raw, lambda a: allowed.project(Point(a[:, 0], a, a)).action, slopes)
    np.testing.assert_allclose(found, 0, atol=1e-9)


def test_a_row_that_would_leave_the_states_bounds_is_not_chosen():
    rows = np.array([[-1.0], [0.0], [2.0]])
    actions = ActionSet(rows[0], rows[2], 1.0, lambda at, h: at.x + at.action, 1.0, rows=rows)
    found = projected(
        actions, tf.constant([[-0.8], [-0.8], [1.1]]), tf.constant([[3.0], [0.5], [0]])
    )
    np.testing.assert_array_equal(found, [[-1], [0], [2]])


def steered(control, **changes):
    return pide(
        start=[1.0, 2.0],
        diffusion=0.3,
        control=control,
        drift=lambda t, x, action: action,
        driver=lambda t, x, u, z, action: -tf.reduce_sum((action - 0.4) ** 2, axis=1),
        **changes,
    )


CORNERS = np.array(list(itertools.product([-1.0, 0.5], [0.0, 2.0])))
CASES = {
    "total and moving bounds": (
        td.Control(lambda t, x: -x * x, lambda t, x: 0.5 + t[:, None] + 0 * x, "max", total=0.5),
        lambda t, x, a: (
            (np.abs(a.sum(axis=1) - 0.5) < 1e-6) & ((-x * x <= a) & (a <= 0.5 + t[:, None])).all(1)
        ),
    ),
    "rows": (
        td.Control.among(CORNERS, "max"),
        lambda t, x, a: (a[:, None] == CORNERS).all(axis=2).any(axis=1),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::tdkeras.ExtrapolationWarning")
def test_constraints_hold_after_saving_and_in_the_export(name, rng, tmp_path):
    control, holds = CASES[name]
    solution = td.solve(steered(control), small_recipe(steps=50, intervals=8))
    t, x = rng.random(64).astype("float32"), (5 * rng.normal(size=(64, 2))).astype("float32")
    loaded = td.load(solution.save(tmp_path / "saved"))
    served = tf.saved_model.load(str(solution.export(tmp_path / "served"))).signatures["policy"]
    for actions in (loaded.policy(t, x), served(t=t, x=x)["action"].numpy()):
        assert holds(t, x, actions).all()
        np.testing.assert_allclose(actions, solution.policy(t, x), atol=1e-5)
    assert np.isfinite(loaded.verify(steered(control), paths=32, field=False).policy_gap)
    with pytest.raises(ValueError, match="bounds of the `control`|not among|`total`"):
        loaded.verify(policy=lambda t, x: 0 * x + 0.1)
    other = (
        td.Control.among(CORNERS[:3], "max")
        if name == "rows"
        else td.Control(control.low, control.high, "max", total=0.6)
    )
    with pytest.raises(ValueError, match="differs in control"):
        loaded.verify(steered(other))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.Control([0, 0], [0.3, 0.3], "max", total=1), "No action is allowed.* 0 to 0.6"),
        (lambda: td.Control([0], [1], "max", total=(1, 0)), "`total` must be a number, or a pair"),
        (lambda: td.Control.among([0, 1], "max"), r"shape \[m, k\]"),
        (lambda: td.Control.among(np.empty((0, 2)), "max"), r"shape \[m, k\]"),
        (lambda: steered(td.Control([0.0], lambda t, x: x, "max")), r"both have shape \[k\]"),
        (lambda: steered(td.Control([3, 3], lambda t, x: x, "max")), "must not exceed.* at x ="),
        (
            lambda: td.solve(
                steered(td.Control([0, 0], lambda t, x: 1 - 2 * t[:, None] + 0 * x, "max")),
                small_recipe(),
            ),
            "must not exceed.* at x =",
        ),
    ],
)
def test_an_empty_set_of_actions_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("name", "within"),
    [("capped_harvest", 0.005), ("three_speeds", 0.005), ("fully_invested", 0.01)],
)
def test_by_the_default_recipe(name, within):
    case = decisions.CASES[name]
    assert td.solve(case.build()).y0 == pytest.approx(case.references()[0], rel=within)
