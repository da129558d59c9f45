import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.network.additive import Additive
from tests.helpers import model_of, pide, small_recipe


@pytest.mark.accuracy
def test_a_narrow_network_learns_unlike_curves_and_a_full_quadratic_form(rng, tmp_path):
    """Four units could hold neither. The heat equation fades a sine, and lifts a form."""
    dim, volatility = 12, 0.7
    phases, form = rng.uniform(-3, 3, dim), rng.normal(size=(dim, dim)) / 4

    def terminal(x):
        return tf.reduce_sum(tf.sin(1.5 * x + phases) + x @ tf.constant(form, x.dtype) * x, 1)

    problem = pide(start=np.zeros(dim), diffusion=volatility, terminal=terminal)
    recipe = small_recipe(steps=600, width=4, intervals=8, learning_rate=0.03, use_terminal=False)
    solution = td.solve(problem, recipe)
    t = rng.random(200)
    x = volatility * np.sqrt(t)[:, None] * rng.normal(size=(200, dim)).clip(-2, 2)
    fading = np.exp(-((1.5 * volatility) ** 2) * (1 - t) / 2)[:, None]
    exact = 1.5 * fading * np.cos(1.5 * x + phases) + x @ (form + form.T)
    assert np.linalg.norm(solution.gradient(t, x) - exact) < 0.06 * np.linalg.norm(exact)
    solution.save(tmp_path / "saved")
    np.testing.assert_array_equal(td.load(tmp_path / "saved").value(t, x), solution.value(t, x))


def test_the_columns_grow_linearly_far_out(rng):
    additive = Additive.of_size(5)
    weights = {name: tf.constant(rng.normal(size=shape)) for name, shape in additive.shapes.items()}
    x = tf.constant(np.outer([1e4, 1e5], rng.normal(size=5)))
    near, far = additive.columns(x, abs(x), x, weights).numpy()
    np.testing.assert_allclose(far, 10 * near, rtol=0.02)


def test_the_weights_grow_linearly_in_many_coordinates():
    counts = [sum(map(np.prod, Additive.of_size(dim).shapes.values())) for dim in (500, 1000)]
    assert counts[1] == 2 * counts[0]


def test_few_coordinates_and_a_smoothed_g_do_without():
    assert not model_of(pide(start=np.ones(2), diffusion=0.2)).features.additive
    best = pide(start=np.ones(4), diffusion=0.2, terminal=lambda x: tf.reduce_max(x, axis=1))
    assert not model_of(best).features.additive


@pytest.mark.parametrize(
    ("terminal", "is_needed"),
    [
        (lambda x: tf.sin(tf.reduce_sum(x, axis=1)), False),
        (lambda x: tf.reduce_sum(tf.sin(3 * x), axis=1), True),
    ],
)
def test_many_coordinates_pay_for_it_only_if_each_counts(terminal, is_needed):
    model = model_of(pide(start=np.ones(20), diffusion=0.5, terminal=terminal))
    assert ("curves" in model.features.shapes) == is_needed
