"""The folder of `solve --output`. Only a sound solution replaces another, or goes live."""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags

from tdkeras import plots
from tdkeras.cli import origin, pictures
from tdkeras.equation.problem import PIDE
from tdkeras.solution import Solution
from tdkeras.storage import saved_solution, serving
from tdkeras.storage.identity import Identity
from tdkeras.support import files
from tdkeras.verification.closing_check import AccuracyWarning

_CANDIDATE, _SERVING = "candidate", "serving"


@contextlib.contextmanager
def opened(values: flags.FlagValues, target: str, problem: PIDE) -> Iterator[Output]:
    """Holds the folder for one run, once all that could refuse the result has been tried."""
    folder = files.directory("--output", values.output)
    with files.held("--output", folder):
        there = saved_solution.ours_in(folder)
        first = folder / _CANDIDATE if there else folder
        for each in dict.fromkeys([folder, first]):
            origin.check_ours_to_replace(each)
            if (manifest := saved_solution.ours_in(each)) and not values.overwrite:
                differences = Identity.of(manifest).differences(problem)
                saved_solution.check_same_problem(each, differences, "add --overwrite")
        serving.checked_base("--output", folder / _SERVING, list(problem.parameters))
        yield Output(folder, first, target, values)


class Output:
    """A result is kept in `first` until it is found sound.

    Attributes:
        written: the paths so far, for the summary.
    """

    def __init__(self, folder: Path, first: Path, target: str, values: flags.FlagValues) -> None:
        self._folder, self._first, self._target, self._values = folder, first, target, values
        self.written: dict[str, Any] = {"solution": None, "export": None, "plots": []}

    def keep(self, solution: Solution) -> None:
        self._save(solution, self._first)

    def finish(self, solution: Solution, is_sound: bool) -> None:
        """Saves it again, now with its report."""
        home = self._folder if is_sound else self._first
        self._save(solution, home)
        if home != self._first:
            for name in (saved_solution.MODEL, saved_solution.MANIFEST, origin.ORIGIN):
                (self._first / name).unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # it has other files too
                self._first.rmdir()
        if home == self._folder:
            drawn: list[Any] = [plots.convergence, plots.value_slice, plots.sample_paths]
            if solution.model.policy_head:
                drawn.append(plots.policy_slice)
            if solution.model.rules.interventions:
                drawn.append(plots.interventions)
            for plot in drawn:
                path = pictures.save(plot(solution), home / f"{plot.__name__}.png")
                self.written["plots"].append(str(path))
        if is_sound:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                change = self._values.change_interface
                self.written["export"] = str(
                    solution.export(home / _SERVING, change_interface=change)
                )

    def _save(self, solution: Solution, folder: Path) -> None:
        try:
            solution.save(folder, overwrite=self._values.overwrite)
            self.written["solution"] = str(folder)
            origin.remember(folder, self._target, self._values.param)
        except (OSError, ValueError) as error:
            if not self.written["solution"]:
                self.written["solution"] = str(solution.save(tempfile.mkdtemp(prefix="tdkeras-")))
            kept = self.written["solution"]
            raise OSError(
                f"saving to {folder} failed ({error}). The solution is in {kept}."
            ) from error
