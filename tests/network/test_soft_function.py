"""A smoothed function has no kink, and becomes the function itself as the bandwidth goes."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import tdkeras as td
from tdkeras.network import kinks, soft_operations
from tdkeras.network.soft_function import COLUMNS, Bandwidth, SmoothedFunction
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.stored_functions import freeze
from tests.helpers import idle_steps, model_of, module, pide, small_recipe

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
    "norm": lambda x: tf.norm(x[:, :1] - 1, axis=1),
    "norm of calls": lambda x: tf.norm(tf.nn.relu(x[:, :2] - 1), axis=1),
    "euclidean norm": lambda x: tf.math.reduce_euclidean_norm(x[:, :1] - x[:, 1:2], 1),
}


def smoothed(payoff, x):
    fields, fault = kinks.find_sites(freeze(payoff, [tf.TensorSpec([None, 6], x.dtype)]), None, x)
    assert not fault
    function = SmoothedFunction(fields)

    def call(y, sqrt_left):
        zero = tf.zeros([len(y), 1, 1], y.dtype)
        rows = (tf.zeros([size, COLUMNS], y.dtype) for size in function.rows)
        by_state = (tf.zeros([len(y), size], y.dtype) for size in function.by_state)
        value, columns = function(None, y, Bandwidth(zero, zero + sqrt_left), rows, by_state)
        assert {column.dtype for column in columns} == {y.dtype}
        return value

    return call


@pytest.mark.parametrize("name", PAYOFFS)
def test_it_has_no_kink_and_tends_to_the_function(name, rng):
    x = tf.constant(np.exp(0.25 * rng.normal(size=(kinks.ROWS, 6))))
    soft = smoothed(PAYOFFS[name], x)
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
def test_the_soft_maximum_lies_above_and_moves_with_its_members(members, seed, bandwidth):
    rng = np.random.default_rng(seed)
    a, width = rng.normal(size=(5, 1, members)), bandwidth * rng.uniform(0.5, 1, (5, 1, members))
    value, slope = value_and_slope(lambda y: soft_operations.maximum(y, width)[0], tf.constant(a))
    excess = value.numpy()[..., 0] - a.max(axis=2)
    assert (excess > -0.05 * bandwidth).all()
    assert (excess < bandwidth * (np.log(members) + 0.05)).all()
    np.testing.assert_allclose(slope.numpy().sum(axis=2), 1, atol=1e-6)


@idle_steps()
def test_a_payoff_that_cannot_be_smoothed_stays_out_of_u_before_the_horizon():
    problem = pide(start=np.ones(4), diffusion=0.3, terminal=lambda x: tf.floor(4 * x[:, 0]))
    with pytest.warns(UserWarning, match="`terminal` cannot be smoothed, as it uses Floor") as met:
        solution = td.solve(problem, small_recipe(steps=5))
    assert met.pop(UserWarning).filename == __file__
    assert np.ptp(solution.value(0.9, np.outer([0.999, 1.001], np.ones(4)))) < 0.05
    assert solution.value(1, np.outer([0.999, 1.001], np.ones(4))).tolist() == [3, 4]


@pytest.mark.parametrize(
    ("terminal", "reason"),
    [
        (lambda x: tf.reduce_max(tf.stack([x, -x], 1), [1, 2]), "its Max runs over several axes"),
        (lambda x: tf.cast(tf.cast(4 * x[:, 0], tf.int32), x.dtype), "it rounds, by a Cast"),
        (lambda x: tf.cast(tf.nn.relu(x[:, 0] - 1) > 0, x.dtype), "its Greater tests a kinked"),
        (lambda x: tf.where(x[:, 0] > 0.9, tf.acosh(x[:, 0] + 0.1), 0), "it or its gradient"),
        (
            lambda x: tf.gather([1.0, 2.0], tf.cast(x[:, 0] > 1, tf.int32)),
            "smoothing its Greater gives",
        ),
    ],
)
def test_a_kink_that_is_not_smoothed_is_warned_of(terminal, reason):
    with pytest.warns(UserWarning, match=f"`terminal` cannot be smoothed, as {reason}"):
        model_of(pide(diffusion=0.3, terminal=terminal))


@pytest.mark.filterwarnings("error:`terminal`")
def test_a_norm_is_smoothed_at_its_tip():
    problem = pide(start=np.zeros(2), diffusion=1.0, terminal=lambda x: tf.norm(x, axis=1))
    features = model_of(problem).features
    weights = {name: tf.zeros(shape) for name, shape in features.shapes.items()}
    tip, beside = features(tf.zeros(2), tf.constant([[0, 0], [0.01, 0]]), weights).terminal.numpy()
    assert tip == pytest.approx(np.sqrt(np.pi / 2), rel=0.2)  # the mean of Rayleigh's law
    assert 0 < beside - tip < 1e-4


def test_smoothing_keeps_float32_under_numpy_behaviour():
    module("tests.network.test_soft_function")  # the mode cannot be turned off again


def test_a_payoff_that_cannot_be_stored_is_warned_of_by_its_operation():
    def terminal(x):
        return tf.reshape(tf.numpy_function(np.cos, [x[:, 0]], x.dtype), tf.shape(x)[:1])

    with pytest.warns(UserWarning, match="`terminal` cannot be stored.*PyFunc"):
        td.solve(pide(diffusion=0.3, terminal=terminal), small_recipe(steps=1))


@pytest.mark.accuracy
def test_every_coordinate_counts_on_a_worst_of(anywhere, rng):
    problem = td.catalogue.worst_put(dim=5)
    solution = td.solve(problem, td.Recipe.quick(steps=600))
    assert solution.y0 == pytest.approx(15.76778, rel=0.015)
    x = tf.constant(problem.start * np.exp(0.2 * rng.normal(size=(200, 5))))
    u, slope = value_and_slope(lambda y: problem.exact(0.5 + 0 * y[:, 0], y), x)
    assert np.linalg.norm(solution.value(0.5, x) - u) < 0.015 * np.linalg.norm(u)
    assert np.linalg.norm(solution.gradient(0.5, x) - slope) < 0.05 * np.linalg.norm(slope)


if __name__ == "__main__":
    tf.experimental.numpy.experimental_enable_numpy_behavior()
    x = tf.exp(0.25 * tf.random.stateless_normal([kinks.ROWS, 6], [0, 0]))
    for name in PAYOFFS.keys() - {"book", "worst"}:  # whose own constants are float64
        value = smoothed(PAYOFFS[name], x)(x, 1e-7)
        assert value.dtype == tf.float32, name
        np.testing.assert_allclose(value, PAYOFFS[name](x), atol=1e-5, err_msg=name)
