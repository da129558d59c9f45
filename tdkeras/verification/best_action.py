"""The best action at given points for a given solution."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.branches import target_noise
from tdkeras.dynamics.hamiltonian import Hamiltonian
from tdkeras.dynamics.local import local_solution
from tdkeras.dynamics.process import Dynamics, new_seed
from tdkeras.equation.point import Point, repeat
from tdkeras.equation.rules import Network
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.program import Program


class Gain:
    """The Hamiltonian at these points, with the sign that makes more better, on one draw.

    A rival of the policy's action uses its gain up as it moves X. So if `held` gives that action
    and a time for each point, the rival pays what the curvature of u costs it over that time.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        network: Network,
        t: np.ndarray,
        x: np.ndarray,
        rng: np.random.Generator,
        samples: int = 4,
        held: tuple[np.ndarray, ...] = (),
    ) -> None:
        assert dynamics.equation.control
        times, states = (repeat(tf.constant(part, dynamics.dtype), samples) for part in (t, x))
        draws = target_noise(dynamics, new_seed(rng), len(times)), dynamics.tables(rng)
        here = local_solution(dynamics, network, Point(times, states))
        self._hamiltonian = Hamiltonian(dynamics, network, times, states, here, *draws)
        self._sign, self._dtype = dynamics.equation.control.sign, dynamics.dtype
        self._points, self._dynamics = (times[: len(t)], states[: len(t)]), dynamics
        self._held = [tf.constant(part, dynamics.dtype) for part in held]
        self._samples, self._traced = samples, Program(self)

    def __call__(self, action: tf.Tensor) -> tf.Tensor:
        action = self._allowed(action)
        gains = self._hamiltonian(repeat(action, self._samples))
        gain = self._sign * tf.reduce_mean(tf.reshape(gains, [self._samples, -1]), axis=0)
        return gain + tf.minimum(self._sign * self._bend(action), 0) if self._held else gain

    def _allowed(self, action: tf.Tensor) -> tf.Tensor:
        assert self._dynamics.actions
        return self._dynamics.actions.project(Point(*self._points, action)).action

    def moved(self, action: tf.Tensor) -> tf.Tensor:
        """x + δ, where δ is the time τ times the difference of the two drifts."""
        (t, x), (own, span), equation = self._points, self._held, self._dynamics.equation
        theirs, ours = (equation.drift(t, x, action=self._allowed(a)) for a in (action, own))
        return equation.inside(x + span[:, None] * (theirs - ours))

    def _bend(self, action: tf.Tensor) -> tf.Tensor:
        """(u(x + δ) − u − δ·∇u) / τ."""
        (t, x), (_, span), here = self._points, self._held, self._hamiltonian.here
        moved = self.moved(action)
        linear = tf.reduce_sum((moved - x) * here.gradient[: len(t)], axis=1)
        change = self._hamiltonian.network(t, moved)[0] - here.continuation[: len(t)]
        return (change - linear) / span

    def best_of(self, trials: np.ndarray) -> np.ndarray:
        """For each point, among `trials [m, n, k]`."""
        gains = self._traced.map([[tf.constant(trial, self._dtype)] for trial in trials])
        return trials[np.nan_to_num(gains, nan=-np.inf).argmax(axis=0), np.arange(trials.shape[1])]


def projected_slope(dynamics: Dynamics, gain: Gain, action: np.ndarray) -> np.ndarray:
    control = dynamics.equation.control
    assert control
    slope = np.nan_to_num(
        value_and_slope(gain, tf.constant(action, dynamics.dtype))[1], posinf=1e30, neginf=-1e30
    )
    return np.where(np.where(slope > 0, action >= control.high, action <= control.low), 0.0, slope)


def ascend(
    dynamics: Dynamics, gain: Gain, action: np.ndarray, scale: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """For each row, the best of these steps along its projected slope, or none."""
    control = dynamics.equation.control
    assert control
    slope = projected_slope(dynamics, gain, action) * scale
    direction = scale * slope / (np.abs(slope).max(axis=1, keepdims=True) + 1e-30)
    trials = action + np.append(0.0, lengths)[:, None, None] * direction
    return gain.best_of(np.clip(trials, control.low, control.high))
