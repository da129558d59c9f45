"""The time to a given precision: `verify` beside plain Monte Carlo on the same simulator."""

from __future__ import annotations

import functools
import time

import numpy as np
import tensorflow as tf
from absl import flags

import tdkeras as td
from experiments import harness
from tdkeras.dynamics.process import Dynamics, Noise, Tables, new_seed
from tdkeras.dynamics.stiffness import pace_of

_TOLERANCE = flags.DEFINE_float("tolerance", 1e-3, "relative half-width of the 95% interval")
_SECONDS = flags.DEFINE_float(
    "seconds", 5.0, "plain Monte Carlo runs this long; 1/√n gives the rest"
)
_SEED = flags.DEFINE_integer("seed", 0, "of training and simulation")

_PROBLEMS = ["merton_call", "geometric_basket", "arithmetic_basket"]


def plain_monte_carlo_seconds(problem: td.PIDE, tolerance: float, budget: float) -> float:
    """For a constant discount, which does not change the relative error. Tracing is left out."""
    intervals, rows = pace_of(problem).intervals(), max(2048, 2**16 // problem.dim)
    dynamics = Dynamics(problem, tf.float32, intervals)
    h = tf.fill([rows], problem.horizon / intervals)

    @tf.function(jit_compile=True, autograph=False)
    def step(t: tf.Tensor, x: tf.Tensor, noise: Noise, tables: Tables) -> tf.Tensor:
        return dynamics.advance(t, x, h, dynamics.draw(h, noise, tables), tables).x

    @tf.function(autograph=False)
    def payoffs(seed: tf.Tensor, tables: Tables) -> tf.Tensor:
        x = tf.tile(tf.constant(problem.start[None], tf.float32), [rows, 1])
        for index, each in enumerate(tf.unstack(tf.random.split(seed, intervals))):
            x = step(index * h, x, dynamics.noise(each, rows), tables)
        return problem.terms.terminal(x)

    rng = np.random.default_rng(_SEED.value)
    payoffs(new_seed(rng), dynamics.tables(rng))
    began, batches = time.perf_counter(), []
    while time.perf_counter() - began < budget:
        batches.append(payoffs(new_seed(rng), dynamics.tables(rng)).numpy())
    seconds, values = time.perf_counter() - began, np.concatenate(batches).astype(np.float64)
    return float(seconds / len(values) * (1.96 * values.std() / values.mean() / tolerance) ** 2)


def _compare(name: str, tolerance: float) -> harness.Result:
    problem, quick = td.catalogue.get(name), harness.QUICK.value
    began = time.perf_counter()
    solution = td.solve(
        problem, td.Recipe.quick(**{"steps": 24} if quick else {}), seed=_SEED.value
    )
    trained = time.perf_counter()
    report = solution.verify(
        tolerance=tolerance, paths=256 if quick else 4096, field=False, max_seconds=300
    )
    return {
        "training": trained - began,
        "verify": time.perf_counter() - trained,
        "met": report.tolerance_met,
        "plain": plain_monte_carlo_seconds(problem, tolerance, 0.2 if quick else _SECONDS.value),
    }


def main() -> None:
    store, results, rows = harness.Store("monte_carlo"), [], []
    tolerance = 0.2 if harness.QUICK.value else _TOLERANCE.value
    for name in harness.chosen(_PROBLEMS):
        settings = {
            "problem": name,
            "tolerance": tolerance,
            "seed": _SEED.value,
            "seconds": _SECONDS.value,
        }
        result = store.compute(settings, functools.partial(_compare, name, tolerance))
        results.append({**settings, **result})
        times = result["verify"], result["verify"] + result["training"], result["plain"]
        rows.append([name + " (not reached)" * (not result["met"]), *(f"{s:.0f} s" for s in times)])
    header = ["problem", "verify", "with training", "plain Monte Carlo"]
    store.report(results, harness.markdown(header, rows))


if __name__ == "__main__":
    harness.run(main)
