"""Two days of trading for a battery of 10 MW and 40 MWh."""

# %% solve
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td


def profit(t, x, u, z, action):  # € an hour
    forecast = 80 - 30 * tf.cos(2 * np.pi * (t - 4) / 24)
    return -(forecast + x[:, 0]) * action[:, 0]


spikes = td.CompoundPoisson(0.02, tfp.distributions.Exponential(1 / 60), compensated=False)
battery = td.PIDE(
    names=["surprise", "charge"],  # the price less its forecast in €/MWh, and MWh
    start=[0.0, 20.0],
    horizon=48.0,  # hours
    control=td.Control([-10.0], [10.0], goal="max", names=["buy"]),  # MW
    state_bounds=([-np.inf, 0.0], [np.inf, 40.0]),
    drift=lambda t, x, action: tf.concat([-0.2 * x[:, :1], tf.minimum(0.9 * action, action)], 1),
    diffusion=[10.0, 0.0],
    jumps=spikes.on_first(1),
    driver=profit,
    terminal=lambda x: 70 * (x[:, 1] - 20),
)
solution = td.solve(battery)
print(f"worth €{solution.y0:,.0f}; at 16:00 buy {solution.policy(16, [[0, 30]])[0, 0]:.1f} MW")
solution.export("serving/battery")

# %% backtest
PATHS = 10_000


def timetable(t, x):
    hour = t[:, None] % 24
    return 10 * np.select([abs(hour - 4) < 2.25, abs(hour - 16) < 2], [1, -1])


learned = td.backtest(battery, solution, paths=PATHS)
fixed = td.backtest(battery, timetable, paths=PATHS)
td.plots.totals({"tdkeras": learned, "timetable": fixed}).savefig("batteries.png")
print(f"tdkeras   €{learned.mean:,.0f} ± {learned.error:.0f}")
print(f"timetable €{fixed.mean:,.0f} ± {fixed.error:.0f}")

# %% check
h = 0.1  # dynamic programming. In a step the charge rises by 9 cells, stays, or falls by 10
surprise, cells = np.arange(-90.0, 500.0, 2.0)[:, None], np.arange(401)
edges = np.r_[-np.inf, surprise[1:, 0] - 1, np.inf]
spike = -np.diff(np.exp(-np.maximum(edges - surprise, 0) / 60))
step = np.exp(-((surprise.T - surprise * np.exp(-0.2 * h)) ** 2) / (500 * -np.expm1(-0.4 * h)))
step /= step.sum(axis=1, keepdims=True)
step += 0.02 * h * (step @ spike - step)
u = 70 * (h * cells - 20) + 0 * surprise
for t in np.arange(48 - h / 2, 0, -h):
    price = 80 - 30 * np.cos(2 * np.pi * (t - 4) / 24) + (surprise + step @ surprise) / 2
    u = ahead = step @ u
    for move, efficiency in [(9, 0.9), (-10, 1.0)]:
        reached = np.clip(cells + move, 0, cells[-1])
        u = np.maximum(u, ahead[:, reached] - price * h * (reached - cells) / efficiency)
best = np.interp(0, surprise[:, 0], u[:, 200])
print(f"dynamic programming €{best:,.0f}; y0 is off by {solution.y0 / best - 1:+.2%}")
np.testing.assert_allclose(solution.y0, best, rtol=0.01)
np.testing.assert_allclose(learned.mean, best, rtol=0.01, atol=learned.error)
np.testing.assert_array_less(fixed.mean + fixed.error, learned.mean - learned.error)
