"""What a manifest and an export say of the problem."""

from __future__ import annotations

from typing import Any

from tdkeras.equation.problem import PIDE


def describe(problem: PIDE) -> dict[str, Any]:
    given = problem.jumps if isinstance(problem.jumps, list | tuple) else [problem.jumps]
    control = problem.equation.control
    return {
        "dim": problem.dim,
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
        "control": control and {"goal": control.goal, "size": len(control.low)},
        "average": problem.average,
    }
