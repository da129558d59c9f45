"""What the REST and gRPC clients share: their error, their inputs and their command line."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from absl import app, flags

Outputs = dict[str, np.ndarray]


class ServingError(RuntimeError):
    """The server could not be reached, took too long, or refused the request."""


def as_batch(t: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """`t [n]` and `x [n, d]`, from one time or n."""
    states, times = np.asarray(x, np.float64), np.asarray(t, np.float64)
    if states.ndim != 2 or times.shape not in ((), states.shape[:1]):
        raise ValueError(
            f"`x` must have shape [n, d] and `t` be a number or [n]; got {list(states.shape)} "
            f"and {list(times.shape)}."
        )
    return np.broadcast_to(times, len(states)), states


def run(predict: Callable[..., Outputs], default_address: str) -> None:
    """Runs a client as a script that prints the reply as JSON."""
    address = flags.DEFINE_string("address", default_address, "the server")
    model = flags.DEFINE_string("model", "tdkeras", "the model's name in models.config")
    signature = flags.DEFINE_enum("signature", "serving_default", ["serving_default", "value"], "")
    t = flags.DEFINE_string("t", "0", "a time, or a JSON list of times")
    x = flags.DEFINE_string("x", None, "states as JSON, such as [[95], [105]]", required=True)
    timeout = flags.DEFINE_float("timeout", 10.0, "seconds")

    def main(argv: list[str]) -> None:
        try:
            points = json.loads(t.value), json.loads(x.value)
            outputs = predict(
                address.value,
                *points,
                model=model.value,
                signature=signature.value,
                timeout=timeout.value,
            )
        except json.JSONDecodeError as error:
            sys.exit(f"error: --t and --x must be JSON, got {error.doc!r}.")
        except (ServingError, ValueError) as error:
            sys.exit(f"error: {error}")
        print(json.dumps({name: value.tolist() for name, value in outputs.items()}))

    app.run(main)
