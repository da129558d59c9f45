"""The obstacle, the boundary and the events, as a model stores them."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.reflection import Reflection
from tdkeras.equation.rules import BoundaryRule, EventRule, Rules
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
        try:
            return function and stored_functions.freeze(function, specs, samples)
        except stored_functions.NotFreezableError as error:
            raise TypeError(
                f"`{name}` is saved with the model, but {error}. Write it with arithmetic, "
                "reductions and tf.where."
            ) from error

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
        # As text, since JSON has no infinity.
        "reflection": [list(map(repr, a.tolist())) for a in (box.low, box.high, box.reward)]
        if box
        else None,
    }


def rules_from_json(horizon: float, fields: RulesSpec) -> Rules:
    def thaw(stored: Any) -> Any:
        return stored and stored_functions.thaw(stored)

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
    )
