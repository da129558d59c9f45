"""Bid and ask quotes in three markets whose inventories carry a common risk."""

# %% solve
import functools

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import sparse

import tdkeras as td

d = 3
demand = np.linspace(2, 6, d)


def fills(margins):
    return tf.exp(1 - 1.5 * margins) * demand


def side(move, columns):
    return td.CompoundPoisson(
        rate=lambda t, x, action: fills(action[:, columns]),
        sizes=tfp.distributions.Deterministic(move),
        per_coordinate=True,
        compensated=False,
    )


def profit(t, x, u, z, action):
    bids, asks = action[:, :d], action[:, d:]
    risk = (tf.reduce_sum(x**2, axis=1) + tf.reduce_sum(x, axis=1) ** 2) / 4
    return tf.reduce_sum(fills(bids) * bids + fills(asks) * asks, axis=1) - risk


desk = td.PIDE(
    start=np.zeros(d),
    horizon=1.0,
    control=td.Control(low=[-np.inf] * 2 * d, high=[np.inf] * 2 * d, goal="max"),
    jumps=[side(+1.0, slice(0, d)), side(-1.0, slice(d, None))],
    driver=profit,
    terminal=0.0,
    region=tfp.distributions.Uniform([-3.0] * d, [3.0] * d),
)
solution = td.solve(desk)

# %% check
levels = np.arange(-12, 13)
q = np.array(np.meshgrid(*[levels] * d, indexing="ij"))
neighbours = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(len(levels),) * 2)
generator = functools.reduce(sparse.kronsum, [rate * neighbours for rate in demand[::-1]])
generator -= sparse.diags_array(1.5 * ((q**2).sum(axis=0) + q.sum(axis=0) ** 2).ravel() / 4)


def exact(t, x):
    w = sparse.linalg.expm_multiply((1 - t) * generator, np.ones(q[0].size))
    return np.log(w.reshape(q[0].shape)[tuple(np.transpose(x) + 12)]) / 1.5


best = exact(0, [[0, 0, 0]])[0]
print(f"expected profit {solution.y0:.4f}, exact {best:.4f}")

figure, ax = plt.subplots(layout="constrained")
errors = []
for other in (-2, 0, 2):
    x = np.array([[own, other, 0] for own in range(-3, 4)])
    learned = solution.policy(0.5, x)[:, 0]
    margins = 1 / 1.5 + exact(0.5, x) - exact(0.5, x + [1, 0, 0])
    ax.plot(x[:, 0], learned, label=f"{other} held in market 2")
    ax.plot(x[:, 0], margins, "k.")
    errors.append(np.abs(learned - margins).max())
ax.set(xlabel="inventory in market 1", ylabel="margin of its bid at t = 0.5")
ax.legend(title="lines: tdkeras\ndots: exact")
figure.savefig("market_maker.png")
print(f"largest error of these margins {max(errors):.3f}")
np.testing.assert_allclose(solution.y0, best, rtol=0.005)
np.testing.assert_allclose(errors, 0, atol=0.1)
