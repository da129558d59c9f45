"""Turns a user's t, x and parameters into the times and whole states that a model takes."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation import calendar
from tdkeras.equation.names import Names
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.support import checks, devices
from tdkeras.support.program import tracing

# Rows are evaluated in chunks of about this many numbers, so memory stays bounded.
_CHUNK_NUMBERS = 2**20

Parameters = Mapping[str, Any] | None


def given_parameters(model: SolutionModel | PIDE, parameters: Parameters) -> Mapping[str, Any]:
    if not isinstance(parameters, Mapping | None):
        raise TypeError(
            f"`parameters` must map names to values, got {checks.describe(parameters)}."
        )
    for name in parameters or {}:
        if name not in model.parameters:
            known = ", ".join(model.parameters) or "none"
            owner = "problem" if isinstance(model, PIDE) else "solution"
            raise ValueError(f"The {owner} has no parameter `{name}`; it has {known}.")
    return parameters or {}


def parameter_values(model: SolutionModel | PIDE, parameters: Parameters) -> dict[str, float]:
    """One number for each: that given, or the middle of its range."""
    given, values = given_parameters(model, parameters), {}
    for name, (low, high) in model.parameters.items():
        values[name] = value = checks.real(name, given.get(name, (low + high) / 2))
        if not low <= value <= high:
            raise ValueError(f"`{name}` is {value:g}, outside its range from {low:g} to {high:g}.")
    return values


def by_names(x: Any, names: Names) -> Any:
    """The coordinates in a DataFrame or a Series that is labelled by their names; else x itself."""
    labels = _labels(x)
    if not (names and any(isinstance(label, str) for label in labels)):
        return x
    if set(names).isdisjoint(labels) and all(map(_number_of, labels)):
        return x
    for name in names:
        if (count := labels.count(name)) != 1:
            raise ValueError(
                f"`x` has {'more than one' if count else 'no'} column `{name}`. It has "
                f"{checks.describe(labels)}, and the names are {checks.describe(list(names))}."
            )
    return checks.numbers_in("x", x[list(names)], finite=False)


def _labels(x: Any) -> list[Any]:
    labels = getattr(x, "columns", getattr(x, "index", ()))
    return [] if callable(labels) else list(labels)


def _number_of(label: Any) -> re.Match[str] | None:
    return re.fullmatch(r"x[ _]?(\d+)", str(label).strip().casefold())


def whole_points(
    model: SolutionModel, t: Any, x: Any, parameters: Parameters, strict: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """One state may be given with many values of the parameters."""
    given = given_parameters(model, parameters)
    if missing := [name for name in model.parameters if name not in given]:
        raise ValueError(
            f"`parameters` must give a value for {', '.join(map('`{}`'.format, missing))}."
        )
    times, states = checks.points(t, x, model.dim, model.horizon, strict=strict)
    states = _in_order(model, x, states)
    if given:
        values = {name: checks.numbers_in(name, given[name], strict) for name in model.parameters}
        rows = len(states) if len(states) != 1 else max(value.size for value in values.values())
        for name, value in values.items():
            if value.shape not in ((), (1,), (rows,)):
                raise ValueError(
                    f"The parameter `{name}` must be one number or have shape [{rows}], got "
                    f"{list(value.shape)}."
                )
        columns = [np.broadcast_to(value, rows) for value in values.values()]
        states = np.column_stack([np.broadcast_to(states, (rows, model.dim)), *columns])
        times = np.broadcast_to(times, rows)
    return calendar.keep_sides(model.rules.dates, times, model.dtype), states


def _in_order(model: SolutionModel, x: Any, states: np.ndarray) -> np.ndarray:
    """A DataFrame's columns, or a Series's labels, are matched by name if they are x1 … xd."""
    labels = _labels(x)
    names = [str(label).strip().casefold() for label in labels]
    numbers = [int(found[1]) for found in map(_number_of, labels) if found]
    if sorted(numbers) in ([*range(model.dim)], [*range(1, model.dim + 1)]):
        return states[:, np.argsort(numbers)]
    if numbers or {"t", *map(str.casefold, model.parameters)} & set(names):
        raise ValueError(
            f"`x` has the columns {checks.describe(labels)}, but must hold only the "
            f"coordinates, x1 to x{model.dim}. Give `t` and `parameters` as their own arguments."
        )
    return states


def check_in_box(model: SolutionModel, states: np.ndarray) -> None:
    """Paths keep to the boxes. A law of jump sizes is tabulated over that of the parameters."""
    if (box := model.rules.reflection) and not np.all(held := box.contains(tf.constant(states))):
        raise ValueError(f"`x` lies outside the box of `reflection`, in row {np.argmin(held)}.")
    columns = states[:, model.dim :].T
    for (name, (low, high)), values in zip(model.parameters.items(), columns, strict=True):
        outside = np.abs(values - np.clip(values, low, high)) > 1e-6 * max(abs(low), abs(high))
        if outside.any():
            raise ValueError(
                f"`{name}` is {values[outside][0]:g}, outside its range from {low:g} to {high:g}."
            )


def traced_with_domain(model: SolutionModel, function: Callable[..., Any]) -> Callable[..., Any]:
    """Its outputs, then `covers`. One graph serves any number of rows, ten times as fast."""
    shapes = [None], [None, model.dim + len(model.parameters)]
    both = tf.function(
        lambda t, x: (*tf.nest.flatten(function(t, x)), model.covers(t, x)), autograph=False
    )
    with tracing():
        return both.get_concrete_function(*(tf.TensorSpec(s, model.dtype) for s in shapes))


def in_chunks(
    model: SolutionModel, function: Callable[..., Any], t: np.ndarray, x: np.ndarray, cost: int = 1
) -> Any:
    """The function's array, or its tuple of them."""
    rows = max(_CHUNK_NUMBERS // max(model.dim, 64) // cost, 1)
    results: list[np.ndarray] = []
    for first in range(0, max(len(x), 1), rows):
        chunk = slice(first, first + rows)
        with devices.full_float32():
            found = function(*(tf.constant(a[chunk].astype(model.dtype)) for a in (t, x)))
        parts = [part.numpy() for part in (found if isinstance(found, tuple) else [found])]
        results = results or [np.empty((len(x), *a.shape[1:]), a.dtype) for a in parts]
        for result, part in zip(results, parts, strict=True):
            result[chunk] = part
    return results if isinstance(found, tuple) else results[0]
