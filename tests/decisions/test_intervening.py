import itertools
import math

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import tdkeras as td
from tdkeras.decisions.intervening import Sizes, at_random, decided

seeds = st.integers(0, 2**32 - 1)


def impulses_of(interventions, dim, **changes):
    given = {"start": np.zeros(dim), "horizon": 1.0, "terminal": 0.0, "diffusion": 1.0} | changes
    return td.PIDE(interventions=interventions, **given).equation.rules.interventions


def lots(goal, costs):
    """Each adds one to its own coordinate."""
    return [
        td.Intervention(lambda t, x, step=step: x + step, cost, goal=goal)
        for step, cost in zip(np.eye(len(costs)), costs, strict=True)
    ]


COSTS = np.array([0.3, 1.0, 0.6, 2.0])
LOTS = {1: impulses_of(lots("max", -COSTS), 4), -1: impulses_of(lots("min", COSTS), 4)}
BOXED = impulses_of(
    td.Intervention(
        lambda t, x, size: x + size @ np.array([[1.0, -2.0], [0.5, 1.0]]),
        1.0,
        [-math.inf, 0],
        [math.inf, 9],
        goal="min",
        times=[0.5],
    ),
    2,
    state_bounds=([-1, -math.inf], [2, 3]),
)


@given(seeds, st.sampled_from([1, -1]))
def test_items_that_do_not_interact_get_the_best_subset_of_orders(seed, sign):
    x, t = np.random.default_rng(seed).normal(-1, 1, (16, 4)), tf.zeros(16, tf.float64)

    def worth(t, y, origin=None):
        return -sign * tf.reduce_sum(y**2, axis=1)

    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    costs = np.sum((x[:, None] + subsets) ** 2, axis=2) + subsets @ COSTS
    given = LOTS[sign], worth, t, tf.constant(x), tf.zeros([16, 4, 1], tf.float64), worth(t, x)
    made, first = decided(*given), decided(*given, in_turn=False)
    np.testing.assert_allclose(made.value, -sign * costs.min(axis=1))
    np.testing.assert_allclose(made.state, x + subsets[costs.argmin(axis=1)])
    np.testing.assert_allclose(made.reward, -sign * subsets[costs.argmin(axis=1)] @ COSTS)
    gains = -(2 * x + 1 + COSTS)
    np.testing.assert_array_equal(first.which, np.where(gains.max(1) > 0, gains.argmax(1), -1))


@given(seeds)
def test_an_outcome_keeps_the_bounds_of_the_state_and_the_size_and_its_dates(seed):
    rng = np.random.default_rng(seed)
    x, t = rng.uniform([-1, -5], [2, 3], (32, 2)), rng.choice([0.25, 0.5], 32)
    typical = Sizes(np.zeros((1, 2)), np.full((1, 2), 10 ** rng.uniform(-1, 2)))
    made = at_random(BOXED, typical, *map(tf.constant, (t, x, rng.random((32, 3)))))
    state, _, size, is_allowed = map(np.asarray, made)
    np.testing.assert_array_equal(is_allowed, t == 0.5)
    assert ((state >= [-1, -np.inf]) & (state <= [2, 3])).all()
    assert ((size[:, 1] >= 0) & (size[:, 1] <= 9)).all()
    moves = size @ [[1.0, -2.0], [0.5, 1.0]] * is_allowed[:, None]
    assert state == pytest.approx(x + moves, abs=1e-9)
