"""For how long the state bears on what is earned, in an equation without a horizon.

It is the m for which u = m f(·, 0) + constant solves the equation best near the start. That is
exact for a regulator and for power utility, and elsewhere gives u and the action their sizes.
"""

from __future__ import annotations

import copy

import numpy as np
import tensorflow as tf

from tdkeras.analysis.actions import Objective, best_actions
from tdkeras.dynamics.branches import target_noise
from tdkeras.dynamics.grid import Interval
from tdkeras.dynamics.local import with_action
from tdkeras.dynamics.policy import Feedback
from tdkeras.dynamics.process import Dynamics, Noise, new_seed
from tdkeras.dynamics.targets import td_target

_DECADES, _HALVINGS = 6, 5  # of the search under the longest memory; it ends within a quarter
_SAMPLES = 32  # of the noise, which all points share
_STEP = 1e-7  # of the memory or the longest stable step: far too long a memory has huge actions


def memory_of(dynamics: Dynamics, longest: float) -> float:
    """At most `longest`, which it is also if f does not tell the states apart."""
    dynamics = copy.copy(dynamics)
    dynamics.rules = dynamics.rules._replace(obstacle=None, boundary=None, reflection=None)
    low, high = longest / 10**_DECADES, longest
    if not _residual(dynamics, high) < 0:
        return longest
    for _ in range(_HALVINGS):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if _residual(dynamics, middle) < 0 else (middle, high)
    return float(low * high) ** 0.5


def _residual(dynamics: Dynamics, memory: float) -> float:
    """The covariance of f with the TD error under the best action. It falls as the memory grows."""
    coefficients, rng = dynamics.coefficients, np.random.default_rng(0)

    def guess(t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return memory * coefficients.flat_driver(t, x, 0.0), 0 * t

    near, action = dynamics.problem.states_near(), None
    if not np.ptp(guess(0 * tf.constant(near[:, 0]), tf.constant(near))[0]):
        return 0.0
    if coefficients.control:
        best = best_actions(
            dynamics, Objective(dynamics, guess, 0 * near[:, 0], near, rng), len(near)
        )
        action = tf.constant(np.tile(best, (_SAMPLES, 1)))
    x = tf.constant(np.tile(near, (_SAMPLES, 1)))
    t, step = 0 * x[:, 0], _STEP * min(memory, dynamics.grid.longest)
    noise = Noise(
        *(tf.repeat(a, len(near), 0) for a in target_noise(dynamics, new_seed(rng), _SAMPLES))
    )
    policy = Feedback(dynamics, None if action is None else lambda s, y: action, None)
    interval, state = Interval(t, t + step, t < 0), with_action(x, action)
    here, target = td_target(dynamics, guess, policy, interval, state, noise, dynamics.tables(rng))
    return float(np.mean((target - here.u) * (here.u - np.mean(here.u))))
