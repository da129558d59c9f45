"""Selling two positions within a day, on an exchange and in a dark pool."""

# %% solve
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import integrate

import tdkeras as td

held = np.array([100_000.0, 40_000.0])  # shares
impact = np.array([1e-5, 4e-5])  # € a share, for each share an hour
matches = np.array([0.4, 0.2])  # an hour
risk = 2e-6 * np.array([[0.16, 0.12], [0.12, 0.36]])  # aversion × covariance of prices


def cost(t, x, u, z, action):
    variance = x @ tf.constant(risk, x.dtype) * x
    return tf.reduce_sum(action[:, :2] ** 2 * impact + variance, axis=1)


pool = td.CompoundPoisson(
    rate=matches,
    sizes=tfp.distributions.Deterministic(1.0),
    effect=lambda t, x, z, action: -z * action[:, 2:],
    per_coordinate=True,
    compensated=False,
)
actions = ["sell_a", "sell_b", "dark_a", "dark_b"]
desk = td.PIDE(
    names=["shares_a", "shares_b"],
    start=held,
    horizon=8.0,  # hours
    control=td.Control([-np.inf] * 4, [np.inf] * 4, goal="min", names=actions),
    drift=lambda t, x, action: -action[:, :2],
    jumps=pool,
    driver=cost,
    terminal=lambda x: tf.reduce_sum(x**2 * (2 * impact), axis=1),  # the closing auction
)
solution = td.solve(desk)

# %% backtest
PATHS = 20_000
policies = {
    "tdkeras": solution,
    "even": lambda t, x: np.hstack([x / (8.5 - t[:, None]), 0 * x]),
    "even, rest in the pool": lambda t, x: np.hstack([x / (8.5 - t[:, None]), x]),
}
costs = {name: td.backtest(desk, policy, paths=PATHS) for name, policy in policies.items()}
td.plots.totals(costs).savefig("liquidation.png")
for name, result in costs.items():
    print(f"{name:23} €{result.mean:,.0f} ± {result.error:.0f}")


# %% check
def riccati(time_left, flat):
    c = flat.reshape(2, 2)
    return (risk - c * (1 / impact + matches / np.diag(c)) @ c).ravel()


at_close = np.diag(2 * impact).ravel()
c = integrate.solve_ivp(riccati, (0, 8), at_close, rtol=1e-8, atol=1e-14).y[:, -1].reshape(2, 2)
best, first = held @ c @ held, np.r_[c @ held / impact, c @ held / np.diag(c)]
found, learned = solution.policy(0.0, [held])[0], costs["tdkeras"]
print(f"y0 €{solution.y0:,.0f}, exact €{best:,.0f}")
for name, action, exact in zip(actions, found, first, strict=True):
    print(f"{name} at the open {action:7,.0f}, exact {exact:7,.0f}")
np.testing.assert_allclose(solution.y0, best, rtol=0.01)
np.testing.assert_allclose(found, first, rtol=0.1)
np.testing.assert_allclose(learned.mean, best, rtol=0.01, atol=learned.error)
np.testing.assert_array_less(learned.mean, costs["even, rest in the pool"].mean)
