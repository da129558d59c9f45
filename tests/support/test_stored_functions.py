import base64
import inspect
import json

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

from tdkeras.support import stored_functions
from tests.helpers import model_of, pide, tfd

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
    "matvec": lambda x: tf.linalg.matvec(x, KNOTS),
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


def test_every_attribute_of_a_storable_operation_is_passed_on():
    for name in stored_functions._ARITHMETIC:
        definition = tf.Graph().op_def_for_type(name)
        inferred = {
            attr
            for given in definition.input_arg
            for attr in (given.type_attr, given.number_attr, given.type_list_attr)
        }
        attrs = {attr.name for attr in definition.attr} - inferred
        arguments = {stored_functions._ARGUMENT_NAMES.get(attr, attr) for attr in attrs}
        assert arguments <= set(inspect.signature(getattr(tf.raw_ops, name)).parameters), name


def places(x):
    return tf.argsort(x, stable=True)


def matrices(x):
    return tf.linalg.diag(3 + tf.abs(x)) + tf.tanh(x[:, :, None] - 2 * x[:, None]) / 2


# Each maps [n, 3] to [n, 3]. `a` and `b` are 0 or 1, and choose the attributes.
LINKS = [
    lambda x, a, b: tf.reduce_sum(tf.squeeze(x[:, None, :, None], [1 + 2 * a]), 2 - a),
    lambda x, a, b: tf.linalg.matvec(matrices(x), x, transpose_a=bool(a)),
    lambda x, a, b: tf.matmul(x, np.tri(3), transpose_b=bool(a)),
    lambda x, a, b: tf.cumsum(x, 1, bool(a), bool(b)),
    lambda x, a, b: tf.math.cumprod(tf.tanh(x), 1, bool(a), bool(b)),
    lambda x, a, b: tf.math.cumulative_logsumexp(x, 1, reverse=bool(b)),
    lambda x, a, b: tf.nn.leaky_relu(x, 0.1 + 0.5 * a),
    lambda x, a, b: x + [tf.reduce_max, tf.reduce_mean][a](x, 1 - 2 * b, keepdims=True),
    lambda x, a, b: x / (1 + tf.norm(x, [1, 2][a], axis=1)[:, None]),
    lambda x, a, b: tf.sort(x, direction=["ASCENDING", "DESCENDING"][a]),
    lambda x, a, b: tf.gather(x, places(-x if a else x), batch_dims=1),
    lambda x, a, b: x + tf.gather_nd(np.tri(3), tf.stack([places(x), places(-x)][:: 1 - 2 * a], 2)),
    lambda x, a, b: x + tf.one_hot(places(x), 3, axis=1 + a, dtype=x.dtype)[:, b],
    lambda x, a, b: tf.pad(x, [[0, 0], [2, 0]], ["REFLECT", "SYMMETRIC"][a])[:, b : b + 3],
    lambda x, a, b: tf.stack(tf.unstack(matrices(x), axis=1 + a), axis=1 + b)[:, 0],
    lambda x, a, b: tf.concat(tf.split(x, [3, [1, 2]][a], axis=1)[::-1], 1),
    lambda x, a, b: tf.roll(x, 1 + a, 1)[:, :: 1 - 2 * b],
    lambda x, a, b: tf.einsum(["nij,nj->ni", "nji,nj->ni"][a], matrices(x), x),
    lambda x, a, b: tf.linalg.solve(matrices(x), x[..., None], adjoint=bool(a))[..., 0],
    lambda x, a, b: tf.linalg.triangular_solve(matrices(x), x[..., None], bool(a), bool(b))[..., 0],
    lambda x, a, b: tf.linalg.inv(matrices(x), adjoint=bool(a))[:, b],
    lambda x, a, b: tf.linalg.diag_part(
        matrices(x), k=(0, 1), align=["LEFT_RIGHT", "RIGHT_LEFT"][a]
    )[:, 0],
    lambda x, a, b: x + tf.cast(tf.raw_ops.Bucketize(input=x, boundaries=[a, 1.5 + b]), x.dtype),
    lambda x, a, b: tf.where(
        tf.raw_ops.ApproximateEqual(x=x, y=0 * x, tolerance=0.5 + a), -x, 2 * x
    ),
]


@pytest.mark.parametrize("seed", range(len(LINKS)))
def test_a_random_composition_keeps_its_values_on_one_row_and_on_many(seed):
    rng = np.random.default_rng(seed)
    links = [LINKS[index] for index in (seed, seed, *rng.integers(len(LINKS), size=2))]
    choices = [(0, 1), (1, 0), *rng.integers(2, size=(2, 2)).tolist()]

    def function(x):
        for link, choice in zip(links, choices, strict=True):
            x = link(x, *choice)
        return x

    frozen = stored_functions.freeze(function, [tf.TensorSpec([None, 3], tf.float64)])
    copy, x = stored_functions.thaw(frozen), tf.constant(rng.normal(size=(9, 3)))
    for rows in (x, x[:1]):
        np.testing.assert_array_equal(copy(rows), function(rows), strict=True)


@pytest.mark.parametrize("shape", [[-1], [-1, 1]])
def test_a_squeeze_of_all_axes_keeps_that_of_a_single_row(shape):
    frozen = stored_functions.freeze(lambda x: tf.squeeze(tf.reshape(x[:, 0], shape)), SPECS)
    assert stored_functions.thaw(frozen)(tf.ones([1, 3])).shape == [1]


@pytest.mark.parametrize(
    "look_up",
    [
        lambda i: tf.gather(LEVELS, i),
        lambda i: tf.gather(TABLE, i),
        lambda i: tf.gather(LEVELS[None], tf.cast(i, tf.int64), axis=-1)[0],
        lambda i: tf.gather_nd(LEVELS[None], tf.stack([0 * i, i], 1)),
    ],
)
def test_an_index_outside_a_table_takes_the_nearest_entry(look_up):
    frozen = stored_functions.freeze(lambda x: look_up(tf.cast(x[:, 0], tf.int32)), SPECS)
    x = tf.constant([[-7.0], [2.0], [9.0]]) * tf.ones(3)
    np.testing.assert_array_equal(stored_functions.thaw(frozen)(x), [1, 2, 5])


def test_a_look_up_that_ignores_bad_indices_keeps_its_zeros():
    def look_up(x):
        return tf.gather_nd(LEVELS, tf.cast(x[:, :1], tf.int32), bad_indices_policy="IGNORE")

    x = tf.constant([[2.0], [9.0]]) * tf.ones(3)
    thawed = stored_functions.thaw(stored_functions.freeze(look_up, SPECS))
    np.testing.assert_array_equal(thawed(x), [2, 0])


def changes_when_traced(x):
    """Only far from the start, and where the size of the batch is not known."""
    return x[:, 0] + (0 if x.shape[0] else tf.nn.relu(x[:, 0] - 1.5))


def changes_on_one_row(x):
    return x[:, 0] + tf.cast(tf.shape(x)[0] == 1, x.dtype)


@pytest.mark.parametrize(
    ("function", "case"), [(changes_when_traced, "a batch"), (changes_on_one_row, "a single row")]
)
def test_a_copy_that_differs_is_not_used(function, case):
    with pytest.warns(UserWarning, match=f"`terminal` cannot be stored.*on {case} its stored copy"):
        model = model_of(pide(diffusion=0.5, terminal=function))
    assert model.rules.terminal is None
    with pytest.raises(TypeError, match=f"`obstacle` is saved .* on {case} its stored copy gives"):
        model_of(pide(diffusion=0.5, obstacle=lambda t, x: function(x)))
