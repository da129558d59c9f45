"""The manual's examples run, its pages hold their present code, and its links and names hold.

The tutorial and the README's example train, and must meet independent references. To save time the
rest go on from their first weights, which shows only that they run. `make examples` checks those.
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

README = (ROOT / "README.md").read_text("utf-8")
SCRIPTS = sorted(examples.EXAMPLES.glob("*.py"))
# A script that the README shows a cell of is run unaltered, as the tutorial is.
TRAINED = {"tutorial.py", *(file for _, file, _ in examples.INCLUDED.findall(README))}
SNIPPET = re.compile(r"(?<!-->\n)```python\n(.*?)```", re.S)
SNIPPETS = [
    pytest.param(code, id=f"{page.stem}-{index}")
    for page in examples.PAGES
    for index, code in enumerate(SNIPPET.findall(page.read_text("utf-8")))
    if page.parent != ROOT and not code.startswith("# my_")  # a file for the command line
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
def shortened(solved, tmp_path, monkeypatch):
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


@pytest.mark.filterwarnings("error::tdkeras.AccuracyWarning")
@pytest.mark.parametrize("script", [s for s in SCRIPTS if s.name in TRAINED], ids=lambda s: s.stem)
def test_a_script_meets_its_reference(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, shown = script.read_text("utf-8"), script.with_suffix(".txt").read_text("utf-8")
    assert "assert" in examples.cells(code)["check"]
    printed = examples.execute(code)
    plt.close("all")
    assert list(printed) == list(examples.cells(shown))
    verdicts = re.compile(r"^(Good|Fair|Poor|Inconclusive):", re.M)
    assert verdicts.findall("".join(printed.values())) == verdicts.findall(shown)


def test_all_the_readmes_code_comes_from_a_script():
    assert SNIPPET.findall(README) == []
    assert {"tutorial.py"} < TRAINED


@pytest.mark.filterwarnings("ignore::tdkeras.ExtrapolationWarning")  # a poor policy goes elsewhere
@pytest.mark.parametrize(
    "script", [s for s in SCRIPTS if s.name not in TRAINED], ids=lambda s: s.stem
)
def test_a_script_runs_to_its_check(script, shortened, tmp_path, monkeypatch):
    gaps = []
    for check in ("assert_allclose", "assert_array_less"):
        monkeypatch.setattr(
            np.testing, check, lambda found, wanted, **_: gaps.append(np.subtract(found, wanted))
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
    """A page may leave the code of its reference to the script, but shows what that printed."""
    texts = {page: page.read_text("utf-8") for page in examples.PAGES}
    stale = [name_of(page) for page, text in texts.items() if examples.filled(text) != text]
    assert stale == [], "run docs/tools/examples.py"
    shown = {found[1:] for text in texts.values() for found in examples.INCLUDED.findall(text)}
    files = [*SCRIPTS, *(script.with_suffix(".txt") for script in SCRIPTS)]
    cells = {(f.name, cell) for f in files for cell in examples.cells(f.read_text("utf-8"))}
    assert cells - shown <= {(script.name, "check") for script in SCRIPTS}


@pytest.mark.parametrize("page", examples.PAGES, ids=name_of)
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
