"""Stores a user's function as a graph of plain arithmetic, so it runs without their code."""

from __future__ import annotations

import base64
import graphlib
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.support.inlining import inlined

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
# `tf.raw_ops` renames these attributes. A test holds that it renames no other.
_ARGUMENT_NAMES = {"squeeze_dims": "axis"}
# Of a result's largest value. It allows for float32 sums that are taken in another order.
_TOLERANCE = 1e-4


class NotFreezableError(ValueError):
    """The function uses an operation that a stored model may not hold, or changes when stored."""


def freeze(
    function: Callable[..., tf.Tensor],
    specs: Sequence[tf.TensorSpec],
    samples: Sequence[np.ndarray] = (),
) -> dict[str, Any]:
    """The function as JSON, with today's values of the tensors and variables that it reads.

    `samples` is a batch for each argument, on which the copy must equal the function.
    """
    traced = tf.function(lambda *inputs: function(*inputs), autograph=False)
    try:
        concrete = traced.get_concrete_function(*specs)
    except (TypeError, ValueError) as error:
        raise NotFreezableError(
            "it needs a fixed batch size (use tf.shape(x)[0], not x.shape[0])"
        ) from error
    inputs = concrete.inputs[: len(specs)]
    ends = [tensor.op.name for tensor in (*inputs, concrete.outputs[0])]
    nodes = _needed(inlined(concrete.graph.as_graph_def()), ends)
    graph = tf.compat.v1.GraphDef(node=nodes)
    graph.versions.CopyFrom(concrete.graph.graph_def_versions)
    for node in graph.node:
        _make_plain(node)
    _check_operations(graph)
    variables = {id(variable.handle): variable for variable in concrete.variables}
    captured = {
        inside.op.name: variables.get(id(outside), outside)
        for outside, inside in concrete.graph.captures
    }
    shapes = {op.name: op.inputs[0].shape for op in concrete.graph.get_operations() if op.inputs}
    for node in graph.node:
        if node.op == "Squeeze" and shapes.get(node.name):
            # With no axis given, it would also take the batch's axis from a single row.
            axes, shape = node.attr["squeeze_dims"].list.i, shapes[node.name].as_list()
            if not axes and shape.count(None) == 1:
                axes.extend(axis for axis, size in enumerate(shape) if size == 1)
                if not axes:
                    _become(node, "Identity", T="T")
        if node.name in captured and node.op == "Placeholder":
            value = tf.convert_to_tensor(captured[node.name])
            if value.dtype == tf.resource:
                raise NotFreezableError("it reads a table or another resource")
            _become(node, "Const", dtype="dtype")
            node.attr["dtype"].type = value.dtype.as_datatype_enum
            node.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(value.numpy()))
    frozen = {
        "graph": base64.b64encode(graph.SerializeToString(deterministic=True)).decode(),
        "inputs": [tensor.name for tensor in inputs],
        "output": concrete.outputs[0].name,
    }
    if samples:
        batch = [tf.constant(a, spec.dtype) for a, spec in zip(samples, specs, strict=True)]
        _check_copy(thaw(frozen), batch, np.asarray(function(*batch)))
    return frozen


