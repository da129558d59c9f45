import keras
import numpy as np
import pytest
import tensorflow as tf


@pytest.mark.parametrize("t", [0.1, 0.5, 0.9])
def test_gamma_is_smooth_across_the_strike(call, t):
    x, times = np.linspace(0.9, 1.1, 41)[:, None], np.full(41, t)
    up, middle, down = (call.problem.exact(times, x + step).numpy() for step in (1e-3, 0, -1e-3))
    exact, gamma = (up - 2 * middle + down) / 1e-6, call.hessian(t, x)[:, 0, 0]
    np.testing.assert_allclose(gamma, exact, atol=0.08 * exact.max())
    assert np.ptp(call.gradient(t, [[0.9999], [1.0001]])) < 3e-4 * exact.max()


def test_the_hessian_is_the_slope_of_the_gradient(basket, anywhere):
    x, steps = basket.start * np.array([[1.05], [1.15]]), 0.2 * np.eye(4)
    rows = [basket.gradient(0.2, x + step) - basket.gradient(0.2, x - step) for step in steps]
    hessian = basket.hessian(0.2, x)
    np.testing.assert_allclose(hessian, np.stack(rows, 1) / 0.4, atol=0.01 * np.abs(hessian).max())
    assert basket.hessian(0.2, x[:0]).shape == (0, 4, 4)


def test_a_price_is_never_negative_and_keeps_a_slope(call, anywhere, rng):
    t, x = rng.random(5000), np.exp(rng.uniform(-3, 1, (5000, 1)))
    assert (call.value(t, x) >= 0).all()
    cheap = [0.9, 1 - 1 / 252], [[0.6], [0.9]]
    assert (call.value(*cheap) > 0).all()
    assert (call.gradient(*cheap) > 0).all()


def test_keras_exports_the_model_its_own_way(basket, tmp_path):
    assert isinstance(basket.model, keras.Model)
    basket.model.export(str(tmp_path), verbose=False)
    inputs = tf.zeros(1), tf.constant(basket.start[None], tf.float32)
    loaded = tf.saved_model.load(str(tmp_path))
    assert float(loaded.serve(inputs)[0][0]) == pytest.approx(basket.y0)
