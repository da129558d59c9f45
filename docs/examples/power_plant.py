"""When to start and stop a gas plant."""

# %% solve
import functools

import numpy as np
import tensorflow as tf

import tdkeras as td


def drift(t, x):
    usual = 80 - 30 * tf.cos(2 * np.pi * (t - 3) / 24)
    return tf.stack([0.5 * (usual - x[:, 0]), 0 * t], axis=1)


plant = functools.partial(
    td.PIDE,
    names=["price", "running"],  # €/MWh, and 0 or 1
    start=[70.0, 0.0],
    horizon=48.0,  # hours
    drift=drift,
    diffusion=[15.0, 0.0],
    driver=lambda t, x, u, z: 100 * (x[:, 0] - 85) * x[:, 1],
    terminal=0.0,
)
hours = np.arange(1.0, 48.0)
switch = td.Intervention(
    move=lambda t, x: x * [1, -1] + [0, 1],
    reward=lambda t, x: -5000 * (1 - x[:, 1]),
    goal="max",
    times=hours,
)
flexible = plant(interventions=[switch])
solution = td.solve(flexible)

# %% backtest
PATHS = 20_000


def pays(x):
    return tf.cast(x[:, 0] > 85, x.dtype)


rule = td.Event(
    hours,
    value=lambda t, x, u: u - 5000 * pays(x) * (1 - x[:, 1]),
    move=lambda t, x: tf.stack([x[:, 0], pays(x)], axis=1),
)
learned = td.backtest(flexible, solution, paths=PATHS)
simple = td.backtest(plant(events=[rule]), paths=PATHS)
td.plots.interventions(solution).savefig("power_plant.png")
print(f"tdkeras           €{learned.mean:,.0f} ± {learned.error:.0f}")
print(f"run while it pays €{simple.mean:,.0f} ± {simple.error:.0f}")

# %% check
h, prices = 0.05, np.arange(-40.0, 201.0)  # dynamic programming
off, on = np.zeros((2, len(prices)))
for step in reversed(range(960)):
    usual = 80 - 30 * np.cos(2 * np.pi * ((step + 0.5) * h - 3) / 24)
    mean = usual + (prices - usual) * np.exp(-0.5 * h)
    moves = np.exp(-((prices - mean[:, None]) ** 2) / (2 * 15**2 * -np.expm1(-h)))
    moves /= moves.sum(axis=1, keepdims=True)
    off, on = moves @ off, moves @ on + 100 * h * ((prices + mean) / 2 - 85)
    if step > 0 and step % 20 == 0:
        off, on = np.maximum(off, on - 5000), np.maximum(on, off)
best = np.interp(70, prices, off)
print(f"y0 €{solution.y0:,.0f}, dynamic programming €{best:,.0f}")
np.testing.assert_allclose(solution.y0, best, rtol=0.01)
np.testing.assert_allclose(learned.mean, best, rtol=0.01, atol=learned.error)
np.testing.assert_array_less(simple.mean + simple.error, learned.mean - learned.error)