def _check_copy(copy: Callable[..., tf.Tensor], batch: list[tf.Tensor], wanted: np.ndarray) -> None:
    slack = _TOLERANCE * np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
    for case, rows in (("a batch", slice(None)), ("a single row", slice(-1, None))):
        try:
            found = copy(*(argument[rows] for argument in batch)).numpy()
        except (tf.errors.OpError, TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise NotFreezableError(f"its stored copy fails on {case} ({reason})") from error
        if found.shape != wanted[rows].shape:
            raise NotFreezableError(f"its stored copy gives shape {list(found.shape)} on {case}")
        differs = ~np.isclose(found, wanted[rows], rtol=0, atol=slack, equal_nan=True)
        if differs.any():
            raise NotFreezableError(
                f"on {case} its stored copy gives {found[differs][0]:g} where it gives "
                f"{wanted[rows][differs][0]:g}"
            )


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


class Operation(NamedTuple):
    """One stored operation. `inputs` and `outputs` name tensors; `attr` reads a setting by name."""

    name: str
    type: str
    inputs: list[str]
    outputs: list[str]
    run: Callable[[list[tf.Tensor]], list[tf.Tensor]]
    attr: Callable[[str], Any]


def operations(frozen: dict[str, Any]) -> list[Operation]:
    """The steps, in order, that lead from `frozen["inputs"]` to `frozen["output"]`."""
    with tf.Graph().as_default() as graph:
        tf.graph_util.import_graph_def(_definition(frozen), name="")
    return [
        Operation(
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


def tensor_bytes(frozen: dict[str, Any]) -> Iterator[float]:
    """The size of each tensor that the function makes for one row, from shapes alone.

    To infer a shape, TensorFlow may compute earlier tensors. So stop when these are too large.
    """
    nodes = {node.name: node for node in _definition(frozen).node}
    sources = {name: [i.split(":")[0] for i in node.input] for name, node in nodes.items()}
    graph = tf.Graph()
    for name in graphlib.TopologicalSorter(sources).static_order():
        node = nodes[name]
        if node.op == "Placeholder":
            for axis in node.attr["shape"].shape.dim:
                axis.size = max(axis.size, 1)
        inputs = [graph.get_tensor_by_name(i if ":" in i else f"{i}:0") for i in node.input]
        for tensor in graph.create_op(node.op, inputs, name=name, attrs=dict(node.attr)).outputs:
            dtype, shape = tensor.dtype, tensor.shape.as_list() if tensor.shape else []
            count = math.prod(size or 1 for size in shape)
            yield count * dtype.size if dtype.is_numeric or dtype.is_bool else math.inf


def _definition(frozen: dict[str, Any]) -> Any:
    graph = tf.compat.v1.GraphDef.FromString(base64.b64decode(frozen["graph"]))
    _check_operations(graph)
    graph.ClearField("library")  # nothing allowed calls a function
    return graph


def thaw(frozen: dict[str, Any]) -> Callable[..., tf.Tensor]:
    """A function that replays the stored operations one by one.

    A replay, unlike a call to an imported graph, is seen by any tape and compiles like other code.
    """
    steps = operations(frozen)

    return lambda *inputs: replayed(frozen, steps, *inputs)[frozen["output"]]


def replayed(
    frozen: dict[str, Any], steps: list[Operation], *inputs: tf.Tensor
) -> dict[str, tf.Tensor]:
    """Every tensor on the way, by its name."""
    values = dict(zip(frozen["inputs"], inputs, strict=True))
    for step in steps:
        results = step.run([values[name] for name in step.inputs])
        values.update(zip(step.outputs, results, strict=True))
    return values


def _replayer(op: tf.Operation) -> Callable[[list[tf.Tensor]], list[tf.Tensor]]:
    if op.type == "Const":
        value = tf.make_ndarray(op.get_attr("value"))
        return lambda _: [tf.constant(value)]
    raw = getattr(tf.raw_ops, op.type)
    accepted = inspect.signature(raw).parameters
    names = {_ARGUMENT_NAMES.get(attr.name, attr.name): attr.name for attr in op.op_def.attr}
    settings = {name: op.get_attr(attr) for name, attr in names.items() if name in accepted}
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
    looks_up = op.type.startswith("Gather") and op.inputs[1].op.type != "Const"
    looks_up &= settings.get("bad_indices_policy") != b"IGNORE"  # which gives zeros by itself

    def run(inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        if looks_up:
            inputs = [inputs[0], _clipped(op, *inputs), *inputs[2:]]
        return tf.nest.flatten(raw(**{name: inputs[at] for name, at in places.items()}, **settings))

    return run


def _clipped(op: tf.Operation, table: tf.Tensor, indices: tf.Tensor, axis: Any = 0) -> tf.Tensor:
    """The nearest indices in the table, as under XLA. On a CPU one outside fails its batch."""
    if op.type == "GatherNd":
        axis = slice(indices.shape[-1] or tf.shape(indices)[-1])
    last = tf.cast(tf.shape(table)[axis], indices.dtype) - 1
    return tf.maximum(tf.minimum(indices, last), 0)


def _check_operations(graph: Any) -> None:
    others = {node.op for node in graph.node} - _ARITHMETIC
    if others:
        names = ", ".join(
            op + _WRITTEN_AS.get(op.removeprefix("Stateless"), "") for op in sorted(others)
        )
        raise NotFreezableError(f"it uses {names}, which a stored model may not hold")
