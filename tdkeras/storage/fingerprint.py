"""Recognises a problem by what its parts compute, since callables cannot be compared."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.control import Control
from tdkeras.equation.point import Point
from tdkeras.equation.problem import PIDE
from tdkeras.levy.size_law import Law
from tdkeras.support import devices

_ROWS = 48
_INTEGRATED_COMPONENTS = 16

Fingerprint = dict[str, list[float]]


class _Integral(float):
    """Format 1 estimated these from random draws for some laws, so its own are not compared."""


def fingerprint(problem: PIDE) -> Fingerprint:
    """A few numbers for each argument of the problem, from probes near and far from the start."""
    with tf.device(devices.HOST):  # a GPU makes other draws from the same seed
        return _probe(problem)


def _probe(problem: PIDE) -> Fingerprint:
    # RandomState, because NumPy keeps its stream fixed and fingerprints are stored.
    random = np.random.RandomState(0)
    equation, dim = problem.equation, problem.dim
    reach = np.geomspace(0.03, 3.0, _ROWS)[:, None]
    moves = reach * (random.normal(size=(_ROWS, 1)) + random.normal(size=(_ROWS, dim)))
    x = tf.constant(np.where(problem.start == 0, moves, problem.start * np.exp(moves / 2)))
    x = tf.concat(
        [
            x,
            tf.constant(
                np.resize(problem.equation.states_near(), (_ROWS, len(problem.equation.state)))[
                    :, dim:
                ]
            ),
        ],
        1,
    )
    t = tf.constant(random.uniform(0, problem.equation.duration, _ROWS))
    u = tf.constant(np.geomspace(1e-2, 1e4, _ROWS) * random.choice([1, 1, -1], _ROWS))
    z = tf.constant(random.normal(size=(_ROWS, equation.noise_size)))
    acting = Point(
        t, x, tf.constant(equation.trial_actions(_ROWS, (0.0, 1.0))) if equation.control else ()
    )
    some = tf.nest.map_structure(lambda rows: rows[::4], acting)
    volatility = equation.volatility.at(some) if equation.volatility else []
    jumps: list[float] = []
    for term in equation.undivided_jumps:
        jumps += [term.total_rate, term.small_variance, term.clock_rate]
        jumps += [term.measure.effect == "additive", *_of_law(term.law)]
        if (moved := term.measure.moved or dim) < dim:
            jumps.append(moved)
        jumps += [] if term.measure.compensated else [-1.0]
        jumps += _by_row(term.shares[None]) if np.ptp(term.shares) else []
        if term.effect:
            sizes = tf.constant(0.1 * random.normal(size=(_ROWS, term.law.size)))
            jumps += _by_row(term.effect.at(acting, sizes))
        if term.varying_rate:
            jumps += _by_row(term.varying_rate.at(acting))
        if term.family:
            levels = term.family.coefficients(np.array([0.05, 0.5, 0.95]))
            jumps += _by_row(term.family.basis(x[:, dim:]) @ levels.T)
    events: list[float] = []
    for event in equation.rules.events:
        on_dates = tf.constant(np.resize(event.dates, _ROWS))
        columns = [tf.roll(u, i, 0) for i in range(event.choices)]
        events += event.dates.tolist()
        events += _by_row(event.value_of(on_dates, x, columns) if event.value else [])
        events += [number for move in event.moves for number in _by_row(move(on_dates, x))]
    interventions: list[float] = []
    if impulses := equation.rules.interventions:
        for each in impulses.members:
            times = t if each.dates is None else tf.constant(np.resize(each.dates, _ROWS))
            made = each.outcome(times, x, tf.constant(each.some_sizes(_ROWS)))
            interventions += [impulses.sign, *_by_row(made[0]), *_by_row(made[1])]
    box = problem.parameters.items()
    mixing = [] if equation.mixing is None else _by_row(equation.mixing[None])
    is_correlation = problem.correlation is not None
    return {
        "start": [dim, *_by_row(problem.start[None])],
        "horizon": [] if problem.equation.time_scale else [problem.horizon],
        "terminal": [] if problem.equation.time_scale else _by_row(equation.terminal(x)),
        "drift": _by_row(equation.drift.at(acting)),
        "diffusion": _by_row(volatility) + ([] if is_correlation else mixing),
        "correlation": mixing if is_correlation else [],
        "jumps": [n if isinstance(n, _Integral) else float(n) for n in jumps],
        "driver": _by_row(equation.driver.at(acting, u, z, nonlocal_term=z[:, 0])),
        "nonlocal_integrand": _by_row(equation.phi(t, x, z[:, 0], 0.1 * x))
        if equation.integrand
        else [],
        "obstacle": _by_row(equation.obstacle(t, x)) if equation.obstacle else [],
        "region": _of_law(equation.region) if equation.region else [],
        "events": events,
        "boundary": [
            n for part in equation.rules.boundary or () if part for n in _by_row(part(t, x))
        ],
        "reflection": np.arctan([faces.low, faces.high, faces.reward]).ravel().tolist()
        if (faces := problem.reflection)
        else [],
        "control": _of_control(equation.control) if equation.control else [],
        "interventions": interventions,
        "average": [1.0] * problem.average,
        "state_bounds": np.arcsinh(np.nan_to_num(problem.state_bounds or ())).ravel().tolist(),
        "parameters": [float(n) for name, ends in box for n in (*ends, *name.encode())],
    }


def differing_parts(stored: Fingerprint, current: Fingerprint) -> list[str]:
    def same(old: list[float], new: list[float]) -> bool:
        slack = 1e-7 * np.median(np.abs(old)) if old else 0.0
        if len(old) != len(new):
            return False
        is_waived = ["events" not in stored and isinstance(number, _Integral) for number in new]
        return bool((np.isclose(old, new, rtol=1e-5, atol=slack) | np.array(is_waived, bool)).all())

    return [name for name, numbers in current.items() if not same(stored.get(name, []), numbers)]


def _by_row(values: Any) -> list[float]:
    if not len(values):
        return []
    rows = np.asarray(values, np.float64).reshape(len(values), -1)
    rows = np.where(np.abs(rows) < 1e30, rows, 0.0)
    return (rows @ (1.5 + np.sin(np.arange(rows.shape[1])))).tolist()


def _of_control(control: Control) -> list[float]:
    return [
        control.sign,
        *np.arctan(np.hstack([control.low, control.high, *control.others])).tolist(),
    ]


def _of_law(law: Law) -> list[float]:
    draws = np.asarray(law.distribution.sample(64, seed=tf.constant([0, 0])), np.float64)
    flat = draws.reshape(64, -1)
    summary = [flat.mean(0), flat.std(0), np.abs(flat).max(0)]
    if law.size <= _INTEGRATED_COMPONENTS:  # a few draws can miss a change in a small probability
        nodes, weights, _ = law.rule
        summary += [(weights * np.arcsinh(nodes) ** power).sum(0) for power in (1, 2, 4)]
    numbers = _by_row(np.stack(summary))
    return [*numbers[:3], *map(_Integral, numbers[3:])]
