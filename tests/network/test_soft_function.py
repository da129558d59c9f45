"""A softened function is smooth, and becomes the function itself as the blur goes."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import tdkeras as td
from tdkeras.methods import kinks
from tdkeras.network import soft_operations
from tdkeras.network.soft_function import COLUMNS, Blur, SoftFunction
from tdkeras.network.stored_functions import freeze
from tdkeras.support.derivatives import value_and_slope
from tests.helpers import pide, small_recipe

STRIKES = np.linspace(0.8, 1.2, 6)
PAYOFFS = {
    "book": lambda x: tf.reduce_sum(tf.nn.relu(x - STRIKES) * STRIKES, 1),
    "worst": lambda x: tf.maximum(1.0 - tf.reduce_min(x / STRIKES, 1), 0.0),
    "third": lambda x: tf.sort(x, axis=1)[:, 2],
    "best two": lambda x: tf.reduce_mean(tf.math.top_k(x, 2).values, 1),
    "pairs": lambda x: tf.reduce_sum(tf.reduce_max(tf.reshape(x, [-1, 3, 2]), 2), 1),
    "stacked": lambda x: tf.reduce_min(tf.stack([x[:, 0], x[:, 1], 2 * x[:, 2] - 1]), 0),
    "spreads": lambda x: tf.reduce_sum(tf.abs(x[:, :3] - x[:, 3:]), 1),
    "corridor": lambda x: tf.cast((x[:, 0] > 0.9) & ~(x[:, 1] >= 1.2), x.dtype),
    "all above": lambda x: tf.where(tf.reduce_all(x > 0.7, 1), x[:, 0], 0.0),
    "ranked barrier": lambda x: tf.where(tf.sort(x)[:, 0] > 0.7, tf.sort(x)[:, -1], 0.0),
    "cap": lambda x: tf.clip_by_value(tf.reduce_mean(x, 1), 0.9, 1.1),
}


def softened(payoff, x):
    fields = kinks.find_sites(freeze(payoff, [tf.TensorSpec([None, 6], tf.float64)]), None, x)
    function = SoftFunction(fields)
    weights = tf.zeros([function.rows, COLUMNS], tf.float64)
    return lambda y, root: function(None, y, Blur(0 * y[:, 0], root + 0 * y[:, 0], None), weights)[
        0
    ]


@pytest.mark.parametrize("name", PAYOFFS)
def test_it_has_no_kink_and_tends_to_the_function(name, rng):
    x = tf.constant(np.exp(0.25 * rng.normal(size=(kinks.ROWS, 6))))
    soft = softened(PAYOFFS[name], x)
    np.testing.assert_allclose(soft(x, 1e-7), PAYOFFS[name](x), atol=1e-5)

    def roughness(function):
        """The largest change of slope between neighbours on a few long lines."""
        steps = np.linspace(0, 1, 2000)[:, None, None]
        line = tf.constant((x[:8] + steps * (x[8:16] - x[:8])).numpy().reshape(-1, 6))
        value, slope = (a.numpy() for a in value_and_slope(function, line))
        changes = np.diff(np.column_stack([value, slope]).reshape(2000, 8, 7), axis=0)
        return np.abs(changes).max()

    assert roughness(lambda y: soft(y, 0.7)) < 0.1 * roughness(PAYOFFS[name])


@given(st.integers(2, 30), st.integers(0, 99), st.floats(1e-3, 2.0))
def test_the_soft_maximum_lies_above_and_moves_with_its_members(members, seed, blur):
    rng = np.random.default_rng(seed)
    a, width = rng.normal(size=(5, 1, members)), blur * rng.uniform(0.5, 1, (5, 1, members))
    value, slope = value_and_slope(lambda y: soft_operations.maximum(y, width)[0], tf.constant(a))
    excess = value.numpy()[..., 0] - a.max(axis=2)
    assert (excess > -0.05 * blur).all()
    assert (excess < blur * (np.log(members) + 0.05)).all()
    np.testing.assert_allclose(slope.numpy().sum(axis=2), 1, atol=1e-6)


def test_a_payoff_that_cannot_be_softened_stays_out_of_u_before_the_horizon():
    problem = pide(start=np.ones(4), diffusion=0.3, terminal=lambda x: tf.floor(4 * x[:, 0]))
    solution = td.solve(problem, small_recipe(steps=5))
    assert np.ptp(solution.value(0.9, np.outer([0.999, 1.001], np.ones(4)))) < 0.05
    assert solution.value(1, np.outer([0.999, 1.001], np.ones(4))).tolist() == [3, 4]


def test_a_payoff_that_cannot_be_stored_is_warned_of_by_its_operation():
    def terminal(x):
        return tf.reshape(tf.numpy_function(np.cos, [x[:, 0]], x.dtype), tf.shape(x)[:1])

    with pytest.warns(UserWarning, match="`terminal` cannot be stored.*PyFunc"):
        td.solve(pide(diffusion=0.3, terminal=terminal), small_recipe(steps=1))


def test_every_coordinate_counts_on_a_worst_of(anywhere, rng):
    problem = td.catalogue.worst_put(dim=5)
    solution = td.solve(problem, td.Recipe.quick(steps=600))
    assert solution.y0 == pytest.approx(15.76778, rel=0.015)
    x = tf.constant(problem.start * np.exp(0.2 * rng.normal(size=(200, 5))))
    u, slope = value_and_slope(lambda y: problem.exact(0.5 + 0 * y[:, 0], y), x)
    assert np.linalg.norm(solution.value(0.5, x) - u) < 0.015 * np.linalg.norm(u)
    assert np.linalg.norm(solution.gradient(0.5, x) - slope) < 0.05 * np.linalg.norm(slope)
