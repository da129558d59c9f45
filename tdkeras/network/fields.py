"""What a model's JSON spec holds. A key that is not required is absent from some saved models."""

from __future__ import annotations

from typing import Any, NotRequired, TypedDict

Stored = dict[str, Any]  # a copy of a user's function, or a `Record`


class ControlSpec(TypedDict):
    bounds: list[list[str]]  # low, high, centre and scale; as text, since JSON has no infinity
    first: NotRequired[list[Any]]  # the first policy's fields from `side` to `band`
    slack: NotRequired[Stored]  # under `state_bounds`
    limits: NotRequired[Stored]  # bounds that move
    total: NotRequired[list[str]]
    rows: NotRequired[list[list[float]]]
    start: NotRequired[list[float]]  # this and the gain, of format 3's linear first policy
    gain: NotRequired[Any]


class RulesSpec(TypedDict, total=False):
    terminal: Stored | None
    obstacle: Stored | None
    boundary: list[Stored | None]
    events: list[dict[str, Any]]
    reflection: list[list[str]] | None
    interventions: dict[str, Any]


class Spec(RulesSpec, total=False):
    """Every network has the first three."""

    domain: Stored
    width: int
    blocks: int
    inputs: dict[str, Any]
    value_mean: float
    value_scale: float
    nonlocal_scale: float
    builds_on_terminal: bool  # whether u is the smoothed g plus the output
    departure_from_terminal: float | None  # the output's scale then, if it is small
    never_negative: bool
    floor_width: float  # of the softplus that keeps it so, if that is fixed
    is_exponential: bool  # whether the output is log(u / value_mean)
    steepness: float  # of g, over that of u
    saturation: list[float] | None  # s in x / (1 + s x)
    boundary_layer: list[float] | None  # its width by the noise, and at most
    control: ControlSpec
    sizes: list[Any]  # the centre and the scale of those of the interventions
    known: list[Any]  # the ends of the states that those may lead to
