"""TensorFlow's NumPy behaviour changes how types promote, and cannot be turned off again."""

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tests.helpers import another_process, pide, small_recipe, tfd


def solve_plain():
    return td.solve(pide(diffusion=0.2), small_recipe(steps=200)).y0


def with_everything():
    """X is a martingale and is paid on leaving, so u is x, and a coupon that is nearly sure."""
    problem = pide(
        diffusion=lambda t, x, vol: vol[:, None] * x,
        jumps=td.CompoundPoisson(1.0, tfd.Normal(-0.05, 0.1), "exponential"),
        events=[td.Event(0.5, lambda t, x, u: u + 0.1)],
        boundary=td.Boundary(lambda t, x: 1.8 - x[:, 0], lambda t, x: x[:, 0]),
        parameters={"vol": (0.1, 0.2)},
    )
    return problem, {"vol": 0.15}, 1.1


def use(folder):
    problem, values, right = with_everything()
    solution, options = td.solve(problem, small_recipe(steps=200)), {"parameters": values}
    u = solution.value(0.0, [[1.0]], **options)
    assert u.dtype == np.float32
    assert u[0] == pytest.approx(right, rel=0.02)
    assert solution.verify(paths=256).value == pytest.approx(right, rel=0.005)
    loaded = td.load(solution.save(folder))
    np.testing.assert_array_equal(loaded.value(0.0, [[1.0]], **options), u)
    served = tf.saved_model.load(str(loaded.export(folder))).signatures["serving_default"]
    inputs = {"t": [0.0], "x": [[1.0]], **{name: [value] for name, value in values.items()}}
    reply = served(**{name: tf.constant(value, tf.float32) for name, value in inputs.items()})
    np.testing.assert_allclose(reply["u"], u, rtol=1e-5)


def check_the_newer_kinds():
    """Control with reflection and no horizon, and a choice on a date."""
    queue = td.PIDE(
        start=[0.5],
        horizon=np.inf,
        control=td.Control([0.0], [np.inf], "min"),
        drift=lambda t, x, action: -action,
        diffusion=1.0,
        driver=lambda t, x, u, z, action: (x + action**2)[:, 0] - u,
        reflection=td.Reflection([0.0], [np.inf]),
    )
    moves = [lambda t, x: x, lambda t, x: x + 1]
    choice = td.Event(0.5, lambda t, x, u: tf.reduce_max(u, axis=1), moves)
    for problem in (queue, pide(diffusion=0.2, events=[choice])):
        solution = td.solve(problem, small_recipe(steps=2))
        assert np.isfinite(solution.verify(paths=32, field=False).interval).all()


def enable():
    tf.experimental.numpy.experimental_enable_numpy_behavior()


@pytest.fixture(scope="module")
def in_numpy_mode():
    with another_process(enable) as call:
        yield call


def test_constant_coefficients(in_numpy_mode):
    assert in_numpy_mode(solve_plain) == pytest.approx(1, rel=0.02)


def test_control_reflection_no_horizon_and_choices(in_numpy_mode):
    in_numpy_mode(check_the_newer_kinds)


def test_solve_value_verify_save_and_export(in_numpy_mode, tmp_path):
    in_numpy_mode(use, tmp_path)
