"""Runs the manual's scripts, and copies their code and output into the pages.

    python docs/tools/examples.py greeks asian   # runs these in full, then fills the pages
    python docs/tools/examples.py                # only fills the pages

A script is divided into cells by lines `# %% name`. In a page, the fenced block under a line
`<!-- greeks.py name -->` is that cell, and the one under `<!-- greeks.txt name -->` is what it
printed. The pages hold copies so that they can be read without building the site.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]
EXAMPLES = DOCS / "examples"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
INCLUDED = re.compile(r"(<!-- (\w+\.\w+) (\w+) -->\n```\w+\n).*?^```", re.S | re.M)


def cells(text: str) -> dict[str, str]:
    parts = re.split(r"^# %% (\w+)\n", text, flags=re.M)
    return {name: body.strip("\n") for name, body in zip(parts[1::2], parts[2::2], strict=True)}


def filled(page: str) -> str:
    def block(match: re.Match) -> str:
        opening, file, cell = match.groups()
        return f"{opening}{cells((EXAMPLES / file).read_text('utf-8'))[cell]}\n```"

    return INCLUDED.sub(block, page)


def execute(script: str) -> dict[str, str]:
    """What each cell prints."""
    names, printed = {"__name__": "__main__"}, {}
    for name, code in cells(script).items():
        with contextlib.redirect_stdout(io.StringIO()) as output:
            try:
                exec(compile(code, f"<cell {name}>", "exec"), names)
            finally:
                print(output.getvalue(), end="", file=sys.stderr)
        if output.getvalue():
            printed[name] = output.getvalue()
    return printed


def run(name: str) -> None:
    """Keeps the output and the pictures, unless the script fails its check or tdkeras warns."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with warnings.catch_warnings():
            import tdkeras as td  # noqa: PLC0415 (filling the pages needs no TensorFlow)

            warnings.simplefilter("error", td.AccuracyWarning)
            warnings.simplefilter("error", td.ExtrapolationWarning)
            printed = execute((EXAMPLES / f"{name}.py").read_text("utf-8"))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, EXAMPLES)
    text = "".join(f"# %% {cell}\n{output}" for cell, output in printed.items())
    (EXAMPLES / f"{name}.txt").write_text(text, "utf-8")


def main(names: list[str]) -> None:
    for name in names:
        run(Path(name).stem)
    for page in PAGES:
        page.write_text(filled(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
