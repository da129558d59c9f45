"""How often `verify`'s 95% interval holds the exact value, with a good and with a poor network."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from absl import flags

import tdkeras as td
from experiments.harness import command
from experiments.harness.store import Result, Store
from experiments.harness.tables import markdown, percent
from experiments.problems.suites import CASES, SUITES
from experiments.scoring.errors import is_overrated, start_reference

_TRIALS = flags.DEFINE_integer("trials", 100, "intervals in a cell, each on its own seed")
_PATHS = flags.DEFINE_integer("paths", 512, "paths of an interval")
_SEED = flags.DEFINE_integer("seed", 0, "of training")

_STEPS = {"barely": 30, "trained": 2000, "default": td.Recipe().steps}
_PROBLEMS = (
    "merton_call",
    "kou_call",
    "wave",
    "geometric_basket",
    "steered_step",
    "log_cost_control",
    "one_day_dividend",
    "heston_near_zero",
    "bermudan_put",
    "nig_call",
    "merton_family",
    "jump_portfolio",
    "market_maker_20",
    *(
        name
        for suite in ("delicate", "regimes", "jump_drivers", "endless")
        for name in SUITES[suite]
    ),
)
_CELLS = {f"{name}_{state}": (name, steps) for name in _PROBLEMS for state, steps in _STEPS.items()}


def _cover(store: Store, name: str, recipe: td.Recipe, trials: int) -> Result:
    problem = CASES[name].build()
    solution = td.solve(problem, recipe, seed=_SEED.value)
    exact = start_reference(CASES[name], problem, store.references(name))
    assert exact
    reports = [solution.verify(seed=i, paths=_PATHS.value, field=False) for i in range(trials)]
    low, high = np.transpose([report.interval for report in reports])
    error = abs(solution.y0 / exact - 1)
    return {
        "doubted": sum(bool(report.doubts) for report in reports),
        "overrated": sum(is_overrated(report.verdict, error) for report in reports),
        "covered": int(((low <= exact) & (exact <= high)).sum()),
        "half_width": float(np.median(high - low) / 2 / abs(exact)),
        "network": float(error),
    }


def main() -> None:
    store, results, rows = Store("coverage"), [], []
    trials = 2 if command.QUICK.value else _TRIALS.value
    for cell, (name, steps) in _CELLS.items():
        recipe = td.Recipe(steps=steps, jit_compile=not command.QUICK.value)
        settings = {
            "problem": name,
            "recipe": dataclasses.asdict(recipe),
            "seed": _SEED.value,
            "trials": trials,
            "paths": _PATHS.value,
        }
        if cell in command.chosen(list(_CELLS)):
            store.compute(settings, functools.partial(_cover, store, name, recipe, trials))
        if result := store.get(settings):
            results.append({**settings, **result})
            counts = f"{result['covered']} of {trials}", result["doubted"], result["overrated"]
            shares = (percent(result[key]) for key in ("half_width", "network"))
            rows.append([name, steps, *counts, *shares])
    header = ["problem", "steps", "covered", "doubted", "overrated", "half-width", "error of y0"]
    store.report(results, markdown(header, rows))


if __name__ == "__main__":
    command.run(main)
