"""Control problems that a seed draws, so that no solver can be tuned to them."""

from __future__ import annotations

import functools

import numpy as np

from experiments.problems.case import Case
from experiments.problems.drawn import counts, economies, linear, storage
from experiments.problems.drawn.dice import Dice

FAMILIES = (
    linear.regulator,
    linear.execution,
    economies.consumption,
    economies.growth,
    storage.storage,
    counts.queues,
    counts.quotes,
)


@functools.lru_cache(maxsize=4)  # a case holds its reference's tables
def case(seed: int) -> Case:
    """Consecutive seeds take the families in turn."""
    return FAMILIES[seed % len(FAMILIES)](Dice(np.random.default_rng(seed % 2**64)))
