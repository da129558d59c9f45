"""Markdown tables."""

from __future__ import annotations

import statistics
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def percent(share: float | None, missing: str = "") -> str:
    return missing if share is None else f"{100 * share:.{3 if share < 0.01 else 2}f}%"


def one_line(message: str) -> str:
    """The start of a message, fit for a cell."""
    return textwrap.shorten(message.replace("|", "¦"), 120, placeholder=" …")


def earns(run: dict[str, Any]) -> str:
    """With its standard error."""
    cell = f"{run['earned']:.7g} ± {run['earned_error']:.1g}"
    if "certainty_equivalent" in run:
        cell += f", a certain {run['certainty_equivalent']:,.0f}"
    return cell


def median_and_worst(key: str, runs: list[dict[str, Any]]) -> str:
    values = [run[key] for run in runs if key in run]
    worst = f" ({percent(max(values))})" if len(values) > 1 else ""
    return percent(statistics.median(values)) + worst if values else ""


def baseline_cells(runs: list[dict[str, Any]]) -> list[str]:
    """What the first seed earns, what the seeds lose, and their median seconds."""
    if failed := [run for run in runs if "error" in run]:
        return ["", "failed: " + one_line(failed[0]["error"]), ""]
    if not runs:
        return ["", "", ""]
    seconds = statistics.median(run["seconds"] for run in runs)
    return [earns(runs[0]), median_and_worst("lost", runs), f"{seconds:.1f}"]
