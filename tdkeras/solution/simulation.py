"""Paths of a solved problem, under its policy if it has one."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis import plain_paths
from tdkeras.equation.point import Point
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.solution.points import Parameters, in_chunks, parameter_values

# An action is held over each, at a cost of first order.
INTERVALS = 200


class Paths(NamedTuple):
    """Simulated paths. A path that the boundary has absorbed is NaN from then on.

    Attributes:
        t: the times, `[m]`, from 0 to T.
        x: the states just before them, `[paths, m, d]`.
        action: the policy's, after any interventions, `[paths, m, k]`; `None` without control.
    """

    t: np.ndarray
    x: np.ndarray
    action: np.ndarray | None


def at_parameters(
    problem: PIDE, model: SolutionModel, parameters: Parameters
) -> tuple[PIDE, dict[str, float]]:
    """The problem with its box shrunk around the values of all parameters, and those values."""
    values, box = parameter_values(model, parameters), {}
    for name, (low, high) in model.parameters.items():
        value = values[name]
        box[name] = value + 1e-3 * (low - value), value + 1e-3 * (high - value)
    return dataclasses.replace(problem, parameters=box) if box else problem, values


def simulate(problem: PIDE, model: SolutionModel, paths: int, rng: np.random.Generator) -> Paths:
    """All begin at the start."""
    problem = problem if problem.region is None else dataclasses.replace(problem, region=None)
    t, states, _ = plain_paths.simulate(problem, paths, INTERVALS, rng, model.actor)
    states, action = states.swapaxes(0, 1), None
    if model.policy_head:
        is_alive = ~np.isnan(states[..., 0])
        action = np.full((*is_alive.shape, len(model.policy_head.low)), np.nan)
        times = np.broadcast_to(t, is_alive.shape)[is_alive]
        taken = functools.partial(_action_taken, model)
        action[is_alive] = in_chunks(model, taken, times, states[is_alive])
    return Paths(t, states[..., : problem.dim], action)


def _action_taken(model: SolutionModel, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """After the interventions at t, which `policy` leaves to its caller."""
    if not model.intervener:
        return model.policy_at(t, x)
    assert model.policy_head
    x = model.intervener(t, model.after_events(t, x)).state
    return model.policy_head.actions.project(Point(t, x, model.action_at(t, x))).action
