"""The cost of a training step, of a served request, and in memory of solving again and again."""

from __future__ import annotations

import dataclasses
import gc
import resource
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

import tdkeras as td
from experiments.harness import command
from experiments.harness.store import Store
from experiments.harness.tables import markdown
from experiments.internals import path_points

_STEPS: dict[str, tuple[str, td.Recipe | td.PaperRecipe]] = {
    "PaperRecipe, d=1": ("paper_robustness", td.PaperRecipe()),
    "PaperRecipe, d=100": ("paper_high_dim", td.PaperRecipe(paths=500)),
    "default, merton_call": ("merton_call", td.Recipe()),
    "default, geometric_basket": ("geometric_basket", td.Recipe()),
}
_GROUP = 50  # callbacks are called for this many steps at once


def _median_seconds(call: Callable[[], Any], repeats: int) -> float:
    call()
    times = []
    for _ in range(1 if command.QUICK.value else repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def _step_seconds(name: str, recipe: td.Recipe | td.PaperRecipe) -> float:
    """The median over groups of steps. The first group, which compiles, only starts the clock."""
    groups, ends = 2 if command.QUICK.value else 10, []

    def note(progress: td.Progress) -> None:
        if progress.step % _GROUP == 0:
            ends.append(time.perf_counter())

    recipe = dataclasses.replace(recipe, steps=groups * _GROUP)
    with warnings.catch_warnings(action="ignore", category=td.AccuracyWarning):
        td.solve(td.catalogue.get(name), recipe, callbacks=[note])
    return float(np.median(np.diff(ends))) / _GROUP


def _serving(dim: int) -> dict[str, str]:
    problem = td.catalogue.geometric_basket(dim=dim)
    points = path_points(problem, 4096, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        served = tf.saved_model.load(
            str(td.solve(problem, td.Recipe.quick(steps=24)).export(folder))
        )

    def seconds(signature: str, rows: int) -> float:
        t, x = (tf.constant(part[:rows], tf.float32) for part in points)
        return _median_seconds(lambda: served.signatures[signature](t=t, x=x)["u"].numpy(), 200)

    return {
        f"`{name}`, d={dim}": f"{1e3 * seconds(name, 1):.2f} ms at batch 1, "
        f"{round(4096 / seconds(name, 4096), -3):,.0f} rows a second at batch 4,096"
        for name in ("value", "serving_default")
    }


def _growth(solves: int) -> str:
    """Runs of few paths, each just long enough to be compiled."""
    peaks = []
    for seed in range(solves):
        with warnings.catch_warnings(action="ignore", category=td.AccuracyWarning):
            td.solve(td.catalogue.merton_call(), td.Recipe(steps=1000, paths=16), seed=seed)
        gc.collect()
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    each = (peaks[-1] - peaks[0]) / (solves - 1)
    return f"{each:.1f} MiB a solve, from {peaks[0]:,.0f} to {peaks[-1]:,.0f} MiB over {solves}"


def main() -> None:
    quick, square = command.QUICK.value, tf.ones([1024, 1024])
    rate = 2 * 1024**3 / _median_seconds(lambda: (square @ square).numpy(), 20)
    results = {"float32 matmul, 1,024 square": f"{rate / 1e9:.0f} GFLOP/s"}
    cells = command.chosen([*_STEPS, "memory"])
    if "memory" in cells:  # first, as it reads the process's peak
        results["growth in memory"] = _growth(2 if quick else 20)
    for label in filter(_STEPS.__contains__, cells):
        results[f"step of {label}"] = f"{1e3 * _step_seconds(*_STEPS[label]):.1f} ms"
    results |= _serving(2 if quick else 100)
    Store("speed").report(results, markdown(["what", "measured"], results.items()))


if __name__ == "__main__":
    command.run(main)
