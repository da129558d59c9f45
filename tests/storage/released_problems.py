"""The problems of `tests/fixtures/release_1`, which commit 5697f34 wrote, and of `release_2`."""

import numpy as np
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


def sampled_jumps():
    """A long sample of sizes, and a law with a rare, far atom."""
    sample = tfd.Empirical(np.random.RandomState(0).laplace(-0.05, 0.1, 2000))
    rare = tfd.FiniteDiscrete([-3.0, 0.01], probs=[1e-4, 1 - 1e-4])
    jumps = [td.CompoundPoisson(2.0, sizes, "exponential") for sizes in (sample, rare)]
    return td.finance.option(spots=100, strike=100, maturity=1, volatilities=0.2, jumps=jumps)


PROBLEMS = {
    "sampled_jumps": sampled_jumps,
    "american_worst_of": american_worst_of,
    "control_with_a_break": control_with_a_break,
    "near_terminal": lambda: td.catalogue.paper_high_dim(dim=4),
    "kou_call": td.catalogue.kou_call,
    "nig_call": td.catalogue.nig_call,
    "paper": lambda: td.catalogue.paper_coupled(dim=3),
}


def recipe(name):
    return td.PaperRecipe(**RECIPE) if name == "paper" else td.Recipe(**RECIPE)


def note(coupon_level=0.7):
    """Events, a flag, a boundary that sets it, and a ranking of unlike assets."""
    return td.finance.autocallable(
        spots=[52.0, 110.0, 87.0],
        dates=[0.5, 1.0],
        coupon=4.0,
        coupon_level=coupon_level,
        knock_in_level=0.6,
        monitoring="continuous",
        rate=0.03,
        volatilities=[0.2, 0.25, 0.3],
        correlation=0.5,
    )


def bermudan_barrier():
    return td.finance.option(
        spots=100,
        strike=100,
        maturity=1,
        rate=0.05,
        volatilities=0.2,
        kind="put",
        exercise=[0.5, 1.0],
        knock_out=(70, None),
        rebate=1.0,
    )


# Those of `tests/fixtures/release_2`, in format 2, with further arguments of `solve`.
PROBLEMS_2 = {
    "american_worst_of": (american_worst_of, {}),
    "control_with_a_break": (control_with_a_break, {}),
    "note": (note, {}),
    "bermudan_barrier": (bermudan_barrier, {}),
    "bates_family": (td.catalogue.bates_family, {}),
    "kou_to_a_tolerance": (td.catalogue.kou_call, {"tolerance": 0.5}),
}

# Whole runs of commit db4928e, each with its recipe and further arguments of `solve`.
_TINY = {**RECIPE, "paths": 16, "width": 8}
RUNS_2 = {
    "finished": (bermudan_barrier, td.Recipe(**_TINY), {}),
    "paper": (PROBLEMS["paper"], td.PaperRecipe(**_TINY), {}),
    "later_stage": (
        td.catalogue.merton_call,
        td.Recipe(**_TINY | {"steps": 650}),
        {"tolerance": 2e-3},
    ),
}


def steep_steering():
    """Its first policy has a gain, and its terminal cost is steep."""
    return td.PIDE(
        start=[1.0, -0.5, 0.3, 2.0],
        horizon=1.0,
        control=td.Control([-np.inf] * 4, [np.inf, np.inf, np.inf, 9.0], "min"),
        drift=lambda t, x, action: -action,
        diffusion=0.2,
        jumps=td.CompoundPoisson(0.5, tfd.Normal(0.0, 0.2), per_coordinate=True),
        driver=lambda t, x, u, z, action: tf.reduce_sum(action**2, axis=1),
        terminal=lambda x: 5 * tf.reduce_sum(x**2, axis=1),
    )


def seats():
    """The action sets a rate of jumps on a lattice."""

    def sales(t, x, action):
        return 10 * tf.cast(x[:, 0] > 0.5, x.dtype) * tf.exp(1 - action[:, 0])

    return td.PIDE(
        start=[5.0],
        horizon=1.0,
        control=td.Control([0.0], [np.inf], "max"),
        jumps=td.CompoundPoisson(sales, tfd.Deterministic(-1.0), compensated=False),
        driver=lambda t, x, u, z, action: sales(t, x, action) * action[:, 0],
        terminal=0.0,
    )


def served_queue():
    """No horizon, a bounded action, reflection and a parameter."""
    return td.PIDE(
        start=[0.5],
        horizon=np.inf,
        control=td.Control([0.0], [2.0], "min"),
        drift=lambda t, x, action: -action,
        diffusion=1.0,
        driver=lambda t, x, u, z, action, cost: cost * x[:, 0] + action[:, 0] - 0.5 * u,
        reflection=td.Reflection([0.0], [np.inf]),
        parameters={"cost": (1.0, 2.0)},
    )


def perpetuity():
    return td.PIDE(
        start=[1.0],
        horizon=np.inf,
        drift=lambda t, x: -x,
        diffusion=1.0,
        driver=lambda t, x, u, z: x[:, 0] ** 2 - 0.5 * u,
    )


def swing():
    return td.finance.swing(
        spots=20.0, strike=20.0, dates=[0.25, 0.5, 0.75], rights=2, volatilities=0.4
    )


# Those of `tests/fixtures/release_3`, in format 3, with further arguments of `solve`.
PROBLEMS_3 = {
    "steep_steering": (steep_steering, {}),
    "seats": (seats, {}),
    "served_queue": (served_queue, {}),
    "perpetuity": (perpetuity, {}),
    "swing": (swing, {}),
    "note": (note, {}),
    "kou_to_a_tolerance": (td.catalogue.kou_call, {"tolerance": 0.5}),
    "paper": (PROBLEMS["paper"], {}),
}
