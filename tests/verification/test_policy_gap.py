"""A gain that the network's slopes promise, and what fresh paths leave of it."""

import numpy as np
import pytest

from tdkeras.verification.policy_gap import Gap


@pytest.mark.parametrize(("true_slope", "left"), [(3.0, 1.0), (2.0, 0.5), (0.0, 0.0)])
def test_a_gain_that_rests_on_an_error_of_the_slope_is_taken_back(true_slope, left, rng):
    """A rival moves X at the speed ½ for the cost ½. The network has u = 3x."""
    t, x, span = rng.random(8), rng.normal(size=(8, 1)), 0.1
    gap = Gap(np.full(8, 3 / 2 - 1 / 2), t, x, x + span / 2, np.full(8, 1 / span))
    corrected = gap.corrected(lambda t, y: (true_slope - 3) * y[:, 0] + 7 * t)
    assert corrected.mean == pytest.approx(left)
