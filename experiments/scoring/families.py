"""Errors of the families of models: over their boxes, and in calibration."""

from __future__ import annotations

import statistics
import time
import warnings

import numpy as np

import tdkeras as td
from experiments.internals import call_greeks, relative_l2
from experiments.problems.case import POINTS
from experiments.problems.families import basket_field, bates_field
from experiments.references.bates import Bates, bates_calls
from experiments.scoring.cache import Cache
from experiments.scoring.points import fresh_points, values_at

_SHORTEST, _DELTAS = 0.1, (0.1, 0.9)
_SURFACES = 5


def volatilities(calls: np.ndarray, spots: np.ndarray, left: np.ndarray) -> np.ndarray:
    """For strike 1 and no interest. A price that no volatility gives counts as volatility zero."""
    return np.nan_to_num(td.finance.implied_volatility(calls, spot=spots, strike=1, maturity=left))


def _ends(problem: td.PIDE | None) -> np.ndarray:
    """The low and the high ends of the region and of the box, `[2, d + k]`."""
    assert problem is not None
    region = np.outer([1, 1], np.ones(problem.dim))
    region *= np.reshape([problem.region.low, problem.region.high], (2, -1))
    return np.hstack([region, np.transpose(list(problem.parameters.values()))])


def _bates_errors(solution: td.Solution, cache: Cache) -> dict[str, float]:
    def quoted() -> tuple[np.ndarray, ...]:
        rng, (low, high) = np.random.default_rng(0), _ends(solution.problem)
        states = rng.uniform(low, high, (POINTS, len(low)))
        left = rng.uniform(_SHORTEST, solution.horizon, POINTS)
        exact = volatilities(bates_field(left, states), states[:, 0], left)
        delta = call_greeks(np.maximum(exact, 1e-6), states[:, 0], 1.0, left)[1]
        kept = (_DELTAS[0] <= delta) & (delta <= _DELTAS[1])
        return left[kept], states[kept], exact[kept]

    def on_paths() -> tuple[np.ndarray, ...]:
        t, states = fresh_points(solution.problem)
        states[:, :2] = np.maximum(states[:, :2], 1e-9)
        return t, states, bates_field(solution.horizon - t, states)

    left, states, exact = cache.get("volatilities", quoted)
    found = volatilities(values_at(solution, solution.horizon - left, states), states[:, 0], left)
    t, states, u = cache.get("paths", on_paths)
    seconds, misses = zip(*(_calibrate(solution, seed) for seed in range(_SURFACES)), strict=True)
    return {
        "u": relative_l2(values_at(solution, t, states), u),
        "volatility_bp": float(1e4 * np.abs(found - exact).mean()),
        "first_calibration_seconds": seconds[0],
        "calibration_seconds": statistics.median(seconds[1:]),
        "repricing_bp": statistics.mean(misses),
    }


def _calibrate(solution: td.Solution, seed: int) -> tuple[float, float]:
    """Seconds to fit 100 exact quotes, and the basis points that the fit misses by Fourier."""
    low, high = _ends(solution.problem)
    truth = low + (high - low) * np.random.default_rng(seed).uniform(0.1, 0.9, len(low))
    left = np.repeat(np.geomspace(_SHORTEST, solution.horizon, 10), 10)
    states = np.tile(truth, (100, 1))
    states[:, 0] = 1.0
    spread = volatilities(bates_field(left, states), states[:, 0], left) * np.sqrt(left)
    ends = np.clip(np.exp(np.outer([-1.2, 1.2], spread) - spread**2 / 2), low[0], high[0])
    states[:, 0] = spots = ends[0] + (ends[1] - ends[0]) * np.tile(np.linspace(0, 1, 10), 10)
    calls = bates_field(left, states)
    quotes = volatilities(calls, spots, left)
    weights, x = 1 / call_greeks(quotes, spots, 1.0, left)[2], np.outer(spots, [1, 0])
    with warnings.catch_warnings(action="ignore", category=td.AccuracyWarning):
        began = time.perf_counter()
        fit = solution.calibrate(
            solution.horizon - left, x, calls, hidden=[1], weights=weights, refine=False
        )
        seconds = time.perf_counter() - began
    repriced = bates_calls(Bates(**fit.parameters), spots, fit.hidden[0], left)
    return seconds, float(1e4 * np.abs(volatilities(repriced, spots, left) - quotes).mean())


def _basket_errors(solution: td.Solution, cache: Cache) -> dict[str, float]:
    def priced(t: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        return t, states, basket_field(solution.horizon - t, states)

    rng, (low, high), count = np.random.default_rng(0), _ends(solution.problem), POINTS // 4
    t, states = rng.uniform(0, solution.horizon, count), rng.uniform(low, high, (count, len(low)))
    fields = {
        "u": cache.get("paths", lambda: priced(*fresh_points(solution.problem, count))),
        "u_today": cache.get("today", lambda: priced(0 * t, states)),
        "u_box": cache.get("box", lambda: priced(t, states)),
    }
    return {name: relative_l2(values_at(solution, s, y), u) for name, (s, y, u) in fields.items()}


SCORERS = {"bates_family": _bates_errors, "basket_family": _basket_errors}
