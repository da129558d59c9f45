import gc
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.program import Program
from tests.helpers import another_process


def compiled(function):
    return tf.function(function, jit_compile=True, autograph=False)


def test_nested_tensors_captures_and_new_shapes():
    shift = tf.range(200.0)
    function = Program(compiled(lambda p: {"sum": p[0] + shift[3], "same": (p[1],)}))
    for rows in (2, 3):
        result = function([tf.ones(rows), tf.constant(True)])
        np.testing.assert_array_equal(result["sum"], [4.0] * rows)
        assert result["same"][0].numpy()


def test_a_variable_is_read_at_each_call():
    scale = tf.Variable(2.0)
    function = Program(compiled(lambda x: scale * x))
    assert function(tf.ones([])) == 2
    scale.assign(3.0)
    assert function(tf.ones([])) == 3


def test_calls_side_by_side_keep_their_order_even_if_they_branch():
    branching = Program(lambda x: tf.cond(x > 0, lambda: x, lambda: -x))
    calls = [[tf.constant(x)] for x in (-1.0, 2.0, -3.0)]
    for program in (Program(abs), branching):
        np.testing.assert_array_equal(program.map(calls), [1, 2, 3])


def test_the_slope_of_a_python_function_is_that_of_its_own_call():
    def slow_square(x):
        time.sleep(0.005)
        return x * x

    def slope(x):
        return value_and_slope(lambda y: tf.py_function(slow_square, [y], y.dtype), x)[1]

    x = np.arange(16, dtype=np.float32)
    np.testing.assert_array_equal(Program(slope).map([[tf.constant(a)] for a in x]), 2 * x)


def fault_beside_other_calls():
    """The failing call ends last, as a slow operation of its own is still under way."""
    tf.config.threading.set_inter_op_parallelism_threads(4)

    def after(seconds, x, fails=False):
        def wait(value):
            time.sleep(seconds)
            if fails:
                raise ValueError("the user's own")
            return value

        return tf.numpy_function(wait, [x], x.dtype, stateful=False)

    failing = tf.function(lambda x: after(0.1, x, True) + after(0.6, x), autograph=False)
    other = tf.function(tf.negative, autograph=False)
    with pytest.raises(tf.errors.OpError) as caught:
        Program(lambda x: failing(x) + other(after(0.3, x)))(tf.ones([]))
    return caught.value.message


def test_a_fault_is_not_hidden_by_the_calls_that_it_cancels():
    with another_process() as call:
        assert "the user's own" in call(fault_beside_other_calls)


def test_a_sum_of_many_terms_is_added_in_order_every_time(rng):
    """TensorFlow would begin with the one term whose memory is free."""
    terms = [np.float32(rng.normal(size=1000) * 10**power) for power in (0, 3, -2, 2, 1)]
    a, b, c, d, e = terms
    for wrap in (lambda function: function, tf.function):
        program = Program(wrap(lambda a, b, c, d, e: tf.add_n([a, b, c, -d, e])))
        for result in program.map([[tf.constant(term) for term in terms]] * 8):
            np.testing.assert_array_equal(result, a + b + c - d + e)


def test_a_lookup_table_may_be_used():
    table = tf.lookup.StaticHashTable(tf.lookup.KeyValueTensorInitializer([1], [5.0]), 0.0)
    np.testing.assert_array_equal(Program(table.lookup)(tf.constant([1, 2])), [5, 0])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_compiled_code_goes_with_the_function():
    def pieces_of_code():
        gc.collect()
        lines = Path("/proc/self/maps").read_text().splitlines()
        return sum(" r-xp " in line and ".so" not in line for line in lines)

    def growth(wrap):
        before = pieces_of_code()
        for shift in range(3):
            inner = compiled(lambda x, shift=shift: tf.tanh(x @ x + shift))
            wrap(tf.function(lambda x, inner=inner: inner(x), autograph=False))(tf.eye(3))
        return pieces_of_code() - before

    assert growth(lambda function: function) >= 3
    assert growth(Program) <= 0
