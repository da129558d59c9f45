"""What the `tdkeras` command does, as thin calls into the library."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import inspect
import json
import sys
import textwrap
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from absl import flags

from tdkeras import catalogue, plots
from tdkeras.catalogue import exact_errors
from tdkeras.cli import origin, pictures
from tdkeras.cli.call_family import CallFamily, ChainFit
from tdkeras.cli.chain import Layout
from tdkeras.cli.output import opened
from tdkeras.cli.points import as_text, read_points
from tdkeras.cli.quotes import Quotes, read_quotes
from tdkeras.cli.usage import RECIPE_FLAGS
from tdkeras.equation.names import Names, labels
from tdkeras.equation.problem import PIDE
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.solution import ExtrapolationWarning, Solution, load, standing
from tdkeras.solver import solve
from tdkeras.support import checks, devices
from tdkeras.verification.closing_check import AccuracyWarning

_RECIPES: dict[str, Any] = {
    "default": Recipe,
    "quick": Recipe.quick,
    "precise": Recipe.precise,
    "paper": PaperRecipe,
}
_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def start_up(quiet: bool) -> None:
    """Makes TensorFlow find its devices and say what it has to say."""
    if quiet:
        tf.get_logger().setLevel("ERROR")
    tf.zeros(1)


def run_list(values: flags.FlagValues) -> None:
    for name in catalogue.names():
        build = catalogue.builder(name)
        parameters = inspect.signature(build).parameters.values()
        defaults = " ".join(f"{parameter.name}={parameter.default}" for parameter in parameters)
        print(f"{name}: {inspect.getdoc(build)}")
        print(textwrap.fill(defaults, 96, initial_indent="    ", subsequent_indent="    "))


def run_solve(target: str, values: flags.FlagValues) -> None:
    problem = origin.build(target, values.param)
    changes = {name: values[name].value for name in RECIPE_FLAGS if values[name].value is not None}
    recipe = _RECIPES[values.recipe](**changes)
    # What could fail after training is checked before it.
    for name in ("tolerance", "accuracy"):
        if values[name].value is not None:
            checks.positive(f"--{name}", values[name].value)
    if values.tolerance is not None and not values.verify:
        warnings.warn(
            "--tolerance only narrows the check, which --noverify skips; --accuracy sets how "
            "far to train.",
            stacklevel=1,
        )
    with contextlib.ExitStack() as stack:
        output = values.output and stack.enter_context(opened(values, target, problem))
        began = time.perf_counter()
        with _accuracy_warnings() as doubts:
            solution = solve(
                problem,
                recipe,
                tolerance=values.accuracy,
                seed=values.seed,
                checkpoint_dir=values.checkpoint_dir,
            )
        summary = {
            "problem": target,
            "recipe": dataclasses.asdict(recipe),
            "seed": values.seed,
            "seconds": time.perf_counter() - began,
            "y0": solution.y0,
            "parameters": dict(
                zip(problem.parameters, problem.equation.state[problem.dim :], strict=True)
            ),
            "error": solution.error,
            **({"average": solution.average} if problem.average else {}),
            "accuracy": values.accuracy,
            "steps": len(solution.history["step"]),
            "device": devices.describe(),
            "warnings": doubts,
        }
        try:
            if output:
                summary["output"] = output.written
                output.keep(solution)
            if standing.is_interrupted(solution.warnings):
                raise KeyboardInterrupt
            _add_checks(summary, solution, problem, values)
            faults = standing.faults(solution.warnings, solution.report)
            if output:
                output.finish(solution, is_sound=not faults)
        finally:
            print(json.dumps(summary, indent=1) if values.json else _as_text(summary, solution))
    if faults:
        raise RuntimeError(f"the solution is not fit to serve, so is not exported. {faults[0]}")


def _add_checks(
    summary: dict[str, Any], solution: Solution, problem: PIDE, values: flags.FlagValues
) -> None:
    if problem.exact:
        exact = exact_errors.exact_values(problem, np.zeros(1), problem.equation.state[None])[0]
        summary |= {"exact": exact, "field_error": exact_errors.field_error(solution, problem)}
    if values.verify:
        report = solution.verify(seed=values.seed, tolerance=values.tolerance)
        summary["verification"] = report.to_json()


def run_predict(directory: str, values: flags.FlagValues) -> None:
    solution = load(directory)
    t, x, given, columns = _points(solution, values)
    covered = solution.in_domain(t, x, parameters=given)
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        columns.append(("u", solution.value(t, x, parameters=given)))
        columns.append(("in_domain", np.where(covered, "true", "false")))
        if solution.model.policy_head:
            action = solution.policy(t, x, parameters=given)
            names = _headings(solution.action_names, "action", action.shape[1])
            columns += zip(names, action.T, strict=True)
        if solution.model.rules.interventions:
            which, state, size = solution.intervention(t, x, parameters=given)
            names = ["which", *(f"to_{name}" for name in labels(solution.names, "x", x.shape[1]))]
            names += labels(None, "size", size.shape[1])
            decision = zip(names, [which, *state.T, *size.T], strict=True)
            columns += [(f"intervention_{name}", part) for name, part in decision]
        if values.gradient:
            gradient = solution.gradient(t, x, parameters=given)
            names = [f"du_d{name}" for name in labels(solution.names, "x", x.shape[1])]
            columns += zip(names, gradient.T, strict=True)
        if values.gradient and given:
            slopes = solution.sensitivities(t, x, parameters=given)
            columns += [(f"du_d{name}", part) for name, part in slopes.items()]
    _write_table(columns)
    if not covered.all():
        warnings.warn(f"{(~covered).sum()} of {len(t)} points have in_domain=false.", stacklevel=1)


def run_estimate(directory: str, values: flags.FlagValues) -> None:
    solution = load(directory)
    t, x, given, columns = _points(solution, values)
    if "error" in given:
        raise ValueError("the parameter error has the name of a column of the output.")
    solution.problem = origin.rebuild(directory, values.problem, values.param)
    found = solution.estimate(t, x, parameters=given, **_simulation(values))
    _write_table([*columns, ("u", found.value), ("error", found.error)])


def run_calibrate(directory: str, values: flags.FlagValues) -> None:
    spot = checks.positive("--spot", values.spot)
    problem, doubts = _equation(directory, values)
    dividend = checks.real("--family_dividend", values.family_dividend)
    family = CallFamily(directory, dividend, problem)
    family.solution.problem = None if values.refine is False else problem
    doubts += standing.faults(family.solution.warnings, family.solution.report)
    if not family.invariances:
        doubts.append(
            "The solution does not record its dividends, or whether it depends on t, so those are "
            "not checked. Name its equation with --problem."
        )
    quotes = _quotes(values, spot, family.solution.horizon)
    left, fixed = quotes.maturities, origin.assignments("--fix", values.fix)
    picture = pictures.checked("--picture", Path(values.picture or Path(directory) / "smiles.png"))
    with _accuracy_warnings() as said:
        warnings.filterwarnings("ignore", ".*outside the domain")  # it is said below, by row
        fit = family.fit(quotes, spot, fixed, values.hidden, **_simulation(values))
    doubts += said
    if not fit.in_domain.all():
        doubts.append(
            f"{(~fit.in_domain).sum()} of {len(left)} quotes (first: row "
            f"{quotes.rows[fit.in_domain.argmin()]}) lie outside the domain that training covered."
        )
    misses = 1e4 * (fit.volatilities - quotes.volatilities)
    sizes = {"mean": np.abs(misses).mean(), "rms": np.sqrt(np.mean(misses**2))}
    sizes["worst"] = np.abs(misses).max()
    summary = {"values": fit.values, "errors_bp": sizes, "residuals_bp": misses.tolist()}
    summary |= {"rows": quotes.rows, "columns": quotes.columns, "skipped": quotes.skipped}
    summary |= {"readings": quotes.readings, "warnings": doubts}
    summary |= {
        "refined": fit.pricing_error is not None,
        "pricing_error_bp": None if fit.pricing_error is None else [*1e4 * fit.pricing_error],
        # JSON has no infinity.
        "uncertainty": {n: w if np.isfinite(w) else None for n, w in fit.uncertainty.items()},
    }
    lines = [
        f"Read the columns {', '.join(quotes.columns)}",
        *(f"  {reading}" for reading in quotes.readings),
        *(f"Skipped {fault}" for fault in quotes.skipped),
        *_fitted_lines(fit),
        f"errors of {len(left)} implied volatilities, in basis points: "
        + ", ".join(f"{name} {size:.1f}" for name, size in sizes.items())
        + f" (row {quotes.rows[np.abs(misses).argmax()]})",
        *(f"Warning: {doubt}" for doubt in doubts),
    ]
    try:
        figure = plots.smiles(left, quotes.strikes, quotes.volatilities, fit.volatilities)
        summary["picture"] = str(pictures.save(figure, picture))
        lines.append(f"Smiles in {summary['picture']}")
    finally:  # the fit is worth more than its picture
        print(json.dumps(summary, indent=1) if values.json else "\n".join(lines))


def _equation(directory: str, values: flags.FlagValues) -> tuple[PIDE | None, list[str]]:
    """If it can be rebuilt; else what that costs the fit."""
    try:
        return origin.rebuild(directory, values.problem, values.param), []
    except origin.NotRebuiltError as error:
        if values.refine:
            raise
        doubt = f"The fit is of the network's prices, and not refined: {error}"
        return None, [doubt] if values.refine is None else []


def _quotes(values: flags.FlagValues, spot: float, horizon: float) -> Quotes:
    named = [text.rpartition("=") for text in values.column]
    if not all(equals for _, equals, _ in named):
        raise ValueError("--column must be HEADING=NAME, such as Side=kind or Desk=ignore.")
    layout = Layout(
        {heading: name for heading, _, name in named},
        values.expiry,
        values.kind,
        values.sheet,
        values.ignore_titles,
        Path(values.quotes).stem,
    )
    rate = None if values.rate is None else checks.real("--rate", values.rate)
    with _reading(values.quotes) as data:
        return read_quotes(
            data,
            spot,
            rate,
            checks.real("--dividend", values.dividend),
            _DECIMAL_MARKS[values.decimal],
            today=values.today,
            date_order=values.date_order,
            horizon=horizon,
            skip_bad=values.skip_bad,
            layout=layout,
        )


def _fitted_lines(fit: ChainFit) -> Iterator[str]:
    for name, value in fit.values.items():
        width = fit.uncertainty.get(name)
        pinned = ", not pinned down by the quotes" if width == np.inf else f" ± {width or 0:.2g}"
        yield f"{name} = {value:.5g}{'' if width is None else pinned}"
    if fit.pricing_error is not None:
        yield (
            "refined by simulation; 95% error of its prices, in basis points: median "
            f"{1e4 * np.median(fit.pricing_error):.1f}, worst {1e4 * fit.pricing_error.max():.1f}"
        )


def _simulation(values: flags.FlagValues) -> dict[str, Any]:
    return {"seed": values.seed} | ({"paths": values.paths} if values.paths else {})


def _points(solution: Solution, values: flags.FlagValues) -> tuple[Any, ...]:
    """t, x and the parameters of `--points`, and all of them as columns."""
    dim, names = solution.model.dim, list(solution.parameters)
    with _reading(values.points) as data:
        t, states, rows = read_points(
            data, dim, _DECIMAL_MARKS[values.decimal], names, values.sheet, solution.names
        )
    x, given = states[:, :dim], dict(zip(names, states[:, dim:].T, strict=True))
    if (outside := ~checks.within_horizon(t, solution.horizon)).any():
        raise ValueError(
            f"{values.points}: row {rows[outside.argmax()]}, column t: {t[outside][0]:g} is "
            f"outside [0, {solution.horizon:g}]."
        )
    coordinates = zip(_headings(solution.names, "x", dim), x.T, strict=True)
    return t, x, given, [("t", t), *coordinates, *given.items()]


def _headings(names: Names, stem: str, count: int) -> list[str]:
    """A name that the output has for a column of its own gives way to the number."""
    pairs = zip(labels(names, stem, count), labels(None, stem, count), strict=True)
    return [number if name in ("u", "in_domain", "error") else name for name, number in pairs]


def _write_table(columns: list[tuple[str, Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(as_text(name) for name, _ in columns)
    writer.writerows(zip(*(map(str, column) for _, column in columns), strict=True))


@contextlib.contextmanager
def _reading(path: str) -> Iterator[bytes]:
    """The file or standard input, whose name goes in front of any complaint."""
    data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    try:
        yield data
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


@contextlib.contextmanager
def _accuracy_warnings() -> Iterator[list[str]]:
    """Collects them for the summary; other warnings show as usual."""
    said: list[str] = []
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
        if issubclass(category, AccuracyWarning):
            said.append(str(message))
        else:
            show(message, category, *place, **options)

    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = collect
        yield said


def _as_text(summary: dict[str, Any], solution: Solution) -> str:
    name, value = ("average", summary["average"]) if "average" in summary else ("Y0", summary["y0"])
    lines = [
        f"{summary['problem']}: {name} = {value:.7g}, trained in {summary['seconds']:.0f} s "
        f"on {summary['device']}"
    ]
    if middle := summary["parameters"]:
        lines.append(
            "in the middle of the box: " + ", ".join(f"{n}={v:g}" for n, v in middle.items())
        )
    if summary["error"] is not None:
        lines.append(f"estimated error of u over the paths {summary['error']:.3%}")
    lines += [f"Warning: {doubt}" for doubt in summary["warnings"]]
    if "exact" in summary:
        error = exact_errors.relative_l2(summary["y0"], summary["exact"])
        lines.append(
            f"exact value {summary['exact']:.7g}: error {error:.3%} at the start, "
            f"{summary['field_error']:.3%} over the whole field"
        )
    if solution.report:
        lines += ["", "Checked without an exact solution:", str(solution.report)]
    if (output := summary.get("output")) and output["solution"]:
        plotted = " and plots" if output["plots"] else ""
        exported = f"SavedModel in {output['export']}" if output["export"] else "not exported"
        lines += ["", f"Solution{plotted} in {output['solution']}, {exported}"]
    return "\n".join(lines)
