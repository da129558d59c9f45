import base64
import io
import json
import os
import shutil
import zipfile

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.support import files, stored_functions
from tests.helpers import FORMAT_1, another_process, pide, small_recipe

POINTS = (
    np.array([0.0, 0.3, 0.5]),
    np.array([[90.0, 100, 110, 100], [72, 80, 88, 80], [81, 90, 99, 90]]),
)


@pytest.fixture
def saved(basket, tmp_path):
    return basket.save(tmp_path / "solution")


def test_a_round_trip_loses_nothing(basket, saved, tmp_path):
    loaded = td.load(td.load(saved).save(tmp_path / "again"))
    for name in ("value", "gradient", "nonlocal_term", "in_domain", "should_exercise"):
        np.testing.assert_array_equal(
            getattr(loaded, name)(*POINTS), getattr(basket, name)(*POINTS)
        )
    np.testing.assert_equal(loaded.history, basket.history)
    assert sorted(os.listdir(saved)) == ["manifest.json", "model.keras"]


def test_the_format_1_fixture_opens_whole():
    solution = td.load(FORMAT_1)
    expected = json.loads((FORMAT_1.parent / "format_1.json").read_text())
    for name, values in expected["outputs"].items():
        result = getattr(solution, name)(expected["t"], expected["x"])
        np.testing.assert_allclose(result.astype(float), values, rtol=1e-4, atol=1e-5)
    assert list(solution.report.interval) == expected["interval"]
    assert len(solution.history["y0"]) == expected["steps"]
    low, high = solution.verify(td.catalogue.american_put(), paths=256, field=False).bounds
    assert low < 3.241251 < high


def y0_by_keras(path, start):
    model = keras.saving.load_model(path, safe_mode=True)
    return model((np.zeros(1), start[None]))[0].numpy()[0]


def test_keras_opens_it_in_a_fresh_process_in_safe_mode(basket, saved):
    with another_process() as call:
        assert call(y0_by_keras, saved / "model.keras", basket.start) == pytest.approx(basket.y0)


def test_the_model_is_a_layer_in_another_model_and_under_a_tape(basket, tmp_path):
    t, x = keras.Input(()), keras.Input((4,))
    outer = keras.Model([t, x], 2 * basket.model((t, x))[0])
    outer.save(tmp_path / "outer.keras")
    reloaded = keras.saving.load_model(tmp_path / "outer.keras")
    np.testing.assert_allclose(
        reloaded.predict(list(POINTS), verbose=0), 2 * basket.value(*POINTS), rtol=1e-5
    )
    times, states = (tf.constant(part) for part in POINTS)
    with tf.GradientTape() as tape:
        tape.watch(states)
        u, _ = basket.model((times, states))
    np.testing.assert_allclose(tape.gradient(u, states), basket.gradient(*POINTS), rtol=1e-5)


def test_fitting_a_model_that_holds_it_leaves_the_solution_as_it_was(basket, saved):
    for solution in (basket, td.load(saved)):
        before, (t, x) = solution.y0, (keras.Input(()), keras.Input((4,)))
        u = keras.ops.expand_dims(solution.model((t, x))[0], 1)
        outer = keras.Model([t, x], keras.layers.Dense(1, kernel_initializer="zeros")(u))
        outer.compile("adam", "mse", run_eagerly=True)
        losses = outer.fit(list(POINTS), np.ones(3), epochs=3, verbose=0).history["loss"]
        assert losses[-1] < losses[0]
        assert solution.y0 == before


NOTE = FORMAT_1.with_name("release_2") / "note" / "solution"
HUGE = 2**27  # floats, so 512 MiB


