"""What whole paths earn, its gradient, and the policies that the search finds by it."""

import math

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.analysis.ladder import _tried_by_pairs, blank_policy, with_bands
from tdkeras.analysis.rollout import Rollout
from tdkeras.analysis.search import search
from tdkeras.analysis.stiffness import stiffness_of
from tests.helpers import assert_mean, pide, tfd

BOX = td.Control([0.0], [2.0], "max")


def values_and_slopes(problem, rng, intervals=16, rounds=1):
    """Of each path under the action 1, and their slopes in it."""
    stiffness = stiffness_of(problem.equation)
    grid = stiffness.grid(intervals)
    rollout, policy = (
        Rollout(problem.equation, stiffness.scheme(grid), False),
        blank_policy(problem.equation, rng),
    )
    paths = [rollout(policy, grid.marks(1), rollout.chance(rng)) for _ in range(rounds)]
    return (
        np.concatenate([each.value[0] for each in paths]),
        np.concatenate([each.slope.sum(axis=0)[:, 0] for each in paths]),
    )


def test_a_discounted_reward_and_its_slope(rng):
    """Under dx = −a x dt, the value is ∫ e^(−t) x dt = (1 − e^(−1 − a))/(1 + a)."""
    problem = pide(
        control=BOX,
        drift=lambda t, x, action: -action * x,
        driver=lambda t, x, u, z: x[:, 0] - u,
        terminal=0.0,
    )
    value, slope = values_and_slopes(problem, rng, intervals=64)
    np.testing.assert_allclose(value, (1 - math.exp(-2)) / 2, rtol=1e-3)
    np.testing.assert_allclose(slope, (3 * math.exp(-2) - 1) / 4, rtol=2e-3)


def test_a_likelihood_ratio_gives_the_slope_in_a_rate(rng):
    """A Poisson count of mean 3a has the mean square 3a + 9a²."""
    jumps = td.CompoundPoisson(
        lambda t, x, action: 3 * action[:, 0], tfd.Deterministic(1.0), compensated=False
    )
    problem = pide(start=[0.0], control=BOX, jumps=jumps, terminal=lambda x: x[:, 0] ** 2)
    value, slope = values_and_slopes(problem, rng, rounds=60)
    assert_mean(value, 12)
    assert_mean(slope, 21, slack=21 / 64)  # each path is part of its own baseline


def test_a_bridge_gives_the_slope_of_a_chance_to_survive(rng):
    """From 1 with the drift a, it is Φ(1 + a) − e^(−2a) Φ(a − 1)."""
    problem = pide(
        control=BOX,
        drift=lambda t, x, action: action,
        diffusion=1.0,
        boundary=td.Boundary(lambda t, x: x[:, 0], 0.0),
        terminal=1.0,
    )
    value, slope = values_and_slopes(problem, rng, rounds=60)
    assert_mean(value, 0.97725 - math.exp(-2) / 2)
    assert_mean(slope, math.exp(-2))


def test_a_fast_decay_does_not_turn_into_growth(rng):
    problem = pide(
        control=td.Control([0.0], [200.0], "max"), drift=lambda t, x, action: -action * x
    )
    value, _ = values_and_slopes(problem, rng, intervals=4)
    np.testing.assert_allclose(value, 0, atol=1e-6)


def test_the_scale_of_a_price_in_cents_is_found():
    def sales(t, x, action):
        return 140 * tf.exp(-100 * action[:, 0])

    problem = pide(
        control=td.Control([0.0], [np.inf], "max"),
        jumps=td.CompoundPoisson(sales, tfd.Deterministic(-1.0), compensated=False),
        driver=lambda t, x, u, z, action: sales(t, x, action) * action[:, 0],
        terminal=0.0,
    )
    assert search(problem.equation, 60, 0, True).policy.centre[0] == pytest.approx(0.01, rel=0.1)


