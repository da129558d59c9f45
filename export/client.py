"""What the REST and gRPC clients share: their error, their inputs and their command line."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from absl import app, flags

Outputs = dict[str, np.ndarray]


class ServingError(RuntimeError):
    """The server could not be reached, took too long, or refused the request."""


def as_batch(t: Any, x: Any, parameters: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """A request's inputs by name: `x [n, d]`, and `[n]` for t and each parameter."""
    states = np.asarray(x, np.float64)
    if states.ndim != 2:
        raise ValueError(f"`x` must have shape [n, d], got {list(states.shape)}.")
    parameters = {} if parameters is None else parameters
    if not isinstance(parameters, Mapping) or {"t", "x"} & set(parameters):
        raise ValueError(
            f"`parameters` must map names, other than t and x, to values; got {parameters!r}."
        )
    inputs = {"x": states}
    for name, value in {"t": t, **parameters}.items():
        column = np.asarray(value, np.float64)
        if column.shape not in ((), states.shape[:1]):
            raise ValueError(
                f"`{name}` must be a number or have shape [{len(states)}], one for each row of "
                f"`x`; got {list(column.shape)}."
            )
        inputs[name] = np.broadcast_to(column, len(states))
    return inputs


def run(predict: Callable[..., Outputs], default_address: str) -> None:
    """Runs a client as a script that prints the reply as JSON."""
    address = flags.DEFINE_string("address", default_address, "the server")
    model = flags.DEFINE_string("model", "tdkeras", "the model's name in models.config")
    signature = flags.DEFINE_string("signature", "serving_default", "such as checked_policy")
    t = flags.DEFINE_string("t", "0", "a time, or a JSON list of times")
    x = flags.DEFINE_string("x", None, "states as JSON, such as [[95], [105]]", required=True)
    parameters = flags.DEFINE_string("parameters", "{}", 'as JSON, such as {"vol": 0.2}')
    timeout = flags.DEFINE_float("timeout", 10.0, "seconds")

    def main(argv: list[str]) -> None:
        try:
            points = json.loads(t.value), json.loads(x.value)
            outputs = predict(
                address.value,
                *points,
                parameters=json.loads(parameters.value),
                model=model.value,
                signature=signature.value,
                timeout=timeout.value,
            )
        except json.JSONDecodeError as error:
            sys.exit(f"error: --t, --x and --parameters must be JSON, got {error.doc!r}.")
        except (ServingError, ValueError) as error:
            sys.exit(f"error: {error}")
        print(json.dumps({name: value.tolist() for name, value in outputs.items()}))

    app.run(main)
