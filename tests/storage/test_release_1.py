"""What users wrote against release 5697f34, and what they stored with it, keeps working."""

import dataclasses
import functools
import inspect
import json
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.cli.usage import flags_of
from tests.helpers import FORMAT_1
from tests.storage.released_problems import PROBLEMS, recipe

FIXTURES = FORMAT_1.with_name("release_1")
INTERFACE = json.loads((FIXTURES / "interface.json").read_text())

pytestmark = pytest.mark.usefixtures("anywhere")


def assert_gives_the_releases_numbers(solution, name):
    expected = json.loads((FIXTURES / name / "expected.json").read_text())
    for method, values in expected["outputs"].items():
        result = getattr(solution, method)(expected["t"], expected["x"]).astype(float)
        np.testing.assert_allclose(result, values, rtol=0, atol=2e-5 * np.abs(values).max())
    np.testing.assert_array_equal(solution.history["y0"], expected["y0"])


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_saved_solution_opens_whole_and_saves_again(name, tmp_path):
    solution = td.load(FIXTURES / name / "solution")
    assert_gives_the_releases_numbers(solution, name)
    assert_gives_the_releases_numbers(td.load(solution.save(tmp_path)), name)
    model = keras.saving.load_model(FIXTURES / name / "solution" / "model.keras")
    assert model((np.zeros(1), solution.start[None]))[0].numpy() == [solution.y0]


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_finished_checkpoint_gives_the_same_solution(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name / "checkpoints", tmp_path / "run")
    solution = td.solve(PROBLEMS[name](), recipe(name), checkpoint_dir=folder)
    assert_gives_the_releases_numbers(solution, name)


def test_a_loaded_solution_knows_its_equation_however_it_is_given():
    solution, problem = (
        td.load(FIXTURES / "sampled_jumps" / "solution"),
        PROBLEMS["sampled_jumps"](),
    )
    solution.problem = dataclasses.replace(problem, jumps=PROBLEMS["kou_call"]().jumps)
    with pytest.raises(ValueError, match="differs in jumps"):
        solution.verify()
    report = solution.verify(problem, paths=16, field=False)
    assert report.network_value == pytest.approx(solution.y0)


@pytest.mark.parametrize("name", ["american_worst_of", "control_with_a_break"])
def test_a_checkpoint_from_half_way_carries_on(name, tmp_path):
    shutil.copy(FIXTURES / name / "checkpoints" / "checkpoint-000000050.npz", tmp_path)
    steps = []
    solution = td.solve(
        PROBLEMS[name](),
        recipe(name),
        checkpoint_dir=tmp_path,
        callbacks=[lambda progress: steps.append(progress.step)],
    )
    assert steps == list(range(51, 101))
    expected = json.loads((FIXTURES / name / "expected.json").read_text())["y0"]
    np.testing.assert_allclose(solution.history["y0"], expected, rtol=5e-3)
    # That wrote a checkpoint of today's format, which holds the older network.
    assert td.solve(PROBLEMS[name](), recipe(name), checkpoint_dir=tmp_path).y0 == solution.y0


def test_names_arguments_and_their_defaults_are_kept():
    assert set(INTERFACE["names"]) <= set(td.__all__)
    for name, released in INTERFACE["calls"].items():
        now = inspect.signature(functools.reduce(getattr, name.split("."), td)).parameters
        for place, (argument, kind, default) in enumerate(released):
            assert now[argument].kind.name == kind, (name, argument)
            assert default is None or repr(now[argument].default) == default, (name, argument)
            assert kind == "KEYWORD_ONLY" or list(now)[place] == argument, (name, argument)
        for added in now.keys() - {argument for argument, *_ in released}:
            assert now[added].default is not inspect.Parameter.empty, (name, added)
    assert dataclasses.asdict(td.Recipe.precise())["steps"] == 17_500


def test_flags_are_kept():
    for command, defaults in INTERFACE["flags"].items():
        values = flags_of(command)
        assert {name: values[name].default for name in defaults} == defaults


def test_serving_signatures_are_kept(basket, tmp_path):
    def described(specs):
        return {name: [spec.dtype.name, spec.shape.as_list()] for name, spec in specs.items()}

    released = json.dumps(INTERFACE["signatures"])
    old = td.load(FIXTURES / "american_worst_of" / "solution")
    for solution, expected in ((old, released), (basket, released.replace("5]", "4]"))):
        signatures = tf.saved_model.load(str(solution.export(tmp_path))).signatures
        assert json.loads(expected) == {
            name: [described(f.structured_input_signature[1]), described(f.structured_outputs)]
            for name, f in signatures.items()
        }
