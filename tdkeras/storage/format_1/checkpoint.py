"""A checkpoint of format 1 has no spec. Its scales follow from the problem and the seed."""

from __future__ import annotations

import contextlib
import json
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.analysis.pilot import Pilot, run_pilot
from tdkeras.analysis.scales import residual_scale, scales_of
from tdkeras.analysis.smoothness import smoothness_of
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import PaperNetwork, SolutionModel
from tdkeras.network.stored_rules import rules_to_json
from tdkeras.storage.format_1.dynamics import old_dynamics
from tdkeras.storage.format_1.features import Features
from tdkeras.storage.format_1.network import ValueNetwork
from tdkeras.support import stored_functions

# A g that needed any other operation was no part of the network.
_STORABLE = frozenset(
    """
    Abs Acos Acosh Add AddN AddV2 All Any ArgMax ArgMin Asin Asinh Atan Atan2 Atanh BatchMatMul
    BatchMatMulV2 BatchMatMulV3 BiasAdd BroadcastArgs BroadcastTo Cast Ceil ClipByValue ConcatV2
    Const Cos Cosh Cumprod Cumsum CumulativeLogsumexp Digamma Div DivNoNan Einsum Elu Equal Erf
    Erfc Erfinv Exp ExpandDims Expm1 Fill Floor FloorDiv FloorMod GatherNd GatherV2 Greater
    GreaterEqual Identity IsFinite IsInf IsNan LeakyRelu Less LessEqual Lgamma Log Log1p
    LogSoftmax LogicalAnd LogicalNot LogicalOr MatMul Max Maximum Mean Min Minimum Mul MulNoNan
    Ndtri Neg NoOp NotEqual OneHot OnesLike Pack Pad PadV2 Placeholder Pow Prod Range Rank
    RealDiv Reciprocal Relu Relu6 Reshape ReverseV2 Rint Roll Round Rsqrt Select SelectV2 Selu
    Shape ShapeN Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign Split SplitV Sqrt
    Square SquaredDifference Squeeze StopGradient StridedSlice Sub Sum Tan Tanh Tile TopKV2
    Transpose Unpack Xdivy Xlog1py Xlogy ZerosLike
    """.split()  # noqa: SIM905
)


def refitted_model(problem: PIDE, settings: dict[str, Any]) -> SolutionModel:
    """The untrained model that the run began with."""
    rng, dtype = np.random.default_rng(settings["seed"]), settings["dtype"]
    is_paper = settings["recipe"] == "PaperRecipe"
    dynamics = old_dynamics(problem, tf.as_dtype(dtype), settings["intervals"], is_paper)
    pilot = run_pilot(dynamics, Feedback(dynamics), rng)
    width = settings["width"] or (25 if problem.dim == 1 else problem.dim + 10)
    spec = {"domain": pilot.domain.to_json(), "width": width, "blocks": settings["blocks"]}
    if is_paper:
        return PaperNetwork(json.dumps(spec), dtype=dtype, name="paper_network")
    spec |= _fitted(dynamics, pilot, settings["use_terminal"], rng)
    return ValueNetwork(json.dumps(spec), dtype=dtype, name="value_network")


def check_refitted(model: SolutionModel, start: np.ndarray, recorded: float) -> None:
    """With the checkpoint's weights, the model must give the y0 that the checkpoint recorded."""
    y0 = float(model.call((np.zeros(1), start[None]))[0][0])
    if abs(y0 - recorded) > 1e-3 * max(abs(recorded), getattr(model, "value_scale", 0.0)):
        raise ValueError(
            f"This checkpoint of format 1 recorded y0 = {recorded:g}, but its weights now give "
            f"{y0:g}: its network's scales cannot be fitted again on this device or with these "
            "versions. Finish the run where it began, or use another `checkpoint_dir`."
        )


def _fitted(
    dynamics: Dynamics, pilot: Pilot, use_terminal: bool, rng: np.random.Generator
) -> dict[str, Any]:
    equation = dynamics.equation
    stored = None
    with contextlib.suppress(stored_functions.NotFreezableError):
        spec = tf.TensorSpec([None, equation.dim], dynamics.dtype)
        stored = stored_functions.freeze(equation.terminal, [spec])
    if stored and not {step.type for step in stored_functions.operations(stored)} <= _STORABLE:
        stored = None
    is_input = bool(stored) and use_terminal and smoothness_of(dynamics, pilot).terminal
    scales = scales_of(dynamics, pilot, rng)
    is_input = is_input and scales.terminal_is_finite
    terminal = equation.terminal if is_input else None
    features = Features.fit(pilot.x, equation.horizon, pilot.domain.floor, terminal)
    mean, scale = scales[:2]
    return {
        **rules_to_json(dynamics.rules, equation.dim, dynamics.dtype),
        "features": features.to_json(),
        "terminal": stored,
        "terminal_is_input": is_input,
        "value_mean": mean,
        "value_scale": scale,
        "nonlocal_scale": scales.nonlocal_scale,
        "departure_from_terminal": residual_scale(dynamics, pilot, scale, rng)
        if is_input
        else None,
        "never_stops_for_nothing": scales.never_negative,
    }
