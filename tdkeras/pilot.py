"""A short simulation before training, which tells where paths go and how smooth the problem is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras import walkers as walk
from tdkeras.callables import states_near
from tdkeras.domain import Domain
from tdkeras.paths import Dynamics, Tables, draw_starts, elapsed_share, new_seed
from tdkeras.problem import PIDE
from tdkeras.targets import input_gradient

_PATHS = 2048
_KEPT_STEPS = 32
_SAMPLE = 4096
_INTERVALS = (24, 200)
_INTERVALS_PER_TIME_CONSTANT = 12


class Pilot(NamedTuple):
    """A sample of points of training paths, in random order, and of their end states."""

    progress: np.ndarray
    t: np.ndarray
    x: np.ndarray
    final_x: np.ndarray
    domain: Domain


def run_pilot(dynamics: Dynamics, rng: np.random.Generator) -> Pilot:
    problem = dynamics.problem
    starts = tf.constant(draw_starts(problem, rng, _PATHS), dynamics.dtype)

    @tf.function(autograph=False)
    def step(before: walk.Walkers, seed: tf.Tensor, tables: Tables) -> tuple[walk.Walkers, ...]:
        noise = walk.walk_noise(dynamics, seed, _PATHS)
        after = walk.move(dynamics, before, noise, tables)
        return after, walk.recycle(before, after, noise, starts)

    walkers = walk.Walkers(tf.zeros(_PATHS, dynamics.dtype), starts)
    visited, finals = [walkers], []
    tables = dynamics.tables(rng)
    stride = math.ceil(dynamics.intervals / _KEPT_STEPS)
    for index in range(dynamics.intervals + 3):
        moved, walkers = step(walkers, new_seed(rng), tables)
        finals.append(moved.x.numpy()[moved.progress.numpy() >= 1])
        if not np.isfinite(moved.x).all():
            raise ValueError(
                "Simulated paths became NaN or infinite. Check that `drift`, `diffusion` and "
                "`jumps` are finite wherever a step can land (write tf.sqrt(tf.maximum(v, 0.0)), "
                "not tf.sqrt(v)) and do not explode before `horizon`; a stiff drift needs more "
                "`intervals`."
            )
        if index % stride == 0 or index >= dynamics.intervals - 2:
            visited.append(moved)
    progress, x = (np.stack(part) for part in zip(*visited, strict=True))
    t = problem.horizon * elapsed_share(progress).numpy()
    lowest = x.min(axis=(0, 1)).astype(np.float64)
    domain = Domain.fit(t, x, problem.horizon, np.where(lowest > 0, 0.1 * lowest, 0.0))
    steps, paths = np.nonzero(progress < 1)
    chosen = rng.choice(len(steps), _SAMPLE)
    rows = steps[chosen], paths[chosen]
    pilot = Pilot(progress[rows], t[rows], x[rows], np.concatenate(finals)[:_SAMPLE], domain)
    _check_finite(problem, pilot)
    return pilot


def _check_finite(problem: PIDE, pilot: Pilot) -> None:
    terms = problem.terms
    values = {"terminal": (pilot.final_x, terms.terminal(tf.constant(pilot.final_x)))}
    if terms.obstacle:
        values["obstacle"] = pilot.x, terms.obstacle(tf.constant(pilot.t), tf.constant(pilot.x))
    for name, (x, value) in values.items():
        if (bad := ~np.isfinite(value)).any():
            raise ValueError(
                f"`{name}` is NaN or infinite at x = {x[bad][0][:4]}, where paths go. "
                "It must be finite there."
            )


def is_differentiable(
    function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], t: np.ndarray, x: np.ndarray
) -> bool:
    """Whether the automatic gradient of `function(t, x)` integrates to its change between points.

    A kink passes. A jump, as in a digital payoff, fails, and so does an operation without gradient.
    """
    pairs, cells = max(16, min(256, 2**14 // x.shape[1])), 32
    # Pair the extremes too, so that a jump far from the middle is crossed.
    level = tf.reshape(function(tf.constant(t), tf.constant(x)), [len(x), -1]).numpy().sum(axis=1)
    order = np.argsort(level)[np.linspace(0, len(x) - 1, pairs).astype(int)]
    first, last = x[order].astype(np.float64), x[:pairs].astype(np.float64)
    shares = np.concatenate([[0.0, 1.0], (np.arange(cells) + 0.5) / cells])[:, None, None]
    line = tf.constant((first + shares * (last - first)).reshape(-1, x.shape[1]))
    times = tf.constant(np.tile(t[order].astype(np.float64), cells + 2))
    try:
        with tf.GradientTape() as tape:
            tape.watch(line)
            value = tf.reduce_sum(tf.reshape(function(times, line), [len(times), -1]), axis=1)
        gradient = input_gradient(tape, value, line).numpy().reshape(cells + 2, pairs, -1)
    except LookupError:
        return False
    ends = value.numpy().reshape(cells + 2, pairs)
    slopes = (gradient[2:] * (last - first)).sum(axis=2)
    mismatch = np.abs(slopes.mean(axis=0) - (ends[1] - ends[0])).sum()
    return bool(mismatch <= 0.02 * np.abs(slopes).mean(axis=0).sum() + 1e-6 * np.abs(ends[0]).sum())


def choose_intervals(problem: PIDE) -> int:
    """Enough intervals to resolve the fastest rate in the drift, the volatility and the driver."""
    terms = problem.terms
    x = tf.constant(states_near(problem.start))
    t = tf.constant(np.linspace(0.0, problem.horizon, len(x)))
    rates = [_spectral_radius(lambda y: terms.drift(t, y), x)]
    if (volatility := terms.volatility) and len(volatility.row_shape) == 1:
        rates.append(_spectral_radius(lambda y: volatility(t, y), x) ** 2)
    u, z = terms.terminal(x), tf.zeros([len(x), terms.noise_size], tf.float64)
    rates.append(_spectral_radius(lambda v: terms.driver(t, x, v[:, 0], z)[:, None], u[:, None]))
    wanted = _INTERVALS_PER_TIME_CONSTANT * problem.horizon * max(rates)
    return int(np.clip(round(wanted), *_INTERVALS))


def _spectral_radius(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> float:
    """Of the Jacobian, by power iteration on differences; the median over the rows of x."""
    scale = np.where(np.abs(x).max(axis=0) > 0, np.abs(x).max(axis=0), 1.0)
    vector = np.random.default_rng(0).uniform(0.5, 1.0, x.shape)
    growth = []
    for _ in range(4):
        change = (function(x + 1e-3 * scale * vector) - function(x)).numpy() / (1e-3 * scale)
        size = np.abs(np.nan_to_num(change, posinf=0, neginf=0)).max(axis=1, keepdims=True)
        vector = np.nan_to_num(change) / np.maximum(size, 1e-30)
        growth.append(size)
    return float(np.median(np.sqrt(growth[-1] * growth[-2])))
