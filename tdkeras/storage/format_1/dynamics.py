"""X as format 1 simulated it, so that a checkpoint's pilot draws the same paths again."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tdkeras.analysis.stiffness import local_rates, stiffness_of
from tdkeras.analysis.volatility import is_separable
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.problem import PIDE
from tdkeras.levy.compound_poisson import CompoundPoisson, Resolution
from tdkeras.levy.infinite_activity import InfiniteActivity

tfd = tfp.distributions

_MOST_LISTED = 512


class _Ungrouped(Dynamics):
    """Every measure was simulated on its own."""

    def _groups(self) -> list[list[int]]:
        return [[i] for i in range(len(self.equation.jumps))]


class _Undivided(CompoundPoisson):
    """Rare, far jumps were no measure of their own."""

    def parts(self, need: Resolution) -> list[tuple[CompoundPoisson, float]]:
        return [(self, 0.0)]


class _Unsnapped(Grid):
    """An interval could end a sliver before T."""

    def ends_span(self, span: tf.Tensor, progress: tf.Tensor) -> tf.Tensor:
        return progress >= span + 1


def old_dynamics(problem: PIDE, dtype: tf.DType, intervals: int | None, is_paper: bool) -> Dynamics:
    """It had no breakpoints, CIR draws, balanced clocks or branches for second jumps."""
    equation, x = _with_old_laws(problem).equation, problem.equation.states_near()
    rates = local_rates(equation, np.linspace(0.0, problem.horizon, len(x)), x)
    stiffness = stiffness_of(equation)._replace(
        rates={name: float(np.median(each)) for name, each in rates.items()},
        cir=None,
        is_coupled=equation.volatility is not None and not is_separable(equation),
    )
    intervals = intervals or stiffness.intervals(10 if equation.obstacle else 24)
    scheme = stiffness.scheme(_Unsnapped.plain(problem.horizon, intervals))
    dynamics = _Ungrouped(
        equation, dtype, scheme._replace(least_jump_rate=0.0) if is_paper else scheme
    )
    dynamics.has_rare_jumps = False
    for process in dynamics.jumps:
        process.balances_clocks = False
    return dynamics


def _with_old_laws(problem: PIDE) -> PIDE:
    def old(measure: Any) -> Any:
        if isinstance(measure, InfiniteActivity):  # its cut-off followed the whole horizon
            twin = copy.copy(measure)
            twin.cutoff = measure.cutoff or measure.plain_cutoff(problem.horizon)
            return twin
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
