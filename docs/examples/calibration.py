"""Fits Merton's model to a chain of calls, from one solve for all its parameters."""

# %% solve
import numpy as np
import tensorflow_probability as tfp
from scipy import stats

import tdkeras as td

tfd = tfp.distributions
family = td.finance.option(
    spots=1,
    strike=1,
    maturity=1,
    rate=0.03,
    volatilities="vol",
    jumps=td.CompoundPoisson(
        rate=lambda t, x, intensity: intensity,
        sizes=lambda fall: tfd.Normal(fall, 0.1),
        effect="exponential",
    ),
    region=tfd.Uniform(0.8, 1.25),
    parameters={"vol": (0.1, 0.3), "intensity": (0.1, 1.5), "fall": (-0.3, -0.05)},
)
solution = td.solve(family, td.Recipe(steps=2500))

# %% fit
maturity, strike = np.repeat([0.25, 0.5, 1.0], 7), np.tile(np.arange(85, 116, 5), 3)
spot = 100 / strike


def merton(vol, intensity, fall):
    """The chain's prices over their strikes, by Merton's series."""
    n, mean_jump = np.arange(30)[:, None], np.exp(fall + 0.1**2 / 2)
    forward = spot * np.exp((0.03 - intensity * (mean_jump - 1)) * maturity) * mean_jump**n
    spread = np.sqrt(vol**2 * maturity + 0.1**2 * n)
    d1 = np.log(forward) / spread + spread / 2
    calls = forward * stats.norm.cdf(d1) - stats.norm.cdf(d1 - spread)
    return np.exp(-0.03 * maturity) * (stats.poisson.pmf(n, intensity * maturity) * calls).sum(0)


def implied(prices):
    return td.finance.implied_volatility(prices, spot=spot, strike=1, maturity=maturity, rate=0.03)


quotes = merton(vol=0.16, intensity=0.6, fall=-0.2)
chain = {"t": 1 - maturity, "x": spot[:, None], "targets": quotes, "transform": implied}
fits = {
    "plain": solution.calibrate(**chain, refine=False),
    "refined": solution.calibrate(**chain, refine=True),
}

# %% check
for name, fit in fits.items():
    fitted = implied(merton(**fit.parameters))
    miss = 1e4 * np.sqrt(np.mean((fitted - implied(quotes)) ** 2))
    found = ", ".join(f"{key} {value:.4f}" for key, value in fit.parameters.items())
    print(f"{name}: {found}; misses the quotes by {miss:.1f} basis points")
td.plots.smiles(maturity, strike, implied(quotes), fitted).savefig("calibration.png")
np.testing.assert_allclose(list(fit.parameters.values()), [0.16, 0.6, -0.2], rtol=0.05)
