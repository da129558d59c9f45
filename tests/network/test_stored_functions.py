import base64
import json

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

from tdkeras.network import stored_functions
from tests.helpers import tfd

SPECS = [tf.TensorSpec([None, 3])]
KNOTS, LEVELS = tf.constant([0.5, 1.0, 1.5]), tf.constant([1.0, 3.0, 2.0, 5.0])
TABLE = tf.Variable([1.0, 3.0, 2.0, 5.0])


def bucket(x, side="left"):
    return tf.searchsorted(KNOTS, x[:, 0], side)


@tf.function
def best_two(x):
    return tuple(tf.math.top_k(x * TABLE[:3], 2))


@tf.function(jit_compile=True)
def nested(x):
    values, places = best_two(x)
    return values[:, 1] * tf.cast(places[:, 0], x.dtype) + best_two(x * x)[0][:, 0]


def asserted(x):
    tf.debugging.assert_positive(x)
    return tf.debugging.check_numerics(x[:, 0] ** 2, "not finite")


ORDINARY = {
    "sort": lambda x: tf.sort(x, axis=1)[:, 1],
    "argsort": lambda x: tf.gather(x, tf.argsort(x, stable=True), batch_dims=1)[:, 0],
    "searchsorted": lambda x: tf.gather(LEVELS, bucket(x)) * x[:, 1],
    "variable look-up": lambda x: tf.gather(TABLE, bucket(x, "right")) * x[:, 1],
    "variable gather_nd": lambda x: tf.gather_nd(TABLE, bucket(x)[:, None]) * x[:, 1],
    "boolean_mask": lambda x: tf.reduce_sum(tf.boolean_mask(x, [True, False, True], axis=1), 1),
    "silu": lambda x: tf.nn.silu(x[:, 0]),
    "gelu": lambda x: tf.nn.gelu(x[:, 0]) + tf.nn.gelu(x[:, 1], approximate=True),
    "ensure_shape": lambda x: tf.ensure_shape(x, [None, 3])[:, 0],
    "norm": lambda x: tf.norm(x, axis=1) + tf.math.reduce_euclidean_norm(x, 1),
    "einsum": lambda x: tf.einsum("ni,ij,nj->n", x, tf.eye(3) + 1, x),
    "statistics": lambda x: tf.math.reduce_std(x, 1) + tf.reduce_logsumexp(x, 1),
    "percentile": lambda x: tfp.stats.percentile(x, 50.0, axis=1),
    "linear algebra": lambda x: tf.linalg.logdet(tf.linalg.diag(x) + 0.1),
    "repeat": lambda x: tf.repeat(x, [1, 2, 1], axis=1)[:, 2] * tf.linspace(0.0, 1.0, 3)[1],
    "interpolation": lambda x: tfp.math.interp_regular_1d_grid(x[:, 0], 0.0, 2.0, LEVELS),
    "interpolation in 2-d": lambda x: tfp.math.batch_interp_regular_nd_grid(
        x[:, :2], [0.0, 0.0], [2.0, 2.0], tf.reshape(LEVELS, [2, 2]), axis=-2
    ),
    "laws": lambda x: tfd.Normal(1.0, 0.3).cdf(x[:, 0]) + tfd.Gamma(2.0, 1.0).cdf(x[:, 1]),
    "vectorized_map": lambda x: tf.vectorized_map(lambda row: tf.tensordot(row, row, 1), x),
    "nested": nested,
    "assertions": asserted,
}


def value_and_slope(function, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = function(x)
    return value, tf.convert_to_tensor(tape.gradient(value, x))


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_payoff_keeps_its_values_and_slopes(name):
    thawed = stored_functions.thaw(
        json.loads(json.dumps(stored_functions.freeze(ORDINARY[name], SPECS)))
    )
    x = tf.random.stateless_uniform([7, 3], [0, 0], 0.1, 1.9)
    traced = tf.function(lambda x: value_and_slope(thawed, x), SPECS, autograph=False)
    expected = value_and_slope(ORDINARY[name], x)
    for results in (value_and_slope(thawed, x), traced(x)):
        for result, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, wanted, rtol=1e-5, atol=1e-6)


def from_hash_table(x):
    with tf.init_scope():
        entries = tf.lookup.KeyValueTensorInitializer([1], [2.0])
        table = tf.lookup.StaticHashTable(entries, 0.0)
    return table.lookup(bucket(x))


def assigning(x):
    TABLE.assign_add(LEVELS)
    return x[:, 0] * TABLE[0]


REFUSED = {
    "While": lambda x: tf.map_fn(tf.reduce_sum, x),
    "PyFunc": tf.function(lambda x: tf.numpy_function(np.cos, [x[:, 0]], x.dtype)),
    "ReadFile": tf.function(lambda x: x[:, 0] * tf.strings.to_number(tf.io.read_file("strike"))),
    "RandomUniform": lambda x: x[:, 0] * tf.random.uniform([]),
    "LookupTableFind": from_hash_table,
    "AssignAddVariableOp": assigning,
}


@pytest.mark.parametrize("operation", REFUSED)
def test_a_refusal_names_the_operation(operation):
    with pytest.raises(stored_functions.NotFreezableError, match=operation):
        stored_functions.freeze(REFUSED[operation], SPECS)


def test_a_stored_call_is_not_loaded():
    graph = tf.function(nested).get_concrete_function(*SPECS).graph.as_graph_def()
    with pytest.raises(stored_functions.NotFreezableError, match="PartitionedCall"):
        stored_functions.thaw({"graph": base64.b64encode(graph.SerializeToString())})


def test_steps_replay_with_an_operation_replaced():
    frozen = stored_functions.freeze(lambda x: tf.reduce_max(x, 1, keepdims=True) + 1, SPECS)
    values = {frozen["inputs"][0]: tf.constant([[1.0, 5.0, 3.0]])}
    for step in stored_functions.operations(frozen):
        inputs = [values[name] for name in step.inputs]
        if step.type == "Max":
            results = [tf.reduce_min(*inputs, keepdims=step.attr("keep_dims"))]
        else:
            results = step.run(inputs)
        values.update(zip(step.outputs, results, strict=True))
    np.testing.assert_array_equal(values[frozen["output"]], [[2.0]])
