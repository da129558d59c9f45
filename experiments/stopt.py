"""A peer: the power plant by Longstaff and Schwartz's method, with StOpt's regressions.

It needs `pystopt`. Its rule is scored by the simulation that scores ours. Times are CPU seconds.
"""

from __future__ import annotations

import functools
import importlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from absl import app, flags

from experiments.harness import command
from experiments.harness.store import Result, Store
from experiments.harness.tables import markdown, percent
from experiments.problems.suites import CASES
from experiments.references.impulses import Decision, Rule
from experiments.references.power_plant import PowerPlant
from experiments.scoring.interventions import rule_scores

_PATHS = flags.DEFINE_integer("paths", 50_000, "that the regressions are fitted on", 1000)
_DATES = flags.DEFINE_integer("dates", 90, "each has a regression", 2)
_SEED = flags.DEFINE_integer("seed", 0, "of those paths", 0)

# A degree of Hermite's polynomials, or the cells of a local linear basis along each coordinate.
_CELLS: dict[str, tuple[str, int | list[int]]] = {
    "local_2": ("power_plant_2", [8, 4]),
    "quartic_2": ("power_plant_2", 4),
    "local_10": ("power_plant_10", [8] + [1] * 9),
    "quadratic_10": ("power_plant_10", 2),
}


def _regression(basis: int | list[int], points: np.ndarray) -> Any:
    try:
        regression = importlib.import_module("pystopt").regression
    except ImportError:
        raise app.UsageError("this peer needs `pip install pystopt`") from None
    if isinstance(basis, int):
        return regression.GlobalHermiteRegression(False, points, basis)
    return regression.LocalLinearRegression(False, points, np.array(basis, np.int32))


def _points(model: PowerPlant, x: np.ndarray) -> np.ndarray:
    return (x[:, :-1] / model.start[:-1] - 1).T


def _fitted(model: PowerPlant, regress: Callable[[np.ndarray], Any]) -> Rule:
    """At any time it asks the regression of the nearest date after the start."""
    dates, rng = _DATES.value, np.random.default_rng(_SEED.value)
    h, paths = model.horizon / dates, [np.tile(model.start, (_PATHS.value, 1))]
    for _ in range(dates):
        paths.append(model.step(paths[-1], h, rng))
    x, fits = paths.pop(), {}
    earned = h / 2 * model.profits(x[:, 0], model.fuel(x))  # from each mode, along each path
    for date in range(dates - 1, 0, -1):
        x = paths.pop()
        cost, regression = model.switching * model.fuel(x), regress(_points(model, x))
        half = h / 2 * model.profits(x[:, 0], model.fuel(x))
        earned += half
        weights = regression.getCoordBasisFunctionMultiple(earned)
        kept, fits[date] = regression.reconstructionMultiple(weights), (regression, weights)
        switched = np.choose(kept.argmax(axis=0), earned) - cost
        earned = half + np.where(kept.max(axis=0) - cost > kept, switched, earned)

    def rule(t: np.ndarray, x: np.ndarray) -> Decision:
        regression, weights = fits[min(max(round(t[0] / h), 1), dates - 1)]
        kept = np.array([regression.getValues(_points(model, x), each) for each in weights])
        mode = x[:, -1].astype(int)
        gain = kept.max(axis=0) - np.choose(mode, kept) - model.switching * model.fuel(x)
        which = np.where(gain > 0, (kept.argmax(axis=0) - mode) % len(kept) - 1, -1)
        return Decision(which, model.moved(x, which, x[:, :0])[0], x[:, :0])

    return rule


def _measure(store: Store, cell: str) -> Result:
    name, basis = _CELLS[cell]
    model, began = CASES[name].impulses, time.process_time()
    assert isinstance(model, PowerPlant)
    rule = _fitted(model, functools.partial(_regression, basis))
    seconds = time.process_time() - began
    return {"seconds": seconds, **rule_scores(model, rule, store.references(name))}


def main() -> None:
    store, results, rows = Store("stopt"), {}, []
    settings = {flag.name: flag.value for flag in (_PATHS, _DATES, _SEED)}
    for cell in command.chosen(list(_CELLS)):
        work = functools.partial(_measure, store, cell)
        results[cell] = run = store.compute({"cell": cell, **settings}, work)
        lost = f"{percent(run['lost'])} ± {percent(run['earned_error'] / run['earned'])}"
        rows.append([_CELLS[cell][0], cell, f"{run['seconds']:.1f}", lost])
    store.report(results, markdown(["problem", "basis", "seconds", "lost"], rows))


if __name__ == "__main__":
    command.run(main)