def _rewritten(folder, member, change, compression=zipfile.ZIP_STORED):
    shutil.copy(NOTE / "manifest.json", folder)
    with (
        zipfile.ZipFile(NOTE / "model.keras") as old,
        zipfile.ZipFile(folder / "model.keras", "w", compression) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return folder


def _in_spec(change):
    def edit(data):
        saved = json.loads(data)
        spec = json.loads(saved["config"]["spec"])
        change(spec)
        saved["config"]["spec"] = json.dumps(spec)
        return json.dumps(saved)

    return "config.json", edit


def _making(tensor):
    def change(spec):
        with tf.Graph().as_default() as graph:
            tensor()
        text = base64.b64encode(graph.as_graph_def().SerializeToString()).decode()
        spec["terminal"]["graph"] = text

    return *_in_spec(change), "stored functions"


def _huge_site(spec):
    next(iter(spec["inputs"]["functions"][0]["sites"].values()))["by_state"] = HUGE


def _huge_history(_):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("y0.npy", b"")
        archive.getinfo("y0.npy").file_size = 4 * HUGE
    return data.getvalue()


def _huge_weights(data):
    with h5py.File(data := io.BytesIO(data), "a") as weights:
        weights.create_dataset("more", [HUGE], "float32", chunks=True)
    return data.getvalue()


EXPANDING = {
    "Const": _making(lambda: tf.constant(1.0, shape=[HUGE])),
    "many": _making(lambda: [tf.constant(1.0, shape=[HUGE // 8]) for _ in range(8)]),
    "Fill": _making(lambda: tf.fill(tf.constant([HUGE // 4]) * 4, 1.0)),
    "Tile": _making(lambda: tf.tile([1.0], [HUGE])),
    "Range": _making(lambda: tf.range(HUGE)),
    "BroadcastTo": _making(lambda: tf.broadcast_to(1.0, [HUGE])),
    "outer sum": _making(lambda: tf.ones([2**14, 1]) + tf.ones([2**13])),
    "width": (*_in_spec(lambda spec: spec.update(width=2**13)), "network"),
    "blocks": (*_in_spec(lambda spec: spec.update(width=1, blocks=1000)), "network"),
    "site": (*_in_spec(_huge_site), "network"),
    "history": ("tdkeras/history.npz", _huge_history, "history"),
    "weights": ("model.weights.h5", _huge_weights, "weights"),
}


@pytest.mark.parametrize("case", EXPANDING)
def test_a_small_file_that_expands_is_refused_before_a_model_is_built(case, tmp_path, monkeypatch):
    member, change, part = EXPANDING[case]
    monkeypatch.delattr("tdkeras.network.models.SolutionModel._dense")
    with pytest.raises(ValueError, match=f"past the limit of 257 MiB, in its {part}"):
        td.load(_rewritten(tmp_path, member, change))


def test_a_recompressed_archive_opens_within_the_limit_that_is_given(tmp_path):
    _rewritten(tmp_path, "config.json", lambda text: text + 2**22 * b" ", zipfile.ZIP_DEFLATED)
    with pytest.raises(ValueError, match="limit of 4 MiB, in its members.*`max_bytes`"):
        td.load(tmp_path, max_bytes=2**22)
    assert td.load(tmp_path).y0 == td.load(NOTE).y0


def test_another_class_of_model_is_refused(tmp_path):
    other = json.dumps(keras.saving.serialize_keras_object(keras.Sequential()))
    with pytest.raises(ValueError, match="holds a Sequential, which is not a tdkeras model"):
        td.load(_rewritten(tmp_path, "config.json", lambda _: other))


def _edit_manifest(**changes):
    def edit(folder):
        path = folder / "manifest.json"
        path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))

    return edit


def _flip_a_byte(folder):
    data = bytearray((folder / "model.keras").read_bytes())
    data[len(data) // 2] ^= 1
    (folder / "model.keras").write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: os.truncate(folder / "model.keras", 5000), "truncated"),
        (_flip_a_byte, "damaged"),
        (lambda folder: (folder / "model.keras").unlink(), "incomplete"),
        (lambda folder: (folder / "manifest.json").unlink(), "not a saved tdkeras solution"),
        (_edit_manifest(format="other"), "not the manifest of a tdkeras solution"),
        (_edit_manifest(format_version=5), "newer format version 5"),
        (shutil.rmtree, "no such directory"),
    ],
)
def test_a_bad_folder_says_what_is_wrong(saved, damage, message):
    damage(saved)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        td.load(saved)


@pytest.mark.filterwarnings("ignore:.*belongs to another save")
def test_a_kill_at_any_rename_leaves_the_previous_solution(basket, saved, tmp_path, monkeypatch):
    replace, states = os.replace, []

    def copy_first(source, target):
        states.append(shutil.copytree(saved, tmp_path / f"killed_{len(states)}"))
        replace(source, target)

    monkeypatch.setattr(os, "replace", copy_first)
    newer = td.load(FORMAT_1)
    newer.save(saved, overwrite=True)
    assert len(states) == 2
    for state in states:
        assert td.load(state).y0 == basket.y0
        np.testing.assert_array_equal(td.load(state).start, basket.start)
    assert td.load(saved).y0 == newer.y0


@pytest.mark.skipif(os.name != "posix", reason="only there can a directory be synced")
def test_a_file_reaches_the_disk_before_its_name_does(tmp_path, monkeypatch):
    target, synced = tmp_path / "file", []
    monkeypatch.setattr(
        os, "fsync", lambda handle: synced.append((os.fstat(handle).st_ino, target.exists()))
    )
    with files.replacing(target) as path:
        path.write_text("content")
    assert synced == [(target.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json", "model.keras"])
def test_saving_never_loses_someone_elses_file(basket, tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    if name == "notes.txt":
        basket.save(tmp_path)
    else:
        with pytest.raises(ValueError, match="did not write"):
            basket.save(tmp_path)
    assert (tmp_path / name).read_text() == '{"mine": 1}'


def test_a_frozen_function_keeps_the_values_that_it_read():
    strike, weights = tf.Variable(1.0), tf.constant(np.linspace(0, 1, 200), tf.float32)

    def payoff(x):
        best = tf.math.top_k(tf.concat([x, x * weights], 1), 2).values
        return tf.nn.relu(tf.add_n(tf.unstack(best, axis=1)) - strike)

    x = tf.random.stateless_uniform([5, 200], [0, 0])
    expected, stored = payoff(x), stored_functions.freeze(payoff, [tf.TensorSpec([None, 200])])
    strike.assign(9.0)
    np.testing.assert_array_equal(
        stored_functions.thaw(json.loads(json.dumps(stored)))(x), expected
    )


def test_only_arithmetic_is_stored_or_loaded():
    with tf.Graph().as_default() as graph:
        tf.io.read_file("anything")
    with pytest.raises(ValueError, match="ReadFile"):
        stored_functions.thaw({"graph": base64.b64encode(graph.as_graph_def().SerializeToString())})

    def in_python(t, x):
        return tf.reshape(tf.numpy_function(np.cos, [t], t.dtype), tf.shape(t))

    with pytest.raises(TypeError, match="`obstacle` is saved with the model, but it uses PyFunc"):
        td.solve(pide(diffusion=1, obstacle=in_python), small_recipe())
