"""What any policy earns, by simulation; one estimate for each path.

By Dynkin's formula it is the best value plus the mean integral of the policy's advantage along its
own paths. The noise, and the error of the time step, are then shares of what the policy loses.
"""

from __future__ import annotations

import numpy as np

from experiments.references.clock import Clock
from experiments.references.endless import Endless
from experiments.references.optimum import Optimum, Policy

_DISCOUNTED_AWAY = 5.0  # discount × time, from which on the advantage is taken to stay as it is


def along(
    clock: Clock, model: Optimum, policy: Policy, rng: np.random.Generator, paths: int
) -> np.ndarray:
    """NaN for a path that comes to a state that is not finite, which is ruin."""
    x = np.tile(model.start, (paths, 1))
    earned = np.repeat(model.value(clock.left[:1], x[:1]), paths)
    for time_left, length, weight in zip(*clock, strict=True):
        left = np.full(paths, time_left)
        action = policy(left, x)
        earned += weight * model.advantage(left, x, action)
        x, _ = model.step(x, action, np.full((paths, 1), length), rng)
        is_ruined = ~np.isfinite(x).all(axis=1)
        earned[is_ruined], x[is_ruined] = np.nan, model.start
    return earned


def for_ever(model: Endless, policy: Policy, rng: np.random.Generator, paths: int) -> np.ndarray:
    x, alive = np.tile(model.start, (paths, 1)), np.arange(paths)
    earned, decay = model.value(None, x), model.discount * model.interval
    remaining = np.exp(-np.arange(0, _DISCOUNTED_AWAY, decay)) / model.discount
    for weight in -np.diff(remaining, append=0):
        action = policy(np.full(len(x), np.inf), x)
        earned[alive] += weight * model.advantage(None, x, action)
        x = model.step(x, action, rng)
        goes_on = ~model.has_ended(x)
        x, alive = x[goes_on], alive[goes_on]
        if not len(x):
            break
    return earned
