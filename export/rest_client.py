"""Asks TF Serving for u(t, x) over REST, without TensorFlow.

python -m export.rest_client --address=http://localhost:8501 --t=0.5 --x='[[95], [105]]'
"""

from __future__ import annotations

import http.client
import json
import urllib.error
import urllib.request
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
    body = {"signature_name": signature, "inputs": inputs}
    base = address if address.startswith(("http://", "https://")) else f"http://{address}"
    url = f"{base.rstrip('/')}/v1/models/{model}:predict"
    request = urllib.request.Request(
        url, json.dumps(body).encode(), {"Content-Type": "application/json"}
    )
    try:
        with urllib.request.urlopen(request, timeout=timeout) as reply:
            outputs = json.load(reply)["outputs"]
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
    # The server leaves out the name when a signature has one output.
    named = outputs if isinstance(outputs, dict) else {"u": outputs}
    return {name: np.asarray(value) for name, value in named.items()}


if __name__ == "__main__":
    run(predict, "http://localhost:8501")
