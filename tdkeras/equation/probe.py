"""Checks a problem's callables on one small batch, and hands them its parameters."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.user_function import Shape, UserFunction
from tdkeras.support import checks

Box = dict[str, tuple[float, float]]

MAX_PARAMETERS = 256


class Probe(NamedTuple):
    """A batch of arguments. `x` holds whole states: the coordinates, then the parameters."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    z: np.ndarray
    parameters: tuple[str, ...]
    known: dict[Any, tuple[Any, UserFunction]]  # each callable that has been probed, by its id
    action: np.ndarray | None = None  # for the functions that may name it
    is_endless: bool = False
    size: np.ndarray | None = None  # of an intervention

    @property
    def dim(self) -> int:
        return self.x.shape[1] - len(self.parameters)

    @property
    def change(self) -> np.ndarray:
        return 0.1 * self.u

    def callable(
        self,
        name: str,
        value: Any,
        takes: Sequence[str],
        shapes: Sequence[Shape],
        **extras: np.ndarray,
    ) -> UserFunction:
        samples = {argument: getattr(self, argument) for argument in takes}
        key = name, id(value), *shapes, *(sample.shape for sample in samples.values())
        if key in self.known:
            return self.known[key][1].trying(self.action)
        if self.action is not None:
            extras["action"] = self.action
        function = UserFunction(name, value, samples, shapes, self.parameters, extras)
        if self.is_endless and function.reads("t"):
            _check_ignores_time(name, function, samples | extras)
        self.known[key] = value, function
        return function

    def function(
        self, name: str, value: Any, takes: Sequence[str], shape: Shape = (), **extras: np.ndarray
    ) -> UserFunction:
        """A callable, a constant or `None` (zero), as a checked function."""
        if callable(value):
            return self.callable(name, value, takes, [shape], **extras)
        constant = checks.real_array(name, 0.0 if value is None else value)
        if constant.shape not in ((), shape):
            raise ValueError(
                f"`{name}` must be a callable, a number or of shape {list(shape)}; "
                f"got shape {list(constant.shape)}."
            )
        return self.callable(name, lambda *_: constant, takes, [shape])


def _check_ignores_time(name: str, function: UserFunction, samples: dict[str, np.ndarray]) -> None:
    """By its values, as `0 * t` is a usual way to give a constant its shape."""
    times, rows = np.append(0.0, np.geomspace(1e-4, 1e5, 63)), len(samples["t"])
    tiled = {key: tf.constant(np.concatenate([a] * len(times))) for key, a in samples.items()}
    values = function(**tiled | {"t": tf.constant(np.repeat(times, rows))}).numpy()
    values = values.reshape(len(times), -1)
    if not np.allclose(values, values[0], rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(
            f"`{name}` depends on t, which nothing may under an infinite `horizon`. Discount with "
            "the term -r * u in the `driver`, or make time a coordinate of x."
        )


def check_box(parameters: Any) -> Box:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise TypeError(
            '`parameters` must map each name to its range, as in {"vol": (0.1, 0.4)}; '
            f"got {checks.describe(parameters)}."
        )
    checks.integer("the number of `parameters`", len(parameters), low=0, high=MAX_PARAMETERS)
    box = {}
    for name, given in parameters.items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"`parameters` has {name!r}, which cannot be an argument's name.")
        if name in ("t", "x", "u", "z"):
            raise ValueError(
                f"`parameters` has `{name}`, which clashes with the arguments t, x, u and z."
            )
        ends = checks.real_array(f"parameters[{name!r}]", given)
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise ValueError(
                f"The parameter `{name}` needs a range (low, high) that is not empty; "
                f"got {checks.describe(given)}."
            )
        box[name] = float(ends[0]), float(ends[1])
    return box


def box_ends(box: Mapping[str, Sequence[float]]) -> np.ndarray:
    """The low and the high ends, `[2, k]`."""
    return np.reshape(list(box.values()), (-1, 2)).T
