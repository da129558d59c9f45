"""Compensators against closed forms, and the infinite-activity measures' own laws."""

import numpy as np
import pytest
import tensorflow_probability as tfp
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import tdkeras as td
from tdkeras.analysis.plain_paths import simulate
from tdkeras.levy.compensator import short_rule
from tdkeras.levy.size_law import Law
from tests.helpers import assert_mean, pide, tfd

FLIP = tfp.bijectors.Scale(-1.0)
SIGNED = [-0.2, 0.5, 0.7]
KOU = tfd.Mixture(
    tfd.Categorical(probs=[0.2, 0.8]), [tfd.Exponential(25.0), FLIP(tfd.Exponential(10.0))]
)
BELLS = tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), tfd.Normal([-0.2, 0.1], 0.1))


@pytest.mark.parametrize(
    ("sizes", "mean", "mean_exp"),
    [
        (tfd.Normal(np.float64(0.4), 0.25), 0.4, np.exp(0.4 + 0.25**2 / 2)),
        (tfd.Uniform(-0.4, 0.4), 0.0, np.sinh(0.4) / 0.4),
        (tfd.Exponential(3.0), 1 / 3, 1.5),
        (tfd.Gamma(2.0, 5.0), 0.4, 1.25**2),
        (KOU, 0.2 / 25 - 0.08, 0.2 * 25 / 24 + 0.8 * 10 / 11),
        (BELLS, 0.01, np.exp(0.005) * (0.3 * np.exp(-0.2) + 0.7 * np.exp(0.1))),
        (tfd.Laplace(0.0, 0.8), 0.0, 1 / (1 - 0.64)),
        (tfd.Logistic(0.1, 0.2), 0.1, np.exp(0.1) * 0.2 * np.pi / np.sin(0.2 * np.pi)),
        (tfd.Beta(2.0, 3.0), 0.4, special.hyp1f1(2, 5, 1)),
        (
            tfd.FiniteDiscrete([-0.2, 0.4], probs=[0.7, 0.3]),
            -0.02,
            0.7 * np.exp(-0.2) + 0.3 * np.exp(0.4),
        ),
        (tfd.Bernoulli(probs=0.25), 0.25, 0.75 + 0.25 * np.e),
        (tfd.Poisson(1.5), 1.5, np.exp(1.5 * (np.e - 1))),
        (tfd.Deterministic(-0.3), -0.3, np.exp(-0.3)),
        (
            tfd.MultivariateNormalTriL([0.0, 0.1], [[0.1, 0], [0.3, 0.4]]),
            [0, 0.1],
            np.exp([0.005, 0.225]),
        ),
        (tfd.Sample(KOU, 100), [0.2 / 25 - 0.08] * 100, [0.2 * 25 / 24 + 0.8 * 10 / 11] * 100),
        (tfd.Bernoulli(probs=5e-5), 5e-5, 1 + 5e-5 * (np.e - 1)),
        (tfd.Sample(tfd.Laplace(0.0, 0.5), 3), [0] * 3, [4 / 3] * 3),
    ],
)
def test_moments_of_jump_laws(sizes, mean, mean_exp):
    law = Law("sizes", sizes)
    np.testing.assert_allclose(law.mean(), mean, atol=2e-5)
    np.testing.assert_allclose(law.mean_growth() + 1, mean_exp, rtol=2e-5)


@pytest.mark.parametrize(
    ("sizes", "effect"),
    [
        (tfd.Exponential(0.5), "exponential"),
        (tfd.Exponential(1.0), "exponential"),
        (tfd.Laplace(0.0, 1.1), "exponential"),
        (tfd.StudentT(5.0, 0.0, 0.1), "exponential"),
        (tfd.LogNormal(-2.0, 0.5), "exponential"),
        (tfd.Cauchy(0.0, 1.0), "additive"),
    ],
)
def test_an_infinite_compensator_is_refused(sizes, effect):
    with pytest.raises(ValueError, match="`sizes`.*compensator is infinite"):
        td.CompoundPoisson(1, sizes, effect)


@given(st.floats(-0.5, 0.5), st.floats(0.01, 0.5), st.floats(-1.5, 1.5))
def test_short_rule_integrates_smooth_and_kinked_effects(mean, std, kink):
    nodes, weights = short_rule(Law("sizes", tfd.Normal(mean, std)))
    assert weights @ np.exp(nodes[:, 0]) == pytest.approx(np.exp(mean + std**2 / 2), rel=2e-5)
    call = std * (np.exp(-(kink**2) / 2) / np.sqrt(2 * np.pi) - kink * special.ndtr(-kink))
    assert weights @ np.maximum(nodes[:, 0] - mean - kink * std, 0) == pytest.approx(
        call, abs=4e-3 * std
    )


def test_short_rule_keeps_the_covariance_of_a_vector_law():
    nodes, weights = short_rule(
        Law("sizes", tfd.MultivariateNormalTriL([0.0, 0.0], [[1, 0], [0.6, 0.8]]))
    )
    np.testing.assert_allclose(nodes.T * weights @ nodes, [[1, 0.6], [0.6, 1]], atol=5e-3)


