"""Error, time and memory of a recipe over a suite of problems; each solve in a fresh process."""

from __future__ import annotations

import dataclasses
import functools
import multiprocessing
import resource
import statistics
import time
from concurrent import futures
from typing import Any

from absl import flags
from matplotlib.figure import Figure

import tdkeras as td
from experiments import harness, suite
from tdkeras.methods.recipes import LIMITS

_PRESETS: dict[str, Any] = {
    "quick": td.Recipe.quick,
    "default": td.Recipe,
    "precise": td.Recipe.precise,
}
_ERRORS = ("start", "u", "gradient", "nonlocal")

_SUITE = flags.DEFINE_enum("suite", "core", list(suite.SUITES), "which problems")
_PRESET = flags.DEFINE_enum("preset", "default", list(_PRESETS), "which recipe")
_CHANGES: list[flags.FlagHolder[Any]] = [
    flags.DEFINE_float("learning_rate", None, "in place of the preset's"),
    *(flags.DEFINE_integer(name, None, "in place of the preset's") for name in LIMITS),
]
_SEEDS = flags.DEFINE_multi_integer("seed", [0, 1, 2], "repeat the flag for several")
_VERIFY = flags.DEFINE_boolean("verify", True, "also run verify() on seed 0")


def measure(
    suite_name: str, name: str, recipe: td.Recipe, seed: int, verify: bool
) -> harness.Result:
    case = suite.SUITES[suite_name][name]
    problem = case.build()
    began = time.perf_counter()
    solution = td.solve(problem, recipe, seed=seed)
    result: harness.Result = {
        "seconds": time.perf_counter() - began,
        "mebibytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    if verify:
        began = time.perf_counter()
        result["report"] = solution.verify().to_json()
        result["verify_seconds"] = time.perf_counter() - began
    return {**result, **suite.errors(case, solution)}


def _in_fresh_process(*arguments: Any) -> harness.Result:
    """So that tracing is timed in full and peak memory is this solve's own."""
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def _recipe(preset: str) -> td.Recipe:
    if harness.QUICK.value:
        return _PRESETS[preset](steps=24, jit_compile=False)
    changes = {flag.name: flag.value for flag in _CHANGES if flag.value is not None}
    return _PRESETS[preset](**changes)


def _settings(name: str, preset: str, seed: int) -> harness.Result:
    return {"problem": name, "recipe": dataclasses.asdict(_recipe(preset)), "seed": seed}


def _row(name: str, runs: list[harness.Result]) -> list[str]:
    cells = [name]
    for error in _ERRORS:
        values = [run[error] for run in runs if error in run]
        worst = f" ({harness.percent(max(values))})" if len(values) > 1 else ""
        cells.append(harness.percent(statistics.median(values)) + worst if values else "")
    seconds = [run["seconds"] for run in runs]
    cells.append(f"{statistics.median(seconds):.1f}" + f" ({max(seconds):.1f})" * (len(runs) > 1))
    return [*cells, f"{max(run['mebibytes'] for run in runs):.0f}", str(len(runs))]


def _verify_row(name: str, run: harness.Result) -> list[str]:
    report = run["report"]
    return [
        name,
        "[{:.6g}, {:.6g}]".format(*report["interval"]),
        f"{report['variance_reduction']:,.0f}",
        harness.percent(report["field_error"]),
        harness.percent(run.get("u")),
        f"{run['verify_seconds']:.0f}",
    ]


def _presets_row(name: str, presets: dict[str, list[harness.Result]]) -> list[str]:
    errors = {each: statistics.median(run["u"] for run in group) for each, group in presets.items()}
    cells = [
        f"{harness.percent(errors[each])} in {statistics.median(r['seconds'] for r in group):.0f} s"
        for each, group in presets.items()
    ]
    return [name, *cells, f"{errors['default'] / errors['precise']:.1f}"]


def _draw(runs: dict[str, dict[str, list[harness.Result]]]) -> Figure:
    figure = Figure(figsize=(11, 4.2), dpi=90, layout="constrained")
    axes = figure.subplots(1, 2)
    for ax, error, label in zip(
        axes, ("start", "u"), ("at the start", "of u over the paths"), strict=True
    ):
        for index, (name, presets) in enumerate(runs.items()):
            points = [
                [statistics.median(run[key] for run in group) for key in ("seconds", error)]
                for group in presets.values()
                if group and error in group[0]
            ]
            if points:
                seconds, shares = zip(*points, strict=True)
                ax.loglog(seconds, [100 * s for s in shares], "o-", color=f"C{index}", label=name)
        ax.set(xlabel="seconds, with tracing", ylabel=f"relative error {label}, %")
        ax.grid(alpha=0.3, which="both")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def main() -> None:
    store, names = harness.Store(f"benchmark_{_SUITE.value}"), list(suite.SUITES[_SUITE.value])
    seeds, preset = _SEEDS.value[:1] if harness.QUICK.value else _SEEDS.value, _PRESET.value
    for seed in seeds:
        for name in harness.chosen(names):
            verify = _VERIFY.value and seed == 0 and not harness.QUICK.value
            work = functools.partial(
                _in_fresh_process, _SUITE.value, name, _recipe(preset), seed, verify
            )
            settings = _settings(name, preset, seed)
            if verify and "report" not in (store.get(settings) or {}):
                store.path(settings).unlink(missing_ok=True)
            store.compute(settings, work)

    def finished(name: str, each: str) -> list[harness.Result]:
        wanted = [_settings(name, each, seed) for seed in seeds]
        return [{**one, **result} for one in wanted if (result := store.get(one))]

    runs = {name: {each: finished(name, each) for each in _PRESETS} for name in names}
    mine = {name: presets[preset] for name, presets in runs.items() if presets[preset]}
    header = ["problem", "start", "u", "∇u", "non-local", "seconds", "MiB", "seeds"]
    table = harness.markdown(header, [_row(name, group) for name, group in mine.items()])
    if checked := [
        _verify_row(n, run) for n, group in mine.items() for run in group if "report" in run
    ]:
        header = ["problem", "interval", "variance cut", "field_error", "true", "seconds"]
        table += "\n\n" + harness.markdown(header, checked)
    if compared := [
        _presets_row(name, presets)
        for name, presets in runs.items()
        if all(presets.values()) and "u" in presets[preset][0]
    ]:
        table += "\n\n" + harness.markdown(["error of u", *_PRESETS, "default / precise"], compared)
    store.report(mine, table)
    _draw(runs).savefig(store.folder / "error_against_time.png")


if __name__ == "__main__":
    harness.run(main)
