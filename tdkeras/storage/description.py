"""What a manifest and an export say of the problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from tdkeras.equation.control import Control
from tdkeras.equation.impulses import Impulses
from tdkeras.equation.problem import PIDE
from tdkeras.equation.rules import Rules


def describe(problem: PIDE) -> dict[str, Any]:
    given = problem.jumps if isinstance(problem.jumps, list | tuple) else [problem.jumps]
    control, impulses = problem.equation.control, problem.equation.rules.interventions
    return {
        "dim": problem.dim,
        "names": problem.names and list(problem.names),
        "horizon": None if problem.equation.time_scale else problem.horizon,  # JSON has no infinity
        "start": problem.start.tolist(),
        "jumps": [repr(measure) for measure in given if measure is not None],
        "region": None if problem.region is None else type(problem.region).__name__,
        "has_obstacle": problem.obstacle is not None,
        "dates": problem.equation.rules.dates.tolist(),
        "has_boundary": problem.boundary is not None,
        "has_reflection": problem.reflection is not None,
        "has_state_bounds": problem.state_bounds is not None,
        "parameters": problem.parameters,
        "control": control and _of_control(control, problem.control or control),
        "interventions": _of_interventions(impulses) if impulses else [],
        "average": problem.average,
    }


def count_interventions(rules: Rules) -> int:
    return len(rules.interventions.members) if rules.interventions else 0


def _of_interventions(impulses: Impulses) -> list[dict[str, Any]]:
    return [
        {
            "goal": "max" if impulses.sign > 0 else "min",
            "size": len(each.low),
            "low": _ends(each.low),
            "high": _ends(each.high),
            "times": None if each.dates is None else each.dates.tolist(),
        }
        for each in impulses.members
    ]


def _of_control(hull: Control, given: Control) -> dict[str, Any]:
    """The `hull` of bounds that move is infinite."""
    return {
        "goal": hull.goal,
        "size": len(hull.low),
        "names": hull.names and list(hull.names),
        "low": _ends(hull.low),
        "high": _ends(hull.high),
        "moving_bounds": [end for end in ("low", "high") if callable(getattr(given, end))],
        "total": None if hull.total is None else _ends(hull.total),
        "among": None if hull.rows is None else hull.rows.tolist(),
    }


def _ends(ends: np.ndarray) -> list[float | None]:
    return [float(end) if np.isfinite(end) else None for end in ends]
