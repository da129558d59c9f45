"""u at fixed points, now and then in a run: how far it still moves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.pilot import PROBED_ROWS
from tdkeras.network.models import SolutionModel
from tdkeras.training.trainer import BLOCK, Trainer
from tdkeras.tuning import TUNING


class Reading(NamedTuple):
    """In plain lists, for checkpoints. Those of formats 2 and 3 have only the first points."""

    step: int
    u: list[float]


def next_mark(step: int) -> int:
    """Readings come after each block, and later four times for each doubling of the steps."""
    mark = BLOCK
    while mark <= step:
        mark = BLOCK * max(round(mark * 2**0.25 / BLOCK), mark // BLOCK + 1)
    return mark


class Probes:
    def __init__(self, analysis: Analysis, readings: list[Reading]) -> None:
        pilot, self._is_relative = analysis.pilot, analysis.dynamics.equation.average
        self._point = tf.constant(pilot.t[:PROBED_ROWS]), tf.constant(pilot.x[:PROBED_ROWS])
        self._counts, self.readings = ~pilot.is_exploring[:PROBED_ROWS], readings
        self._earlier = 0.5  # the share of the steps to compare with

    def read_if_due(self, trainer: Trainer) -> None:
        step = trainer.done
        if trainer.algorithm.last_step:  # before its averaging begins, u has all of the jitter
            self._earlier = 1 - TUNING.averaged_share
        is_due = step in (0, next_mark(step - 1), trainer.steps)
        if is_due and not (self.readings and self.readings[-1].step == step):
            with trainer.algorithm.using([tf.constant(matrix) for matrix in trainer.weights()]):
                self.readings.append(self._reading(step, trainer.algorithm.model))

    def error(self, step: int) -> float:
        """Relative, at the last reading up to this step, by its distance from an earlier one."""
        readings = [each for each in self.readings if each.step <= step]
        if not readings:
            return np.inf
        then = min(readings, key=lambda each: abs(each.step - self._earlier * readings[-1].step))
        if not 0 < then.step < readings[-1].step:
            return np.inf
        return _distance(then.u, readings[-1].u, self._counts) / TUNING.distance_over_error

    def distances(self, final: SolutionModel, steps: np.ndarray) -> dict[str, np.ndarray]:
        """The history's relative L2 distance from `final`, unless the run began without probes."""
        if not self.readings or self.readings[0].step:
            return {}
        last, every = self._reading(0, final).u, np.ones_like(self._counts)
        found = [(each.step, _distance(each.u, last, every)) for each in self.readings]
        return {"distance": np.interp(steps, *np.transpose(found))}

    def _reading(self, step: int, model: SolutionModel) -> Reading:
        values = model.solution_at(*self._point)[0].numpy()
        level = values[self._counts].mean() if self._is_relative else 0
        return Reading(step, (values - level).tolist())


def _distance(old: list[float], new: list[float], counts: np.ndarray) -> float:
    rows = np.flatnonzero(counts[: min(len(old), len(new))])
    then, now = (np.nan_to_num(each, posinf=0, neginf=0)[rows] for each in (old, new))
    return float(np.linalg.norm(now - then) / (np.linalg.norm(now) or np.linalg.norm(then) or 1))
