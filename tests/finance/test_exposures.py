"""Against nested Monte Carlo: inner paths value the contract at each state of the outer ones."""

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tests.helpers import pide, small_recipe

RATE, VOLATILITY, OUTER, INNER = 0.2, 0.3, 4000, 400
RECIPE = small_recipe(steps=400, paths=256)


def grown(spot, h, normals):
    return spot * np.exp((RATE - VOLATILITY**2 / 2) * h + VOLATILITY * h**0.5 * normals)


def inner_value(rng, spot, h, payoff):
    normals = rng.standard_normal((len(spot), INNER // 2))
    return np.exp(-RATE * h) * payoff(grown(spot[:, None], h, np.c_[normals, -normals])).mean(1)


def contract(**changes):
    return pide(
        drift=lambda t, x: RATE * x,
        diffusion=lambda t, x: VOLATILITY * x,
        driver=lambda t, x, u, z: -RATE * u,
        **changes,
    )


def assert_profile(found, nested):
    """Within four standard errors of the two samples together."""
    for i, values in enumerate(nested):
        for mean, part in ((found.expected, np.maximum), (found.expected_negative, np.minimum)):
            error = 4 * part(values, 0).std() * (2 / OUTER) ** 0.5
            assert mean[i] == pytest.approx(part(values, 0).mean(), abs=error + 1e-4)
        shares = 0.95 + np.array([-4, 4]) * (0.95 * 0.05 * 2 / OUTER) ** 0.5
        low, high = np.quantile(np.maximum(values, 0), shares)
        assert low <= found.potential[i] <= high


@pytest.fixture(scope="module")
def forward():
    return td.solve(contract(terminal=lambda x: x[:, 0] - 1.2), RECIPE)


def test_a_forward_has_exposure_of_both_signs(forward, rng):
    times = [0.3, 0.6, 1.0]
    found = td.finance.exposure(forward, times, OUTER)
    spots = [grown(1.0, t, rng.standard_normal(OUTER)) for t in times]
    pairs = zip(spots, times, strict=True)
    assert_profile(found, [inner_value(rng, s, 1 - t, lambda y: y - 1.2) for s, t in pairs])
    lines = td.plots.exposure(found).axes[0].lines
    np.testing.assert_array_equal(lines[1].get_xydata(), np.c_[times, found.expected])


def test_a_path_that_is_exercised_has_no_exposure_afterwards(rng):
    def put(spot):
        return np.maximum(1.1 - spot, 0)

    exercise = td.Event(0.5, lambda t, x, u: tf.maximum(u, 1.1 - x[:, 0]))
    problem = contract(terminal=lambda x: tf.nn.relu(1.1 - x[:, 0]), events=exercise)
    solution = td.solve(problem, RECIPE)
    found = td.finance.exposure(solution, [0.5, 0.75], OUTER)
    spot = grown(1.0, 0.5, rng.standard_normal(OUTER))
    waiting = inner_value(rng, spot, 0.5, put)
    later = inner_value(rng, grown(spot, 0.25, rng.standard_normal(OUTER)), 0.25, put)
    is_kept = waiting >= put(spot)
    assert_profile(found, [np.maximum(waiting, put(spot)), later * is_kept])
    assert found.expected[1] < later.mean() / 2
    assert td.backtest(problem, solution).mean == pytest.approx(
        np.exp(-RATE / 2) * np.maximum(waiting, put(spot)).mean(), rel=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"quantile": 95}, "such as 0.95"), ({"times": [2]}, "`times`"), ({"paths": 0}, "`paths`")],
)
def test_bad_arguments_are_refused(forward, options, message):
    with pytest.raises(ValueError, match=message):
        td.finance.exposure(forward, **{"times": [0.5], "paths": 8, **options})
