"""The step under a tolerance: its memory, and each way in which it can be run."""

import json

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import tdkeras as td
from tdkeras.support import cores
from tdkeras.training.replicas import Replicas
from tdkeras.training.run import Run
from tdkeras.training.stages import Stage
from tests.helpers import pide, python, small_recipe


def replay_of(problem, **changes):
    recipe = small_recipe(**changes)
    return Run(problem, recipe, {"seed": 0, "tolerance": 1}, Replicas(None, recipe.paths), None)


@pytest.fixture(scope="module")
def method():
    run = replay_of(pide(start=[1.0] * 9, diffusion=0.2), paths=16)
    run.begin(Stage(50, 16, 16, False))
    return run.method


@given(steps=st.integers(1, 60), kept=st.integers(1, 12))
def test_only_recent_lessons_are_recalled_and_all_of_those(method, steps, kept):
    lessons = tf.fill([16 * kept, 1], -1.0)
    for step in range(steps):
        lessons = method.remembered(lessons, tf.fill([16, 1], float(step)), np.int64(step))
    seeds = (tf.constant([0, i], tf.int64) for i in range(8))
    seen = [method.recalled(lessons, tf.constant(steps, tf.int64), seed, 16) for seed in seeds]
    assert set(np.ravel(seen)) == set(range(steps - min(1 + steps // 4, kept), steps))


def test_neighbours_on_a_path_get_normal_noise_of_opposite_lengths(method):
    noise, _ = method.noise(tf.constant([3, 4], tf.int64), 20_000)
    normal = noise.normal.numpy()
    np.testing.assert_allclose(np.cov(normal.T), np.eye(9), atol=0.04)
    assert np.mean(normal**4) == pytest.approx(3, abs=0.1)
    squares = np.square(normal).sum(axis=1).reshape(-1, 2)
    assert np.corrcoef(squares.T)[0, 1] < -0.85


def test_side_by_side_in_turn_and_under_xla_train_alike(monkeypatch):
    def trained(jit_compile):
        run.trainer, run._earlier = None, []
        run.begin(Stage(150, 64, 16, jit_compile))
        for _ in range(3):
            run.trainer.run_block()
        return run.records[:, -1]

    run = replay_of(
        pide(diffusion=0.5, terminal=lambda x: tf.cos(x[:, 0])), dtype="float64", intervals=8
    )
    shared, compiled = trained(False), trained(True)
    monkeypatch.setattr(cores, "can_share", lambda *_: False)
    for y0 in (shared, compiled, trained(False)):
        # After that, rounding picks the optimiser's basis among equal eigenvalues.
        np.testing.assert_allclose(y0[:5], shared[:5], rtol=1e-6)
        assert y0[-1] == pytest.approx(np.cos(1) * np.exp(-0.125), rel=0.005)


def test_only_a_function_that_waits_for_no_other_shares_the_cores(monkeypatch):
    monkeypatch.setenv("TF_NUM_INTEROP_THREADS", "2")
    branching = tf.function(lambda x: tf.cond(x > 0, lambda: x, lambda: -x), autograph=False)
    plain, calls = tf.function(lambda x: abs(x)), [[tf.constant(x)] for x in (-1.0, 2.0, -3.0)]
    assert cores.can_share(plain, *calls[0]) != bool(tf.config.get_visible_devices("GPU"))
    assert not cores.can_share(branching, *calls[0])
    for function in (plain, branching):
        np.testing.assert_array_equal(cores.side_by_side(function, calls), [1, 2, 3])


_BRANCHING = """
import sys, tensorflow as tf
tf.config.threading.set_inter_op_parallelism_threads(int(sys.argv[1]))
strategy = None
if sys.argv[2] == "mirrored":
    halves = [tf.config.LogicalDeviceConfiguration()] * 2
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], halves)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
import tdkeras as td
problem = td.PIDE(
    start=[1.0], horizon=1.0, diffusion=0.2, terminal=lambda x: x[:, 0],
    drift=lambda t, x: tf.cond(tf.reduce_min(t) >= 0, lambda: 0.1 * x, lambda: x),
)
recipe = td.Recipe(steps=100, paths=64, width=16, blocks=1)
print(td.solve(problem, recipe, tolerance=0.05, strategy=strategy).y0)
"""


@pytest.mark.parametrize(("threads", "mode"), [(1, "alone"), (2, "mirrored")])
def test_a_drift_that_branches_is_solved_on_few_threads_and_on_replicas(threads, mode):
    y0 = json.loads(python("-c", _BRANCHING, threads, mode).stdout)
    assert y0 == pytest.approx(np.exp(0.1), rel=0.005)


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
