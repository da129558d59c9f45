"""Regimes, and drivers that read the jumps, from the statement to a served solution."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from experiments.problems import jump_drivers, regimes
from tdkeras.equation.point import Point
from tdkeras.network.models import FieldNetwork
from tdkeras.storage.fingerprint import differing_parts, fingerprint
from tdkeras.verification.verifier import Verifier
from tests.helpers import covers, pide, small_recipe, tfd, untrained

NORMAL = td.CompoundPoisson(1.0, tfd.Normal(0.0, 0.2))


def test_a_regime_is_priced_and_stays_on_its_two_values(tmp_path):
    problem = dataclasses.replace(regimes.regime_put(), region=tfd.Uniform(7.0, 11.0))
    solution = td.load(td.solve(problem, td.Recipe.quick(steps=500)).save(tmp_path))
    np.testing.assert_allclose(solution.value(0, [[9, 0], [9, 1]]), [1.883773, 1.804732], rtol=0.01)
    assert covers(solution.verify(problem, paths=512, field=False), 1.883773)
    x = [[9, 0], [9, 1], [9, 0.5], [9, 2]]
    assert solution.in_domain(0.5, x).tolist() == [True, True, False, False]
    assert "coordinates [1] on a lattice" in str(solution.plan)
    assert set(solution.simulate(20).x[..., 1].ravel()) == {0, 1}


def test_an_indifference_price_and_its_non_local_term():
    problem = jump_drivers.indifference_put()
    solution = td.solve(problem, td.Recipe.quick(steps=2000))
    assert solution.y0 == pytest.approx(-0.190240, rel=3e-3)
    report = solution.verify(paths=512, field=False)
    assert covers(report, -0.190240)
    assert report.linearised
    assert not Verifier(problem.equation, solution.model, solution.plan, False).doubts_of_field()
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    u = problem.exact(np.full(41, 0.5), np.exp(np.append(0.2 * nodes - 0.2, 0))[:, None]).numpy()
    phi = -np.expm1(-4 * (u[:-1] - u[-1])) / 4 - (u[:-1] - u[-1])
    expected = 0.8 * weights @ phi / weights.sum()
    assert solution.nonlocal_term(0.5, [[1.0]])[0] == pytest.approx(expected, rel=0.1)


def test_an_integrand_that_the_step_must_cut_is_doubted():
    """Far from the origin, exp(−change) of g = |x|² rests on jumps several deviations long."""
    problem = jump_drivers.jump_hjb(10)
    with (
        mock.patch.object(FieldNetwork, "outputs_at", lambda _, t, x: (problem.terminal(x), 0 * t)),
        pytest.warns(td.AccuracyWarning, match="`nonlocal_integrand` is steeper"),
    ):
        untrained(problem)


def test_a_driver_that_is_affine_in_the_jumps_needs_no_good_network():
    """f = U/2 raises the rate of a count to 15, and several jumps may share an interval."""
    problem = pide(
        start=[0.0],
        jumps=td.CompoundPoisson(10.0, tfd.Deterministic(1.0), compensated=False),
        driver=lambda t, x, u, z, nonlocal_term: nonlocal_term / 2,
        terminal=lambda x: x[:, 0] ** 2,
    )
    solution = untrained(problem)
    report = solution.verify(paths=2048, field=False)
    assert not covers(report, solution.y0)
    assert covers(report, 15 + 15**2)
    assert not report.linearised


def test_a_parameter_hides_a_keyword_of_its_name():
    problem = pide(
        jumps=NORMAL,
        driver=lambda t, x, u, z, nonlocal_term: nonlocal_term,
        parameters={"nonlocal_term": (2.0, 4.0)},
    )
    assert not problem.equation.reads_jumps
    assert problem.equation.flat_driver(Point(tf.zeros(1), tf.constant([[1.0, 3.0]])), 0.0) == 3


def test_the_fingerprint_sees_each_of_them():
    def problem(rate=(1.0, 3.0), compensated=True, **changes):
        jumps = td.CompoundPoisson(rate, tfd.Normal(0.1, 0.1), "additive", True, compensated)
        return fingerprint(pide(start=[1.0, 1.0], jumps=jumps, **changes))

    assert differing_parts(problem(), problem(rate=(3.0, 1.0))) == ["jumps"]
    assert differing_parts(problem(), problem(compensated=False)) == ["jumps"]
    squared = problem(nonlocal_integrand=lambda t, x, change: change**2)
    assert differing_parts(problem(), squared) == ["nonlocal_integrand"]


def clocks(rate):
    return {"start": [1.0, 1.0], "jumps": td.CompoundPoisson(rate, NORMAL.sizes, "additive", True)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: clocks([1.0, -1.0]), "`rate` must be zero or positive"),
        (lambda: clocks([1.0, 1.0, 1.0]), "`rate` has 3 entries"),
        (lambda: clocks(lambda t, x: x - [0, 2]), "`rate` is -1"),
        (lambda: clocks(lambda t, x: tf.tile(x, [1, 2])), r"`rate\(t, x\)` must return shape"),
        (lambda: {"jumps": td.CompoundPoisson([1.0], NORMAL.sizes)}, "`per_coordinate=True`"),
        (lambda: {"jumps": td.CompoundPoisson(1, NORMAL.sizes, compensated=0)}, "`compensated`"),
        (lambda: {"nonlocal_integrand": lambda t, x, change: change}, "there are none"),
        (
            lambda: {"jumps": NORMAL, "nonlocal_integrand": lambda t, x, change: x},
            "`nonlocal_integrand.* must return shape",
        ),
        (
            lambda: {
                "jumps": td.CompoundPoisson(1.0, tfd.Exponential(2.0)),
                "nonlocal_integrand": lambda t, x, change: tf.math.expm1(3 * change),
            },
            "`nonlocal_integrand` has no finite integral",
        ),
        (
            lambda: {
                "jumps": td.NormalInverseGaussian(15.0, -5.0, 0.5),
                "nonlocal_integrand": lambda t, x, change: tf.abs(change),
            },
            "need a `nonlocal_integrand` that vanishes",
        ),
    ],
)
def test_mistakes_are_refused_by_name_before_training(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        td.solve(pide(**changes()), small_recipe())
