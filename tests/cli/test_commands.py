import csv
import io
import runpy

import numpy as np
import pytest

import tdkeras as td
from tdkeras.cli import main
from tests.helpers import FORMAT_1, python


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--help"], 0, "tdkeras predict DIR"),
        (["--version"], 0, f"tdkeras {td.__version__}"),
        (["solve", "--help"], 0, "--learning_rate"),
        (["solve", "merton_call", "--stesp=3"], 2, "Did you mean --steps?"),
        (["solve", "merton_call", "--steps=many"], 2, "--steps"),
        (["predict", "somewhere"], 2, "usage: tdkeras predict"),
        (["calibrate", "somewhere", "--today=1/2/27"], 2, "%Y-%m-%d"),
        ([], 2, "no command"),
    ],
)
def test_help_and_usage_errors_do_not_load_tensorflow(arguments, status, text):
    done = python("-X", "importtime", "-m", "tdkeras_launcher", *arguments, check=False)
    assert done.returncode == status
    assert text in done.stdout + done.stderr
    assert "tensorflow" not in done.stderr


def test_list_shows_every_problem_with_its_parameters(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["__main__.py", "list"])
    runpy.run_module("tdkeras", run_name="__main__")  # as `python -m tdkeras` does
    text = capsys.readouterr().out
    assert all(f"{name}: " in text for name in td.catalogue.names())
    assert "jump_std=0.2" in text


def test_predict_writes_a_row_for_each_point(tmp_path, capsys):
    (tmp_path / "points.csv").write_text("X1;T\n95,5;0,1\n1000;0\n", encoding="utf-16")
    main(["predict", str(FORMAT_1), f"--points={tmp_path / 'points.csv'}", "--gradient"])
    output = capsys.readouterr()
    near, far = csv.DictReader(io.StringIO(output.out))
    solution = td.load(FORMAT_1)
    expected = solution.value(0.1, [[95.5]])[0], solution.gradient(0.1, [[95.5]])[0, 0]
    np.testing.assert_allclose([float(near["u"]), float(near["du_dx1"])], expected, rtol=1e-5)
    assert (near["in_domain"], far["in_domain"]) == ("true", "false")
    assert "1 of 2 points" in output.err


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["solve", "merton"], "no problem 'merton'"),
        (["solve", "merton_call", "--param=strik=1"], "no parameter `strik`"),
        (["solve", "merton_call", "--param=volatility=high"], "real numbers"),
        (["solve", "missing.py:f"], "no file missing.py"),
        (["solve", "mine.py:cold"], "defines no 'cold'"),
        (["solve", "merton_call", "--output=mine.py"], "is a file"),
        (["predict", ".", "--points=late.csv"], "not a saved tdkeras solution"),
        (
            ["predict", str(FORMAT_1), "--points=late.csv"],
            "late.csv: row 3, column t: 2 is outside",
        ),
    ],
)
def test_a_mistake_gives_one_line_and_a_failure(arguments, text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("heat = None")
    (tmp_path / "late.csv").write_text("t,x1\n0,100\n2,100\n")
    with pytest.raises(SystemExit, match="1"):
        main(arguments)
    output = capsys.readouterr()
    assert output.out == ""
    assert text in output.err
    assert output.err.count("\n") == 1


def test_importing_registers_the_models_and_neither_reads_argv_nor_changes_a_setting():
    """But for how a GPU's memory is taken, which `test_devices` holds."""
    script = """
import logging, os, sys, warnings, keras, tensorflow as tf, tensorflow_probability as tfp
import scipy.stats, tqdm
tfp.distributions
from absl import flags
def settings():
    levels = keras.config.floatx(), tf.get_logger().level
    return dict(os.environ), levels, list(warnings.filters), set(flags.FLAGS)
before = settings()
class Watched(list):
    def __getattribute__(self, name):
        raise SystemExit("sys.argv was read")
    __getitem__ = __iter__ = __len__ = __contains__ = __getattribute__
argv, sys.argv = sys.argv, Watched(["tdkeras", "--help"])
import tdkeras
sys.argv = argv
assert settings() == before
assert any(name.startswith("tdkeras>") for name in keras.saving.get_custom_objects())
tf.config.threading.set_intra_op_parallelism_threads(1)  # raises once TensorFlow has started
print("unchanged")
"""
    assert python("-c", script).stdout == "unchanged\n"