def _tempered(w, y):
    return special.gamma(-y) * ((5 - 1j * w) ** y - 5**y + (4 + 1j * w) ** y - 4**y)


@pytest.mark.parametrize("effect", ["additive", "exponential"])
@pytest.mark.parametrize(
    ("build", "exponent"),
    [
        (
            lambda **k: td.VarianceGamma(0.12, -0.14, 0.2, **k),
            lambda w: -5 * np.log(1 + 0.028j * w + 0.00144 * w**2),
        ),
        (lambda **k: td.CGMY(1, 4, 5, 0.5, **k), lambda w: _tempered(w, 0.5)),
        (lambda **k: td.CGMY(1, 4, 5, 1.5, **k), lambda w: _tempered(w, 1.5)),
        (
            lambda **k: td.NormalInverseGaussian(15, -5, 0.5, **k),
            lambda w: 0.5 * (200**0.5 - np.sqrt(225 - (1j * w - 5) ** 2)),
        ),
    ],
    ids=["vg", "cgmy0.5", "cgmy1.5", "nig"],
)
def test_increments_have_the_characteristic_function(build, exponent, effect, rng):
    problem = pide(start=[1.0, 1.0], jumps=build(effect=effect, per_coordinate=True))
    final = simulate(problem, 10_000, 8, rng)[1][-1]
    assert abs(np.corrcoef(final.T)[0, 1]) < 0.045
    if effect == "additive":
        increments, drift = final.ravel() - 1, -exponent(1e-5).imag / 1e-5
    else:
        increments, drift = np.log(final.ravel()), -exponent(-1j).real
    w = np.array([0.5, 1.0, 2.0]) / increments.std()
    expected = np.exp(exponent(w) + 1j * w * drift)
    assert_mean(np.cos(np.outer(increments, w)), expected.real)
    assert_mean(np.sin(np.outer(increments, w)), expected.imag)


@given(st.floats(-0.5, 1.8), st.floats(0.01, 0.3))
def test_any_cutoff_keeps_the_variance(y, cutoff):
    large, small_variance = td.CGMY(1, 4, 5, y, cutoff=cutoff).split(1.0)
    nodes, weights, _ = large.law.rule
    assert isinstance(large.sizes, tfd.Distribution)
    assert np.abs(nodes).min() >= cutoff
    below = sum(special.gammainc(2 - y, rate * cutoff) * rate ** (y - 2) for rate in (4, 5))
    assert small_variance == pytest.approx(special.gamma(2 - y) * below, rel=1e-3, abs=1e-8)
    total = special.gamma(2 - y) * (4 ** (y - 2) + 5 ** (y - 2))
    assert large.rate * (weights * nodes**2).sum() + small_variance == pytest.approx(total)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: td.CompoundPoisson(-1, KOU), "`rate`"),
        (lambda: td.CompoundPoisson(1, 0.3), "`sizes` must be a TensorFlow Probability"),
        (lambda: td.CompoundPoisson(1, tfd.Normal(0.0, -1.0)), "negative scale"),
        (
            lambda: td.CompoundPoisson(1, tfd.FiniteDiscrete([-0.2, 0.1, 0.4], probs=SIGNED)),
            "negative probability",
        ),
        (
            lambda: td.CompoundPoisson(
                1, tfd.Mixture(tfd.Categorical(probs=SIGNED), [tfd.Normal(0.0, 1.0)] * 3)
            ),
            "negative probability",
        ),
        (
            lambda: td.CompoundPoisson(1, tfd.Sample(tfd.Bernoulli(probs=-0.1), 2)),
            "negative probability",
        ),
        (lambda: td.CompoundPoisson(1, tfd.Normal(np.nan, 1.0)), "NaN"),
        (lambda: td.CompoundPoisson(1, KOU, "multiplicative"), "`effect`"),
        (lambda: td.CGMY(1, 5, 5, 2), "`y` must be under 2"),
        (lambda: td.CGMY(1, 5, 0.9, 0.5, "exponential"), "infinite forward.*`m`"),
        (lambda: td.VarianceGamma(1, 1, 1, "exponential"), "infinite forward.*`nu`"),
        (lambda: td.NormalInverseGaussian(3, 2.5, 1, "exponential"), "infinite forward.*`alpha`"),
        (lambda: td.NormalInverseGaussian(3, -3, 1), "`beta`"),
    ],
)
def test_impossible_parameters_are_refused_by_name(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_the_default_cutoff_keeps_the_law_from_one_date_to_the_next():
    """The excess kurtosis that is lost in a month, against the measure's own cumulant."""
    (term,) = td.catalogue.monthly_barrier().equation.jumps
    alpha, beta, delta = 15.0, -5.0, 0.5
    gamma = np.sqrt(alpha**2 - beta**2)
    variance = delta * alpha**2 / gamma**3
    fourth = 3 * variance * (alpha**2 + 4 * beta**2) / gamma**4
    nodes, weights, _ = term.law.rule
    kept = term.total_rate * (weights * nodes**4).sum()
    assert 12 * abs(fourth - kept) / variance**2 < 5e-3
