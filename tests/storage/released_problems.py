"""The problems of the fixtures in `tests/fixtures/release_1`, which commit 5697f34 wrote."""

import tensorflow as tf
import tensorflow_probability as tfp

import tdkeras as td

tfd = tfp.distributions
RECIPE = {"steps": 100, "paths": 32, "width": 12, "blocks": 1, "jit_compile": False}


def american_worst_of():
    jumps = td.CompoundPoisson(0.5, tfd.Normal(-0.1, 0.15), "exponential", per_coordinate=True)
    return td.finance.option(
        spots=[90, 100, 110, 100, 95],
        strike=90,
        maturity=0.5,
        rate=0.05,
        volatilities=0.3,
        correlation=0.4,
        jumps=jumps,
        kind="put",
        on="worst",
        exercise="american",
    )


def control_with_a_break():
    """A driver that leans on z, a drift that changes abruptly, a region and a jump in g."""
    return td.PIDE(
        start=[0.0, 0.5],
        horizon=1.0,
        drift=lambda t, x: tf.cast(t > 0.4, x.dtype)[:, None] - 0.5 * x,
        diffusion=0.4,
        jumps=td.CompoundPoisson(1.0, tfd.Laplace(0.0, 0.1), lambda t, x, z: z * [1.0, 0.5]),
        driver=lambda t, x, u, z: 2 * z[:, 0] - 0.1 * u,
        terminal=lambda x: tf.cast(x[:, 0] > x[:, 1], x.dtype),
        region=tfd.Normal(0.0, 0.3),
    )


PROBLEMS = {
    "american_worst_of": american_worst_of,
    "control_with_a_break": control_with_a_break,
    "near_terminal": lambda: td.catalogue.paper_high_dim(dim=4),
    "kou_call": td.catalogue.kou_call,
    "nig_call": td.catalogue.nig_call,
    "paper": lambda: td.catalogue.paper_coupled(dim=3),
}


def recipe(name):
    return td.PaperRecipe(**RECIPE) if name == "paper" else td.Recipe(**RECIPE)
