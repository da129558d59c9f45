"""Hedging sold calls for the least CVaR, when trading moves the price."""

# %% solve
import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
from scipy import stats

import tdkeras as td

volatility = 0.2 / 365**0.5  # a day


def exposure(x):
    spot, shares = x[:, 0], x[:, 1]
    return tf.stack([spot, 0 * spot, shares * spot], axis=1)


def loss(x):
    return 10_000 * tf.nn.relu(x[:, 0] - 100) - x[:, 2]


book = td.PIDE(
    names=["spot", "shares", "wealth"],
    start=[100.0, 5000.0, 23_000.0],
    horizon=30.0,  # days
    control=td.Control([-3000.0], [3000.0], goal="min", names=["buy"]),  # shares a day
    drift=lambda t, x, action: tf.concat([0 * action, action, -2e-4 * action**2], axis=1),
    diffusion=lambda t, x: volatility * exposure(x)[:, :, None],
    terminal=lambda x, level: level + tf.nn.relu(loss(x) - level) / 0.1,
    parameters={"level": (3000.0, 9000.0)},
)
solution = td.solve(book)
levels = np.linspace(3000, 9000, 61)
bounds = solution.value(0.0, [book.start] * len(levels), parameters={"level": levels})
chosen = {"level": levels[bounds.argmin()]}

# %% backtest
PATHS = 20_000


def to_delta(t, x):
    spread = volatility * np.sqrt(30 - t)
    delta = stats.norm.cdf(np.log(x[:, 0] / 100) / spread + spread / 2)
    return 0.75 * (10_000 * delta - x[:, 1])[:, None]


runs, losses, cvar = {}, {}, {}
for name, policy in {"tdkeras": solution, "to delta": to_delta}.items():
    runs[name] = td.backtest(book, policy, paths=PATHS, parameters=chosen)
    losses[name] = np.sort(loss(runs[name].x[:, -1]))
    cvar[name] = losses[name][-PATHS // 10 :].mean()
    print(f"{name:9} CVaR €{cvar[name]:,.0f}, mean loss €{losses[name].mean():,.0f}")

# %% check
figure, ax = plt.subplots(layout="constrained")
for name, values in losses.items():
    ax.hist(values, np.linspace(-20_000, 20_000, 101), histtype="step", label=name)
ax.set(xlabel="loss at expiry, €", ylabel="paths")
ax.legend()
figure.savefig("hedge.png")
learned = runs["tdkeras"]
print(f"at the level €{chosen['level']:,.0f}, u is €{bounds.min():,.0f}")
print(f"its backtest gives €{learned.mean:,.0f} ± {learned.error:.0f}")
np.testing.assert_array_less(learned.mean + learned.error, cvar["to delta"])
