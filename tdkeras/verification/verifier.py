"""How wrong a trained network is, measured on fresh paths without an exact solution."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats

from tdkeras.dynamics.plain_paths import path_points
from tdkeras.dynamics.process import Dynamics
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.verification.control_variate import Corrector, Samples
from tdkeras.verification.report import Report

# Paths of a batch share a table of jump sizes, so the batches are the independent samples.
_MIN_BATCHES = 16
_ROWS = (16, 512)
_FIELD_POINTS = 1024
_RESTARTS = 4
_MAX_INTERVALS = 4096
_STREAM = 4  # apart from training's streams, also under the same seed


class Estimate:
    """The running mean and variance of the batches on one pair of grids."""

    def __init__(self, base: float, intervals: int) -> None:
        self.base = base
        self.intervals = intervals
        self.batches = 0
        self._mean = np.zeros(4)  # the two bounds on the fine grid, and each one's step bias
        self._squares = np.zeros(4)
        self._variances = np.zeros(2)  # of a plain path and of a corrected one

    def add(self, samples: Samples) -> None:
        batch = np.concatenate([samples.fine, samples.fine - samples.coarse]).mean(axis=1)
        if not np.isfinite(batch).all():
            raise FloatingPointError(
                "verify() met NaN or infinity. Check that the problem's functions and the driver's "
                "slopes are finite wherever paths from this point go."
            )
        self.batches += 1
        shift = batch - self._mean
        self._mean += shift / self.batches
        self._squares += shift * (batch - self._mean)
        self._variances += samples.plain.var(dtype=np.float64), samples.fine[0].var()

    @property
    def _half_widths(self) -> np.ndarray:
        degrees = self.batches - 1
        return stats.t.ppf(0.975, degrees) * np.sqrt(self._squares / degrees / self.batches)

    @property
    def value(self) -> float:
        return float(self.base + self._mean[:2].mean())

    @property
    def sampling_error(self) -> float:
        return float(self._half_widths[:2].max())

    @property
    def step_bias(self) -> float:
        return float(np.abs(self._mean[2:]).max())

    @property
    def certain_bias(self) -> float:
        """The part of `step_bias` that more paths would not remove."""
        return float((np.abs(self._mean[2:]) - self._half_widths[2:]).max())

    @property
    def variance_reduction(self) -> float:
        plain, corrected = self._variances
        return float(plain / max(corrected, 1e-14 * plain)) if plain else 1.0

    def interval(self, rounding: float) -> tuple[float, float]:
        margin = self._half_widths[:2] + np.abs(self._mean[2:]) + rounding * abs(self.value)
        low, high = self.base + self._mean[:2] + margin * [-1, 1]
        return float(low), float(high)


class Verifier:
    """Keeps the compiled simulator between the checks of one solution."""

    def __init__(self, problem: PIDE, model: SolutionModel, training: dict[str, Any]) -> None:
        self.problem = problem
        self.model = model
        self.intervals = max(training["intervals"], choose_intervals(problem))
        self.dynamics = Dynamics(problem, tf.as_dtype(model.dtype), self.intervals)
        self._jit = training["jit_compile"] is not False
        self._corrector: Corrector | None = None
        self._rounding = 8 * float(np.finfo(model.dtype).eps)

    def report(
        self,
        t: float,
        x: np.ndarray,
        *,
        seed: int,
        paths: int,
        tolerance: float | None,
        max_seconds: float,
        field: bool,
    ) -> Report:
        deadline = time.monotonic() + max_seconds
        streams = np.random.SeedSequence(seed, spawn_key=[_STREAM]).spawn(2)
        rng, field_rng = (np.random.default_rng(stream) for stream in streams)
        rows = int(np.clip(_RESTARTS * math.ceil(paths / _MIN_BATCHES / _RESTARTS), *_ROWS))
        if self._corrector is None or self._corrector.rows != rows:
            self._corrector = Corrector(self.dynamics, self.model, rows, self._jit)
        corrector = self._corrector
        field_error, field_noise = (
            self._field_error(corrector, field_rng) if field else (None, None)
        )
        times, states = np.full(rows, t), np.tile(x, (rows, 1))
        best = current = Estimate(corrector.base(times[:1], states[:1])[0], self.intervals)
        for _ in range(max(_MIN_BATCHES, math.ceil(paths / rows))):
            current.add(corrector.sample(times, states, current.intervals, rng))
        while tolerance and not self._meets(best, tolerance) and time.monotonic() < deadline:
            can_refine = current.batches >= _MIN_BATCHES and current.intervals < _MAX_INTERVALS
            if can_refine and current.certain_bias > 0.5 * tolerance * abs(current.value):
                current = Estimate(current.base, 2 * current.intervals)
            current.add(corrector.sample(times, states, current.intervals, rng))
            if current.batches >= _MIN_BATCHES:
                best = min(best, current, key=self._half_width)
        return Report(
            t=t,
            x=tuple(map(float, x)),
            value=best.value,
            interval=best.interval(self._rounding),
            sampling_error=best.sampling_error,
            step_bias=best.step_bias,
            network_value=float(self._served(times[:1], states[:1])[0]),
            variance_reduction=best.variance_reduction,
            field_error=field_error,
            field_noise=field_noise,
            has_obstacle=self.problem.terms.obstacle is not None,
            linearised=not _driver_is_affine(self.problem, x, best.value),
            paths=best.batches * rows,
            intervals=2 * best.intervals,
            tolerance_met=self._meets(best, tolerance) if tolerance else None,
        )

    def _half_width(self, estimate: Estimate) -> float:
        low, high = estimate.interval(self._rounding)
        return (high - low) / 2

    def _meets(self, estimate: Estimate, tolerance: float) -> bool:
        return self._half_width(estimate) <= tolerance * abs(estimate.value)

    def _served(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.model.call((tf.constant(t), tf.constant(x)))[0].numpy().astype(np.float64)

    def _field_error(self, corrector: Corrector, rng: np.random.Generator) -> tuple[float, float]:
        """Restarts a few paths from each of many points, and subtracts their scatter."""
        per_batch = corrector.rows // _RESTARTS
        batches = min(math.ceil(_FIELD_POINTS / per_batch), _MIN_BATCHES)
        t, x = path_points(self.problem, batches * per_batch, rng, self.intervals)
        errors = []
        for times, states in zip(np.split(t, batches), np.split(x, batches), strict=True):
            restarts = np.repeat(times, _RESTARTS), np.repeat(states, _RESTARTS, axis=0)
            fine = corrector.sample(*restarts, self.intervals, rng, both=False).fine
            errors.append(fine.mean(axis=0).reshape(-1, _RESTARTS))
        error = np.concatenate(errors)
        noise = error.var(axis=1, ddof=1) / _RESTARTS
        squares = error.mean(axis=1) ** 2 - noise
        size = np.mean((corrector.base(t, x) + error.mean(axis=1)) ** 2 - noise)
        if size <= 0:
            return (1.0, 1.0) if error.any() else (0.0, 0.0)
        floor = squares.std() / math.sqrt(len(squares))
        return math.sqrt(max(squares.mean(), 0.0) / size), math.sqrt(floor / size)


def _driver_is_affine(problem: PIDE, x: np.ndarray, value: float) -> bool:
    """Whether f at the midpoint of two (u, z) is the mean of f at both, at many scales."""
    rng, rows = np.random.default_rng(0), 256
    scale = (abs(value) or 1.0) * np.geomspace(0.01, 100, rows)
    t = tf.constant(rng.uniform(0, problem.horizon, rows))
    states = tf.constant(x + 0.2 * rng.random((rows, len(x))) * np.where(x == 0, 1.0, x))
    u = scale * rng.normal(size=(2, rows))
    z = scale[:, None] * rng.normal(size=(2, rows, problem.terms.noise_size))
    low, high, middle = (
        problem.terms.driver(t, states, tf.constant(a), tf.constant(b)).numpy()
        for a, b in ((u[0], z[0]), (u[1], z[1]), (u.mean(0), z.mean(0)))
    )
    return bool((np.abs(low + high - 2 * middle) <= 1e-4 * (np.abs(low) + np.abs(high))).all())
