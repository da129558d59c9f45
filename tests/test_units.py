"""A control problem has the same answer in any units."""

import math

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import tdkeras as td
from tests.helpers import tfd

powers = st.integers(-20, 20).map(lambda n: 2.0**n)


def regulator(length, time, action_unit, reward, is_endless):
    """In plain units dX = a dt + ½ dW + jumps of variance ¼, and the cost is x² + a²."""

    def square(values, unit):
        return (values[:, 0] / unit) ** 2

    return td.PIDE(
        start=[length],
        horizon=math.inf if is_endless else time,
        control=td.Control([-np.inf], [np.inf], "min"),
        drift=lambda t, x, action: action * (length / time / action_unit),
        diffusion=0.5 * length / time**0.5,
        jumps=td.CompoundPoisson(1 / time, tfd.Normal(0.0, 0.5 * length)),
        driver=lambda t, x, u, z, action: (
            (reward * (square(x, length) + square(action, action_unit)) - 1.5 * is_endless * u)
            / time
        ),
        terminal=None if is_endless else lambda x: reward * square(x, length),
    )


@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(2.0**-20, 2.0**20, 2.0**20, 2.0**-20, False)
@example(2.0**20, 2.0**-20, 2.0**-20, 2.0**20, True)
@given(powers, powers, powers, powers, st.booleans())
def test_the_value_and_the_action_scale_with_the_units(length, time, action, reward, is_endless):
    """u = k x² + c, with k = 1 under a horizon, and k² + 1.5 k = 1 without one."""
    k, c = (0.5, 0.5 * 0.5 / 1.5) if is_endless else (1.0, 0.5)
    problem = regulator(length, time, action, reward, is_endless)
    solution = td.solve(problem, td.Recipe(steps=1000, paths=96, width=24, blocks=1))
    assert solution.y0 / reward == pytest.approx(k + c, rel=0.01)
    assert solution.policy(0.0, [[length]])[0, 0] / action == pytest.approx(-k, rel=0.04)
