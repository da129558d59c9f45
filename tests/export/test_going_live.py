"""What a file or a server says of a model is true of it."""

import copy
import json
import os
import pickle
import re
import shutil

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tests.helpers import FORMAT_1, ROOT, module, pide, untrained

RELEASE_2, RELEASE_3 = (FORMAT_1.with_name(f"release_{n}") for n in (2, 3))


def test_what_solve_warned_of_is_saved_exported_and_said_again(tmp_path):
    with pytest.warns(td.AccuracyWarning) as caught:
        solution = untrained(pide(diffusion=1.0, terminal=lambda x: tf.cos(3 * x[:, 0])))
    said = [str(each.message) for each in caught if each.category is td.AccuracyWarning]
    assert solution.warnings == said
    with pytest.warns(td.AccuracyWarning, match=re.escape(said[0])):
        loaded = td.load(solution.save(tmp_path / "saved"))
    with pytest.warns(td.AccuracyWarning, match=re.escape(said[0])):
        version = loaded.export(tmp_path / "served")
    for path in (tmp_path / "saved" / "manifest.json", version / "assets.extra" / "problem.json"):
        assert json.loads(path.read_text())["warnings"] == said
    with pytest.raises(AssertionError):  # of the helper, as the script fails
        module("export.publish", f"--solution={tmp_path / 'saved'}", f"--base_dir={version.parent}")
    assert os.listdir(version.parent) == ["1"]


def test_a_changed_model_loses_its_verdict(tmp_path):
    solution = td.load(FORMAT_1)
    assert solution.report and not getattr(solution, "warnings", None)
    solution.model.value_head.bias.assign_add([1.0])
    solution.save(tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["verification"] is None
    twins = td.load(tmp_path), copy.deepcopy(solution), pickle.loads(pickle.dumps(solution))
    for each in (solution, *twins):
        assert each.report is None
        assert re.search("weights were changed", *each.warnings)


@pytest.mark.parametrize(
    ("name", "change"), [("perpetuity", "coordinates 3, not 1"), ("seats", "actions 0, not 1")]
)
def test_another_interface_does_not_go_live_unasked(name, change, tmp_path):
    base = shutil.copytree(RELEASE_2 / "paper" / "export", tmp_path / "base")
    with pytest.raises(ValueError, match=f"live version.*{change}.*change_interface"):
        td.load(RELEASE_3 / name / "solution").export(base)
    assert os.listdir(base) == ["1"]


def test_each_answer_can_come_with_its_domain(tmp_path):
    base = shutil.copytree(RELEASE_2 / "paper" / "export", tmp_path / "base")
    (base / "1").chmod(0o750)
    version = td.load(RELEASE_3 / "served_queue" / "solution").export(base, change_interface=True)
    assert version.stat().st_mode == (base / "1").stat().st_mode
    signatures = tf.saved_model.load(str(version)).signatures
    request = {"t": [0, 0, 0], "x": [[0.5], [500], [0.5]], "cost": [1.5, 1.5, 9]}
    request = {name: tf.constant(value, tf.float32) for name, value in request.items()}
    for name, output in (("value", "u"), ("policy", "action")):
        plain, checked = (signatures[each](**request) for each in (name, f"checked_{name}"))
        assert list(plain) == [output]
        np.testing.assert_array_equal(checked[output], plain[output])
        assert checked["in_domain"].numpy().tolist() == [True, False, False]


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
def test_a_path_that_tensorflow_cannot_load_from_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="as a pattern"):
        td.load(FORMAT_1).export(tmp_path / name / "models")


@pytest.mark.parametrize("path", ["docs/serving.md", "export/Dockerfile"])
def test_the_manuals_server_listens_on_loopback(path):
    ports = re.findall(r" -p (\S+)", (ROOT / path).read_text("utf-8"))
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
