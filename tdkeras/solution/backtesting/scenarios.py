"""The user's own paths of some coordinates, and whether those can be replayed alone."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.jump_effect import Effect
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.replay import Replayed
from tdkeras.equation.names import Names, labels, mention
from tdkeras.equation.point import Point
from tdkeras.equation.problem import PIDE
from tdkeras.support import checks

Scenarios = dict[int, np.ndarray]  # [paths, m] for each column

_COPIES = 16  # of the states near the start, each with other jump sizes and actions


def checked_scenarios(problem: PIDE, given: Any) -> Scenarios:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"`scenarios` must map coordinates to arrays [paths, m], got {checks.describe(given)}."
        )
    found: Scenarios = {}
    for key, rows in (given or {}).items():
        column, name = _column(problem, key), f"scenarios[{key!r}]"
        if column in found:
            raise ValueError(
                f"`scenarios` gives {mention(problem.names, 'coordinate', column)} twice."
            )
        found[column] = rows = checks.numbers_in(name, rows, finite=True)
        first = next(iter(found.values()))
        if rows.ndim != 2 or not len(rows) or rows.shape[1] < 2 or rows.shape != first.shape:
            raise ValueError(
                f"`{name}` has shape {list(rows.shape)}, but all scenarios need one shape "
                "[paths, m]: a row for each path, and a column for each of at least two times."
            )
        for box in problem.equation.boxes:
            low, high = box.low[column], box.high[column]
            if (bad := np.argwhere((rows < low) | (rows > high))).size:
                raise ValueError(
                    f"`{name}` is {rows[tuple(bad[0])]:g} in row {bad[0, 0]}, column {bad[0, 1]}, "
                    f"but the problem keeps that coordinate from {low:g} to {high:g}."
                )
    return found


def scenario_times(scenarios: Scenarios, times: np.ndarray | None, horizon: float) -> np.ndarray:
    """Even ones by default."""
    count = next(iter(scenarios.values())).shape[1]
    if times is None:
        if np.isinf(horizon):
            raise ValueError("Without a horizon, `scenarios` need the `times` of their columns.")
        return np.linspace(0, horizon, count)
    if len(times) != count:
        raise ValueError(f"`scenarios` have {count} columns, but there are {len(times)} `times`.")
    if times[0] > 0 or times[-1] < horizon * (1 - 1e-6) < np.inf:
        raise ValueError(
            f"`scenarios` must run from 0 to the horizon, but their `times` run from {times[0]:g} "
            f"to {times[-1]:g}. Add a column and a time for each end that is missing."
        )
    return times


def _column(problem: PIDE, key: Any) -> int:
    if (
        isinstance(key, numbers.Integral)
        and not isinstance(key, bool)
        and 0 <= int(key) < problem.dim
    ):
        return int(key)
    if key in (known := labels(problem.names, "x", problem.dim)):
        return known.index(key)
    raise ValueError(
        f"`scenarios` has the key {key!r}, which is no coordinate. Use one of "
        f"{checks.describe(known)}, or an index from 0 to {problem.dim - 1}."
    )


def replayed(dynamics: Dynamics, names: Names, columns: tuple[int, ...]) -> Replayed:
    """Refuses a coordinate whose own path does not tell what the others, or the actions, did."""
    equation, rng = dynamics.equation, np.random.default_rng(0)
    x = equation.states_near()
    x = np.tile(x, (_COPIES, 1))
    t = tf.constant(rng.uniform(0, equation.duration, len(x)))
    action = tf.constant(equation.trial_actions(len(x), (0.0, 1.0))) if equation.control else ()
    point, is_other = Point(t, tf.constant(x), action), ~np.isin(np.arange(x.shape[1]), columns)
    other_action = point._replace(action=action[::-1])
    drift, variance = equation.drift.at(point).numpy(), dynamics.variances(point).numpy()
    is_acted_on = _is_nonzero(drift - equation.drift.at(other_action)) | _is_nonzero(
        variance - dynamics.variances(other_action)
    )
    effects = [effect for process in dynamics.jumps for effect in process.effects]
    moves = [_moved(effect, point, rng) for effect in effects]
    stepwise = []
    for column in columns:
        name = mention(names, "coordinate", column)
        pull = dynamics.sensitivity(point, tf.one_hot([column] * len(x), x.shape[1], dtype=t.dtype))
        covariance = dynamics.displacement(point, dynamics.mix(pull)).numpy()
        shares = (np.abs(covariance) > 1e-7 * np.sqrt(variance * variance[:, [column]])).any(axis=0)
        own = [(e.term, m) for e, m in zip(effects, moves, strict=True) if m[:, column].any()]
        for term, moved in own:
            shares |= moved[moved[:, column]].any(axis=0) & (not term.measure.per_coordinate)
        if (others := np.flatnonzero(shares & is_other)).size:
            raise ValueError(
                f"`scenarios` replays {name}, but {mention(names, 'coordinate', others[0])} shares "
                "its noise. Give that one's paths too, or restate it without noise of its own: "
                "cash in place of wealth, say."
            )
        if is_acted_on[column] or any(term.is_controlled for term, _ in own):
            raise ValueError(f"The action moves {name}, so `scenarios` cannot replay it.")
        if (box := equation.reflection) and box.reward[column]:
            raise ValueError(
                f"`reflection` pays for pushing {name}, which `scenarios` do not show."
            )
        is_still = not (_is_nonzero(drift)[column] or _is_nonzero(variance)[column])
        if is_still and own and not any(term.measure.compensated for term, _ in own):
            stepwise.append(column)
    return Replayed(columns, tuple(stepwise))


def _moved(effect: Effect, point: Point, rng: np.random.Generator) -> np.ndarray:
    sizes, _ = effect.draw(rng, len(point.x))
    return np.abs(effect(point, tf.constant(sizes, point.x.dtype))) > 0


def _is_nonzero(rows: Any) -> np.ndarray:
    """For each column. NaN does not count, as X may not reach all of the probed states."""
    return (np.abs(rows) > 0).any(axis=0)
