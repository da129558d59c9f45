"""When to order cement, and how much, if each delivery has a fixed cost."""

# %% solve
import functools

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td

bulk = tfp.distributions.Exponential(1 / 15)
depot = functools.partial(
    td.PIDE,
    names=["stock"],  # tonnes
    start=[60.0],
    horizon=28.0,  # days
    drift=-10.0,
    diffusion=4.0,
    jumps=td.CompoundPoisson(0.2, bulk, lambda t, x, z: -z, compensated=False),
    driver=lambda t, x, u, z: tf.maximum(2 * x[:, 0], -20 * x[:, 0]),  # € a day
    terminal=0.0,
)
order = td.Intervention(lambda t, x, size: x + size, 500.0, low=[0], high=[150], goal="min")
any_time = depot(interventions=[order])
solution = td.solve(any_time)

# %% backtest
PATHS = 20_000
top_up = td.Event([4, 10, 16, 22], lambda t, x, u: u + 500, lambda t, x: tf.maximum(x, 80))
learned = td.backtest(any_time, solution, paths=PATHS)
dated = td.backtest(depot(events=[top_up]), paths=PATHS)
td.plots.interventions(solution).savefig("inventory.png")
print(f"tdkeras  €{learned.mean:,.0f} ± {learned.error:.0f}")
print(f"on dates €{dated.mean:,.0f} ± {dated.error:.0f}")

# %% check
h, stock = 0.01, np.arange(-200, 601) / 4  # dynamic programming
sold = stock[:, None] - stock
daily = np.exp(-((sold - 10 * h) ** 2) / (2 * 4**2 * h))
daily /= daily.sum(axis=1, keepdims=True)
edges = np.r_[-np.inf, stock[1:] - 1 / 8, np.inf]
large = np.diff(np.exp(-np.maximum(stock[:, None] - edges, 0) / 15))
moves = (1 - 0.2 * h) * daily + 0.2 * h * large @ daily
running, u = np.maximum(2 * stock, -20 * stock), 0 * stock
for step in reversed(range(2800)):
    waiting = moves @ (u + running * h / 2) + running * h / 2
    u = np.minimum(waiting, 500 + waiting.min())
    if step == 1000:
        exact = stock[(u < waiting) & (stock < 50)].max(), stock[waiting.argmin()]
best = np.interp(60, stock, u)
low = stock[(stock >= -15) & (stock <= 30)]
which, state, _ = solution.intervention(10.0, low[:, None])
found = low[which == 0].max(initial=low[0]), state[0, 0]
print(f"y0 €{solution.y0:,.0f}, dynamic programming €{best:,.0f}")
print("on day 10, order at {:.1f} t, up to {:.1f} t".format(*found))
print("dynamic programming {:.1f} t, up to {:.1f} t".format(*exact))
np.testing.assert_allclose(solution.y0, best, rtol=0.01)
np.testing.assert_allclose(learned.mean, best, rtol=0.01, atol=learned.error)
np.testing.assert_array_less(learned.mean + learned.error, dated.mean - dated.error)
