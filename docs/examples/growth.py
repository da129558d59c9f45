"""How much an economy should consume, if disasters destroy its capital."""

# %% solve
import math

import matplotlib.pyplot as plt
import numpy as np
import tensorflow_probability as tfp
from scipy import sparse

import tdkeras as td


def output(capital):
    return 12 * capital**0.3


disasters = td.CompoundPoisson(
    0.03, tfp.distributions.Deterministic(-0.25), lambda t, x, z: z * x, compensated=False
)
economy = td.PIDE(
    names=["capital"],  # thousands of euros a worker
    start=[60.0],
    horizon=math.inf,
    control=td.Control([0.0], [math.inf], goal="max", names=["consumption"]),
    drift=lambda t, x, action: output(x) - 0.05 * x - action,
    jumps=disasters,
    driver=lambda t, x, u, z, action: -1 / action[:, 0] - 0.04 * u,
)
solution = td.solve(economy)

# %% backtest
PATHS = 2000


def steady(utility):
    """The constant consumption, in euros a year, that is as good."""
    return -1000 / (0.04 * utility)


learned = td.backtest(economy, solution, paths=PATHS)
solow = td.backtest(economy, lambda t, x: 0.8 * output(x), paths=PATHS)
print(f"tdkeras   €{steady(learned.mean):,.0f} a year")
print(f"save 20%  €{steady(solow.mean):,.0f} a year")

# %% check
shift = 400  # policy iteration on upwind differences. A disaster is a fall of this many nodes
k = 60 * 0.75 ** (-np.arange(-10 * shift, 6 * shift) / shift)
here = sparse.eye_array(len(k), format="csr")
nodes, net = np.arange(len(k)), output(k) - 0.05 * k
forward = sparse.diags_array(1 / np.diff(k)) @ (here[1:] - here[:-1])
up, down = forward[np.minimum(nodes, len(k) - 2)], forward[np.maximum(nodes - 1, 0)]
fading = 0.04 * here - 0.03 * (here[np.maximum(nodes - shift, 0)] - here)
c = net
for _ in range(30):
    rise, fall = (sparse.diags_array(side(net - c, 0)) for side in (np.maximum, np.minimum))
    u = sparse.linalg.spsolve(fading - rise @ up - fall @ down, -1 / c)
    c = np.clip(net, (down @ u) ** -0.5, (up @ u) ** -0.5)
best, shown = np.interp(60, k, u), (k >= 60) & (k <= 180)
policy = solution.policy(0, k[shown, None])[:, 0]

figure, ax = plt.subplots(layout="constrained")
ax.plot(k[shown], 100 * (1 - policy / output(k[shown])), label="tdkeras")
ax.plot(k[shown], 100 * (1 - c / output(k))[shown], "k:", label="policy iteration")
ax.axhline(20, color="C1", label="save 20%")
ax.set(xlabel="capital, thousands of euros a worker", ylabel="output saved, %")
ax.legend()
figure.savefig("growth.png")
print(f"y0 €{steady(solution.y0):,.0f} a year, policy iteration €{steady(best):,.0f}")
print(f"largest error of consumption {np.abs(policy / c[shown] - 1).max():.2%}")
np.testing.assert_allclose(solution.y0, best, rtol=0.002)
np.testing.assert_allclose(policy, c[shown], rtol=0.01)
np.testing.assert_allclose(learned.mean, best, rtol=0.002, atol=learned.error)
np.testing.assert_array_less(solow.mean, learned.mean)
