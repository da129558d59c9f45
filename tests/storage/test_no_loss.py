"""Nothing that goes wrong around a solve costs a file or a result."""

import errno
import io
import json
import os
import shutil
import stat
import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import tdkeras as td
from tests.helpers import FORMAT_1, idle_steps, small_recipe, solve_until
from tests.storage.released_problems import PROBLEMS_3, recipe

PAPER = FORMAT_1.with_name("release_3") / "paper"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture
def run(tmp_path):
    """The arguments of a solve that is half done."""
    shutil.copy(PAPER / "checkpoint-000000050.npz", tmp_path)
    with idle_steps():
        yield {
            "problem": PROBLEMS_3["paper"][0](),
            "recipe": recipe("paper"),
            "checkpoint_dir": tmp_path,
        }


def test_another_problems_solution_is_replaced_only_if_asked(tmp_path):
    before, other = contents(td.load(FORMAT_1).save(tmp_path)), td.load(PAPER / "solution")
    with pytest.raises(ValueError, match="another problem, which differs in start.*overwrite=True"):
        other.save(tmp_path)
    assert contents(tmp_path) == before
    assert td.load(other.save(tmp_path, overwrite=True)).y0 == other.y0


@pytest.mark.skipif(os.name != "posix", reason="modes")
def test_files_keep_their_permissions(run, tmp_path):
    solution = td.load(FORMAT_1)
    for path in solution.save(tmp_path).iterdir():
        path.chmod(0o600)
    solution.save(tmp_path)
    solve_until(100, **run)
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [0o600] * 4


@pytest.mark.parametrize("size", [0, 9, 200])
def test_a_truncated_manifest_costs_nothing(size, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "saved")
    os.truncate(folder / "manifest.json", size)
    with pytest.warns(UserWarning, match="manifest.json is truncated"):
        solution = td.load(folder)
    assert json.loads((solution.save(folder) / "manifest.json").read_text())["y0"] == solution.y0


def test_loading_needs_no_temporary_file(monkeypatch):
    expected = td.load(FORMAT_1).y0
    monkeypatch.setattr(tempfile, "mkdtemp", failing(errno.ENOSPC))
    assert td.load(FORMAT_1).y0 == expected


@pytest.mark.parametrize("kind", ["link", "external", "virtual"])
def test_weights_in_another_file_are_refused(kind, tmp_path):
    folder, outside, bias = (
        shutil.copytree(FORMAT_1, tmp_path / "saved"),
        tmp_path / "other",
        "entry/vars/1",
    )
    with zipfile.ZipFile(FORMAT_1 / "model.keras") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with h5py.File(data := io.BytesIO(members["model.weights.h5"]), "a") as weights:
        values = weights.pop(bias)[()]
        with h5py.File(outside, "w") as other:
            other["bias"] = values
        if kind == "link":
            weights[bias] = h5py.ExternalLink(str(outside), "bias")
        elif kind == "external":
            weights.create_dataset(bias, values.shape, "f4", external=[(outside, 0, values.nbytes)])
        else:
            layout = h5py.VirtualLayout(values.shape, "f4")
            layout[:] = h5py.VirtualSource(str(outside), "bias", values.shape)
            weights.create_virtual_dataset(bias, layout)
    with zipfile.ZipFile(folder / "model.keras", "w") as archive:
        for name, member in (members | {"model.weights.h5": data.getvalue()}).items():
            archive.writestr(name, member)
    with pytest.raises(ValueError, match=f"{bias}, that are a link or another file's"):
        td.load(folder)


def test_an_empty_path_is_not_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = td.load(FORMAT_1)
    for write in (solution.save, solution.export):
        with pytest.raises(ValueError, match="is empty"):
            write("")
    assert os.listdir() == []


def test_two_runs_cannot_share_a_folder(run, tmp_path):
    def second_run(progress):
        td.solve(**run)

    with pytest.raises(ValueError, match="`checkpoint_dir` .* is in use by another run"):
        td.solve(**run, callbacks=[second_run])
    assert sorted(os.listdir(tmp_path)) == [f"checkpoint-{step:09}.npz" for step in (50, 100)]


def test_a_passing_error_is_not_taken_for_damage(run, tmp_path, monkeypatch):
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Input/output"):
        patch.setattr(np, "load", failing(errno.EIO))
        td.solve(**run)
    assert contents(tmp_path) == before


def test_a_disk_that_fills_costs_neither_the_result_nor_the_checkpoint(run, tmp_path, monkeypatch):
    before = contents(tmp_path)
    monkeypatch.setattr(np, "savez", failing(errno.ENOSPC))
    with pytest.warns(UserWarning, match="step 100 could not be written.*No space"):
        assert len(td.solve(**run).history["y0"]) == 100
    assert contents(tmp_path) == before


def test_a_disk_that_is_full_is_found_before_training(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "write_bytes", failing(errno.ENOSPC))
    monkeypatch.delattr("tdkeras.solver.analyse")
    with pytest.raises(OSError, match="`checkpoint_dir` .* cannot be written: No space"):
        td.solve(td.catalogue.merton_call(), small_recipe(), checkpoint_dir=tmp_path)
