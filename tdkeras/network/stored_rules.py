"""The obstacle, the boundary and the events, as a model stores them."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.impulses import Impulse, Impulses
from tdkeras.equation.reflection import Reflection
from tdkeras.equation.rules import BoundaryRule, EventRule, Rules
from tdkeras.equation.state_bounds import StateBounds
from tdkeras.network.fields import RulesSpec
from tdkeras.support import stored_functions


def rules_to_json(rules: Rules, width: int, dtype: tf.DType, *points: np.ndarray) -> RulesSpec:
    """All but g, which a model can do without. Raises TypeError for what cannot be stored.

    Each copy is checked at `points`, a batch of t, x and u, if they are given.
    """

    def store(name: str, function: Any, dates: Any = None, columns_of_u: int = 0) -> Any:
        shapes = [[None], [None, width], [None] + [columns_of_u] * (columns_of_u > 1)]
        specs = [tf.TensorSpec(shape, dtype) for shape in shapes[: 2 + bool(columns_of_u)]]
        samples = list(points[: len(specs)])
        if samples and columns_of_u > 1:
            samples[2] = np.column_stack([np.roll(samples[2], 7 * i) for i in range(columns_of_u)])
        if samples and dates is not None:
            samples[0] = np.resize(dates, len(samples[0]))
        return function and stored(f"`{name}`", function, samples, specs)

    box = rules.reflection
    parts = rules.boundary._asdict().items() if rules.boundary else ()
    return {
        "obstacle": store("obstacle", rules.obstacle),
        "boundary": [store(f"boundary.{name}", function) for name, function in parts],
        "events": [
            {
                "dates": event.dates.tolist(),
                "value": store(f"events[{index}].value", event.value, event.dates, event.choices),
                "moves": [store(f"events[{index}].move", m, event.dates) for m in event.moves],
            }
            for index, event in enumerate(rules.events)
        ],
        "reflection": as_text(box.low, box.high, box.reward) if box else None,
    }


def impulses_to_json(
    impulses: Impulses, t: np.ndarray, x: np.ndarray, sizes: np.ndarray
) -> dict[str, Any]:
    """Each copy is checked at these points, with its row of `sizes`."""
    members = []
    for index, (each, size) in enumerate(zip(impulses.members, sizes, strict=True)):
        times = t if each.dates is None else np.resize(each.dates, len(t))
        samples = [a.astype(x.dtype) for a in each.arguments(times, x, size + 0 * t[:, None])]
        members.append(
            [
                stored(f"`interventions[{index}].move`", each.move, samples),
                stored(f"`interventions[{index}].reward`", each.reward, samples),
                as_text(each.low, each.high),
                None if each.dates is None else each.dates.tolist(),
            ]
        )
    bounds = impulses.bounds and as_text(*impulses.bounds)
    return {"members": members, "sign": impulses.sign, "bounds": bounds}


def stored(name: str, function: Any, samples: Any, specs: Any = None) -> dict[str, Any]:
    """A copy that is checked on the `samples`. Raises TypeError if there can be none."""
    specs = specs or [tf.TensorSpec([None, *a.shape[1:]], a.dtype) for a in samples]
    try:
        return stored_functions.freeze(function, specs, samples)
    except stored_functions.NotFreezableError as error:
        raise TypeError(
            f"{name} is saved with the model, but {error}. Write it with arithmetic, reductions "
            "and tf.where."
        ) from error


def as_text(*rows: np.ndarray) -> list[list[str]]:
    """JSON has no infinity."""
    return [list(map(repr, row.tolist())) for row in rows]


def _impulses_from_json(fields: dict[str, Any]) -> Impulses:
    thaw, members = stored_functions.thaw, []
    for move, reward, ends, dates in fields["members"]:
        low, high = np.array(ends, float)
        members.append(Impulse(thaw(move), thaw(reward), low, high, dates and np.array(dates)))
    return Impulses(
        tuple(members),
        fields["sign"],
        fields["bounds"] and StateBounds(*np.array(fields["bounds"], float)),
    )


def rules_from_json(horizon: float, fields: RulesSpec) -> Rules:
    def thaw(copy: Any) -> Any:
        return copy and stored_functions.thaw(copy)

    def event_rule(event: dict[str, Any]) -> EventRule:
        moves = event.get("moves", [event.get("move")])  # the one move of older files
        return EventRule(
            np.array(event["dates"]), thaw(event["value"]), tuple(map(thaw, filter(None, moves)))
        )

    edge, box = fields.get("boundary"), fields.get("reflection")
    return Rules(
        horizon,
        thaw(fields.get("terminal")),
        thaw(fields.get("obstacle")),
        BoundaryRule(*map(thaw, edge)) if edge else None,
        tuple(map(event_rule, fields.get("events", ()))),
        Reflection(*np.array(box, float)) if box else None,
        _impulses_from_json(fields["interventions"]) if "interventions" in fields else None,
    )
