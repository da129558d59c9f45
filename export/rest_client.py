"""Asks TF Serving for u(t, x) over REST, without TensorFlow.

python -m export.rest_client --address=http://localhost:8501 --t=0.5 --x='[[95], [105]]'
"""

from __future__ import annotations

import functools
import http.client
import json
import operator
import urllib.error
import urllib.request
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from export.client import Outputs, ServingError, as_batch, run


def predict(
    address: str,
    t: Any,
    x: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    model: str = "tdkeras",
    signature: str = "serving_default",
    timeout: float = 10.0,
) -> Outputs:
    """The signature's outputs by name. Raises `ServingError` with the cause."""
    inputs = {name: value.tolist() for name, value in as_batch(t, x, parameters).items()}
    base = address if address.startswith(("http://", "https://")) else f"http://{address}"
    url = f"{base.rstrip('/')}/v1/models/{model}"
    body = {"signature_name": signature, "inputs": inputs}
    outputs = _ask(f"{url}:predict", body, ["outputs"], timeout)
    if parameters:
        _check_inputs(url, signature, list(parameters), timeout)
    # The server leaves out the name when a signature has one output.
    lone = "action" if signature == "policy" else "u"
    named = outputs if isinstance(outputs, dict) else {lone: outputs}
    return {name: np.asarray(value) for name, value in named.items()}


def _check_inputs(url: str, signature: str, sent: list[str], timeout: float) -> None:
    """Over REST the server passes over an input that the model lacks, and answers without it."""
    keys = ["metadata", "signature_def", "signature_def", signature, "inputs"]
    try:
        known = _ask(f"{url}/metadata", None, keys, timeout)
    except ServingError as error:  # a gateway may pass only predictions
        warnings.warn(f"The parameters' names are not checked: {error}", stacklevel=3)
        return
    if unknown := [name for name in sent if name not in known]:
        raise ServingError(f"{url} has no input {unknown[0]}; it has {', '.join(sorted(known))}.")


def _ask(url: str, body: Any, keys: list[str], timeout: float) -> Any:
    """What the reply has under these keys."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
    try:
        with urllib.request.urlopen(request, timeout=timeout) as reply:
            return functools.reduce(operator.getitem, keys, json.load(reply))
    except urllib.error.HTTPError as error:
        with error:
            detail = error.read().decode(errors="replace").strip()[:500]
        raise ServingError(f"{url} answered {error.code}: {detail}") from error
    except (OSError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, TimeoutError):
            raise ServingError(f"{url} did not answer within {timeout:g} s.") from error
        raise ServingError(f"cannot reach {url}: {cause}. Is the server running?") from error
    except (ValueError, KeyError, TypeError) as error:
        raise ServingError(f"{url} did not answer as TF Serving does.") from error


if __name__ == "__main__":
    run(predict, "http://localhost:8501")
