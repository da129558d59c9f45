"""Every runner's smoke run, and what it wrote."""

import json
import math

import pytest

from tests.helpers import module


def run(name, folder, *flags):
    module(f"experiments.{name}", "--quick", f"--output={folder}", *flags)
    (output,) = folder.glob("*_quick")
    document = json.loads((output / "results.json").read_text())
    assert document["versions"]["tensorflow"]
    return output, document["results"], (output / "table.md").read_text()


@pytest.mark.parametrize(
    ("study", "recipe", "published"),
    [
        ("pure_jump", "paper", "(0.020)"),
        ("paths_and_intervals", "paper", "(7.687)"),
        ("jump_laws", "default", "(2.469)"),
        ("dimensions", "default", "(638)"),
        ("coupled", "paper", "(2.387)"),
    ],
)
def test_the_papers_studies(study, recipe, published, tmp_path):
    output, results, table = run(f"paper.{study}", tmp_path, f"--recipe={recipe}")
    assert (results[0]["seed"], results[0]["recipe"]["kind"]) == (2023, recipe)
    assert math.isfinite(results[0]["error"])
    assert published in table
    assert f"| {100 * results[0]['error']:.3f} (" in table
    assert (output / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_resumes_and_keeps_other_settings_apart(tmp_path):
    output, _, _ = run("paper.td_steps", tmp_path, "--cells=k2")
    (cell,) = (output / "cells").iterdir()
    written = cell.stat().st_mtime_ns
    _, results, _ = run("paper.td_steps", tmp_path, "--cells=k1,k2")
    assert [result["cell"] for result in results] == ["k1", "k2"]
    assert cell.stat().st_mtime_ns == written
    _, results, _ = run("paper.td_steps", tmp_path, "--cells=k1", "--paths=50")
    assert [(result["cell"], result["recipe"]["paths"]) for result in results] == [("k1", 50)]


def test_whole_field(tmp_path):
    output, results, _ = run("paper.whole_field", tmp_path)
    assert [result["recipe"]["kind"] for result in results] == ["default", "PaperRecipe"]
    assert (output / "whole_field.png").is_file()


def test_benchmark(tmp_path):
    _, results, table = run("benchmark", tmp_path)
    (result,) = results["merton_call"]
    assert all(
        result[key] > 0 for key in ("start", "u", "gradient", "nonlocal", "seconds", "mebibytes")
    )
    assert "| merton_call |" in table


def test_error_against_time(tmp_path):
    output, results, table = run("error_against_time", tmp_path, "--peer=other,merton_call,9,0.01")
    assert results["merton_call"]["runs"]["0.01"]["u"] > 0
    assert "| merton_call |" in table
    assert (output / "error_against_time.png").is_file()


@pytest.mark.parametrize(
    ("name", "text"),
    [("coverage", " of 2 |"), ("monte_carlo", "| merton_call |"), ("speed", "rows a second")],
)
def test_the_other_measurements(name, text, tmp_path):
    _, results, table = run(name, tmp_path)
    assert results
    assert text in table
