"""Events on dates and boundaries, as the user states them, and their checks."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.probe import Probe
from tdkeras.equation.rules import BoundaryRule, EventRule
from tdkeras.support import checks

MAX_DATES = 2_000
MAX_OUTCOMES = 256  # of all choices together; the network is evaluated at each
_SAME_DATE = 1e-6  # as a share of the horizon


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """At each of `times`, u(t, x) = value(t, x, u(t+, move(t, x))).

    Events that share a date happen in the order of `PIDE(events=...)`. At T, u(t+, ·) is g.

    Attributes:
        times: a number or a sequence, in (0, T], in any order.
        value: (t, x, u) → `[batch]`; u by default.
        move: (t, x) → `[batch, d]`; x by default. A list of m is a choice: `value` then gets
            `u [batch, m]`, a column for each, and the state takes the move that it follows.
    """

    times: Any
    value: Callable[..., Any] | None = None
    move: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.move, list | tuple) and not (self.move and self.value):
            raise ValueError(
                "An event whose `move` is a list needs at least one move, and a `value` that "
                "chooses among them, such as lambda t, x, u: tf.reduce_max(u, axis=1)."
            )
        times = np.atleast_1d(checks.real_array("times", self.times))
        if times.ndim != 1 or not times.size:
            raise ValueError(
                f"An event's `times` must be a number or a sequence of them, got shape "
                f"{list(times.shape)}."
            )
        object.__setattr__(self, "times", np.sort(times))


@dataclasses.dataclass(frozen=True, eq=False)
class Boundary:
    """The equation holds where `distance` is positive, which is watched continuously.

    Attributes:
        distance: (t, x) → `[batch]`; zero on the boundary, with a slope there.
        value: u on the whole outside, paid on leaving; a number or (t, x) → `[batch]`.
        move: in place of `value`, (t, x) → `[batch, d]`: sets a flag in x that puts the state
            inside for good, as a knock-in does.
    """

    distance: Callable[..., Any]
    value: Any = None
    move: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if (self.value is None) == (self.move is None):
            raise TypeError("A `Boundary` needs either a `value` or a `move`.")


def check_events(given: Any, more: list[Event], horizon: float, probe: Probe) -> tuple[EventRule, ...]:
    events = [] if given is None else given if isinstance(given, list | tuple) else [given]
    events = [*events, *more]
    for index, event in enumerate(events):
        if not isinstance(event, Event):
            raise TypeError(
                f"`events` must be a list of tdkeras.Event, got {checks.describe(event)}."
            )
        outside = (event.times < _SAME_DATE * horizon) | (event.times > horizon * (1 + _SAME_DATE))
        if outside.any():
            raise ValueError(
                f"`events[{index}].times` must lie in (0, {horizon:g}], the horizon included; "
                f"got {event.times[outside][0]:g}."
            )
    # Dates that differ by rounding alone become one, and the horizon wins.
    dates = np.sort(np.concatenate([[horizon], *(np.minimum(e.times, horizon) for e in events)]))
    dates = dates[np.diff(dates, append=np.inf) > _SAME_DATE * horizon]
    if len(dates) > MAX_DATES:
        raise ValueError(f"`events` have {len(dates):,} dates, over the limit of {MAX_DATES:,}.")
    rules = []
    for index, event in enumerate(events):
        own = np.unique(dates[np.searchsorted(dates, np.minimum(event.times, horizon))])
        on_dates = probe._replace(t=np.resize(own, len(probe.t)))
        rules.append(EventRule(own, *_value_and_moves(f"events[{index}]", event, on_dates)))
    if (outcomes := math.prod(rule.choices for rule in rules)) > MAX_OUTCOMES:
        raise ValueError(
            f"The lists of moves in `events` have {outcomes:,} outcomes together, over the limit "
            f"of {MAX_OUTCOMES}. Give one event all the dates on which its choice is made."
        )
    return tuple(rules)


def _value_and_moves(name: str, event: Event, probe: Probe) -> tuple[Any, tuple[Any, ...]]:
    if not isinstance(event.move, list | tuple):
        value = None if event.value is None else probe.function(f"{name}.value", event.value, "txu")
        return value, () if event.move is None else (checked_move(f"{name}.move", event.move, probe),)
    moves = tuple(checked_move(f"{name}.move[{i}]", move, probe) for i, move in enumerate(event.move))
    columns = probe._replace(u=np.outer(probe.u, np.linspace(1.0, 0.5, len(moves))))
    choose = columns.callable(f"{name}.value", event.value, "txu", [()])
    return choose if moves[1:] else lambda t, x, u: choose(t, x, u[:, None]), moves


def check_boundary(boundary: Any, probe: Probe) -> BoundaryRule | None:
    if boundary is None:
        return None
    if not isinstance(boundary, Boundary):
        raise TypeError(f"`boundary` must be a tdkeras.Boundary, got {checks.describe(boundary)}.")
    distance = probe.callable("boundary.distance", boundary.distance, "tx", [()])
    at_start = float(distance(tf.constant(probe.t[:1]), tf.constant(probe.x[:1]))[0])
    if at_start <= 0:
        raise ValueError(
            f"`start` lies outside the `boundary`: its `distance` there is {at_start:g}, and must "
            "be positive where the equation holds."
        )
    if boundary.move is not None:
        return BoundaryRule(distance, None, checked_move("boundary.move", boundary.move, probe))
    return BoundaryRule(distance, probe.function("boundary.value", boundary.value, "tx"), None)


def checked_move(name: str, move: Any, probe: Probe, takes: Sequence[str] = "tx") -> Callable[..., tf.Tensor]:
    """The move on whole states, whose parameters stay as they are."""
    checked = probe.callable(name, move, takes, [(probe.dim,)])
    is_parameter = (np.arange(probe.x.shape[1]) >= probe.dim).astype(float)
    return (
        (lambda t, x, *size: checked(t, x, *size) + x * tf.constant(is_parameter, x.dtype))
        if probe.parameters
        else checked
    )
