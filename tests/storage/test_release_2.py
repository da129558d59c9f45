"""What users stored in format 2 keeps opening."""

import json
import shutil

import numpy as np
import pytest

import tdkeras as td
from tests.helpers import FORMAT_1
from tests.storage.released_problems import PROBLEMS_2, recipe

FIXTURES = FORMAT_1.with_name("release_2")

pytestmark = pytest.mark.usefixtures("anywhere")


def expected_of(name):
    return json.loads((FIXTURES / name / "expected.json").read_text())


@pytest.mark.parametrize("name", PROBLEMS_2)
def test_a_saved_solution_opens_whole(name):
    solution, expected = td.load(FIXTURES / name / "solution"), expected_of(name)
    for method, values in expected["outputs"].items():
        result = getattr(solution, method)(**expected["points"]).astype(float)
        np.testing.assert_allclose(result, values, rtol=0, atol=2e-5 * np.abs(values).max())
    np.testing.assert_array_equal(solution.history["y0"], expected["y0"])


@pytest.mark.parametrize("name", ["control_with_a_break", "note", "kou_to_a_tolerance"])
def test_a_checkpoint_from_half_way_carries_on(name, tmp_path):
    shutil.copy(FIXTURES / name / "checkpoint-000000050.npz", tmp_path)
    (build, options), steps = PROBLEMS_2[name], []
    callbacks = [lambda progress: steps.append(progress.step)]
    solution = td.solve(
        build(), recipe(name), checkpoint_dir=tmp_path, callbacks=callbacks, **options
    )
    assert steps == list(range(51, 101))
    np.testing.assert_allclose(solution.history["y0"], expected_of(name)["y0"], rtol=5e-3)
