import json
import os
import re
import sys
from concurrent import futures

import keras
import numpy as np
import pytest
import tensorflow as tf
from google.protobuf import text_format
from tensorflow_serving.apis import prediction_log_pb2
from tensorflow_serving.config import model_server_config_pb2

import tdkeras as td
from tdkeras.analysis.plain_paths import path_points
from tdkeras.storage import serving
from tests.helpers import FORMAT_1, ROOT, model_of, module, pide, python


@pytest.fixture(scope="module")
def version(basket, tmp_path_factory):
    return basket.export(tmp_path_factory.mktemp("served"))


@pytest.fixture(scope="module")
def served(version):
    return tf.saved_model.load(str(version))


@pytest.fixture(scope="module")
def points(basket):
    return [
        part.astype(np.float32)
        for part in path_points(basket.problem, 50, np.random.default_rng(0))
    ]


class WithParameters(keras.Model):
    """u = 2 vol Σx + K t, with all that an export reads of a model."""

    policy_head = None

    horizon = 1.0

    def covers(self, t, state):
        return state[:, 2] <= 0.4

    def __init__(self):
        super().__init__()
        self.parameters = {"vol": (0.1, 0.4), "K": (1.0, 3.0)}
        self.scale = self.add_weight((), keras.initializers.Constant(2.0))
        self.built = True

    def call(self, inputs):
        t, x, p = inputs
        return self.scale * p[:, 0] * tf.reduce_sum(x, 1) + p[:, 1] * t, p[:, 1]


@pytest.fixture(scope="module")
def with_parameters(tmp_path_factory):
    description = {"problem": {"start": [1.0, 2.0]}}
    return serving.export(tmp_path_factory.mktemp("box"), WithParameters(), description)


BOX_REQUEST = {
    "t": [0.5, 1, 1, 1],
    "x": [[1, 2]] * 4,
    "vol": [0.25, 0.5, np.nan, 0.25],
    "K": [2, 3, 2, np.inf],
}
MISSHAPEN = {
    "narrow": {"t": [3], "x": [3, 1]},
    "wide": {"t": [3], "x": [3, 5]},
    "narrow and empty": {"t": [0], "x": [0, 1]},
    "flat": {"t": [4], "x": [4]},
    "deep": {"t": [3], "x": [3, 4, 1]},
    "one time": {"t": [1], "x": [3, 4]},
    "one state": {"t": [3], "x": [1, 4]},
    "scalar time": {"t": [], "x": [1, 4]},
    "column of times": {"t": [3, 1], "x": [3, 4]},
    "swapped ranks": {"t": [1, 1], "x": [4]},
    "one vol": {"t": [3], "x": [3, 2], "vol": [1], "K": [3]},
    "column of strikes": {"t": [3], "x": [3, 2], "vol": [3], "K": [3, 1]},
}


