"""The table of drawn problems, and its tally."""

from __future__ import annotations

import math

from experiments.harness.store import Result
from experiments.harness.tables import baseline_cells, markdown, one_line, percent

_WITHIN = 0.01


def _is_right(run: Result) -> bool:
    return run.get("start", math.inf) <= _WITHIN and run.get("lost", 0.0) < _WITHIN


def _outcome(run: Result) -> str:
    if "error" in run:
        return "failed: " + one_line(run["error"])
    if _is_right(run):
        return "right, but warned" if run["warning"] else "right"
    return "wrong, and warned" if run["warning"] else "wrong in silence"


def _baselines(*runs: Result) -> list[Result]:
    return [run["baseline"] for run in runs if "baseline" in run]


def table(runs: dict[str, Result]) -> str:
    """Each run also has its problem's `description`, and may have a `baseline`."""
    baselines = _baselines(*runs.values())
    errors = ["start", "u", "estimated", "action", "lost"]
    if any("threshold" in run for run in runs.values()):
        errors.insert(-1, "threshold")
    rows = [
        [
            name,
            run["description"],
            *(percent(run.get(key)) for key in errors),
            f"{run['seconds']:.0f}" if "seconds" in run else "",
            _outcome(run),
            *(baseline_cells(_baselines(run))[1:] if baselines else []),
        ]
        for name, run in runs.items()
    ]
    header = ["problem", "drawn", *errors, "seconds", "outcome"]
    lines = [markdown(header + ["baseline loses", "its seconds"] * bool(baselines), rows), ""]
    if baselines:
        good = sum(run.get("lost", math.inf) < _WITHIN for run in baselines)
        lines.append(f"The baseline's policy loses under 1% on {good} of {len(baselines)}.")
    right = sum(map(_is_right, runs.values()))
    silent = [_outcome(run) for run in runs.values()].count("wrong in silence")
    lines.append(
        f"{right} of {len(runs)} are within 1% at the start, with a policy that loses under 1%; "
        f"{silent} wrong in silence."
    )
    return "\n".join(lines)
