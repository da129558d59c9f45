"""Stores a user's function as a graph of plain arithmetic, so it runs without their code."""

from __future__ import annotations

import base64
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

# Only these may be stored or loaded, so that opening a model can touch no file and run no code.
_ARITHMETIC = frozenset(
    """
    Abs Acos Acosh Add AddN AddV2 All Any ArgMax ArgMin Asin Asinh Atan Atan2 Atanh BatchMatMul
    BatchMatMulV2 BatchMatMulV3 BiasAdd BroadcastArgs BroadcastTo Cast Ceil ClipByValue ConcatV2
    Const Cos Cosh Cumprod Cumsum CumulativeLogsumexp Digamma Div DivNoNan Einsum Elu Equal Erf
    Erfc Erfinv Exp ExpandDims Expm1 Fill Floor FloorDiv FloorMod GatherNd GatherV2 Greater
    GreaterEqual Identity IsFinite IsInf IsNan LeakyRelu Less LessEqual Lgamma Log Log1p
    LogSoftmax LogicalAnd LogicalNot LogicalOr MatMul Max Maximum Mean Min Minimum Mul MulNoNan
    Ndtri Neg NoOp NotEqual OneHot OnesLike Pack Pad PadV2 Placeholder Pow Prod
    Range Rank RealDiv Reciprocal Relu Relu6 Reshape ReverseV2 Rint Roll Round Rsqrt Select
    SelectV2 Selu Shape ShapeN Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign Split
    SplitV Sqrt Square SquaredDifference Squeeze StopGradient StridedSlice Sub Sum Tan Tanh Tile
    TopKV2 Transpose Unpack Xdivy Xlog1py Xlogy ZerosLike
    """.split()  # noqa: SIM905
)


class NotFreezableError(ValueError):
    """The function uses an operation that a stored model may not hold."""


def freeze(function: Callable[..., tf.Tensor], specs: Sequence[tf.TensorSpec]) -> dict[str, Any]:
    """The function as JSON, with today's values of the tensors and variables that it reads."""
    traced = tf.function(lambda *inputs: function(*inputs), autograph=False)
    try:
        concrete = traced.get_concrete_function(*specs)
    except (TypeError, ValueError) as error:
        raise NotFreezableError(
            "it needs a fixed batch size (use tf.shape(x)[0], not x.shape[0])"
        ) from error
    graph = concrete.graph.as_graph_def()
    variables = {id(variable.handle): variable for variable in concrete.variables}
    captured = {
        inside.op.name: variables.get(id(outside), outside)
        for outside, inside in concrete.graph.captures
    }
    for node in graph.node:
        if node.name in captured and node.op == "Placeholder":
            value = tf.convert_to_tensor(captured[node.name])
            if value.dtype == tf.resource:
                raise NotFreezableError("it reads a table or another resource")
            node.op = "Const"
            node.ClearField("attr")
            node.attr["dtype"].type = value.dtype.as_datatype_enum
            node.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(value.numpy()))
        elif node.op == "ReadVariableOp":
            node.op = "Identity"
            node.attr["T"].type = node.attr.pop("dtype").type
        node.device = ""
    _check_operations(graph)
    return {
        "graph": base64.b64encode(graph.SerializeToString(deterministic=True)).decode(),
        "inputs": [tensor.name for tensor in concrete.inputs[: len(specs)]],
        "output": concrete.outputs[0].name,
    }


class Step(NamedTuple):
    """One stored operation. `inputs` and `outputs` name tensors; `attr` reads a setting by name."""

    name: str
    type: str
    inputs: list[str]
    outputs: list[str]
    run: Callable[[list[tf.Tensor]], list[tf.Tensor]]
    attr: Callable[[str], Any]


def operations(frozen: dict[str, Any]) -> list[Step]:
    """The steps, in order, that lead from `frozen["inputs"]` to `frozen["output"]`."""
    definition = tf.compat.v1.GraphDef.FromString(base64.b64decode(frozen["graph"]))
    _check_operations(definition)
    with tf.Graph().as_default() as graph:
        tf.graph_util.import_graph_def(definition, name="")
    return [
        Step(
            op.name,
            op.type,
            [tensor.name for tensor in op.inputs],
            [tensor.name for tensor in op.outputs],
            _replayer(op),
            op.get_attr,
        )
        for op in graph.get_operations()
        if op.type not in ("Placeholder", "NoOp")
    ]


def thaw(frozen: dict[str, Any]) -> Callable[..., tf.Tensor]:
    """A function that replays the stored operations one by one.

    A replay, unlike a call to an imported graph, is seen by any tape and compiles like other code.
    """
    steps = operations(frozen)

    def run(*inputs: tf.Tensor) -> tf.Tensor:
        values = dict(zip(frozen["inputs"], inputs, strict=True))
        for step in steps:
            results = step.run([values[name] for name in step.inputs])
            values.update(zip(step.outputs, results, strict=True))
        return values[frozen["output"]]

    return run


def _replayer(op: tf.Operation) -> Callable[[list[tf.Tensor]], list[tf.Tensor]]:
    if op.type == "Const":
        value = tf.make_ndarray(op.get_attr("value"))
        return lambda _: [tf.constant(value)]
    raw = getattr(tf.raw_ops, op.type)
    accepted = inspect.signature(raw).parameters
    settings = {
        attr.name: op.get_attr(attr.name) for attr in op.op_def.attr if attr.name in accepted
    }
    # Inputs come first in the signature, and some are lists of tensors.
    places: dict[str, int | slice] = {}
    used = 0
    for name, argument in zip(accepted, op.op_def.input_arg, strict=False):
        count = op.get_attr(argument.number_attr) if argument.number_attr else 1
        places[name] = slice(used, used + count) if argument.number_attr else used
        used += count
    return lambda inputs: tf.nest.flatten(
        raw(**{name: inputs[at] for name, at in places.items()}, **settings)
    )


def _check_operations(graph: Any) -> None:
    if others := sorted({node.op for node in graph.node} - _ARITHMETIC):
        names = ", ".join(
            "a nested tf.function" if "PartitionedCall" in op else op for op in others
        )
        raise NotFreezableError(f"it uses {names}, which a stored model may not hold")
