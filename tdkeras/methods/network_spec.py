"""Fits the default network's scales and inputs to a problem, from the pilot simulation."""

from __future__ import annotations

import contextlib
import json
import math

import numpy as np
import tensorflow as tf

from tdkeras.dynamics import targets
from tdkeras.dynamics.pilot import Pilot, flat_driver
from tdkeras.dynamics.process import Dynamics, new_seed
from tdkeras.dynamics.smoothness import Smoothness
from tdkeras.dynamics.training_paths import Interval
from tdkeras.methods.recipes import Recipe
from tdkeras.network import stored_functions
from tdkeras.network.features import Features

_PROBE_ROWS = 1024
_RUNAWAY = 1e30
_DEPARTURE_RANGE = (0.01, 0.1)  # as shares of the spread of u


def network_spec(
    dynamics: Dynamics, recipe: Recipe, pilot: Pilot, smooth: Smoothness, rng: np.random.Generator
) -> str:
    problem, terms = dynamics.problem, dynamics.problem.terms
    specs = [tf.TensorSpec(shape, dynamics.dtype) for shape in ([None], [None, problem.dim])]
    stored_terminal = stored_obstacle = None
    if terms.obstacle:
        try:
            stored_obstacle = stored_functions.freeze(terms.obstacle, specs)
        except stored_functions.NotFreezableError as error:
            raise TypeError(
                f"`obstacle` is saved with the model, but {error}. Write it with arithmetic, "
                "reductions and tf.where."
            ) from error
    with contextlib.suppress(stored_functions.NotFreezableError):  # the network can do without it
        stored_terminal = stored_functions.freeze(terms.terminal, specs[1:])
    is_input = bool(stored_terminal) and recipe.use_terminal and smooth.terminal
    is_input = is_input and _terminal_is_finite(dynamics, pilot)
    terminal = terms.terminal if is_input else None
    features = Features.fit(pilot.x, problem.horizon, pilot.domain.floor, terminal)
    payoff = terms.terminal(tf.constant(pilot.final_x)).numpy().astype(np.float64)
    value_mean, value_scale = _value_range(dynamics, pilot, payoff)
    never_negative = payoff.min() >= 0 and _driver_at(dynamics, pilot, 0.0).min() >= 0
    spec = {
        "domain": pilot.domain.to_json(),
        "features": features.to_json(),
        "terminal": stored_terminal,
        "terminal_is_input": is_input,
        "obstacle": stored_obstacle,
        "value_mean": float(value_mean),
        "value_scale": float(value_scale),
        "nonlocal_scale": _nonlocal_scale(dynamics, pilot, value_scale, rng),
        "departure_from_terminal": _departure(dynamics, pilot, value_scale, rng)
        if is_input
        else None,
        "never_stops_for_nothing": bool(never_negative),
        "width": recipe.width,
        "blocks": recipe.blocks,
    }
    return json.dumps(spec)


def _terminal_is_finite(dynamics: Dynamics, pilot: Pilot) -> bool:
    """As an input, g is also differentiated before the horizon, and at the start itself."""
    x = tf.constant(np.vstack([dynamics.problem.start, pilot.x]), dynamics.dtype)
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = dynamics.problem.terms.terminal(x)
    return bool(
        np.isfinite(value).all() and np.isfinite(targets.input_gradient(tape, value, x)).all()
    )


def _driver_at(dynamics: Dynamics, pilot: Pilot, u: float) -> np.ndarray:
    """f at the pilot's points, for a flat solution."""
    t, x = (tf.constant(part[:_PROBE_ROWS], tf.float64) for part in (pilot.t, pilot.x))
    return flat_driver(dynamics.problem, t, x, u).numpy()


def _value_range(dynamics: Dynamics, pilot: Pilot, payoff: np.ndarray) -> tuple[float, float]:
    """Roughly the middle and the spread of u: that of the rewards, and what f adds."""
    problem = dynamics.problem
    if obstacle := problem.terms.obstacle:
        final_x = tf.constant(pilot.final_x)
        payoff = np.maximum(payoff, obstacle(problem.horizon + 0 * final_x[:, 0], final_x))
        earlier = np.maximum(obstacle(tf.constant(pilot.t), tf.constant(pilot.x)), payoff.mean())
        payoff = max(payoff, earlier.astype(np.float64), key=np.std)
    h = problem.horizon / dynamics.intervals
    levels, scatter = [float(payoff.mean())], 0.0
    for _ in range(dynamics.intervals):
        f = _driver_at(dynamics, pilot, levels[-1])
        if not np.abs(f).max() < _RUNAWAY:
            break
        levels.append(levels[-1] + h * f.mean())
        scatter += h * f.std() / 2
    # A mean absolute deviation, which a heavy tail does not inflate.
    spread = math.hypot(1.25 * np.abs(payoff - payoff.mean()).mean(), np.std(levels), scatter)
    middle = float(np.mean(levels))
    return middle, max(spread, 1e-3 * abs(middle)) or 1.0


def _departure(
    dynamics: Dynamics, pilot: Pilot, value_scale: float, rng: np.random.Generator
) -> float | None:
    """The size of u − g if g nearly solves the equation. The network then learns only that."""
    problem = dynamics.problem
    if problem.terms.obstacle:
        return None
    h = problem.horizon / dynamics.intervals
    t = tf.minimum(pilot.t[:_PROBE_ROWS], problem.horizon - h)
    interval, x = Interval(t, h + 0 * t, t < 0), tf.constant(pilot.x[:_PROBE_ROWS])
    residuals, tables = [], dynamics.tables(rng)
    for _ in range(2):  # the product of two estimates is free of their noise
        noise = targets.target_noise(dynamics, new_seed(rng), _PROBE_ROWS)
        here, target = targets.td_target(
            dynamics, lambda _, y: problem.terms.terminal(y), interval, x, noise, tables
        )
        residuals.append(dynamics.intervals * (target - here.u).numpy().astype(np.float64))
    size = abs(float(np.mean(residuals[0] * residuals[1]))) ** 0.5
    least, most = (share * value_scale for share in _DEPARTURE_RANGE)
    return max(size, least) if size < most else None


def _nonlocal_scale(
    dynamics: Dynamics, pilot: Pilot, value_scale: float, rng: np.random.Generator
) -> float:
    """The size of the non-local term if u were g."""
    if not dynamics.jumps:
        return 0.0
    t, x = tf.constant(pilot.t[:_PROBE_ROWS]), tf.constant(pilot.x[:_PROBE_ROWS])
    payoff = dynamics.problem.terms.terminal
    noise = targets.target_noise(dynamics, new_seed(rng), _PROBE_ROWS)
    total = tf.zeros_like(t)
    for process, table in zip(dynamics.jumps, dynamics.tables(rng), strict=True):
        for level in (noise.uniform[:, 0] + np.arange(8)[:, None]) / 8:
            move = process.single(t, x, table, process.row_at(table, level))
            total += process.rate * (payoff(x + move) - payoff(x)) / 8
    size = np.sqrt(np.mean(np.nan_to_num(total, posinf=0, neginf=0) ** 2))
    return float(max(size, 0.03 * value_scale / dynamics.problem.horizon))
