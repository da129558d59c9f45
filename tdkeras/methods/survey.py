"""One pass over a problem before training. The network and the method read what it found."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.pilot import Pilot, run_pilot
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.smoothness import Smoothness, smoothness_of
from tdkeras.dynamics.stiffness import choose_intervals
from tdkeras.equation.problem import PIDE
from tdkeras.methods.limits import check_size
from tdkeras.methods.recipes import PaperRecipe, Recipe


@dataclasses.dataclass(frozen=True)
class Survey:
    dynamics: Dynamics
    pilot: Pilot
    smoothness: Smoothness


def survey(
    problem: PIDE, recipe: Recipe | PaperRecipe, rows: int, rng: np.random.Generator
) -> Survey:
    # Over a shorter interval, the gain from stopping would be lost in the network's error.
    intervals = recipe.intervals or choose_intervals(problem, 10 if problem.terms.obstacle else 24)
    check_size(problem, recipe, rows, intervals)
    dynamics = Dynamics(problem, tf.as_dtype(recipe.dtype), intervals)
    if isinstance(recipe, PaperRecipe):
        dynamics.training_rates = dynamics.rates
    pilot = run_pilot(dynamics, rng)
    return Survey(dynamics, pilot, smoothness_of(problem, pilot))
