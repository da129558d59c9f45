"""Where the policy begins, and the scale of each action."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.actions import Objective, best_actions, projected_slope
from tdkeras.analysis.stiffness import spectral_radii
from tdkeras.dynamics.local import with_action
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.control import Control
from tdkeras.equation.problem import PIDE
from tdkeras.support.derivatives import value_and_slope

_MOST_MISFIT, _LEAST_SPREAD = 0.4, 0.03  # as shares of an action's spread, and of its size
_NUDGE, _LEAST_COST = 0.1, 0.25  # of a scale, to find H's curvature; of the mean cost of a move
_RUNAWAY = 1e10  # only an action that takes the longest step in nearly every round gets there


class ActionScales(NamedTuple):
    centre: np.ndarray  # where the policy begins
    scale: np.ndarray
    gain: np.ndarray | None = None  # [d, k]: the first policy adds (x − start) @ gain


def action_scales(dynamics: Dynamics) -> ActionScales | None:
    """From the bounds; where one is infinite, from the best actions near the start if u were g.

    Those can be far too bold before the horizon. If they close a loop at the rate K, u is about
    g / (1 + Kτ) for a regulator with the time τ left, and g × (1 + Kτ) for a consumer. So we search
    again on whichever calms the loop, and its linear rule is the first policy, also within bounds.
    """
    problem, control = dynamics.problem, dynamics.coefficients.control
    if not control:
        return None
    is_free = np.isinf(control.high - control.low)
    may_steer = not problem.pace and dynamics.coefficients.drift.reads("action")
    if not (may_steer or is_free.any()):
        return ActionScales(*_of_bounds(control))
    found = _greedy(dynamics, 1.0, is_free | may_steer)
    if may_steer and (calmer := _calmed(dynamics, found)) and calmer.gain is not None:
        found = calmer
        is_free |= (control.low < found.centre) & (found.centre < control.high)
        is_free |= calmer.gain.any(axis=0)
    elif may_steer:
        found = found._replace(gain=None)
    centre, scale = np.where(is_free, found[:2], _of_bounds(control))
    return ActionScales(centre, scale, found.gain)


def _of_bounds(control: Control) -> np.ndarray:
    """Their middles and half-widths; zero and one where a bound is infinite."""
    is_bounded = np.isfinite(control.high - control.low)
    low, high = np.where(is_bounded, [control.low, control.high], [[-1.0], [1.0]])
    return np.array([(low + high) / 2, (high - low) / 2])


def _calmed(dynamics: Dynamics, greedy: ActionScales) -> ActionScales | None:
    problem = dynamics.problem
    if (rate := _closed_loop_rate(problem, greedy)) * problem.duration > 1:
        factor = 1 + rate * problem.duration / 2
        for share in (1 / factor, factor):
            found = _greedy(dynamics, share, np.ones(len(greedy.centre), bool))
            if 0 < _closed_loop_rate(problem, found) < rate:
                return found
    return None


def _closed_loop_rate(problem: PIDE, scales: ActionScales) -> float:
    """How fast the first policy's gain moves the state, through the drift."""
    if (gain := scales.gain) is None:
        return 0.0

    def steered(x: tf.Tensor) -> tf.Tensor:
        change = (x[:, : problem.dim] - problem.start) @ gain
        acting, held = (
            problem.coefficients.drift(0 * x[:, 0], with_action(x, scales.centre + each))
            for each in (change, 0 * change)
        )
        return (acting - held)[:, : x.shape[1]]

    return float(spectral_radii(steered, tf.constant(problem.state[None]))[0])


def _greedy(dynamics: Dynamics, share: float, may_follow: np.ndarray) -> ActionScales:
    """If u were this share of g. Only actions that `may_follow` x get a gain."""
    problem, control = dynamics.problem, dynamics.coefficients.control
    assert control
    terminal = dynamics.coefficients.terminal
    is_steered = bool(problem.pace) or dynamics.coefficients.drift.reads("action")
    x = problem.states_near(is_steered * (2 * problem.dim + 16))
    t, rng = np.linspace(0, problem.duration, len(x), endpoint=False), np.random.default_rng(0)
    gain = Objective(dynamics, lambda s, y: (share * terminal(y), 0 * s), t, x, rng)
    best = best_actions(dynamics, gain, len(x), roughly=False)
    # Noise can hide a curvature that is there, so the action must run away at most points.
    is_bounded = np.isfinite(control.high - control.low)
    runs_away = np.median(np.abs(best * ~is_bounded).max(axis=1)) > _RUNAWAY
    if (
        runs_away
        and not np.ptp(terminal(tf.constant(x)))
        and dynamics.coefficients.drift.reads("action")
    ):
        # A flat g hides what the action costs, as in consumption.
        best = control.trial_actions(len(x))
    elif runs_away:
        raise ValueError(
            f"The value grows without limit in action {np.abs(best).max(axis=0).argmax()}. Give "
            "the `control` finite bounds or the action a cost, or check its `goal`."
        )
    centre = np.median(best, axis=0)
    scale = np.maximum(best.std(axis=0), np.abs(centre))
    # Where doing nothing is best for g, the search has only shown how near it can get to zero.
    idle = np.clip(0 * best, control.low, control.high)
    is_found = projected_slope(dynamics, gain, idle).any(axis=0) & (scale > 0)
    middle, half_width = _of_bounds(control)
    scale = np.where(is_found, scale, half_width)
    scale, feedback = _evened(dynamics, gain, best, scale), None
    if is_steered:
        centre, feedback = _linear_rule(
            x[:, : problem.dim] - problem.start, best, may_follow & (is_found | ~is_bounded)
        )
    return ActionScales(np.where(is_found | ~is_bounded, centre, middle), scale, feedback)


def _evened(dynamics: Dynamics, gain: Objective, best: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Raised where a move by it costs far less than one of the others, by H's curvature.

    An action that g happens to leave near zero would else explore too little to be learned.
    """
    control, rows = dynamics.coefficients.control, np.arange(min(len(best), len(scale)))
    assert control
    # Each point tries one component, as far as they go, on the side that has more room.
    room = np.where(control.high - best >= best - control.low, 1, -1)
    moved = best + _NUDGE * scale * room * np.eye(*best.shape)
    before, after = (
        value_and_slope(gain, tf.constant(action, dynamics.dtype))[1].numpy()[rows, rows]
        for action in (best, np.clip(moved, control.low, control.high))
    )
    costs = np.nan_to_num(np.abs(after - before) * scale[rows], posinf=0)
    is_curved, factors = costs > 1e-6 * costs.max(), np.ones(len(scale))
    factors[rows[is_curved]] = np.sqrt(_LEAST_COST * costs.mean() / costs[is_curved])
    return np.minimum(scale * np.maximum(factors, 1), (control.high - control.low) / 2)


def _linear_rule(x: np.ndarray, best: np.ndarray, is_free: np.ndarray) -> tuple[np.ndarray, Any]:
    """The intercept and the gain, of actions that clearly follow x.

    Without such a first policy, paths of an unstable system would leave before one is learned.
    """
    inputs, middle = np.column_stack([np.ones(len(x)), x]), np.median(best, axis=0)
    fit = np.linalg.lstsq(inputs, best, rcond=None)[0]
    spread, misfit = best.std(axis=0), (best - inputs @ fit).std(axis=0)
    follows = is_free & (misfit < _MOST_MISFIT * spread) & (spread > _LEAST_SPREAD * np.abs(middle))
    return np.where(follows, fit[0], middle), fit[1:] * follows if follows.any() else None
