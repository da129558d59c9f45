"""The tables that the benchmark prints for one checkout."""

from __future__ import annotations

import math
import statistics

from experiments.harness.store import Result
from experiments.harness.tables import (
    baseline_cells,
    earns,
    markdown,
    median_and_worst,
    one_line,
    percent,
)
from experiments.harness.timed_solve import PRESETS
from experiments.problems.suites import CASES
from experiments.scoring.errors import is_overrated

_LEAST_LOSS = 0.001
_ERRORS = ("start", "u", "gradient", "nonlocal")
_FURTHER = {
    "beyond_published": ("Y0 beyond the published bounds", "{:.3%}"),
    "start_of_par": ("error at the start, of par", "{:.3%}"),
    "u_of_par": ("root mean square error of u, of par", "{:.3%}"),
    "exercise_level": ("level of exercise", "{:.2%}"),
    "threshold": ("worst threshold of the rule", "{:.2%}"),
    "over_can_order": ("cost over that of a tuned can-order rule", "{:+.2%}"),
    "over_can_order_error": ("its standard error", "{:.2%}"),
    "vega": ("vega", "{:.2%}"),
    "u_today": ("u over the region and the box, at t = 0", "{:.3%}"),
    "u_box": ("u over the region and the box, at all times", "{:.3%}"),
    "volatility_bp": ("mean error of implied volatility", "{:.1f} bp"),
    "first_calibration_seconds": ("first calibration, with tracing", "{:.2f} s"),
    "calibration_seconds": ("calibration to 100 quotes", "{:.2f} s"),
    "repricing_bp": ("fitted parameters, priced by Fourier", "{:.1f} bp"),
}


def _row(name: str, runs: list[Result]) -> list[str]:
    cells = [name, *(median_and_worst(error, runs) for error in _ERRORS)]
    seconds = [run["seconds"] for run in runs]
    cells.append(f"{statistics.median(seconds):.1f}" + f" ({max(seconds):.1f})" * (len(runs) > 1))
    warned = sum(bool(run.get("warning")) for run in runs)
    cells.append(f"{max(run.get('closing_share', math.nan) for run in runs):.0%}")
    return [*cells, f"{max(run['mebibytes'] for run in runs):.0f}", f"{warned} of {len(runs)}"]


def _further_rows(name: str, runs: list[Result]) -> list[list[str]]:
    return [
        [
            name,
            label,
            *(form.format(pick(values)) for pick in (statistics.median, max)),
        ]
        for key, (label, form) in _FURTHER.items()
        if (values := [run[key] for run in runs if key in run])
    ]


def _policy_row(name: str, runs: list[Result]) -> list[str]:
    """The earnings are the first seed's. Each ± is a standard error."""
    first = runs[0]
    action, lost, given_up = (median_and_worst(key, runs) for key in ("action", "lost", "given_up"))
    if given_up:
        given_up += f" ± {percent(max(run['given_up_error'] for run in runs))}"
    best = "" if first["reference"] is None else f"{first['reference']:.7g}"
    return [name, action, earns(first), best, lost, given_up]


def _verify_row(name: str, run: Result) -> list[str]:
    report, reference = run["report"], run.get("reference")
    # Under control the interval is of what the policy earns, which is known only by simulation.
    truth, (low, high) = run.get("earned", reference), report["interval"]
    slack = CASES[name].reference_error + 2 * run.get("earned_error", 0.0)
    covers = truth is not None and low - slack <= truth <= high + slack
    at_start = abs(run["y0"] / reference - 1) if reference else 0.0
    overrated = is_overrated(
        report["verdict"], max(at_start, run.get("u", 0.0), run.get("lost", 0.0))
    )
    return [
        name,
        report["verdict"].partition(":")[0] + ", overrated" * overrated,
        f"[{low:.6g}, {high:.6g}]",
        "" if reference is None else "yes" if covers else "no",
        f"{report['variance_reduction']:,.0f}",
        "below " * report["field_is_bound"] + percent(report["field_error"]),
        percent(run.get("u")),
        f"{run['verify_seconds']:.0f}",
        _gap_over_loss(run),
    ]


