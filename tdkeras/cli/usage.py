"""The commands, their flags and their help."""

from __future__ import annotations

import datetime
import difflib
from collections.abc import Sequence
from typing import Any

from absl import flags

USAGE = {
    "list": ("", "Show the catalogue and each problem's parameters."),
    "solve": (
        "NAME | FILE.py:FUNCTION",
        "Train on a catalogue problem, or on the PIDE that your function returns, and verify.",
    ),
    "predict": ("DIR --points=FILE", "Write u at the points of a table to standard output."),
    "estimate": (
        "DIR --points=FILE",
        "Write u at those points by simulation, with 95% error bars, to standard output.",
    ),
    "calibrate": (
        "DIR --quotes=FILE --spot=PRICE",
        "Fit a saved family of call prices to quotes, and draw the smiles.",
    ),
}
_REQUIRED = ("points", "quotes", "spot")
RECIPE_FLAGS = (
    "steps",
    "paths",
    "intervals",
    "td_steps",
    "width",
    "blocks",
    "learning_rate",
    "dtype",
)


class UsageError(Exception):
    pass


class _DateParser(flags.ArgumentParser):
    def parse(self, argument: str) -> datetime.date:
        return datetime.datetime.strptime(argument, "%Y-%m-%d").date()


def flags_of(command: str) -> flags.FlagValues:
    values = flags.FlagValues()
    into: dict[str, Any] = {"flag_values": values}
    if command == "solve":
        flags.DEFINE_multi_string(
            "param", [], "a problem parameter, as name=value; repeatable", **into
        )
        flags.DEFINE_string(
            "output", None, "write the solution, the SavedModel and plots here", **into
        )
        flags.DEFINE_boolean("overwrite", False, "replace another problem's solution there", **into)
        flags.DEFINE_boolean(
            "change_interface", False, "export even if the inputs or signatures change", **into
        )
        flags.DEFINE_enum(
            "recipe", "default", ["default", "quick", "precise", "paper"], "how to train", **into
        )
        for name, meaning in (
            ("steps", "parameter updates"),
            ("paths", "paths in a batch"),
            ("intervals", "time intervals"),
            ("td_steps", "k of k-step TD"),
            ("width", "units in a hidden layer"),
            ("blocks", "residual blocks"),
        ):
            flags.DEFINE_integer(name, None, f"{meaning}, in place of the recipe's", 1, **into)
        flags.DEFINE_float("learning_rate", None, "in place of the recipe's", **into)
        flags.DEFINE_enum("dtype", None, ["float32", "float64"], "in place of the recipe's", **into)
        flags.DEFINE_integer("seed", 0, "fixes the result", 0, **into)
        flags.DEFINE_string("checkpoint_dir", None, "keep checkpoints here, and resume", **into)
        flags.DEFINE_float(
            "accuracy", None, "train to this relative error of u, as solve(tolerance=...)", **into
        )
        flags.DEFINE_boolean("verify", True, "estimate the error; --noverify skips it", **into)
        flags.DEFINE_float(
            "tolerance",
            None,
            "the check's relative half-width; for training see --accuracy",
            **into,
        )
    if command in ("predict", "estimate"):
        flags.DEFINE_string(
            "points",
            None,
            "CSV or .xlsx with columns t, the coordinates' names or x1 … xd, and any parameters; "
            "- is standard input",
            **into,
        )
    if command == "predict":
        flags.DEFINE_boolean("gradient", False, "also write du_dx1 … du_dxd", **into)
    if command == "calibrate":
        for name, meaning in (
            (
                "quotes",
                "CSV or .xlsx of expiry, strike, and implied_volatility, price or bid and ask",
            ),
            ("picture", "where to draw the smiles; DIR/smiles.png by default"),
            ("expiry", "of all quotes, if the file does not say: a date, a tenor or years"),
        ):
            flags.DEFINE_string(name, None, meaning, **into)
        flags.DEFINE_float("spot", None, "today's price of the asset", **into)
        flags.DEFINE(_DateParser(), "today", None, "the quotes' day, as YYYY-MM-DD", **into)
        flags.DEFINE_enum("date_order", None, ["dmy", "mdy", "ymd"], "dmy, mdy or ymd", **into)
        flags.DEFINE_enum("kind", None, ["call", "put"], "call or put, for all quotes", **into)
        flags.DEFINE_multi_string(
            "column", [], "how to read one, as HEADING=NAME or HEADING=ignore; repeatable", **into
        )
        flags.DEFINE_boolean("ignore_titles", False, "pass over all above the header", **into)
        flags.DEFINE_boolean("skip_bad", False, "list bad quotes, and fit the others", **into)
        flags.DEFINE_float("rate", None, "for quotes without that column; 0 by default", **into)
        flags.DEFINE_float("dividend", 0.0, "the asset's yield", **into)
        flags.DEFINE_float(
            "family_dividend", 0.0, "DIR's own yield, if it does not record it", **into
        )
        flags.DEFINE_multi_string(
            "fix", [], "hold a parameter or a coordinate, as name=value; repeatable", **into
        )
        flags.DEFINE_list("hidden", None, "coordinates to fit; x2 … xd by default", **into)
        flags.DEFINE_boolean(
            "refine", None, "fit simulated prices, by default if possible; or --norefine", **into
        )
    if command in ("estimate", "calibrate"):
        flags.DEFINE_string("problem", None, "what DIR solves, if it cannot be rebuilt", **into)
        flags.DEFINE_multi_string("param", [], "a parameter of --problem, as name=value", **into)
        flags.DEFINE_integer("paths", None, "how many to simulate for each row", 2, **into)
        flags.DEFINE_integer("seed", 0, "of those paths", 0, **into)
    if command in ("solve", "calibrate"):
        flags.DEFINE_boolean("json", False, "print the summary as JSON", **into)
    if command in ("predict", "estimate", "calibrate"):
        flags.DEFINE_enum("decimal", None, ["point", "comma"], "the file's decimal mark", **into)
        flags.DEFINE_string("sheet", None, "of a workbook that has several such tables", **into)
    flags.DEFINE_boolean("debug", False, "show TensorFlow's messages and tracebacks", **into)
    return values


