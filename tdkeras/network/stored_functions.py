"""Stores a user's function as a graph of plain arithmetic, so it runs without their code."""

from __future__ import annotations

import base64
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tdkeras.network.inlining import inlined

# Only these may be stored or loaded, so that opening a model can touch no file and run no code.
_ARITHMETIC = frozenset(
    """
    Abs Acos Acosh Add AddN AddV2 All Angle Any ApproximateEqual ArgMax ArgMin Asin Asinh Atan
    Atan2 Atanh BatchMatMul BatchMatMulV2 BatchMatMulV3 BesselI0 BesselI0e BesselI1 BesselI1e
    BesselJ0 BesselJ1 BesselK0 BesselK0e BesselK1 BesselK1e BesselY0 BesselY1 Betainc BiasAdd
    Bitcast BitwiseAnd BitwiseOr BitwiseXor BroadcastArgs BroadcastTo Bucketize Cast Ceil Cholesky
    ClipByValue Complex ComplexAbs ConcatV2 Conj Const Cos Cosh Cross Cumprod Cumsum
    CumulativeLogsumexp Dawsn Diag DiagPart Digamma Div DivNoNan DynamicPartition DynamicStitch
    Einsum Elu EnsureShape Equal Erf Erfc Erfinv EuclideanNorm Exp ExpandDims Expint Expm1 Fill
    Floor FloorDiv FloorMod Gather GatherNd GatherV2 Greater GreaterEqual Identity IdentityN
    Igamma Igammac Imag Inv Invert InvertPermutation IsFinite IsInf IsNan L2Loss LeakyRelu
    LeftShift Less LessEqual Lgamma LinSpace ListDiff Log Log1p LogMatrixDeterminant LogSoftmax
    LogicalAnd LogicalNot LogicalOr LowerBound MatMul MatrixBandPart MatrixDeterminant
    MatrixDiagPartV3 MatrixDiagV3 MatrixInverse MatrixSetDiagV3 MatrixSolve MatrixTriangularSolve
    Max Maximum Mean Min Minimum MirrorPad Mod Mul MulNoNan Ndtri Neg NextAfter NoOp NotEqual
    NthElement OneHot OnesLike Pack Pad PadV2 Placeholder Polygamma Pow Prod Qr Range Rank Real
    RealDiv Reciprocal Relu Relu6 Reshape ReverseSequence ReverseV2 RightShift Rint Roll Round
    Rsqrt ScatterNd SegmentMax SegmentMean SegmentMin SegmentProd SegmentSum Select SelectV2
    SelfAdjointEigV2 Selu Shape ShapeN Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign
    Spence Split SplitV Sqrt Square SquaredDifference Squeeze StopGradient StridedSlice Sub Sum
    Svd Tan Tanh TensorScatterAdd TensorScatterMax TensorScatterMin TensorScatterSub
    TensorScatterUpdate Tile TopKV2 Transpose TruncateDiv TruncateMod Unpack UnsortedSegmentMax
    UnsortedSegmentMin UnsortedSegmentProd UnsortedSegmentSum UpperBound Where Xdivy Xlog1py Xlogy
    ZerosLike Zeta
    """.split()  # noqa: SIM905
)
_ASSIGNMENTS = ("Assign", "ResourceScatter", "ResourceStridedSliceAssign")
_WRITTEN_AS = {
    "If": " (tf.cond)",
    "While": " (a loop, such as tf.map_fn)",
    "PyFunc": " (tf.numpy_function)",
    "EagerPyFunc": " (tf.py_function)",
}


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
    inputs = concrete.inputs[: len(specs)]
    ends = [tensor.op.name for tensor in (*inputs, concrete.outputs[0])]
    graph = tf.compat.v1.GraphDef(node=_needed(inlined(concrete.graph.as_graph_def()), ends))
    graph.versions.CopyFrom(concrete.graph.graph_def_versions)
    for node in graph.node:
        _make_plain(node)
    _check_operations(graph)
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
            _become(node, "Const", dtype="dtype")
            node.attr["dtype"].type = value.dtype.as_datatype_enum
            node.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(value.numpy()))
    return {
        "graph": base64.b64encode(graph.SerializeToString(deterministic=True)).decode(),
        "inputs": [tensor.name for tensor in inputs],
        "output": concrete.outputs[0].name,
    }


def _needed(nodes: list[Any], ends: list[str]) -> list[Any]:
    """Leaves out assertions and printing. Assignments stay, to be refused: they change results."""
    by_name = {node.name: node for node in nodes}
    pending = ends + [node.name for node in nodes if node.op.startswith(_ASSIGNMENTS)]
    seen = set()
    while pending:
        if (name := pending.pop().split(":")[0]) not in seen:
            seen.add(name)
            pending += by_name[name].input
    return [node for node in nodes if node.name in seen]


def _make_plain(node: Any) -> None:
    """Unties a node from its device, its variables (soon constants) and any Python gradient."""
    node.device = ""
    node.ClearField("experimental_debug_info")
    for name in [name for name in node.attr if name.startswith("_")]:
        del node.attr[name]
    if node.op == "ReadVariableOp":
        _become(node, "Identity", T="dtype")
    elif node.op == "CheckNumerics":  # one bad row must not fail its batch
        _become(node, "Identity", T="T")
    elif node.op == "ResourceGatherNd":
        _become(node, "GatherNd", Tparams="dtype", Tindices="Tindices")
    elif node.op == "ResourceGather" and not node.attr["batch_dims"].i:
        _become(node, "Gather", Tparams="dtype", Tindices="Tindices")


def _become(node: Any, op: str, **sources: str) -> None:
    """Changes a node's operation. It keeps only these types, each under its new name."""
    types = {name: node.attr[source].type for name, source in sources.items()}
    node.op = op
    node.ClearField("attr")
    for name, dtype in types.items():
        node.attr[name].type = dtype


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
    definition.ClearField("library")  # nothing allowed calls a function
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
        if argument.type_list_attr:
            count = len(op.get_attr(argument.type_list_attr))
        is_list = argument.number_attr or argument.type_list_attr
        places[name] = slice(used, used + count) if is_list else used
        used += count
    return lambda inputs: tf.nest.flatten(
        raw(**{name: inputs[at] for name, at in places.items()}, **settings)
    )


def _check_operations(graph: Any) -> None:
    others = {node.op for node in graph.node} - _ARITHMETIC
    if others:
        names = ", ".join(
            op + _WRITTEN_AS.get(op.removeprefix("Stateless"), "") for op in sorted(others)
        )
        raise NotFreezableError(f"it uses {names}, which a stored model may not hold")
