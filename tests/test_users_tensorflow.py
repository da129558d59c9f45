"""Control flow, threads, signals and strategies, as users' own programs have them.

What could hang runs in one other process, which has a single thread for operations.
"""

import os
import signal
import threading
import time
import warnings
from concurrent import futures

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.training import loop
from tests.helpers import another_process, pide, run_of, small_recipe, train


def prepare():
    tf.config.threading.set_inter_op_parallelism_threads(1)


@pytest.fixture(scope="module")
def apart():
    with another_process(prepare) as call:
        yield call


# Each gives 0.1 x, by a way on which a wrong turn shows.
def cond(t, x):
    return tf.cond(tf.reduce_min(t) >= 0, lambda: 0.1 * x, lambda: x)


def nested_cond(t, x):
    return tf.cond(tf.reduce_max(t) > 9, lambda: -x, lambda: cond(t, x))


def traced_cond():
    function = tf.function(cond, autograph=False)
    for dtype in (tf.float32, tf.float64):
        function(tf.zeros(2, dtype), tf.ones([2, 1], dtype))
    return function


def while_loop(t, x):
    return tf.while_loop(
        lambda i, y: i < 2, lambda i, y: (i + 1, y / 2), (0, 0.4 * x), maximum_iterations=2
    )[1]


def switch_case(t, x):
    index = tf.cast(tf.reduce_min(t) >= 0, tf.int32)
    return tf.switch_case(index, [lambda: x, lambda: 0.1 * x, lambda: -x])


def solve_with_control_flow(jit_compile):
    traced = traced_cond()
    problem = pide(
        drift=lambda t, x: nested_cond(t, x) + traced(t, x) + while_loop(t, x),
        diffusion=lambda t, x: 2 * switch_case(t, x),
        driver=lambda t, x, u, z: -nested_cond(t, u),
        terminal=lambda x: x[:, 0] ** 2,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*without XLA")
        solution = td.solve(problem, small_recipe(steps=300, jit_compile=jit_compile))
    return solution.y0, solution.verify(paths=256, field=False).value


@pytest.mark.parametrize("jit_compile", [False, True], ids=["plain", "compiled"])
def test_coefficients_may_hold_control_flow_of_every_kind(jit_compile, apart):
    y0, estimate = apart(solve_with_control_flow, jit_compile)
    right = np.exp(2 * 0.3 + 0.2**2 - 0.1)
    assert y0 == pytest.approx(right, rel=0.01)
    assert estimate == pytest.approx(right, rel=0.003)


def solve_alone_and_on_threads():
    def solve(seed):
        recipe = small_recipe(steps=250, intervals=8)
        return td.solve(pide(drift=cond, diffusion=0.2), recipe, seed=seed, tolerance=0.05).history

    with futures.ThreadPoolExecutor(2) as pool:
        return [solve(0), solve(1)], list(pool.map(solve, [0, 1]))


def test_solves_on_two_threads_give_what_each_gives_alone(apart):
    alone, together = apart(solve_alone_and_on_threads)
    np.testing.assert_equal(together, alone)
    assert alone[0]["y0"][-1] != alone[1]["y0"][-1]
    assert alone[0]["y0"][-1] == pytest.approx(np.exp(0.1), rel=0.005)


def seconds_to_stop():
    """From the second block on, the driver's loop would take hours."""
    turns, sent = tf.Variable(0, dtype=tf.int64), []

    def driver(t, x, u, z):
        count = tf.while_loop(lambda i: i < turns, lambda i: [i + 1], [tf.zeros((), tf.int64)])[0]
        return 0 * u + 1e-12 * tf.cast(count, u.dtype)

    def send():
        sent.append(time.monotonic())
        os.kill(os.getpid(), signal.SIGINT)

    def slow_down(progress):
        if progress.step == 50:
            turns.assign(10**12)
            threading.Timer(1.0, send).start()

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        td.solve(pide(diffusion=0.2, driver=driver), small_recipe(steps=100), callbacks=[slow_down])
    except KeyboardInterrupt:
        stopped = time.monotonic() - sent[0]
        time.sleep(0.5)
        before = time.process_time()
        time.sleep(0.5)
        return stopped, time.process_time() - before


def test_ctrl_c_stops_a_very_slow_step_and_its_work(apart):
    seconds, later_work = apart(seconds_to_stop)
    assert seconds < 5
    assert later_work < 0.1


def test_central_storage_is_refused_by_name():
    strategy = tf.distribute.experimental.CentralStorageStrategy(["CPU:0"])
    with pytest.raises(ValueError, match="is a CentralStorageStrategy.*Use MirroredStrategy"):
        td.solve(pide(), small_recipe(), strategy=strategy)


@pytest.mark.parametrize("kind", ["Internal", "Unimplemented", "NotFound", "ResourceExhausted"])
def test_any_failure_to_compile_falls_back_and_names_the_operation(kind, compiled_run, monkeypatch):
    algorithm = compiled_run.trainer.algorithm
    algorithm.use_xla(True)

    def repeat(state, random_inputs, count):
        if algorithm.jit_compile:
            message = "Detected unsupported operations: Erfinv (No registered 'Erfinv' OpKernel)"
            raise getattr(tf.errors, f"{kind}Error")(None, None, message)
        return "plain"

    monkeypatch.setattr(loop.Loop, "_traced", lambda *_: repeat)
    with pytest.warns(UserWarning, match="Training without XLA, which refused: it lacks Erfinv"):
        assert loop.Loop(algorithm, tf.distribute.get_strategy()).repeat(None, None, 1) == "plain"


@pytest.fixture(scope="module")
def compiled_run():
    return run_of(pide(diffusion=0.2), small_recipe(jit_compile=True))


@pytest.mark.filterwarnings("error:.*without XLA")
def test_a_fault_that_is_not_xlas_is_raised(always_xla):
    is_broken = False

    def identity(t):
        if is_broken:
            raise ValueError("the user's own")
        return t

    def driver(t, x, u, z):
        return tf.reshape(tf.numpy_function(identity, [t], t.dtype), tf.shape(t))

    run = run_of(pide(driver=driver), small_recipe(jit_compile=True))
    is_broken = True
    with pytest.raises(tf.errors.OpError, match="the user's own"):
        train(run)
