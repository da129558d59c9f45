"""The `tdkeras` command: flags, usage and errors. TensorFlow loads only after those."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from absl import flags

from tdkeras.version import __version__

_USAGE = {
    "list": ("", "Show the catalogue and each problem's parameters."),
    "solve": (
        "NAME | FILE.py:FUNCTION",
        "Train on a catalogue problem, or on the PIDE that your function returns, and verify.",
    ),
    "predict": ("DIR --points=FILE", "Write u at the points of a CSV file to standard output."),
}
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


def _flags_of(command: str) -> flags.FlagValues:
    values = flags.FlagValues()
    into: dict[str, Any] = {"flag_values": values}
    if command == "solve":
        flags.DEFINE_multi_string(
            "param", [], "a problem parameter, as name=value; repeatable", **into
        )
        flags.DEFINE_string(
            "output", None, "write the solution, the SavedModel and plots here", **into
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
        flags.DEFINE_boolean("verify", True, "estimate the error; --noverify skips it", **into)
        flags.DEFINE_float("tolerance", None, "verify to this relative half-width", **into)
        flags.DEFINE_boolean("json", False, "print the summary as JSON", **into)
    if command == "predict":
        flags.DEFINE_string(
            "points", None, "CSV with columns t, x1 … xd; - is standard input", **into
        )
        flags.DEFINE_boolean("gradient", False, "also write du_dx1 … du_dxd", **into)
        flags.DEFINE_enum("decimal", None, ["point", "comma"], "the file's decimal mark", **into)
    flags.DEFINE_boolean("debug", False, "show TensorFlow's messages and tracebacks", **into)
    return values


def _help(commands: Sequence[str]) -> str:
    lines = ["tdkeras solves partial integro-differential equations with jumps."]
    for command in commands:
        operands, summary = _USAGE[command]
        lines += ["", f"tdkeras {command} {operands}".rstrip(), f"  {summary}"]
        values = _flags_of(command)
        lines += [f"    --{name:<15} {values[name].help}" for name in values]
    return "\n".join(lines)


def _parse(argv: Sequence[str]) -> tuple[str, list[str], flags.FlagValues]:
    command = argv[0] if argv else ""
    if command not in _USAGE:
        got = f"unknown command {command!r}" if command else "no command given"
        raise UsageError(f"{got}; use {', '.join(_USAGE)}, or --help.")
    values = _flags_of(command)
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
    if len(operands) != (command != "list") or (command == "predict" and not values.points):
        raise UsageError(f"usage: tdkeras {command} {_USAGE[command][0]}".rstrip())
    return command, operands, values


@contextlib.contextmanager
def _quiet_start_up() -> Iterator[None]:
    """TensorFlow's C++ logs straight to file descriptor 2 before it reads its log level."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(terminal, 2)
            os.close(terminal)


def _fail(message: object, status: int) -> NoReturn:
    print("tdkeras: " + " ".join(str(message).split()), file=sys.stderr)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    if {"-h", "--help", "--helpfull", "--helpshort"} & set(argv) or list(argv) == ["help"]:
        print(_help([argv[0]] if argv[0] in _USAGE else list(_USAGE)))
        return
    if list(argv) == ["--version"]:
        print(f"tdkeras {__version__}")
        return
    try:
        command, operands, values = _parse(argv)
    except UsageError as error:
        _fail(error, 2)
    try:
        with contextlib.nullcontext() if values.debug else _quiet_start_up():
            commands = importlib.import_module("tdkeras.commands")
            commands.start_up(quiet=not values.debug)
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            getattr(commands, f"run_{command}")(*operands, values)
    except KeyboardInterrupt:
        _fail("interrupted.", 130)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        if values.debug:
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | RuntimeError)
        _fail(error if expected else f"{type(error).__name__}: {error} (--debug shows where)", 1)
