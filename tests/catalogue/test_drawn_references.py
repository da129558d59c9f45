"""The drawn problems: what a seed gives, and that each answer solves its statement."""

import math

import numpy as np
import pytest

from experiments.problems import drawn
from experiments.problems.suites import CASES
from experiments.references.batteries import Batteries
from tests.experiments.hjb import assert_solves, assert_stores, scores


def kind(case):
    """The family, whether it has a horizon, and whether it has jumps."""
    family, _, horizon, jumps = case.description.split(", ")[:4]
    return family, horizon == "for ever", jumps


DRAWN = {seed: drawn.case(seed) for seed in range(280)}
# Of each kind, the problem that is nearest to three dimensions.
SEEDS = {
    kind(DRAWN[seed]): seed
    for seed in sorted(DRAWN, key=lambda seed: -abs(len(DRAWN[seed].known.start) - 3))
}


def test_any_integer_names_one_problem():
    for seed in (0, -3, 10**30):
        first = CASES[f"drawn_{seed}"].description
        drawn.case.cache_clear()
        assert drawn.case(seed).description == first != drawn.case(seed + 7).description
    with pytest.raises(KeyError):
        CASES["drawn_x"]


def test_the_draws_cover_the_kinds_the_dimensions_and_many_units():
    assert len(SEEDS) == 5 * 4 + 2 * 3  # storage has a horizon, and counts always jump
    dims = [len(case.known.start) for case in DRAWN.values()]
    assert min(dims) == 1 and 45 <= max(dims) <= 50 and 4 < np.median(dims) < 10
    horizons = [c.known.horizon for c in DRAWN.values() if math.isfinite(c.known.horizon)]
    assert max(horizons) > 1e5 * min(horizons)


@pytest.mark.parametrize("seed", sorted(SEEDS.values()))
def test_the_answer_solves_the_statement_and_a_worse_policy_loses(seed, rng):
    case = DRAWN[seed]
    problem, known = case.build(), case.known
    if isinstance(known, Batteries):
        assert_stores(problem, known, rng)
    else:
        assert_solves(problem, known, 1e-4, rng)
    worse = scores(case, problem, lambda action: 0.8 * action)
    assert (
        0
        < worse["earned_error"] * 10 + 1e-9 * abs(worse["earned"])
        < (worse["lost"] * abs(known.start_value()))
    )
    # The value at the start is not small by cancellation.
    t, x = known.points(64, rng)
    assert np.median(np.abs(known.value(known.horizon - t, x))) < 5 * abs(known.start_value())
