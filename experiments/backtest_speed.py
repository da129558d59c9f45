"""The CPU time of a backtest of the batteries, over that of a loop written in NumPy."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import tdkeras as td
from experiments.harness import command
from experiments.harness.store import Store
from experiments.harness.tables import markdown
from experiments.problems.textbook.with_horizon import batteries

_ROOM, _POWER = np.array([10.0, 20, 40, 100]), np.array([10.0, 10, 10, 25])
_EFFICIENCY = np.array([0.95, 0.93, 0.92, 0.90])


def _price(t: Any, deviation: np.ndarray) -> np.ndarray:
    return 80 - 30 * np.cos(2 * np.pi * (t - 4) / 24) + deviation


def thresholds(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    price = _price(t, x[:, 0])[:, None]
    return _POWER * ((price < 60) * 1.0 - (price > 100))


def by_hand(paths: int, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same three arrays, by an exact step of the price and the trapezoidal rule."""
    rng, h = np.random.default_rng(seed), 48 / steps
    x, actions = np.empty((steps + 1, paths, 5)), np.empty((steps, paths, 4))
    x[0], total, decay = np.r_[0.0, _ROOM / 2], np.zeros(paths), np.exp(-0.2 * h)
    for i in range(steps):
        t, deviation, charge = i * h, x[i, :, 0], x[i, :, 1:]
        most = (_ROOM - charge) / (_EFFICIENCY * h)
        wanted = thresholds(np.full(paths, t), x[i])
        actions[i] = action = np.clip(wanted, -charge * (_EFFICIENCY / h), most)
        spikes = rng.gamma(rng.poisson(0.02 * h, paths), 100.0)
        noise = 10 * np.sqrt((1 - decay**2) / 0.4) * rng.standard_normal(paths)
        x[i + 1, :, 0] = decay * deviation + noise + decay**0.5 * spikes
        bought, sold = np.maximum(action, 0), np.maximum(-action, 0)
        x[i + 1, :, 1:] = charge + h * (bought * _EFFICIENCY - sold / _EFFICIENCY)
        price = (_price(t, deviation) + _price(t + h, x[i + 1, :, 0])) / 2
        total -= h * (price * action.sum(axis=1) + 2 * sold.sum(axis=1))
    return total + 70 * (x[-1, :, 1:] - _ROOM / 2).sum(axis=1), x, actions


def _timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.process_time()
    found = work(*arguments, **options)
    return time.process_time() - began, found


def main() -> None:
    problem, (paths, rounds) = batteries(), (100, 1) if command.QUICK.value else (10_000, 5)
    first, found = _timed(td.backtest, problem, thresholds, paths=paths)
    later, loops = [], []
    for seed in range(rounds):  # in turn, so that both meet the same load
        later.append(_timed(td.backtest, problem, thresholds, paths=paths, seed=seed)[0])
        seconds, (total, *_) = _timed(by_hand, paths, len(found.t) - 1, seed)
        loops.append(seconds)
    loop = statistics.median(loops)
    results = {"NumPy": loop, "first call": first, "later calls": statistics.median(later)}
    means = total.mean(), found.mean, found.mean
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / loop:.1f}", f"{mean:,.0f} ± {found.error:,.0f}"]
        for (name, seconds), mean in zip(results.items(), means, strict=True)
    ]
    table = markdown(["", "CPU seconds", "over NumPy's", "earns"], rows)
    Store("backtest_speed").report(results, table)


if __name__ == "__main__":
    command.run(main)
