"""Jump laws as format 1 read them, so that a checkpoint's pilot draws the same paths again."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import tensorflow_probability as tfp

from tdkeras.equation.problem import PIDE
from tdkeras.levy.compound_poisson import CompoundPoisson

tfd = tfp.distributions

_MOST_LISTED = 512


class _Undivided(CompoundPoisson):
    """Rare, far jumps were no measure of their own."""

    def parts(self, horizon: float) -> list[tuple[CompoundPoisson, float]]:
        return [self.split(horizon)]


def with_old_laws(problem: PIDE) -> PIDE:
    def old(measure: Any) -> Any:
        if not isinstance(measure, CompoundPoisson):
            return measure
        law = measure.law.distribution
        if _was_integrated_by_draws(law):
            law = tfd.BatchReshape(law, law.batch_shape)  # the same draws, of no known kind
        return _Undivided(measure.rate, law, measure.effect, measure.per_coordinate)

    jumps = problem.jumps
    measures = list(map(old, jumps)) if isinstance(jumps, list | tuple) else old(jumps)
    return dataclasses.replace(problem, jumps=measures)


def _was_integrated_by_draws(law: Any) -> bool:
    if isinstance(law, tfd.Empirical):
        return law.event_shape.rank > 0 or len(np.unique(law.samples)) > _MOST_LISTED
    return isinstance(law, tfd.Multinomial | tfd.OneHotCategorical)
