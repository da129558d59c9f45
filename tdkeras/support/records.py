"""Dataclasses and named tuples as JSON, field by field. Their annotations say how to read them."""

from __future__ import annotations

import dataclasses
import typing
from typing import Any, Self

import numpy as np


class Record:
    """A stored dataclass. Reading skips unknown keys, and gives absent fields their defaults."""

    def to_json(self) -> dict[str, Any]:
        return _encoded(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        return _decoded(cls, fields)


def _is_record(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")


def _encoded(value: Any) -> Any:
    if _is_record(kind := type(value)):
        return {name: _encoded(getattr(value, name)) for name in typing.get_type_hints(kind)}
    if isinstance(value, tuple):
        return [*map(_encoded, value)]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _decoded(kind: Any, value: Any) -> Any:
    kind = typing.get_args(kind)[0] if type(None) in typing.get_args(kind) else kind
    if value is not None and _is_record(kind):
        hints = typing.get_type_hints(kind).items()
        return kind(**{name: _decoded(hint, value[name]) for name, hint in hints if name in value})
    if isinstance(value, dict):
        return {name: _decoded(Any, item) for name, item in value.items()}
    if isinstance(value, list):
        return np.array(value) if kind is np.ndarray else tuple(value)
    return value
