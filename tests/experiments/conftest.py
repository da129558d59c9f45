"""Runs the commands in the tests' own process, where they share their solves."""

import contextlib
import dataclasses
import json
import runpy
import sys

import pytest
from absl import flags

import tdkeras as td
from experiments.harness import measuring, sources
from experiments.harness.timed_solve import timed_solve
from tests.helpers import idle_steps, unchecked

SOLVE = td.solve


@pytest.fixture(scope="session")
def solved():
    return {}


@pytest.fixture
def solves(solved, monkeypatch):
    """The recipes asked for. Each kind of problem and recipe is solved once, without XLA.

    Steps are idle except for a family, as a calibration needs some slope in its parameters.
    """
    asked, fresh = [], measuring.in_fresh_process

    def solve(problem, recipe, *, callbacks=(), **options):
        asked.append(recipe)
        paper_steps = isinstance(recipe, td.PaperRecipe) and recipe.steps  # `speed` counts them
        kind = paper_steps, problem.dim, repr(problem.jumps), options.get("tolerance")
        if kind not in solved:
            steps = []
            recipe = dataclasses.replace(recipe, jit_compile=False)
            with contextlib.nullcontext() if problem.parameters else idle_steps():
                solved[kind] = SOLVE(problem, recipe, callbacks=[steps.append], **options), steps
        solution, steps = solved[kind]
        for progress in steps:
            for callback in callbacks:
                callback(progress)
        return solution

    def here_if_ours(package, *job):
        return timed_solve(*job) if package == sources.PACKAGE else fresh(package, *job)

    monkeypatch.setattr(td, "solve", solve)
    unchecked(monkeypatch)  # all are poor
    monkeypatch.setattr(measuring, "in_fresh_process", here_if_ours)
    return asked


@pytest.fixture
def command(monkeypatch):
    """`python -m experiments.NAME`. It returns the exit status and the command's own flags."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        before, status = set(flags.FLAGS), None
        try:
            runpy.run_module(f"experiments.{name}", run_name="__main__")
        except SystemExit as end:
            status = end.code
        finally:
            # absl's flags are global, and the commands give the same names different meanings.
            own = {flag for flag in set(flags.FLAGS) - before if not flag.startswith(("help", "?"))}
            own.discard("only_check_args")
            for flag in own:
                delattr(flags.FLAGS, flag)
            flags.FLAGS.unparse_flags()
            for module in ("study", "by_dimension"):
                sys.modules.pop(f"experiments.paper.{module}", None)
        return status, own

    return run


@pytest.fixture
def run(command, tmp_path):
    """A command's smoke run: its folder, its results and its table."""

    def smoke(name, *arguments):
        status, _ = command(name, "--quick", f"--output={tmp_path}", *arguments)
        assert not status
        (output,) = tmp_path.glob("*_quick")
        document = json.loads((output / "results.json").read_text())
        assert document["versions"]["tensorflow"]
        return output, document["results"], (output / "table.md").read_text()

    return smoke
