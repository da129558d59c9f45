"""Actions from raw outputs, their limits, and the first policy's units."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import tdkeras as td
from tdkeras.decisions.action_map import ActionMap
from tdkeras.decisions.action_set import ActionSet
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.equation.point import Point
from tests.helpers import dynamics_of, pide, tfd

seeds = st.integers(0, 2**32)
MAP = ActionMap(
    *np.array([[0.1, 0, -np.inf], [0.7, np.inf, 1], [0.4, 2, -2], [0.3, 2, 3]]),
    np.array([0, 1, -1]),
)


@given(seeds)
def test_any_raw_output_gives_a_finite_action_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    raw = rng.normal(size=(50, 3)) * 10 ** rng.uniform(-3, 37, (50, 1))
    action = MAP.action(tf.constant(raw, tf.float32)).numpy().astype(float)
    assert np.isfinite(action).all()
    assert ((MAP.low <= action) & (action <= MAP.high)).all()


@given(seeds)
def test_the_inverse_and_the_slope_agree_with_the_map(seed):
    raw = tf.constant(np.random.default_rng(seed).uniform(-0.9, 0.9, (5, 3)))
    np.testing.assert_allclose(MAP.raw(MAP.action(raw)), raw, atol=1e-12)
    slope = (MAP.action(raw + 1e-6) - MAP.action(raw - 1e-6)) / 2e-6
    np.testing.assert_allclose(MAP.inward(raw, lambda a: a, 1.0), slope, rtol=1e-6)


def test_a_slope_pushes_back_from_far_beyond_a_bound_but_no_further():
    raw = tf.constant([[5.0, 0, 0]] * 2)
    slope = MAP.inward(raw, lambda a: a, tf.constant([[1.0, 0, 0], [-1.0, 0, 0]]))
    np.testing.assert_allclose(slope[:, 0], [0, -0.3])


@given(seeds)
def test_noise_does_not_draw_an_action_off_its_bound(seed):
    raw = tf.constant(np.random.default_rng(seed).uniform(1, 5, (5, 3)))
    up, down = (MAP.inward(raw, lambda a: a, noisy=each).numpy() for each in (1.0, -1.0))
    assert (up[:, 0] > 0).all()
    np.testing.assert_allclose(up, -down)


def test_an_action_rests_within_its_band_and_has_a_slope_to_either_side():
    band = ActionMap(*np.array([[-1.0], [1.0], [0.0], [1.0], [0]]), np.array([2.0]))
    raw = tf.constant([[-4.0], [-2.5], [-1.0], [1.9], [2.25]])
    np.testing.assert_array_equal(band.action(raw)[:, 0], [-1, -0.5, 0, 0, 0.25])
    np.testing.assert_array_equal(np.sign(band.off_bounds(raw, 1.0)[:, 0]), [-1, -1, 1, 1, 1])
    np.testing.assert_array_equal(np.sign(band.off_bounds(raw, -1.0)[:, 0]), [-1, -1, -1, -1, 1])
    # Where buying does not pay, only an action near that edge of the band is pushed from it.
    np.testing.assert_array_equal(band.inward(raw, lambda a: a, -1.0, way=1.0)[2:4, 0], [0, -1])


@given(seeds)
def test_batteries_are_limited_to_what_they_hold(seed):
    """With losses both ways, so a kink. The limit's slope in the charge is known too."""
    rng = np.random.default_rng(seed)
    charge, wanted = tf.constant(rng.uniform(0, 1, (20, 3))), rng.uniform(-2, 2, (20, 3))

    def slack(x, action):
        after = x + 0.9 * tf.nn.relu(action) - tf.nn.relu(-action) / 0.9
        return tf.concat([after, 1 - after], axis=1)

    with tf.GradientTape() as tape:
        tape.watch(charge)
        actions = ActionSet(*np.outer([-2, 2, 1.0], np.ones(3)), lambda at, _: slack(*at[1:]))
        action = actions.project(Point(charge[:, 0], charge, tf.constant(wanted))).action
    low, high = -0.9 * charge.numpy(), (1 - charge.numpy()) / 0.9
    assert np.min(slack(charge, action)) >= -1e-7
    np.testing.assert_allclose(action, np.clip(wanted, low, high), atol=2e-3)
    slope, is_clear = (
        tape.gradient(action, charge).numpy(),
        np.abs(action) > 0.04,
    )  # a nudge from the kink
    exact = np.select([wanted < low, wanted > high], [-0.9, -1 / 0.9])
    np.testing.assert_allclose(slope[is_clear], exact[is_clear], atol=1e-6)


@given(seeds)
def test_new_units_leave_a_first_policy_as_it_is(seed):
    rng, control = np.random.default_rng(seed), td.Control([-np.inf, 0], [np.inf] * 2, "max")
    stock = np.array([0, 1]), np.array([0, 1]), np.array([0, 2.0])
    policy = FirstPolicy(np.ones(2), np.ones(2), *stock, np.zeros(3), np.ones(3))
    layers = [rng.normal(size=(m + 1, n)) / m for m, n in policy.shapes.values()]
    policy = policy._replace(layers=tuple(layers))
    other = policy.in_units(*(rng.uniform(0.5, 3, size) for size in (3, 3, 2, 2)))
    t, x = tf.constant(rng.random(9)), tf.constant(rng.uniform(0.1, 2, (9, 3)))
    before, after = (each.map(control).action(each.raw(t, x)).numpy() for each in (policy, other))
    assert after == pytest.approx(before, rel=1e-9)


def test_a_jump_that_the_action_sizes_is_limited_too_in_a_traced_step():
    """A fill takes half of the action, so at most twice the stock may be offered."""
    fills = td.CompoundPoisson(
        1.0, tfd.Deterministic(0.5), lambda t, x, z, action: -z * action, compensated=False
    )
    problem = pide(
        control=td.Control([0.0], [np.inf], "max"), state_bounds=([0.0], [np.inf]), jumps=fills
    )
    dynamics, t = dynamics_of(problem, tf.float64), tf.zeros(2, tf.float64)
    actions = dynamics.actions._replace(scale=1.0)
    allowed = tf.function(lambda x, a: actions.project(Point(t, x, a)).action, autograph=False)
    action = allowed(*(tf.constant(each, tf.float64) for each in ([[1], [3]], [[5], [5]])))
    np.testing.assert_allclose(action, [[2], [5]], rtol=1e-3)


def test_an_exploring_shift_moves_an_action_that_lies_far_past_its_bound():
    raw, shift = tf.constant([[-9.0, 0, 0], [-9, 0, 0]]), tf.constant([[0.5, 0, 0], [0, 0, 0]])
    assert MAP.action(MAP.shifted(raw, shift))[:, 0].numpy() == pytest.approx([0.25, 0.1], abs=1e-6)


@given(seeds)
def test_a_rich_fund_does_not_ruin_its_neighbour(seed):
    """Far from the paths, what is drawn from a stock is a share of it that no other one moves."""
    rng, control = np.random.default_rng(seed), td.Control([0.0], [np.inf], "max")
    stock = np.ones(1, int), np.zeros(1, int), np.ones(1)
    policy = FirstPolicy(np.ones(1), np.ones(1), *stock, np.ones(2), np.ones(2))
    layers = tuple(rng.normal(size=(m + 1, n)) / m for m, n in policy.shapes.values())
    x = tf.constant([[1.0, 1e2], [1.0, 1e8]], tf.float64)
    near, far = policy.map(control).action(policy.raw(0 * x[:, 0], x, layers)).numpy()
    assert far == pytest.approx(near)
