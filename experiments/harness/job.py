"""The fresh process's side of a job: a file holds the arguments, and then the result."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def serve(work: Callable[..., dict[str, Any]]) -> None:
    job = Path(sys.argv[1])
    try:
        job.write_text(json.dumps(work(*json.loads(job.read_text()))))
    except Exception as error:
        job.write_text(json.dumps({"error": f"{type(error).__name__}: {error}"}))
        raise
