"""An American put under a table of local volatilities."""

# %% solve
import matplotlib.pyplot as plt
import numpy as np
from scipy import interpolate

import tdkeras as td

times, spots = [0, 0.5, 1], [60, 80, 100, 120, 150]
table = [
    [0.42, 0.32, 0.22, 0.18, 0.17],
    [0.38, 0.30, 0.23, 0.19, 0.18],
    [0.35, 0.29, 0.24, 0.21, 0.19],
]
put = td.finance.option(
    spots=100,
    strike=100,
    maturity=1,
    kind="put",
    exercise="american",
    rate=0.05,
    volatilities=td.finance.LocalVolatility(times, spots, table),
)
solution = td.solve(put, td.Recipe(intervals=24))
low, high = solution.verify(field=False).bounds
print(f"price {solution.y0:.4f}, bounds [{low:.4f}, {high:.4f}]")

# %% check
steps, step = 10_000, 0.005  # explicit differences in the logarithm of the price
grid = 100 * np.exp(step * np.arange(-300, 301))
rows = interpolate.interp1d(times, [np.interp(grid, spots, row) for row in table], axis=0)
payoff = np.maximum(100 - grid, 0)
u, kept = payoff.copy(), {}
for i in reversed(range(steps)):
    variance = rows((i + 0.5) / steps)[1:-1] ** 2
    slope, curvature = (u[2:] - u[:-2]) / (2 * step), np.diff(u, 2) / step**2
    u[1:-1] += (variance / 2 * (curvature - slope) + 0.05 * (slope - u[1:-1])) / steps
    u = np.maximum(u, payoff)
    kept[i / steps] = u.copy()
print(f"finite differences {u[300]:.4f}")

shown = (grid > 65) & (grid < 125)
x, errors = grid[shown, None], []
figure, ax = plt.subplots(layout="constrained")
for t in (0.4, 0.8):
    learned, stops = solution.value(t, x), solution.should_exercise(t, x)
    ax.plot(x, learned - payoff[shown], label=f"t = {t}")
    ax.plot(x[::4], (kept[t] - payoff)[shown][::4], "k.")
    errors.append(np.abs(learned - kept[t][shown]).max())
    edge = x[(kept[t] == payoff)[shown]].max()
    print(f"t = {t}: exercise below {x[stops].max(initial=0):.1f}, by differences {edge:.1f}")
ax.set(xlabel="price", ylabel="value over the payoff", title="tdkeras (lines), differences (dots)")
ax.legend()
figure.savefig("volatility_table.png")
print(f"largest difference {max(errors):.3f}")
np.testing.assert_allclose(solution.y0, u[300], atol=0.02)
np.testing.assert_allclose(errors, 0, atol=0.05)
