"""Checkpoints, kills and tf.distribute."""

import dataclasses
import functools
import json
import os
import random
import shutil
import signal

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from experiments.problems import strong_drivers
from tests.helpers import (
    FORMAT_1,
    another_process,
    assert_carries_on,
    exit_code,
    idle_steps,
    pide,
    resumed,
    small_recipe,
    solve_and_resume,
    solve_until,
    started,
)
from tests.training.training_job import (
    branching_on_replicas,
    job,
    job_that_leaves_a_copy,
    loopback_cluster,
    mirrored,
    worker,
)


def run_job(output, folder=None, make_strategy=None):
    assert exit_code(started(job, output, folder, None, make_strategy)) == 0
    return dict(np.load(output))


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    output, copy = folder / "out.npz", folder / "copy"
    assert exit_code(started(job_that_leaves_a_copy, output, folder / "run", copy)) == 0
    return {**np.load(output), "copy": copy}


def test_a_compiled_run_resumes_in_another_process_to_the_same_weights(one_device, tmp_path):
    result = run_job(tmp_path / "out.npz", one_device["copy"])
    assert result["first_step"] == 250
    np.testing.assert_array_equal(result["weights"], one_device["weights"])
    np.testing.assert_array_equal(result["history"], one_device["history"])


def check_replicas(weights, paths, field_error, one_device):
    np.testing.assert_array_equal(weights[0], weights[1])
    assert paths[0].shape == paths[1].shape == (64, 1)
    assert (paths[0] != paths[1]).mean() > 0.9
    assert field_error < 2 * one_device["field_error"] < 0.03


def test_two_logical_devices(one_device, tmp_path):
    result = run_job(tmp_path / "out.npz", tmp_path / "run", mirrored)
    check_replicas(result["weights"], result["paths"], result["field_error"], one_device)
    assert list(result["homes"]) == ["0 on CPU:0", "1 on CPU:1"]
    assert set(result["probed_on"]) == {"CPU:0"}
    assert result["description"] == "2 × CPU"
    assert "int64" in result["variable_types"]
    assert "int32" not in result["variable_types"]  # a GPU would leave it on the host


def test_a_drift_that_branches_is_solved_on_replicas_with_few_threads():
    with another_process() as call:
        assert call(branching_on_replicas) == pytest.approx(np.exp(0.1), rel=0.005)


def start_workers(folder, die_at=None):
    cluster = loopback_cluster()
    return [
        started(
            job,
            folder / f"{i}.npz",
            folder / "run",
            die_at if i else None,
            functools.partial(worker, cluster, i),
        )
        for i in range(2)
    ]


def test_two_workers_resume_after_one_is_killed(one_device, tmp_path):
    workers = start_workers(tmp_path, die_at=150)
    try:
        assert exit_code(workers[1]) == -signal.SIGKILL
        workers[0].kill()
        workers += start_workers(tmp_path)
        assert [exit_code(process) for process in workers[2:]] == [0, 0]
    finally:
        for process in workers:
            process.kill()
            process.join()
    results = [dict(np.load(tmp_path / f"{i}.npz")) for i in range(2)]
    assert 0 < results[0]["first_step"] == results[1]["first_step"] <= 150
    assert results[1]["description"].item().endswith(", 2 replicas in all")
    weights, paths = ([result[key][0] for result in results] for key in ("weights", "paths"))
    check_replicas(weights, paths, results[0]["field_error"], one_device)


def global_random_state(after):
    tf.random.set_seed(5)
    after()
    return random.getstate(), str(np.random.get_state()), tf.random.uniform([]).numpy()  # noqa: NPY002


@pytest.mark.parametrize(
    "recipe",
    [small_recipe(steps=110), td.PaperRecipe(steps=110, paths=32, blocks=1)],
    ids=["default", "paper"],
)
def test_the_seed_alone_fixes_the_result_through_ctrl_c_and_a_damaged_checkpoint(recipe, tmp_path):
    problem = td.catalogue.merton_call()
    whole = td.solve(dataclasses.replace(problem, exact=lambda t, x: 1 / 0), recipe)
    before = global_random_state(after=lambda: None)
    assert before == global_random_state(
        after=lambda: solve_until(100, problem, recipe, checkpoint_dir=tmp_path)
    )
    older, latest = sorted(tmp_path.iterdir())
    assert latest.name == "checkpoint-000000100.npz"
    os.truncate(latest, 1000)
    with pytest.warns(UserWarning, match="damaged"):
        solution, steps = resumed(problem, recipe, checkpoint_dir=tmp_path)
    assert steps[0] == 51
    np.testing.assert_equal(solution.history, whole.history)
    np.testing.assert_equal(solution.model.get_weights(), whole.model.get_weights())
    assert td.solve(problem, recipe, checkpoint_dir=tmp_path).y0 == whole.y0


def test_a_run_with_steered_paths_resumes_to_the_same_weights(tmp_path):
    problem, recipe = strong_drivers.steered_step(), small_recipe(steps=70)
    whole, solution = solve_and_resume(50, tmp_path, problem, recipe)
    np.testing.assert_equal(solution.history, whole.history)


@idle_steps()
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    td.solve(pide(diffusion=0.2), small_recipe(), checkpoint_dir=tmp_path)
    (tmp_path / "checkpoint-100.npz").write_text("someone else's")
    td.solve(pide(diffusion=0.2), small_recipe(), checkpoint_dir=tmp_path)
    assert (tmp_path / "checkpoint-100.npz").exists()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(
        ValueError, match="`diffusion` differs; `width` was 16 and is 8; `seed` was 0"
    ):
        td.solve(pide(diffusion=0.3), small_recipe(width=8), seed=1, checkpoint_dir=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@idle_steps()
def test_a_checkpoint_tells_the_usual_steps_from_as_many_that_were_asked_for(tmp_path):
    """Only the former may be doubled, as they are for this problem."""
    problem = pide(diffusion=0.2, events=[td.Event(0.5, lambda t, x, u: u + 1)])
    usual = td.Recipe(paths=16, width=4, blocks=1, jit_compile=False)
    solve_until(50, problem, usual, checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="another run: `fixed_steps` was False and is True"):
        td.solve(problem, dataclasses.replace(usual, steps=3500), checkpoint_dir=tmp_path)


@pytest.mark.parametrize("kind", ["Recipe", "PaperRecipe"])
def test_a_format_1_checkpoint_carries_on(kind, tmp_path):
    fixture = FORMAT_1.with_name("checkpoint_1") / kind
    expected = json.loads((fixture / "expected.json").read_text())
    solution, steps = resumed(
        td.catalogue.merton_call(),
        getattr(td, kind)(**expected["recipe"]),
        checkpoint_dir=shutil.copytree(fixture, tmp_path / "run"),
    )
    assert_carries_on(solution, steps, fixture / "checkpoint-000000050.npz", expected["y0"])
    if kind == "Recipe":  # the paper's rate stays high to the end, so a fresh Adam shows
        np.testing.assert_allclose(solution.history["y0"], expected["y0"], rtol=1e-3)
