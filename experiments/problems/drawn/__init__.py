"""Problems that a seed draws, so that no solver can be tuned to them."""

from __future__ import annotations

import functools

import numpy as np

from experiments.problems.case import Case
from experiments.problems.drawn import (
    constrained,
    counts,
    economies,
    impulses,
    linear,
    long_run,
    storage,
    uncontrolled,
)
from experiments.problems.drawn.dice import MOST_DIMENSIONS, Dice

# By the kind of problem, which begins its name.
FAMILIES = {
    "drawn": (
        linear.regulator,
        linear.execution,
        economies.consumption,
        economies.growth,
        storage.storage,
        counts.queues,
        counts.quotes,
    ),
    "linear": (
        uncontrolled.stiff,
        uncontrolled.growing,
        uncontrolled.heavy,
        uncontrolled.rare,
        uncontrolled.corner,
        uncontrolled.units,
    ),
    "decision": (
        impulses.entry_and_exit,
        constrained.total,
        long_run.regulator,
        impulses.ordering,
        constrained.among,
        long_run.queues,
        impulses.power_plant,
        constrained.moving_bounds,
        long_run.quotes,
        impulses.ordering,
    ),
}


@functools.lru_cache(maxsize=4)  # a case holds its reference's tables
def case(seed: int, kind: str = "drawn") -> Case:
    """Consecutive seeds take the families in turn."""
    families, most = FAMILIES[kind], 10 if kind == "decision" else MOST_DIMENSIONS
    return families[seed % len(families)](Dice(np.random.default_rng(seed % 2**64), most))
