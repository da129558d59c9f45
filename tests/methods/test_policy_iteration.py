"""The rounds of whole paths, and the weights of the policy's loss."""

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from experiments.problems.suites import CASES
from tdkeras.analysis.analyse import analyse
from tdkeras.methods.policy_loss import _huber_weight
from tests.helpers import run_of, small_recipe


def test_an_outlying_slope_is_cut_and_a_skewed_noise_keeps_its_mean(rng):
    noise = rng.normal(size=(200_000, 1)) ** 2 - 1
    slope = np.vstack([noise, [[1e9]]])
    weighted = _huber_weight(tf.constant(slope)).numpy() * slope[:, 0]
    assert weighted[-1] < 10
    assert weighted.mean() == pytest.approx(noise.mean(), abs=0.01)


def test_a_slope_that_few_points_have_is_not_cut():
    slope = np.r_[np.zeros(99), 5.0][:, None]
    assert _huber_weight(tf.constant(slope)).numpy().tolist() == [1] * 100


@pytest.mark.parametrize("intervals", [100, 400, 1600])
def test_paths_are_renewed_no_slower_on_a_finer_grid(intervals, rng):
    trainer = run_of(CASES["wide_bounds"].build(), small_recipe(intervals=intervals)).trainer
    algorithm, state = trainer.algorithm, trainer.state
    starts = algorithm.random_inputs(rng).starts
    marked = starts._replace(progress=-1 + 0 * starts.progress)
    renewed = np.mean(algorithm._renewed(state, marked, tf.constant([1, 2])).progress < 0)
    assert renewed + algorithm.shape[0] / intervals >= 0.4


def test_a_rate_that_feeds_itself_is_measured_where_most_paths_go():
    """The best policy has rates near 0.3. A few of a first policy's paths explode."""
    plan = analyse(CASES["controlled_rate_10"].build(), td.Recipe()).plan
    assert plan.scheme.jump_rates[0] < 10
    assert plan.intervals == 100
