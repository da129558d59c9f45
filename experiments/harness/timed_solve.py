"""One solve of a benchmark problem, with its time and memory.

It also runs on other checkouts of tdkeras, so uses only public names, unless it is to retune.
"""

from __future__ import annotations

import ast
import importlib
import resource
import time
import warnings
from typing import Any

import tdkeras as td
from experiments.harness import job
from experiments.problems.suites import CASES

PRESETS: dict[str, Any] = {
    "quick": td.Recipe.quick,
    "default": td.Recipe,
    "precise": td.Recipe.precise,
}


def retune(change: str) -> None:
    """For this whole process, which makes one solve."""
    tuning, (name, _, value) = (
        importlib.import_module("tdkeras.tuning").TUNING,
        change.partition("="),
    )
    if not hasattr(tuning, name):
        raise ValueError(f"--tuning names `{name}`, which is no field of Tuning.")
    object.__setattr__(tuning, name, ast.literal_eval(value))


def timed_solve(settings: dict[str, Any], verify: bool, kept: str) -> dict[str, Any]:
    """Saves the solution in the folder `kept`."""
    for change in settings.get("tuning", ()):
        retune(change)
    problem = CASES[settings["problem"]].build()
    recipe = PRESETS[settings["preset"]](**settings["changes"])
    options = {"seed": settings["seed"], "tolerance": settings.get("tolerance")}
    calls: list[float] = []
    callbacks = [lambda _: calls.append(time.perf_counter())]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", td.AccuracyWarning)
        began = time.perf_counter()
        solution = td.solve(problem, recipe, callbacks=callbacks, **options)
        seconds = time.perf_counter() - began
    result = {
        "version": td.__version__,
        "seconds": seconds,
        "closing_share": 1 - (calls[-1] - began) / seconds,  # all that follows the last step
        "mebibytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "steps": len(solution.history["step"]),
        "y0": solution.y0,
        "estimated": getattr(solution, "error", None),
        "warning": next((str(w.message) for w in caught if w.category is td.AccuracyWarning), None),
    }
    if verify:
        began = time.perf_counter()
        paths = {"paths": settings["verify_paths"]} if "verify_paths" in settings else {}
        result["report"] = solution.verify(seed=settings["seed"], **paths).to_json()
        result["verify_seconds"] = time.perf_counter() - began
    return {**result, "solution": str(solution.save(kept))}


if __name__ == "__main__":
    job.serve(timed_solve)
