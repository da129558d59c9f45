"""What a manifest and an export say of the problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from tdkeras.equation.control import Control
from tdkeras.equation.problem import PIDE


def describe(problem: PIDE) -> dict[str, Any]:
    given = problem.jumps if isinstance(problem.jumps, list | tuple) else [problem.jumps]
    control = problem.equation.control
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
        "average": problem.average,
    }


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
