"""The clients against stand-ins on loopback, and against a real server where there is one."""

import contextlib
import http.server
import json
import shutil
import socket
import subprocess
import threading
import time
from concurrent import futures

import grpc
import numpy as np
import pytest
import tensorflow as tf
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc

import tdkeras as td
from export import grpc_client, rest_client
from export.client import ServingError
from tests.helpers import FORMAT_1, module


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answer(inputs):
    assert {len(value) for value in inputs.values()} == {len(inputs["x"])}
    return inputs["t"] + inputs["x"].sum(axis=1) + inputs.get("vol", 0) * inputs.get("K", 0)


class RestStandIn(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        inputs = {"inputs": dict.fromkeys(["t", "x", "vol", "K"], {})}
        self.send_response(200)
        self.end_headers()
        metadata = {"signature_def": {"signature_def": {"serving_default": inputs}}}
        self.wfile.write(json.dumps({"metadata": metadata}).encode())

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        time.sleep("slow" in self.path)
        u = answer({name: np.array(value) for name, value in body["inputs"].items()}).tolist()
        found = self.path == "/v1/models/tdkeras:predict"
        outputs = u if body["signature_name"] in ("value", "policy") else {"u": u}
        with contextlib.suppress(ConnectionError):
            self.send_response(200 if found else 404)
            self.end_headers()
            self.wfile.write(
                json.dumps({"outputs": outputs} if found else {"error": "no servable"}).encode()
            )


class GrpcStandIn(prediction_service_pb2_grpc.PredictionServiceServicer):
    def Predict(self, request, context):  # noqa: N802
        time.sleep(request.model_spec.name == "slow")
        if request.model_spec.name == "busy":
            context.abort(grpc.StatusCode.UNAVAILABLE, "The batch scheduling queue is full")
        if request.model_spec.name != "tdkeras":
            context.abort(grpc.StatusCode.NOT_FOUND, "no servable")
        u = answer({name: tf.make_ndarray(value) for name, value in request.inputs.items()})
        return predict_pb2.PredictResponse(outputs={"u": tf.make_tensor_proto(u)})


@pytest.fixture(params=[rest_client, grpc_client], ids=["rest", "grpc"])
def client_and_address(request):
    if request.param is rest_client:
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), RestStandIn) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            yield rest_client, f"127.0.0.1:{server.server_port}"
            server.shutdown()
    else:
        server = grpc.server(futures.ThreadPoolExecutor(2))
        prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(GrpcStandIn(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        yield grpc_client, f"127.0.0.1:{port}"
        server.stop(None)


def test_replies_and_errors(client_and_address):
    client, address = client_and_address
    for signature in ("serving_default", "value"):
        reply = client.predict(address, 0.5, [[1, 2], [np.nan, 4]], signature=signature)
        np.testing.assert_array_equal(reply["u"], [3.5, np.nan])
    with pytest.raises(ServingError, match="no servable"):
        client.predict(address, 0, [[1]], model="other")
    with pytest.raises(ServingError, match="did not answer within 0.2 s"):
        client.predict(address, 0, [[1]], model="slow", timeout=0.2)
    with pytest.raises(ServingError, match="Is the server running"):
        client.predict(f"127.0.0.1:{free_port()}", 0, [[1]])
    with pytest.raises(ValueError, match=r"`x` must have shape \[n, d\]"):
        client.predict(address, 0, [1])


def test_parameters_are_sent_by_name(client_and_address):
    client, address = client_and_address
    reply = client.predict(address, 0, [[1], [2]], parameters={"vol": 0.5, "K": [10, 20]})
    np.testing.assert_array_equal(reply["u"], [6, 12])
    with pytest.raises(ValueError, match=r"`K` must be a number or have shape \[2\]"):
        client.predict(address, 0, [[1], [2]], parameters={"K": [1, 2, 3]})
    with pytest.raises(ValueError, match="other than t and x"):
        client.predict(address, 0, [[1]], parameters={"t": 1})


@pytest.mark.parametrize("client_and_address", [rest_client], indirect=True)
def test_rest_names_the_action_and_refuses_an_input_that_the_model_lacks(client_and_address):
    client, address = client_and_address
    flags = f"--address={address}", "--x=[[1]]", "--signature=policy"
    assert json.loads(module("export.rest_client", *flags)) == {"action": [1.0]}
    with pytest.raises(ServingError, match="has no input rho; it has K, t, vol, x"):
        client.predict(address, 0, [[1]], parameters={"rho": 0.5})


@pytest.mark.parametrize("client_and_address", [grpc_client], indirect=True)
def test_a_full_queue_is_not_a_server_out_of_reach(client_and_address):
    client, address = client_and_address
    with pytest.raises(ServingError, match="answered UNAVAILABLE: .*queue is full"):
        client.predict(address, 0, [[1]], model="busy")


@pytest.mark.skipif(
    not shutil.which("tensorflow_model_server"), reason="no tensorflow_model_server on PATH"
)
def test_a_real_server_gives_the_solutions_numbers(tmp_path):
    solution, ports = td.load(FORMAT_1), {grpc_client: free_port(), rest_client: free_port()}
    solution.export(tmp_path)
    command = [
        "tensorflow_model_server",
        "--model_name=tdkeras",
        f"--model_base_path={tmp_path}",
        f"--port={ports[grpc_client]}",
        f"--rest_api_port={ports[rest_client]}",
    ]
    with subprocess.Popen(command) as server:
        try:
            for _ in range(120):
                with contextlib.suppress(ServingError):
                    rest_client.predict(f"127.0.0.1:{ports[rest_client]}", 0, [[100]])
                    break
                time.sleep(0.5)
            for client, port in ports.items():
                reply = client.predict(f"127.0.0.1:{port}", 0.1, [[95], [105]])
                np.testing.assert_allclose(
                    reply["u"], solution.value(0.1, [[95], [105]]), rtol=1e-5
                )
        finally:
            server.terminate()
