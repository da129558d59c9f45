"""The manual's examples run, and its links and names hold."""

import dataclasses
import re

import pytest

import tdkeras as td
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{index}")
    for page in PAGES
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs(code, tmp_path, monkeypatch):
    solve, verify = td.solve, td.Solution.verify

    def short_solve(problem, recipe=None, **options):
        recipe = dataclasses.replace(recipe or td.Recipe(), steps=10, jit_compile=False)
        return solve(problem, recipe, **options)

    def short_verify(solution, *problem, **options):
        return verify(
            solution, *problem, **{**options, "paths": 16, "max_seconds": 0.1, "field": False}
        )

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(td, "solve", short_solve)
    monkeypatch.setattr(td.Solution, "verify", short_verify)
    names = {}
    exec(code, names)
    assert any(isinstance(value, td.PIDE | td.Solution) for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_and_module_is_listed():
    api, layout = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "contributing.md")
    )
    assert [name for name in td.__all__ if name not in api] == ["__version__"]
    loose = list((ROOT / "tdkeras").glob("*.py"))
    assert len(loose) <= 8
    modules = [path.stem for path in loose if path.stem[0] != "_"]
    modules += [f"{path.parent.name}/" for path in (ROOT / "tdkeras").glob("*/__init__.py")]
    assert [name for name in modules if f"`{name}`" not in layout] == ["version"]
