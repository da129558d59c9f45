"""The training step: its noise, and each way to run it."""

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tests.helpers import pide, run_of, small_recipe, train


def test_neighbours_on_a_path_get_normal_noise_of_opposite_lengths():
    run = run_of(pide(start=[1.0] * 9, diffusion=0.2), small_recipe(paths=20_000))
    noise, *_ = run.trainer.algorithm.noise(tf.constant([3, 4], tf.int64))
    normal = noise.normal.numpy()
    np.testing.assert_allclose(np.cov(normal.T), np.eye(9), atol=0.04)
    assert np.mean(normal**4) == pytest.approx(3, abs=0.1)
    squares = np.square(normal).sum(axis=1).reshape(-1, 2)
    assert np.corrcoef(squares.T)[0, 1] < -0.85


@pytest.mark.filterwarnings("error:.*without XLA")
def test_plain_and_compiled_steps_train_alike(always_xla, monkeypatch):
    monkeypatch.setattr("tdkeras.training.trainer._EARLY_REFRESHES", (5, 12))
    problem, records = pide(diffusion=0.5, terminal=lambda x: tf.cos(x[:, 0])), []
    for jit_compile in (False, True):
        recipe = small_recipe(steps=150, dtype="float64", intervals=8, jit_compile=jit_compile)
        train(run := run_of(problem, recipe))
        assert run.trainer.algorithm.jit_compile == jit_compile
        assert run.trainer.records[-1, -1] == pytest.approx(np.cos(1) * np.exp(-0.125), rel=0.005)
        records.append(run.trainer.records[:, -1])
    # At the first refresh, rounding picks the optimiser's basis among equal eigenvalues.
    np.testing.assert_allclose(records[1][:5], records[0][:5], rtol=1e-6)


def test_a_check_with_opposed_lengths_finds_a_known_error(rng):
    """Restarts of one point must stay independent, or their scatter would hide the error."""
    problem = pide(start=[0.0] * 20, diffusion=1.0, terminal=lambda x: tf.reduce_sum(x**2, 1))
    solution = td.solve(problem, small_recipe(steps=20), tolerance=10)
    report = solution.verify(paths=512)
    t = rng.random(20_000)
    x = np.sqrt(t)[:, None] * rng.normal(size=(len(t), 20))
    exact, (u, _) = np.square(x).sum(axis=1) + 20 * (1 - t), solution.model((t, x))
    error = np.linalg.norm(np.ravel(u) - exact) / np.linalg.norm(exact)
    assert error > 0.01
    assert report.field_error == pytest.approx(error, rel=0.2)
    assert report.interval[0] <= 20 <= report.interval[1]
