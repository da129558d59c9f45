"""`solve --output`, with a stored solution in place of training, and its report for the check."""

import dataclasses
import errno
import json
import os
import re
import shutil
import tempfile
from unittest import mock

import pytest
from matplotlib.figure import Figure

import tdkeras as td
from tdkeras.cli import main
from tests.helpers import FORMAT_1

MISSED = "The `tolerance` of 0.001% is not met, as {}. The best solution has an error of about 1%."


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Returns the exit status and all that was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    for name in ("convergence", "value_slice", "sample_paths"):
        monkeypatch.setattr(td.plots, name, mock.Mock(return_value=Figure((1, 1)), __name__=name))
    monkeypatch.setattr("tdkeras.storage.serving._archive", lambda *_: archive)
    archive = mock.Mock(write_out=lambda path, verbose: os.mkdir(path))

    def run(*flags, warning=None, error=0.0, problem="american_put"):
        def solve(problem, *_, **__):
            solution = td.load(FORMAT_1)
            solution._description["warnings"] = [warning] if warning else []
            run.solves += 1
            return solution

        def verify(solution, **_):
            solution.report = dataclasses.replace(solution.report, field_error=error)
            return solution.report

        monkeypatch.setattr("tdkeras.cli.commands.solve", solve)
        monkeypatch.setattr(td.Solution, "verify", verify)
        status = 0
        try:
            main(["solve", problem, "--output=out", *flags])
        except SystemExit as end:
            status = end.code
        return status, "".join(capsys.readouterr())

    run.solves = 0
    return run


def versions(tmp_path):
    return sorted(os.listdir(tmp_path / "out" / "serving"))


@pytest.mark.parametrize(
    ("flags", "result", "status"),
    [
        ([], {"error": 0.43}, 1),
        (["--noverify"], {"warning": "The solution is poor: u is about 43% off."}, 1),
        ([], {"warning": MISSED.format("the run was interrupted")}, 130),
    ],
    ids=["verdict", "warning", "interrupted"],
)
def test_a_poor_run_is_saved_but_replaces_nothing_and_is_not_live(
    command, tmp_path, flags, result, status
):
    found, printed = command(*flags, **result)
    assert (found, versions(tmp_path)) == (status, [])
    assert re.search(r"Solution.* in out, not exported", printed)
    assert command()[0] == 0
    before = (tmp_path / "out" / "model.keras").read_bytes()
    assert (command(*flags, **result)[0], versions(tmp_path)) == (status, ["1"])
    assert (tmp_path / "out" / "model.keras").read_bytes() == before
    assert td.load(tmp_path / "out" / "candidate").y0 == td.load(FORMAT_1).y0
    assert command(warning=MISSED.format("progress has stalled"))[0] == 0  # and verify() clears it
    assert versions(tmp_path) == ["1", "2"]
    assert len(os.listdir(tmp_path / "out")) == 7  # no candidate, and each picture once


def test_someone_elses_files_stay(command, tmp_path):
    (out := tmp_path / "out").mkdir()
    for name in ("origin.json", "convergence.png"):
        (out / name).write_text('{"problem": "mine"}')
    status, printed = command()
    assert (status, command.solves) == (1, 0)
    assert "origin.json that tdkeras did not write" in printed
    (out / "origin.json").unlink()
    assert json.loads(command("--json")[1])["output"]["plots"][0] == "out/convergence-1.png"
    assert (out / "convergence.png").read_text() == '{"problem": "mine"}'


def test_what_would_refuse_the_result_is_found_before_training(command, tmp_path, monkeypatch):
    shutil.copytree(FORMAT_1, tmp_path / "out")
    (tmp_path / "mine.py").write_text(
        "import tdkeras as td\n"
        "greek = td.PIDE(start=[1], horizon=1, terminal=0, parameters={'σ': (0, 1)})",
        "utf-8",
    )
    assert "another problem, which differs in" in command("--param=strike=95")[1]
    assert "'σ' cannot name an input" in command("--output=new", problem="mine.py:greek")[1]
    assert command("--output=") == (
        2,
        "tdkeras: --output is empty; give it a value, or leave it out.\n",
    )
    with monkeypatch.context() as patch:
        refusal = PermissionError(errno.EACCES, "Permission denied")
        patch.setattr("pathlib.Path.write_bytes", mock.Mock(side_effect=refusal))
        assert "`--output` out cannot be written: Permission denied" in command()[1]
    assert command.solves == 0


def test_a_result_that_cannot_be_saved_there_is_kept_elsewhere(command, monkeypatch):
    replace = os.replace

    def full(source, target):
        if target.parts[0] == "out":
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full)
    status, printed = command()
    assert status == 1
    assert (
        td.load(re.search(r"The solution is in (\S+)\.\n", printed)[1]).y0 == td.load(FORMAT_1).y0
    )
