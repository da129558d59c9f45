"""The manual's examples run, its pages hold their present code, and its links and names hold.

Tracing a training step would be most of this file's time. So only the tutorial trains, and the rest
go on from their first weights. `make examples` runs the scripts in full, with their checks.
"""

import copy
import dataclasses
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tdkeras as td
from docs.tools import examples
from tdkeras.cli import main
from tdkeras.storage.fingerprint import fingerprint
from tdkeras.training.trainer import Trainer
from tests.helpers import ROOT, unchecked

PAGES = [ROOT / "README.md", *sorted(examples.DOCS.rglob("*.md"))]
SCRIPTS = sorted(examples.EXAMPLES.glob("*.py"))
SNIPPETS = [
    pytest.param(code, id=f"{page.stem}-{index}")
    for page in PAGES
    for index, code in enumerate(
        re.findall(r"(?<!-->\n)```python\n(.*?)```", page.read_text("utf-8"), re.S)
    )
    if not code.startswith("# my_")  # a file for the command line
]


def name_of(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def solved():
    return {}


def skip_training(trainer):
    trainer._records = np.ones((trainer.steps, trainer.records.shape[1]))
    trainer.done = trainer.steps


@pytest.fixture
def shortened(solved, tmp_path, monkeypatch, request):
    """Examples that solve the same problem, and pass nothing but a recipe, share one solve."""
    solve, verify, calibrate = td.solve, td.Solution.verify, td.Solution.calibrate

    def short_solve(problem, recipe=None, **options):
        recipe = dataclasses.replace(recipe or td.Recipe(), steps=3, intervals=2, jit_compile=False)
        if any(options.values()):
            return solve(problem, recipe, **options)
        key = json.dumps(fingerprint(problem)), type(recipe)
        if key not in solved:
            solved[key] = solve(problem, recipe)
        return copy.copy(solved[key])

    def short_verify(solution, *problem, **options):
        return verify(
            solution, *problem, **{**options, "paths": 16, "tolerance": None, "field": False}
        )

    def short_calibrate(solution, *given, **options):
        return calibrate(solution, *given, **{**options, "refine": False})

    if not request.node.name.endswith("[tutorial]"):
        monkeypatch.setattr(Trainer, "run_block", skip_training)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(td.Solution, "calibrate", short_calibrate)
    monkeypatch.setattr(td, "solve", short_solve)
    monkeypatch.setattr("tdkeras.cli.commands.solve", short_solve)
    unchecked(monkeypatch)
    monkeypatch.setattr("tdkeras.verification.verifier.BATCHES", 2)
    monkeypatch.setattr(td.Solution, "verify", short_verify)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::tdkeras.ExtrapolationWarning")  # a poor policy goes elsewhere
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_script_runs_to_its_check(script, shortened, tmp_path, monkeypatch):
    gaps = []
    monkeypatch.setattr(
        np.testing,
        "assert_allclose",
        lambda found, wanted, **_: gaps.append(np.subtract(found, wanted)),
    )
    code = re.sub(r"^PATHS = .*", "PATHS = 100", script.read_text("utf-8"), flags=re.M)
    printed = examples.execute(code)
    assert gaps and all(np.isfinite(gap).all() for gap in gaps)
    assert list(printed) == list(examples.cells(script.with_suffix(".txt").read_text("utf-8")))
    assert (tmp_path / f"{script.stem}.png").is_file()


@pytest.mark.parametrize("code", SNIPPETS)
def test_a_snippet_runs(code, shortened):
    names = {}
    exec(code, names)
    assert any(isinstance(value, td.PIDE | td.Solution) for value in names.values())


def test_the_command_lines_examples_run(shortened, tmp_path, capsys):
    text = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    for name, content in re.findall(r"```\w+\n# (\S+)\n(.*?)```", text, re.S):
        (tmp_path / name).write_text(content)
    for line in re.findall(r"^tdkeras (.*)", text, re.M):
        main(line.split())
    assert "du_dx1" in capsys.readouterr().out
    assert (tmp_path / "runs" / "merton" / "smiles.png").is_file()


def test_the_pages_hold_every_cell_as_it_now_is():
    texts = {page: page.read_text("utf-8") for page in PAGES}
    stale = [name_of(page) for page, text in texts.items() if examples.filled(text) != text]
    assert stale == [], "run docs/tools/examples.py"
    shown = {found[1:] for text in texts.values() for found in examples.INCLUDED.findall(text)}
    files = [*SCRIPTS, *(script.with_suffix(".txt") for script in SCRIPTS)]
    assert shown == {(f.name, cell) for f in files for cell in examples.cells(f.read_text("utf-8"))}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_public_name_and_module_is_listed():
    api, reference, layout = (
        (ROOT / "docs" / f"{name}.md").read_text("utf-8")
        for name in ("api", "reference", "contributing")
    )
    assert [name for name in td.__all__ + td.finance.__all__ if name not in api] == []
    rendered = re.findall(r"^::: tdkeras\.(\w+)", reference, re.M)
    assert set(td.__all__) - set(rendered) == {"__version__"}
    loose = list((ROOT / "tdkeras").glob("*.py"))
    assert len(loose) <= 8
    modules = [path.stem for path in loose if path.stem[0] != "_"]
    modules += [f"{path.parent.name}/" for path in (ROOT / "tdkeras").glob("*/__init__.py")]
    assert [name for name in modules if f"`{name}`" not in layout] == ["version"]
