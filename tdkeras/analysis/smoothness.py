"""Finds out which of the user's functions have jumps, where automatic derivatives would mislead."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.boundary import boundary_noise_of
from tdkeras.analysis.pilot import PROBED_ROWS, Pilot
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.point import Point
from tdkeras.equation.rules import EventRule
from tdkeras.support.derivatives import input_gradient

_PROBED_EVENTS = 32
_CELLS = 48  # along a line between two points


class Smoothness(NamedTuple):
    terminal: bool
    dynamics: bool  # the drift, the diffusion, the jumps' effects, the driver and the obstacle
    obstacle_in_time: bool
    dates: bool  # u just before a date or T, apart from g
    boundary_noise: float  # ‖σᵀ∇d‖ at the boundary; zero if it vanishes on some of it
    has_slope: (
        np.ndarray
    )  # for each column of a state: false on a lattice that functions jump along


def smoothness_of(dynamics: Dynamics, pilot: Pilot) -> Smoothness:
    """A lattice's slopes are learned too, if the functions join its points up smoothly."""
    nowhere = np.zeros(pilot.x.shape[1], bool)
    if not (lattice := dynamics.lattice):
        return _smoothness(dynamics, pilot, nowhere)
    binary, every = (
        np.append(flags, nowhere[len(flags) :])
        for flags in (lattice.is_binary, lattice.spacing > 0)
    )
    along, across = (_smoothness(dynamics, pilot, held) for held in (binary, every))
    return along if along[:4] == across[:4] else across


def _smoothness(dynamics: Dynamics, pilot: Pilot, held: np.ndarray) -> Smoothness:
    """Along all but the `held` columns."""
    equation = dynamics.equation
    t, x = pilot.t[:PROBED_ROWS], pilot.x[:PROBED_ROWS]
    typical_u = float(np.mean(equation.terminal(tf.constant(pilot.final_x))))
    functions: list[Any] = [
        equation.drift,
        lambda s, y: equation.flat_driver(Point(s, y), typical_u),
        equation.obstacle,
        *(term.varying_rate for term in equation.jumps),
    ]
    if equation.volatility and np.prod(equation.volatility.row_shape) <= 4096:
        functions.append(equation.volatility)
    for term in equation.jumps:
        if term.effect:
            sizes = term.law.draw(np.random.default_rng(0), 4)
            functions += [_with_size(term.effect, z) for z in sizes]
    if integrand := equation.integrand:
        functions.append(lambda s, y: integrand(s, y, 0 * s + 0.1 * typical_u, 0.1 * y))
    if (impulses := dynamics.rules.interventions) and dynamics.sizes:
        for each, size in zip(
            impulses.members[:_PROBED_EVENTS], dynamics.sizes.centre, strict=False
        ):
            functions += [
                _with_size(f, size[: len(each.low)]) if len(each.low) else f for f in each[:2]
            ]
    final_t, obstacle = np.zeros(len(pilot.final_x)), equation.obstacle
    noise = boundary_noise_of(dynamics, pilot)
    if boundary := equation.rules.boundary:
        functions.append(boundary.value)
    is_certain = not (dynamics.has_brownian or dynamics.jumps)  # so the time of arrival is smooth
    crosses_smoothly = is_certain or (bool(noise) and not _falls_at_boundary(dynamics, pilot))
    events = equation.rules.events
    return Smoothness(
        terminal=is_differentiable(lambda _, y: equation.terminal(y), final_t, pilot.final_x, held),
        dynamics=(crosses_smoothly or not boundary)
        and all(is_differentiable(function, t, x, held) for function in functions if function),
        obstacle_in_time=obstacle is not None
        and is_differentiable(
            lambda _, y: obstacle(y[:, 0], y[:, 1:]),
            t,
            np.column_stack([t, x]),
            np.append(False, held),
        ),
        dates=not boundary
        and len(events) <= _PROBED_EVENTS
        and all(
            _is_continuous(event, pilot.dated_x[:PROBED_ROWS], typical_u, held) for event in events
        ),
        boundary_noise=noise,
        has_slope=~held,
    )