@pytest.fixture(scope="module")
def cpp_replies(version, with_parameters, points, tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the symbol that turns XLA off is Linux's")
    requests = {"good": dict(zip("tx", points, strict=True)), "box": BOX_REQUEST}
    for case, shapes in MISSHAPEN.items():
        requests[case] = {name: np.full(shape, 0.25) for name, shape in shapes.items()}
    folder, arguments = tmp_path_factory.mktemp("cpp"), []
    for case, request in requests.items():
        np.savez(folder / case, **{name: np.float32(value) for name, value in request.items()})
        model = with_parameters if "vol" in request else version
        arguments += [model, folder / f"{case}.npz", folder / f"{case}.out.npz"]
    python(ROOT / "tests" / "storage" / "cpp_loader.py", *arguments)
    return {case: dict(np.load(folder / f"{case}.out.npz")) for case in requests}


@pytest.mark.parametrize("case", MISSHAPEN)
def test_a_misshapen_request_is_told_what_was_expected(cpp_replies, case):
    shapes = MISSHAPEN[case]
    expected = "t [n], x [n, 2], vol [n], K [n]" if "vol" in shapes else "t [n], x [n, 4]"
    assert set(cpp_replies[case]) == {"serving_default.error", "value.error"}
    for message in map(str, cpp_replies[case].values()):
        assert f"must have the shapes {expected}, with the same n" in message
        assert " ".join(map(str, shapes.values())).replace(",", "") in message


def test_a_single_row_gets_the_answers_that_it_would_in_a_batch(served, points):
    t, x = points
    batch, alone = (served.serving_default(t[:rows], x[:rows]) for rows in (len(t), 1))
    for name, values in batch.items():
        size = np.abs(values).max()
        np.testing.assert_allclose(np.float32(alone[name]), values[:1], atol=1e-5 * size)


def test_the_declared_signatures(served):
    for signature in served.signatures.values():
        assert signature.structured_input_signature[1] == {
            "t": tf.TensorSpec([None], name="t"),
            "x": tf.TensorSpec([None, 4], name="x"),
        }
    t, x = tf.zeros(1), tf.fill([1, 4], 100.0)
    assert served.value(t=t, x=x)["u"] == served.serving_default(t, x)["u"]


def test_each_parameter_is_an_input(cpp_replies):
    reply = cpp_replies["box"]
    for signature in ("serving_default", "value"):
        np.testing.assert_array_equal(reply[f"{signature}.u"], [2.5, 6, np.nan, np.nan])
    slopes = np.array([0.5, 1, np.nan, np.nan])
    np.testing.assert_array_equal(reply["serving_default.grad"], np.stack([slopes] * 2, 1))
    np.testing.assert_array_equal(reply["serving_default.in_domain"][:3], [True, False, False])


def test_parameters_are_described_and_warmed_up_at_the_middle(with_parameters):
    description = json.loads((with_parameters / "assets.extra" / "problem.json").read_text())
    assert description["parameters"] == {"vol": [0.1, 0.4], "K": [1, 3]}
    served = tf.saved_model.load(str(with_parameters))
    for signature, inputs in warm_up_requests(with_parameters):
        assert set(inputs["vol"]) == {0.25} and set(inputs["K"]) == {2}
        np.testing.assert_array_equal(served.signatures[signature](**inputs)["u"], 1.5)


@pytest.mark.parametrize("name", ["σ", "_vol", "self", "T", "k"])
def test_a_parameter_that_cannot_name_an_input_is_refused(name, tmp_path):
    model = WithParameters()
    model.parameters = {"K": (1, 3), name: (0, 1)}
    with pytest.raises(ValueError, match=f"parameter '{name}' cannot name an input"):
        serving.export(tmp_path, model, {"problem": {"start": [1.0]}})


def warm_up_requests(version):
    path = version / "assets.extra" / "tf_serving_warmup_requests"
    for record in tf.data.TFRecordDataset(str(path)):
        request = prediction_log_pb2.PredictionLog.FromString(record.numpy()).predict_log.request
        inputs = {name: tf.make_ndarray(tensor) for name, tensor in request.inputs.items()}
        yield request.model_spec.signature_name, inputs


def test_the_cpp_loader_without_xla_gives_the_solutions_numbers(
    basket, version, points, cpp_replies, anywhere
):
    assert b"_XlaMustCompile" not in (version / "saved_model.pb").read_bytes()
    expected = {
        "value.u": basket.value,
        "serving_default.u": basket.value,
        "serving_default.grad": basket.gradient,
        "serving_default.nonlocal": basket.nonlocal_term,
        "serving_default.in_domain": basket.in_domain,
    }
    outputs = cpp_replies["good"]
    assert set(outputs) == set(expected)
    for name, method in expected.items():
        wanted = method(*points).astype(float)
        np.testing.assert_allclose(outputs[name], wanted, rtol=0, atol=1e-5 * np.abs(wanted).max())


def test_it_loads_where_tdkeras_is_never_imported(basket, version):
    script = f"""
import sys, tensorflow as tf
model = tf.saved_model.load({str(version)!r})
x = tf.constant([{basket.start.tolist()}])
print(model.signatures["value"](t=tf.zeros(1), x=x)["u"].numpy()[0])
assert "tdkeras" not in sys.modules
"""
    assert float(python("-c", script).stdout) == pytest.approx(basket.y0, rel=1e-5)


def test_a_bad_row_is_flagged_and_changes_no_other(served, points):
    t, x = (part.copy() for part in points)
    clean = served.signatures["serving_default"](t=t, x=x)
    t[:3], x[3, 0], x[4, 1], x[5], x[6] = [-1, 7, np.nan], np.nan, np.inf, 1e30, -5
    spoiled = served.signatures["serving_default"](t=t, x=x)
    for name, value in spoiled.items():
        np.testing.assert_array_equal(value[7:], clean[name][7:])
    assert not spoiled["in_domain"].numpy()[:7].any()
    assert np.isnan(served.signatures["value"](t=t, x=x)["u"][:5]).all()
    assert served.signatures["serving_default"](t=t[:0], x=x[:0])["grad"].shape == (0, 4)


def test_a_bad_row_does_not_fail_a_boundary_that_looks_up_and_inverts(tmp_path):
    def distance(t, x):
        level = tf.gather(tf.constant([3.0, 4.0], x.dtype), tf.cast(t + x[:, 0] / 100, tf.int32))
        return level - x[:, 0] + 0 * tf.linalg.inv(tf.exp(-t)[:, None, None])[:, 0, 0]

    problem = pide(diffusion=0.3, boundary=td.Boundary(distance=distance, value=0.0))
    model = model_of(problem)
    solution = td.Solution(model, {}, {"problem": {"start": [1.0]}})
    t = np.float32([0.5, np.nan, np.inf, 1e9, 0.5, 0.5, 0.5])
    x = np.float32([1, 1, 1, 1, np.nan, np.inf, -1e6])[:, None]
    reply = tf.saved_model.load(str(solution.export(tmp_path))).serving_default(t, x)
    for flags in (reply["in_domain"].numpy(), solution.in_domain(t, x)):
        assert flags.tolist() == [True] + 6 * [False]
    assert np.isnan(reply["u"]).tolist() == [False, *5 * [True], False]
    assert float(reply["u"][0]) == pytest.approx(solution.value(0.5, [1.0])[0], rel=1e-5)


def test_warm_up_records_parse_and_replay(basket, version, served):
    requests = list(warm_up_requests(version))
    sizes = {(signature, len(value)) for signature, inputs in requests for value in inputs.values()}
    assert sizes == {(name, rows) for name in served.signatures for rows in (1, 2)}  # each branch
    for signature, inputs in requests:
        np.testing.assert_allclose(served.signatures[signature](**inputs)["u"], basket.y0, 1e-5)


def test_the_container_is_pinned_to_the_version_that_the_manual_names():
    text = (ROOT / "export" / "Dockerfile").read_text()
    (pinned,) = re.findall(r"SERVING_VERSION=(\d+\.\d+\.\d+)\n", text)
    assert f"TF Serving {pinned}" in (ROOT / "docs" / "serving.md").read_text()


def test_models_config_parses_and_matches_the_container():
    text = (ROOT / "export" / "models.config").read_text()
    (model,) = text_format.Parse(
        text, model_server_config_pb2.ModelServerConfig()
    ).model_config_list.config
    assert os.path.isabs(model.base_path)
    assert (
        f"COPY models/{model.name} {model.base_path}"
        in (ROOT / "export" / "Dockerfile").read_text()
    )


def test_the_runner_publishes_the_next_version_with_its_description(tmp_path):
    for name in ("9", "notes"):
        (tmp_path / name).mkdir()
    printed = module("export.publish", f"--solution={FORMAT_1}", f"--base_dir={tmp_path}")
    assert printed.strip() == str(tmp_path / "10")
    description = json.loads((tmp_path / "10" / "assets.extra" / "problem.json").read_text())
    assert description["problem"]["horizon"] == 0.25
    assert description["verification"]["verdict"] == td.load(FORMAT_1).report.verdict


def test_simultaneous_exports_get_different_versions(tmp_path):
    base = tmp_path / "base"
    base.mkdir()
    finished = [tmp_path / f"export_{i}" for i in range(32)]
    for folder in finished:
        (folder / folder.name).mkdir(parents=True)
    with futures.ThreadPoolExecutor(8) as pool:
        versions = list(pool.map(lambda folder: serving._publish(folder, base), finished))
    assert sorted(int(path.name) for path in versions) == list(range(1, 33))
    assert [os.listdir(path) for path in versions] == [[folder.name] for folder in finished]


def test_an_unfinished_export_is_invisible_to_a_server(basket, version, monkeypatch):
    def interrupt(*_):
        assert [name for name in os.listdir(version.parent) if name.isdigit()] == ["1"]
        raise KeyboardInterrupt

    monkeypatch.setattr(serving, "_write_warm_up", interrupt)
    with pytest.raises(KeyboardInterrupt):
        basket.export(version.parent)
    assert os.listdir(version.parent) == ["1"]
