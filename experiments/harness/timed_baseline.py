"""The baseline for control: a direct policy gradient (Han and E, arXiv 1611.07422)."""

from __future__ import annotations

import time
from typing import Any

from experiments import internals
from experiments.harness import job
from experiments.problems.suites import CASES
from experiments.scoring.control import rule_scores
from experiments.scoring.errors import spots_and_references


def timed_baseline(settings: dict[str, Any]) -> dict[str, Any]:
    """The policy cannot be saved, so it is scored here, by the simulation that scores ours."""
    case = CASES[settings["problem"]]
    problem = case.build()
    began = time.perf_counter()
    rule = internals.direct_policy(problem, settings["baseline_steps"], settings["seed"])
    seconds = time.perf_counter() - began
    best = float(spots_and_references(case, problem)[1][0])
    return {"seconds": seconds, **rule_scores(case, problem, rule, best)}


if __name__ == "__main__":
    job.serve(timed_baseline)