def _is_continuous(event: EventRule, x: np.ndarray, typical_u: float, held: np.ndarray) -> bool:
    """In x and in u apart, or a small coupon's jump would be lost beside the change of u."""
    dates, value = np.resize(event.dates, len(x)).astype(x.dtype), event.flat_value

    def moves(t: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return tf.concat([move(t, y) - y for move in event.moves], axis=1)

    if event.moves and not is_differentiable(moves, dates, x, held):
        return False
    if not event.value:
        return True
    u = (typical_u * np.random.default_rng(0).uniform(0, 2, (len(x), 1))).astype(x.dtype)
    return is_differentiable(
        lambda t, y: value(t, y, 0 * t + typical_u + 1e-3), dates, x, held
    ) and (is_differentiable(lambda t, v: value(t, 0 * v + x[0], v[:, 0]), dates, u))


def _falls_at_boundary(dynamics: Dynamics, pilot: Pilot) -> bool:
    """Whether jumps can cross from an obstacle to a boundary's value that lies under it."""
    rules, where = dynamics.rules, [tf.constant(part) for part in pilot.exits]
    if not (dynamics.jumps and rules.obstacle and rules.boundary and rules.boundary.value):
        return False
    return bool(np.any(rules.obstacle(*where) > rules.boundary.value(*where)))


def _with_size(effect: Any, z: np.ndarray) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
    return lambda t, x: effect(t, x, tf.zeros_like(t)[:, None] + tf.constant(z, t.dtype))


def is_differentiable(
    function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
    t: np.ndarray,
    x: np.ndarray,
    held: Any = False,
) -> bool:
    """Whether the automatic gradient of `function(t, x)` integrates to its change between points.

    A kink passes. A jump, as in a digital payoff, fails, and so does an operation without gradient.
    """
    pairs = _pairs(x)
    # Pair the extremes too, so that a jump far from the middle is crossed.
    level = tf.reshape(function(tf.constant(t), tf.constant(x)), [len(x), -1]).numpy().sum(axis=1)
    order = np.argsort(level)[np.linspace(0, len(x) - 1, pairs).astype(int)]
    first, last = x[order].astype(np.float64), x[:pairs].astype(np.float64)
    lines = t[order].astype(np.float64), first, np.where(held, first, last)
    try:
        mismatch, allowed = _mismatches(function, *lines)
    except LookupError:
        return False
    return bool(mismatch.sum() <= allowed)


def _pairs(x: np.ndarray) -> int:
    return max(16, min(256, 2**14 // x.shape[1]))


def _mismatches(
    function: Callable[..., tf.Tensor], t: np.ndarray, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, float]:
    """For each line, between its change and its mean slope; and what their sum may be.

    The midpoint rule may itself be off by half the slope's total variation in a cell. So much is
    forgiven, which covers a kink, and a pole beside the line's end.
    """
    shares = np.concatenate([[0.0], (np.arange(_CELLS) + 0.5) / _CELLS, [1.0]])[:, None, None]
    line = tf.constant((first + shares * (last - first)).reshape(-1, first.shape[1]))
    times = tf.constant(np.tile(t, len(shares)))
    with tf.GradientTape() as tape:
        tape.watch(line)
        value = tf.reduce_sum(tf.reshape(function(times, line), [len(times), -1]), axis=1)
    gradient = input_gradient(tape, value, line).numpy().reshape(len(shares), len(t), -1)
    begin, *_, end = value.numpy().reshape(len(shares), len(t))
    slopes = (gradient * (last - first)).sum(axis=2)
    forgiven = np.nansum(np.abs(np.diff(slopes, axis=0)), axis=0) / (2 * _CELLS)
    mismatch = np.maximum(np.abs(slopes[1:-1].mean(axis=0) - (end - begin)) - forgiven, 0)
    return mismatch, float(0.01 * np.abs(slopes[1:-1]).mean(0).sum() + 1e-6 * np.abs(begin).sum())
