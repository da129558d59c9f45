import json
import os
import sys
from concurrent import futures

import numpy as np
import pytest
import tensorflow as tf
from google.protobuf import text_format
from tensorflow_serving.apis import prediction_log_pb2
from tensorflow_serving.config import model_server_config_pb2

import tdkeras as td
from tdkeras.dynamics.plain_paths import path_points
from tdkeras.storage import serving
from tests.helpers import FORMAT_1, ROOT, python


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


@pytest.mark.skipif(sys.platform != "linux", reason="the symbol that turns XLA off is Linux's")
def test_the_cpp_loader_without_xla_gives_the_solutions_numbers(
    basket, version, points, tmp_path, anywhere
):
    assert b"_XlaMustCompile" not in (version / "saved_model.pb").read_bytes()
    np.savez(tmp_path / "in.npz", t=points[0], x=points[1])
    python(
        ROOT / "tests" / "storage" / "cpp_loader.py",
        version,
        tmp_path / "in.npz",
        tmp_path / "out.npz",
    )
    expected = {
        "value.u": basket.value,
        "serving_default.u": basket.value,
        "serving_default.grad": basket.gradient,
        "serving_default.nonlocal": basket.nonlocal_term,
        "serving_default.in_domain": basket.in_domain,
    }
    with np.load(tmp_path / "out.npz") as outputs:
        assert set(outputs) == set(expected)
        for name, method in expected.items():
            wanted = method(*points).astype(float)
            np.testing.assert_allclose(
                outputs[name], wanted, rtol=0, atol=1e-5 * np.abs(wanted).max()
            )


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


def test_warm_up_records_parse_and_replay(basket, version, served):
    records = tf.data.TFRecordDataset(str(version / "assets.extra" / "tf_serving_warmup_requests"))
    requests = [
        prediction_log_pb2.PredictionLog.FromString(r.numpy()).predict_log.request for r in records
    ]
    assert {request.model_spec.signature_name for request in requests} == {
        "serving_default",
        "value",
    }
    for request in requests:
        inputs = {name: tf.make_ndarray(tensor) for name, tensor in request.inputs.items()}
        np.testing.assert_allclose(
            served.signatures[request.model_spec.signature_name](**inputs)["u"],
            basket.y0,
            rtol=1e-5,
        )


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
    done = python("-m", "export.publish", f"--solution={FORMAT_1}", f"--base_dir={tmp_path}")
    assert done.stdout.strip() == str(tmp_path / "10")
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
