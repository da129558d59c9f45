"""Whether a solution is fit to go live."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

from tdkeras.network.models import SolutionModel
from tdkeras.verification.report import Report

CHANGED = "The model's weights were changed after `solve`, and have not been checked since."


def digest_of(model: SolutionModel) -> str:
    return hashlib.sha256(b"".join(each.tobytes() for each in model.get_weights())).hexdigest()


def is_interrupted(warnings: Sequence[str]) -> bool:
    return any("was interrupted" in text for text in warnings)


def poor_verdicts(report: Report | None) -> list[str]:
    """Of one or none."""
    is_poor = report and report.verdict.startswith("Poor")
    return [f"The verdict of verify() is {report.verdict}"] if report and is_poor else []


def faults(warnings: Sequence[str], report: Report | None) -> list[str]:
    """Why not to serve it. To miss a tolerance is no fault, once a check finds the error small."""
    is_sound = report and report.verdict.startswith(("Good", "Fair"))
    if is_sound and not is_interrupted(warnings):
        return [text for text in warnings if not ("`tolerance`" in text and "is not met" in text)]
    return [*warnings, *poor_verdicts(report)]
