"""Publishes a saved solution as the next version under a TF Serving base path.

python -m export.publish --solution=runs/call --base_dir=export/models/tdkeras
"""

from __future__ import annotations

import sys

from absl import app, flags

import tdkeras as td

_SOLUTION = flags.DEFINE_string("solution", None, "what Solution.save wrote", required=True)
_BASE_DIR = flags.DEFINE_string("base_dir", None, "the model's base path", required=True)


def main(argv: list[str]) -> None:
    if argv[1:]:
        raise app.UsageError(f"unexpected arguments: {argv[1:]}")
    try:
        print(td.load(_SOLUTION.value).export(_BASE_DIR.value))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    app.run(main)
