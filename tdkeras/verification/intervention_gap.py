"""What better interventions could add: the gains of one step of policy iteration along the paths.

To wait is worth its TD target, and not the network's value that the rule went by.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from tdkeras.decisions.intervening import at_random
from tdkeras.dynamics.simulator import Step
from tdkeras.verification.control_variate import Corrector
from tdkeras.verification.policy_gap import fading_of

_LOOKED_AT, _POINTS = 8192, 256
_REPEATS, _TRIALS = 4, 16  # targets in each of two means; other sizes


def intervention_gap(corrector: Corrector, steps: Step, rng: np.random.Generator) -> np.ndarray:
    """Samples of it."""
    dynamics, model = corrector.dynamics, corrector.model
    h, fading = fading_of(dynamics, corrector.policy, steps)
    impulses, weights = dynamics.rules.interventions, (fading * (h > 0)).ravel()
    assert impulses and dynamics.sizes
    if not weights.any():
        return np.zeros(1)
    at = np.unravel_index(rng.choice(h.size, _LOOKED_AT, p=weights / weights.sum()), h.shape)
    t, end = steps.t[at], steps.end[at]
    x = model.after_events(*(times := tf.constant(t), tf.constant(steps.start.before[at])))
    staying = model.staying(times, x)
    # The best intervention, also where the rule makes none.
    worse = staying - impulses.sign * 10 * (np.std(staying) + np.abs(staying))
    best = model.decided(times, x, worse, in_turn=False)
    lead = np.where(best.which >= 0, impulses.sign * (best.value - staying), -np.inf)
    if not (is_open := np.isfinite(lead)).any():
        return np.zeros(1)
    # Most is lost where the choice is close.
    chances = 1 / (np.maximum(-lead, 0) + np.quantile(np.abs(lead[is_open]), 0.05) + 1e-300)
    rows = rng.choice(
        _LOOKED_AT, _POINTS, p=(chances := np.nan_to_num(chances) / np.nansum(chances))
    )
    t, end, x, moved, reward, value = (
        np.asarray(a)[rows] for a in (t, end, x, best.state, best.reward, best.value)
    )
    waiting, acting = (corrector.targets(t, end, y, 2 * _REPEATS, rng) for y in (x, moved))
    losses = np.sign(lead[rows]) * impulses.sign * (waiting - acting - reward)
    first, second = np.nan_to_num(losses.reshape(2, _REPEATS, -1).mean(axis=1))
    # One mean chooses and the other counts, or noise would pass for a gain.
    timing = (first * (second > 0) + second * (first > 0)) / 2
    times, states = tf.constant(np.tile(t, _TRIALS)), tf.constant(np.tile(x, (_TRIALS, 1)))
    uniform = rng.random((len(times), 1 + dynamics.sizes.centre.shape[1]))
    other = at_random(impulses, dynamics.sizes, times, states, tf.constant(uniform, times.dtype))
    gains = impulses.sign * (
        model.landing(times, other.state, states) + other.reward - np.tile(value, _TRIALS)
    )
    sizing = (
        np.where(other.is_allowed, np.nan_to_num(gains), 0)
        .reshape(_TRIALS, -1)
        .max(axis=0, initial=0)
    )
    gains = timing + sizing * (lead[rows] > 0)
    return gains * weights.sum() / h.shape[1] / (chances[rows] * _LOOKED_AT)
