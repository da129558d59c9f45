"""Checks on plain arguments. Each error names the argument, what arrived and the fix."""

from __future__ import annotations

import math
import numbers
import reprlib
from typing import Any

import numpy as np

describe = reprlib.repr


def numbers_in(name: str, value: Any, finite: bool) -> np.ndarray:
    if np.ma.is_masked(value):  # `asarray` would give whatever lies under the mask
        raise ValueError(f"`{name}` has masked entries; leave out their rows, or fill them in.")
    try:
        array = np.asarray(value)
        if array.dtype == object and _is_numeric_frame(value):
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be numbers in rows of equal length, got {describe(value)}."
        ) from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be real numbers, got {describe(value)}.")
    # The extremes show NaN and infinity without a copy of a large array.
    if finite and array.size and not np.isfinite([array.min(), array.max()]).all():
        raise ValueError(f"`{name}` must be finite, got NaN or infinity in {describe(value)}.")
    return array


def _is_numeric_frame(value: Any) -> bool:
    """Of pandas, whose nullable columns come to NumPy as objects."""
    kinds = {getattr(each, "kind", "O") for each in np.ravel(getattr(value, "dtypes", ""))}
    return kinds <= set("iuf") and hasattr(value, "to_numpy")


def real_array(name: str, value: Any) -> np.ndarray:
    """Returns a float64 copy of a number, a nested list, an array or a tensor."""
    return numbers_in(name, value, finite=True).astype(np.float64)


def real(name: str, value: Any) -> float:
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"`{name}` must be one number, got shape {list(array.shape)}.")
    return float(array)


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"`{name}` must be positive, got {number:g}.")
    return number


def non_negative(name: str, value: Any) -> float:
    number = real(name, value)
    if number < 0:
        raise ValueError(f"`{name}` must be zero or positive, got {number:g}.")
    return number


def integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {describe(value)}.")
    number = int(value)
    if number < low:
        raise ValueError(f"`{name}` must be at least {low}, got {number}.")
    if number > high:
        raise ValueError(f"`{name}` is {number:,}, over the limit of {high:,}.")
    return number


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {describe(value)}.")
    return bool(value)


def one_of(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(options)}; got {describe(value)}.")
    return value


def within_horizon(t: Any, horizon: float) -> Any:
    """For an array or a tensor. The horizon rounded to float32 still counts as the horizon."""
    return (t >= 0) & (t <= min(horizon * (1 + 1e-6), 3e38))


def points(
    t: Any, x: Any, dim: int, horizon: float, strict: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Returns `t [n]` and `x [n, d]`. Unless `strict`, only the shapes are checked."""
    states = numbers_in("x", x, finite=strict)
    if states.dtype.kind != "f":  # or the ends of a box would be rounded to compare with them
        states = states.astype(np.float64)
    if states.shape == (dim,):
        states = states[None]
    if states.ndim != 2 or states.shape[1] != dim:
        raise ValueError(
            f"`x` must have shape [n, {dim}], one state a row; got {list(states.shape)}."
        )
    times = numbers_in("t", t, finite=strict).astype(np.float64)
    if times.shape not in ((), (len(states),)):
        raise ValueError(
            f"`t` must be one number or have shape [{len(states)}], one time for each row of `x`; "
            f"got {list(times.shape)}."
        )
    outside = ~within_horizon(times, horizon)
    if strict and outside.any():
        raise ValueError(f"`t` must lie in [0, {horizon:g}], got {times[outside].flat[0]:g}.")
    if horizon == math.inf:  # every time gives the same answer
        times = np.where(outside, times, 0.0)
    return np.broadcast_to(times, len(states)), states
