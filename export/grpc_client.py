"""Asks TF Serving for u(t, x) over gRPC.

python -m export.grpc_client --address=localhost:8500 --t=0.5 --x='[[95], [105]]'
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import grpc
import tensorflow as tf
from absl import flags
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc

from export.client import Outputs, ServingError, as_batch, run

_ANY_SIZE = [("grpc.max_receive_message_length", -1)]


def predict(
    address: str,
    t: Any,
    x: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    model: str = "tdkeras",
    signature: str = "serving_default",
    timeout: float = 10.0,
    dtype: str = "float32",
) -> Outputs:
    """The signature's outputs by name. `dtype` is the model's. Raises `ServingError`."""
    request = predict_pb2.PredictRequest()
    request.model_spec.name = model
    request.model_spec.signature_name = signature
    for name, value in as_batch(t, x, parameters).items():
        request.inputs[name].CopyFrom(tf.make_tensor_proto(value.astype(dtype)))
    try:
        with grpc.insecure_channel(address, _ANY_SIZE) as channel:
            reply = prediction_service_pb2_grpc.PredictionServiceStub(channel).Predict(
                request, timeout
            )
    except grpc.RpcError as error:
        code, details = error.code(), error.details()
        cause = f"{address} answered {code.name}: {details}"
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            cause = f"{address} did not answer within {timeout:g} s."
        # A server whose batching queue is full gives the same code as none at all.
        elif code == grpc.StatusCode.UNAVAILABLE and "queue" not in details:
            cause = f"cannot reach {address}: {details}. Is the server running?"
        raise ServingError(cause) from error
    return {name: tf.make_ndarray(tensor) for name, tensor in reply.outputs.items()}


if __name__ == "__main__":
    _DTYPE = flags.DEFINE_enum("dtype", "float32", ["float32", "float64"], "the model's")
    run(lambda *args, **kwargs: predict(*args, **kwargs, dtype=_DTYPE.value), "localhost:8500")
