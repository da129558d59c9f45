"""Points as pandas and NumPy hold them, fits that say what they rest on, and sizes."""

import sys

import numpy as np
import pandas as pd
import pytest

import tdkeras as td
from tests.helpers import FORMAT_1, another_process, pide, tfd
from tests.storage.released_problems import served_queue

RELEASE_2, RELEASE_3 = (FORMAT_1.with_name(f"release_{n}") for n in (2, 3))
X, COST = np.array([[1.0, 0.9, 1.1], [1.1, 1.0, 0.9]]), {"cost": 1.5}


@pytest.fixture(scope="module")
def solution():
    return td.load(RELEASE_3 / "paper" / "solution")


@pytest.mark.parametrize(
    "x",
    [
        pd.DataFrame(X[:, [1, 2, 0]], columns=["x2", "X3", "x1"]),
        pd.DataFrame(X[:, ::-1], columns=["x2", "x1", "x0"]),
        pd.DataFrame(X, columns=["b", "a", "c"]).astype("Float64"),
        pd.Series(X[0, ::-1], ["x3", "x2", "x1"]),
        np.ma.masked_array(X, False),
    ],
    ids=["reordered", "from zero", "nullable", "one row", "nothing masked"],
)
def test_labelled_points_are_the_same_points(solution, x, anywhere):
    np.testing.assert_array_equal(solution.value(0.5, x), solution.value(0.5, X[: np.size(x) // 3]))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.DataFrame(X, columns=["t", "a", "b"]), "must hold only the coordinates"),
        (pd.DataFrame(X, columns=["x1", "x2", "x4"]), "must hold only the coordinates"),
        (pd.DataFrame([[1, 1, None]]).astype("Float64"), "must be finite"),
        (np.ma.masked_greater(X, 1), "masked entries"),
    ],
)
def test_points_that_would_be_misread_are_refused(solution, x, message):
    with pytest.raises(ValueError, match=message):
        solution.value(0.5, x)


def test_a_whole_number_outside_a_reflecting_box_is_refused():
    solution, box = td.load(RELEASE_3 / "perpetuity" / "solution"), td.Reflection([0.25], [5.0])
    solution.model._rules = lambda rules=solution.model.rules: rules._replace(reflection=box)
    with pytest.raises(ValueError, match="outside the box of `reflection`"):
        solution.estimate(0, [[0]])


def test_a_fit_says_where_it_extrapolates_and_when_it_has_not_converged(monkeypatch):
    queue, x = td.load(RELEASE_3 / "served_queue" / "solution"), [[0.5], [1.0], [500.0]]
    targets = [*queue.value(0, x[:2], parameters=COST), 0.0]
    assert queue.calibrate(0, x, targets, weights=[1, 1, 0]).parameters == pytest.approx(COST, 1e-3)
    with pytest.warns(td.ExtrapolationWarning, match=r"1 of 3 points \(first: row 2\)"):
        queue.calibrate(0, x, targets)
    least_squares = td.solution.objective.optimize.least_squares
    monkeypatch.setattr(
        "scipy.optimize.least_squares", lambda *a, **k: least_squares(*a, **k | {"max_nfev": 1})
    )
    with pytest.warns(td.AccuracyWarning, match="had not converged"):
        queue.calibrate(0, x[:2], targets[:2])


def refusal_under_a_cap(case):
    import resource  # noqa: PLC0415 (not on Windows)

    queue = td.load(RELEASE_3 / "served_queue" / "solution")
    queue.problem, many = served_queue(), td.CompoundPoisson(1e6, tfd.Normal(0.0, 1e-3))
    wide = td.load(RELEASE_2 / "american_worst_of" / "solution")
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, resource.RLIM_INFINITY))
    try:
        {
            "simulate": lambda: queue.simulate(10**7),
            "estimate": lambda: queue.estimate(0, [0.5], paths=10**12, parameters=COST),
            "verify": lambda: queue.verify(paths=10**12),
            "hessian": lambda: wide.hessian(0, np.broadcast_to(wide.start, (10**7, 5))),
            "dimensions": lambda: td.solve(pide(start=np.ones(10_000), diffusion=0.2)),
            "jumps": lambda: td.solve(pide(jumps=many)),
        }[case]()
    except ValueError as error:
        return str(error)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_size_that_would_not_fit_is_refused_at_once_with_the_limit():
    with another_process(timeout=60) as call:
        for case in ("simulate", "estimate", "verify", "hessian", "dimensions", "jumps"):
            assert "over the limit of" in call(refusal_under_a_cap, case), case
