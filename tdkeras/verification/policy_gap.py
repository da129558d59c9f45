"""What a better policy could add: the integral of sup H − H(policy) along the policy's paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.local import local_solution
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.simulator import Step, lengths_lived
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Field
from tdkeras.network.models import SolutionModel
from tdkeras.verification.best_action import Gain, ascend

_POINTS = 256
_SEARCH = np.geomspace(0.003, 2, 5), np.geomspace(0.01, 1, 3)  # steps in each round, in scales
_SAMPLES, _LANDINGS = (4, 16), 200  # of the Hamiltonian's noise at a point; and about so many jumps
_STRETCHES = 0.7, 1.0, 1.4, 2.0  # of the move found: one that stops short counts noise as a gain
_HELD = 3  # intervals, for which a rival action must keep its gain
_FAR_TRIALS = 3  # on other peaks


class Gap(NamedTuple):
    """Samples of it, one for each of some points (t, x) at which a rival action is tried."""

    samples: np.ndarray
    t: np.ndarray
    x: np.ndarray
    moved: np.ndarray  # where the rival has taken X, while it was held
    response: np.ndarray  # of a sample, to u there

    @property
    def mean(self) -> float:
        return float(max(self.samples.mean(), 0))

    @property
    def at_least(self) -> float:
        return surely(self.samples)

    def corrected(self, error: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Gap:
        """By samples of u's `error`, on common noise. The rival was chosen for that very error."""
        change = np.nan_to_num(error(self.t, self.moved) - error(self.t, self.x))
        return self._replace(samples=self.samples + self.response * change)


def surely(samples: np.ndarray) -> float:
    """What the mean of a gain exceeds."""
    return float(max(samples.mean() - 2 * samples.std() / len(samples) ** 0.5, 0))


def policy_gap(
    dynamics: Dynamics,
    model: SolutionModel,
    rule: Field,
    steps: Step,
    variance: float,
    rng: np.random.Generator,
) -> Gap:
    """H is the network's, with the error in ∇u that `variance` shows."""
    control, head = dynamics.equation.control, model.policy_head
    assert control and head
    h, fading = fading_of(dynamics, Feedback(dynamics, rule, None, model.outputs_at), steps)
    if not h.any():
        x = steps.start.after[0, :1]
        return Gap(np.zeros(1), steps.t[0, :1], x, x, np.zeros(1))
    # Short intervals lie where u changes fast, so they get more than their share of the points.
    chances = np.sqrt(h) * fading / np.sum(np.sqrt(h) * fading)
    levels = (np.arange(_POINTS) + rng.random(_POINTS)) / _POINTS
    at = np.unravel_index(np.searchsorted(np.cumsum(chances)[:-1], levels), h.shape)
    t, x = steps.t[at], steps.start.after[at]
    weights = (h * fading)[at] / chances[at] / h.shape[1]
    # The TD errors along a path add up to the error at its start, less ∫ (the error of ∇u)·dX.
    moves = (steps.arrival.before - steps.start.after)[h > 0]
    noise = (moves - moves.mean(axis=0)).var(axis=0) * (h > 0).sum(axis=0).mean()
    # All slopes are taken to have one relative error. A flat network's are as large as that error.
    gradient = local_solution(dynamics, model.outputs_at, Point(*map(tf.constant, (t, x)))).gradient
    squares = np.square(np.nan_to_num(gradient).astype(float)).mean(axis=0)
    squares += variance / np.where(noise > 0, noise * (noise > 0).sum(), np.inf)
    squares *= noise > 0
    share = variance * squares / (squares @ noise or np.inf)
    errors = tf.constant(rng.choice([-1, 1], x.shape) * share**0.5, dynamics.dtype)

    def network(s: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        value, nonlocal_term = model.outputs_at(s, y)
        slopes, origins = (tf.tile(a, [y.shape[0] // _POINTS, 1]) for a in (errors, x))
        return value + tf.reduce_sum(slopes * (y - origins), axis=1), nonlocal_term

    clocks = sum(process.clocks for process in dynamics.jumps if process.is_controlled)
    samples = int(np.clip(_LANDINGS // max(clocks, 1), *_SAMPLES))
    best = own = rule(tf.constant(t), tf.constant(x)).numpy()
    given = dynamics, network, t, x, rng, samples, (own, _HELD * h[at])
    search, fresh = Gain(*given), Gain(*given)
    scale = np.abs(head.map.size(tf.constant(own)))
    for lengths in _SEARCH:
        best = ascend(dynamics, search, best, scale, lengths)
    far = own + 2 * scale * rng.normal(size=(_FAR_TRIALS, *own.shape))
    along = own + np.multiply.outer(_STRETCHES, best - own)
    trials = [*along, *far] if control.rows is None else control.rows[:, None] + 0 * own
    best = search.best_of(np.clip(trials, control.low, control.high))
    best = tf.constant(best, dynamics.dtype)
    # Noise flatters the best action on its own draw by as much as it harms it on a fresh one.
    gain = np.mean([each(best) - each(tf.constant(own)) for each in (search, fresh)], axis=0)
    gain = weights * np.nan_to_num(gain, posinf=0, neginf=0)
    return Gap(gain, t, x, search.moved(best).numpy(), control.sign * weights / (_HELD * h[at]))


def fading_of(dynamics: Dynamics, policy: Feedback, steps: Step) -> tuple[np.ndarray, np.ndarray]:
    """The length of each interval that a path lives through, and the weight of a gain in it."""
    assert policy.chooser
    h = lengths_lived(steps)
    t, x = tf.constant(steps.t[0]), tf.constant(steps.start.after[0])
    point = Point(t, x, policy.rule(t, x) if policy.rule else ())
    here = local_solution(dynamics, policy.chooser, point)
    slope = float(
        np.nan_to_num(dynamics.equation.driver_slope("u", point, **here.arguments)).mean()
    )
    fading = np.exp(slope * (np.cumsum(h, axis=0) - h / 2))
    if dynamics.equation.average:
        fading /= h[:, 0].sum()
    elif dynamics.grid.lifetime:  # what is left at the end of the window goes on alike
        fading /= 1 - min(np.mean(fading[-1] * (h[-1] > 0)), 1 - 1e-6)
    return h, fading
