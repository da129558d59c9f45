"""What the `tdkeras` command does, as thin calls into the library."""

from __future__ import annotations

import ast
import csv
import dataclasses
import inspect
import json
import runpy
import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from absl import flags

from tdkeras import catalogue, plots
from tdkeras.catalogue import exact_errors
from tdkeras.cli.points import read_points
from tdkeras.cli.usage import RECIPE_FLAGS
from tdkeras.equation.problem import PIDE
from tdkeras.methods.recipes import PaperRecipe, Recipe
from tdkeras.solution import ExtrapolationWarning, Solution, load
from tdkeras.solver import solve
from tdkeras.storage import saved_solution
from tdkeras.support import checks, files

_RECIPES: dict[str, Any] = {
    "default": Recipe,
    "quick": Recipe.quick,
    "precise": Recipe.precise,
    "paper": PaperRecipe,
}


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
    problem = _problem(target, dict(map(_parameter, values.param)))
    changes = {name: values[name].value for name in RECIPE_FLAGS if values[name].value is not None}
    recipe = _RECIPES[values.recipe](**changes)
    # What could fail after training is checked before it.
    if values.tolerance is not None:
        checks.positive("--tolerance", values.tolerance)
    output = files.directory("--output", values.output) if values.output else None
    if output:
        saved_solution.check_ours_to_replace(output)
        files.directory("--output", output / "serving")
    began = time.perf_counter()
    solution = solve(problem, recipe, seed=values.seed, checkpoint_dir=values.checkpoint_dir)
    summary = {
        "problem": target,
        "recipe": dataclasses.asdict(recipe),
        "seed": values.seed,
        "seconds": time.perf_counter() - began,
        "y0": solution.y0,
    }
    if output:
        solution.save(output)
    if problem.exact:
        summary["exact"] = exact_errors.exact_values(problem, np.zeros(1), problem.state[None])[0]
        summary["field_error"] = exact_errors.field_error(solution, problem)
    if values.verify:
        summary["verification"] = solution.verify(
            seed=values.seed, tolerance=values.tolerance
        ).to_json()
    if output:
        summary["output"] = _write_output(solution, output)
    print(json.dumps(summary, indent=1) if values.json else _as_text(summary, solution))


def run_predict(directory: str, values: flags.FlagValues) -> None:
    solution = load(directory)
    data = sys.stdin.buffer.read() if values.points == "-" else Path(values.points).read_bytes()
    decimal = {"point": ".", "comma": ",", None: None}[values.decimal]
    try:
        t, x, rows = read_points(data, solution.model.dim, decimal)
    except ValueError as error:
        raise ValueError(f"{values.points}: {error}") from error
    if (outside := ~checks.within_horizon(t, solution.horizon)).any():
        raise ValueError(
            f"{values.points}: row {rows[outside.argmax()]}, column t: {t[outside][0]:g} is "
            f"outside [0, {solution.horizon:g}]."
        )
    covered = solution.in_domain(t, x)
    columns = {"t": t, **{f"x{i}": column for i, column in enumerate(x.T, 1)}}
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        columns |= {"u": solution.value(t, x), "in_domain": np.where(covered, "true", "false")}
        if values.gradient:
            columns |= {f"du_dx{i}": part for i, part in enumerate(solution.gradient(t, x).T, 1)}
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(map(str, column) for column in columns.values()), strict=True))
    if not covered.all():
        warnings.warn(f"{(~covered).sum()} of {len(t)} points have in_domain=false.", stacklevel=1)


def _parameter(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--param must be name=value, got {text!r}.")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError):
        return name.strip(), value


def _problem(target: str, parameters: dict[str, Any]) -> PIDE:
    file, colon, name = target.rpartition(":")
    if target.endswith(".py"):
        raise ValueError(f"name the function that returns the PIDE, as {target}:FUNCTION.")
    if not colon:
        return catalogue.get(target, **parameters)
    path = Path(file)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {file}.")
    sys.path.insert(0, str(path.resolve().parent))  # as when the file runs as a script
    namespace = runpy.run_path(file)
    if name not in namespace:
        raise ValueError(f"{file} defines no {name!r}.")
    found = namespace[name]
    if parameters and not callable(found):
        raise TypeError(f"--param needs a function, but {target} is not one.")
    problem = found(**parameters) if callable(found) else found
    if not isinstance(problem, PIDE):
        raise TypeError(f"{target} must return a tdkeras.PIDE, got {checks.describe(problem)}.")
    return problem


def _write_output(solution: Solution, output: Path) -> dict[str, Any]:
    solution.save(output)  # again, now with the report
    pictures = []
    for plot in (plots.convergence, plots.value_slice, plots.sample_paths):
        pictures.append(str(output / f"{plot.__name__}.png"))
        plot(solution).savefig(pictures[-1])
    return {
        "solution": str(output),
        "export": str(solution.export(output / "serving")),
        "plots": pictures,
    }


def _as_text(summary: dict[str, Any], solution: Solution) -> str:
    lines = [
        f"{summary['problem']}: Y0 = {summary['y0']:.7g}, trained in {summary['seconds']:.0f} s"
    ]
    if "exact" in summary:
        error = exact_errors.relative_l2(summary["y0"], summary["exact"])
        lines.append(
            f"exact value {summary['exact']:.7g}: error {error:.3%} at the start, "
            f"{summary['field_error']:.3%} over the whole field"
        )
    if solution.report:
        lines += ["", "Checked without an exact solution:", str(solution.report)]
    if output := summary.get("output"):
        lines += [
            "",
            f"Solution and plots in {output['solution']}, SavedModel in {output['export']}",
        ]
    return "\n".join(lines)