def _gap_over_loss(run: Result) -> str:
    """`policy_gap` over what the policy truly loses, where that is enough to matter."""
    gap, lost = run["report"].get("policy_gap"), run.get("lost", 0.0)
    if gap is None or not lost > _LEAST_LOSS:
        return ""
    return f"{gap / (lost * abs(run['reference'])):.2g}"


def _bounds_rows(name: str, runs: list[Result]) -> list[list[str]]:
    published = CASES[name].published
    runs = [run for run in runs if "report" in run]
    if not published or not runs:
        return []
    figures = [(r["y0"], *r["report"]["interval"], r["seconds"], r["verify_seconds"]) for r in runs]
    y0, low, high, training, verifying = map(statistics.median, zip(*figures, strict=True))
    gap = statistics.median(each[2] / each[1] - 1 for each in figures)
    ours = f"{y0:.3f}", f"[{low:.3f}, {high:.3f}]", percent(gap)
    theirs = f"[{published.low:.3f}, {published.high:.3f}]", f"{published.seconds:.0f}"
    return [[name, *ours, f"{training:.0f} + {verifying:.0f}", *theirs]]


def _presets_row(name: str, presets: dict[str, list[Result]]) -> list[str]:
    errors = {each: statistics.median(run["u"] for run in group) for each, group in presets.items()}
    cells = [
        f"{percent(errors[each])} in {statistics.median(r['seconds'] for r in group):.0f} s"
        for each, group in presets.items()
    ]
    return [name, *cells, f"{errors['default'] / errors['precise']:.1f}"]


def tables(runs: dict[str, dict[str, list[Result]]], preset: str) -> str:
    """`runs` has the finished seeds of each problem under each preset."""
    mine = {name: presets[preset] for name, presets in runs.items() if presets[preset]}
    header = ["problem", "start", "u", "∇u", "non-local", "seconds", "check", "MiB", "warned"]
    table = markdown(header, [_row(name, group) for name, group in mine.items()])
    if policies := [
        _policy_row(name, group) for name, group in mine.items() if "earned" in group[0]
    ]:
        header = ["problem", "action", "earns", "best", "lost, of the best"]
        table += "\n\n" + markdown([*header, "of the gain over a constant action"], policies)
    if further := [row for name, group in mine.items() for row in _further_rows(name, group)]:
        table += "\n\n" + markdown(["problem", "measure", "median", "worst"], further)
    if bounds := [row for name, group in mine.items() for row in _bounds_rows(name, group)]:
        header = ["problem", "Y0", "bounds", "gap", "seconds", "published", "published seconds"]
        table += "\n\n" + markdown(header, bounds)
    if checked := [
        _verify_row(name, run) for name, group in mine.items() for run in group if "report" in run
    ]:
        header = ["problem", "verdict", "interval", "covers", "variance cut", "field_error", "true"]
        table += "\n\n" + markdown([*header, "seconds", "policy_gap / loss"], checked)
    if compared := [
        _presets_row(name, presets)
        for name, presets in runs.items()
        if all(presets.values()) and "u" in presets[preset][0]
    ]:
        table += "\n\n" + markdown(["error of u", *PRESETS, "default / precise"], compared)
    return table


def failures(code: str, runs: list[Result]) -> str:
    rows = [[run["problem"], run["seed"], one_line(run["error"])] for run in runs]
    return markdown([f"{code} failed on", "seed", "error"], rows)


def beside_baseline(ours: dict[str, list[Result]], baselines: dict[str, list[Result]]) -> str:
    """Both policies are scored by one simulation, with the same random numbers."""
    rows = [
        [name, *baseline_cells(ours.get(name, [])), *baseline_cells(runs)]
        for name, runs in baselines.items()
    ]
    header = ["problem", "earns", "lost", "seconds"]
    return markdown([*header, "baseline earns", "baseline loses", "its seconds"], rows)