def test_a_policy_that_ends_in_nan_is_not_preferred():
    """A faster flow always pays, until the root in g fails. The best leaves 1/26 of the stock."""
    problem = pide(
        control=td.Control([0.0], [np.inf], "max"),
        drift=lambda t, x, action: -action,
        driver=lambda t, x, u, z, action: tf.sqrt(action[:, 0]),
        terminal=lambda x: 0.2 * tf.sqrt(x[:, 0]),
    )
    policy = search(problem.equation, 300, 0, True).policy
    t, x = np.linspace(0, 1, 2000, endpoint=False), tf.ones((1, 1), tf.float64)
    rule, earned = tf.function(policy.rule(problem)), 0.0
    for now in t:
        action = rule(tf.constant([now]), x)
        x, earned = x - action / len(t), earned + float(action[0, 0]) ** 0.5 / len(t)
    assert earned + 0.2 * float(x[0, 0]) ** 0.5 == pytest.approx(1.04**0.5, rel=0.01)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
@pytest.mark.parametrize(("kink", "bend", "band"), [(0, 1, 0), (0.1, 1, 0.1), (1, 0, 2), (0, 0, 0)])
def test_a_proportional_cost_gives_the_action_its_band(kink, bend, band, unit, rng):
    """The best a under κ|a| + c a²/2 − p a is p/c, shrunk by κ/c."""

    def cost(t, x, u, z, action):
        a = action[:, 0] / unit
        return kink * tf.abs(a) + bend * a**2 / 2 - 0.3 * a + x[:, 0]

    problem = pide(control=td.Control([-unit], [unit], "min"), driver=cost)
    found = with_bands(problem.equation, blank_policy(problem.equation, rng)).band
    np.testing.assert_allclose(found, band * unit, rtol=1e-3)


def pool(rates, penalty, horizon=1.0):
    """Positions of one, which are sold at a quadratic cost or filled in a pool at these rates."""
    dim = len(rates)
    fills = td.CompoundPoisson(
        np.array(rates),
        tfd.Deterministic(1.0),
        lambda t, x, z, action: -z * action[:, dim:],
        per_coordinate=True,
        compensated=False,
    )
    return pide(
        start=np.ones(dim),
        horizon=horizon,
        control=td.Control(np.full(2 * dim, -np.inf), np.full(2 * dim, np.inf), "min"),
        drift=lambda t, x, action: -action[:, :dim],
        jumps=fills,
        driver=lambda t, x, u, z, action: tf.reduce_sum(action[:, :dim] ** 2, axis=1),
        terminal=lambda x: penalty * tf.reduce_sum(x**2, axis=1),
    )


def test_the_size_of_a_rare_jump_gets_its_own_scale():
    """In a hundredth of the time, sales are a hundred times faster than an order is large."""
    scale = search(pool([20.0] * 12, 1e3, 0.01).equation, 0, 0, False).policy.scale
    assert (10 * scale[12:] < scale[:12]).all()


@pytest.mark.parametrize("seed", range(5))
def test_each_action_is_tried_where_it_has_a_slope(seed):
    rng = np.random.default_rng(seed)
    slope = rng.random((3, 64, rng.integers(1, 100))) < 0.05
    is_own, shows = _tried_by_pairs(slope), slope[:, :32].any(axis=0)
    assert is_own.any(axis=0).all()
    np.testing.assert_array_equal((is_own & shows).any(axis=0), shows.any(axis=0))


def test_a_steep_penalty_does_not_drown_the_running_cost():
    """As the penalty grows, a position costs λ/(e^λ − 1) at best. Held actions lose a little."""
    rates = np.linspace(1, 4, 5)
    found = search(pool(rates, 1e4).equation, 875, 0, True)
    best = np.sum(rates / np.expm1(rates))
    assert best < earned(pool(rates, 1e4), found.policy) < 1.3 * best


def earned(problem, policy):
    stiffness, rng = stiffness_of(problem.equation), np.random.default_rng(1)
    grid = stiffness.grid(33)
    rollout = Rollout(problem.equation, stiffness.scheme(grid), False)
    return np.mean(
        [rollout(policy, grid.marks(1), rollout.chance(rng)).value[0] for _ in range(32)]
    )