def help_text(commands: Sequence[str]) -> str:
    lines = ["tdkeras solves partial integro-differential equations with jumps."]
    for command in commands:
        operands, summary = USAGE[command]
        lines += ["", f"tdkeras {command} {operands}".rstrip(), f"  {summary}"]
        values = flags_of(command)
        lines += [f"    --{name:<16} {values[name].help}" for name in values]
    return "\n".join(lines)


def parse(argv: Sequence[str]) -> tuple[str, list[str], flags.FlagValues]:
    command = argv[0] if argv else ""
    if command not in USAGE:
        got = f"unknown command {command!r}" if command else "no command given"
        raise UsageError(f"{got}; use {', '.join(USAGE)}, or --help.")
    values = flags_of(command)
    try:
        operands = values(list(argv))[1:]
    except flags.UnrecognizedFlagError as error:
        near = difflib.get_close_matches(error.flagname, list(values), n=1)
        hint = f"Did you mean --{near[0]}?" if near else f"See tdkeras {command} --help."
        if command == "solve" and not near:
            hint += f" A problem's parameter is set as --param={error.flagname}=VALUE."
        raise UsageError(f"unknown flag --{error.flagname}. {hint}") from None
    except flags.Error as error:
        raise UsageError(str(error)) from None
    for name in values:
        if isinstance(text := values[name].value, str) and not text.strip():  # an unset variable?
            raise UsageError(f"--{name} is empty; give it a value, or leave it out.")
    is_missing = any(values[name].value is None for name in _REQUIRED if name in values)
    if len(operands) != (command != "list") or is_missing or "" in operands:
        raise UsageError(f"usage: tdkeras {command} {USAGE[command][0]}".rstrip())
    return command, operands, values
