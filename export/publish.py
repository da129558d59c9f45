"""Publishes a saved solution as the next version under a TF Serving base path.

python -m export.publish --solution=runs/call --base_dir=export/models/tdkeras
"""

from __future__ import annotations

import sys
import warnings

from absl import app, flags

import tdkeras as td
from tdkeras.solution.standing import faults

_SOLUTION = flags.DEFINE_string("solution", None, "what Solution.save wrote", required=True)
_BASE_DIR = flags.DEFINE_string("base_dir", None, "the model's base path", required=True)
_CHANGE = flags.DEFINE_boolean("change_interface", False, "even if the inputs or signatures change")
_ALLOW_POOR = flags.DEFINE_boolean("allow_poor", False, "even if it is poor or was interrupted")


def main(argv: list[str]) -> None:
    if argv[1:]:
        raise app.UsageError(f"unexpected arguments: {argv[1:]}")
    try:
        with warnings.catch_warnings(action="ignore", category=td.AccuracyWarning):
            solution = td.load(_SOLUTION.value)
        if (found := faults(solution.warnings, solution.report)) and not _ALLOW_POOR.value:
            sys.exit(f"error: not published without --allow_poor. {found[0]}")
        print(solution.export(_BASE_DIR.value, change_interface=_CHANGE.value))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    app.run(main)
