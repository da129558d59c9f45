"""TFP's scalar laws, each against SciPy or a closed form, or refused with the cause."""

import contextlib
import inspect

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import integrate, special, stats

import tdkeras as td
from tdkeras.levy.compound_poisson import Resolution
from tdkeras.levy.size_law import Law

tfd, tfb = tfp.distributions, tfp.bijectors
INF = np.inf
CRASH = np.append(-0.5, np.resize([0.01, -0.01], 19_999))


def dense(law, finite_growth=True):
    """E z and E exp(z) of a SciPy law."""
    low, high = law.support()
    ends = max(low, -200.0), law.median(), min(high, 200.0)
    if not finite_growth:
        return law.mean(), INF
    halves = [
        integrate.quad(lambda z: np.exp(z + law.logpdf(z)), *half)[0]
        for half in (ends[:2], ends[1:])
    ]
    return law.mean(), sum(halves)


def listed(places, weights=None):
    return tuple(np.average(f(np.asarray(places)), weights=weights) for f in (np.array, np.exp))


def counted(law):
    places = np.arange(-100, 200)
    return listed(places, law.pmf(places))


def mapped(function):
    """The means of a function of a standard normal."""
    scores = np.linspace(-12, 12, 4801)
    return listed(function(scores), stats.norm.pdf(scores))


def two_piece_normal(scale, skewness):
    return mapped(lambda s: scale * np.abs(s) * skewness), mapped(
        lambda s: -scale * np.abs(s) / skewness
    )


HERMITE = tfd.quadrature_scheme_lognormal_gauss_hermite
STOPS = special.expit([-1.0, 1.0])
# Each row: the law, and a function that gives E z and E exp(z).
LAWS = [
    (tfd.Bates(3.0, 0.0, 1.0), lambda: (0.5, special.exprel(1 / 3) ** 3)),
    (tfd.Bernoulli(probs=1e-7), lambda: counted(stats.bernoulli(1e-7))),
    (tfd.Beta(2.0, 3.0), lambda: dense(stats.beta(2, 3))),
    (tfd.BetaBinomial(9.0, 1.0, 20.0), lambda: counted(stats.betabinom(9, 1, 20))),
    (tfd.Binomial(40.0, probs=0.01), lambda: counted(stats.binom(40, 0.01))),
    (tfd.Categorical(probs=[0.5, 0.49999, 1e-5]), lambda: listed([0, 1, 2], [0.5, 0.49999, 1e-5])),
    (tfd.Cauchy(0.0, 0.1), lambda: (INF, INF)),
    (tfd.Chi(3.0), lambda: dense(stats.chi(3))),
    (tfd.Chi2(3.0), lambda: (3, INF)),
    (tfd.ContinuousBernoulli(logits=-2.0), lambda: dense(stats.truncexpon(2, scale=0.5))),
    (tfd.Deterministic(-0.3), lambda: listed([-0.3])),
    (tfd.DoublesidedMaxwell(0.1, 0.2), lambda: (0.1, np.exp(0.12) * 1.04)),
    (tfd.Empirical(CRASH), lambda: listed(CRASH)),
    (tfd.ExpGamma(2.0, 3.0), lambda: (special.digamma(2) - np.log(3), 2 / 3)),
    (tfd.ExpInverseGamma(3.0, 2.0), lambda: (np.log(2) - special.digamma(3), 1)),
    (tfd.Exponential(3.0), lambda: (1 / 3, 1.5)),
    (tfd.ExponentiallyModifiedGaussian(0.0, 0.2, 4.0), lambda: (0.25, np.exp(0.02) * 4 / 3)),
    (tfd.FiniteDiscrete([0.0, 30.0], probs=[1.0, 1e-15]), lambda: listed([0, 30], [1, 1e-15])),
    (tfd.Gamma(2.0, 5.0), lambda: (0.4, 1.25**2)),
    (tfd.GammaGamma(2.0, 4.0, 1.0), lambda: (2 / 3, INF)),
    (tfd.GeneralizedExtremeValue(0.0, 0.2, -0.2), lambda: dense(stats.genextreme(0.2, 0, 0.2))),
    (tfd.GeneralizedNormal(0.1, 0.3, 1.5), lambda: dense(stats.gennorm(1.5, 0.1, 0.3))),
    (tfd.GeneralizedPareto(0.0, 0.2, 0.2), lambda: (0.25, INF)),
    (tfd.Geometric(probs=0.7), lambda: (3 / 7, 0.7 / (1 - 0.3 * np.e))),
    (tfd.Geometric(probs=0.6), lambda: (2 / 3, INF)),
    (tfd.Gumbel(0.0, 0.3), lambda: (0.3 * np.euler_gamma, special.gamma(0.7))),
    (tfd.HalfCauchy(0.0, 0.1), lambda: (INF, INF)),
    (tfd.HalfNormal(0.3), lambda: dense(stats.halfnorm(0, 0.3))),
    (tfd.HalfStudentT(4.0, 0.0, 0.2), lambda: (0.2, INF)),
    (tfd.Horseshoe(0.1), lambda: (INF, INF)),
    (
        tfd.Inflated(tfd.Normal(0.2, 0.1), inflated_loc_probs=0.3),
        lambda: (0.14, 0.3 + 0.7 * np.exp(0.205)),
    ),
    (tfd.InverseGamma(3.0, 1.0), lambda: (0.5, INF)),
    (tfd.InverseGaussian(0.3, 2.0), lambda: dense(stats.invgauss(0.15, scale=2))),
    (tfd.JohnsonSU(0.5, 2.0, 0.0, 0.2), lambda: dense(stats.johnsonsu(0.5, 2, 0, 0.2), False)),
    (tfd.Kumaraswamy(1.0, 3.0), lambda: dense(stats.beta(1, 3))),
    (tfd.LambertWNormal(0.1, 0.2, 0.2), lambda: (0.1, INF)),
    (tfd.Laplace(0.0, 0.9), lambda: (0, 1 / 0.19)),
    (tfd.Laplace(0.0, 1.0), lambda: (0, INF)),
    (tfd.LogLogistic(0.0, 0.25), lambda: dense(stats.fisk(4), False)),
    (tfd.LogNormal(-2.0, 0.5), lambda: (np.exp(-1.875), INF)),
    (tfd.Logistic(0.1, 0.2), lambda: dense(stats.logistic(0.1, 0.2))),
    (tfd.LogitNormal(0.3, 0.5), lambda: mapped(lambda s: special.expit(0.3 + 0.5 * s))),
    (tfd.Moyal(0.0, 0.2), lambda: dense(stats.moyal(0, 0.2))),
    (tfd.NegativeBinomial(3.0, probs=0.2), lambda: counted(stats.nbinom(3, 0.8))),
    (tfd.NoncentralChi2(3.0, 1.0), lambda: (4, INF)),
    (tfd.Normal(0.1, 0.0), lambda: listed([0.1])),
    (
        tfd.NormalInverseGaussian(0.0, 0.5, 5.0, -2.0),
        lambda: (-(21**-0.5), np.exp(0.5 * (21**0.5 - 24**0.5))),
    ),
    (tfd.OrderedLogistic([-1.0, 1.0], 0.0), lambda: listed([0, 1, 2], np.diff([0, *STOPS, 1]))),
    (tfd.PERT(0.0, 0.25, 1.0), lambda: dense(stats.beta(2, 4))),
    (tfd.Pareto(3.0, 0.1), lambda: (0.15, INF)),
    (tfd.Poisson(9.0), lambda: (9, np.exp(9 * (np.e - 1)))),
    (
        tfd.PoissonLogNormalQuadratureCompound(0.0, 1e-4, quadrature_fn=HERMITE),
        lambda: counted(stats.poisson(1)),
    ),
    (tfd.ProbitBernoulli(probits=-4.0), lambda: counted(stats.bernoulli(special.ndtr(-4)))),
    (
        tfd.QuantizedDistribution(tfd.Normal(0.0, 1.0)),
        lambda: listed(np.arange(-9, 9), np.diff(special.ndtr(np.arange(-10, 9)))),
    ),
    (tfd.RelaxedBernoulli(1.0, logits=0.0), lambda: dense(stats.uniform())),
    (tfd.SigmoidBeta(2.0, 3.0), lambda: (-0.5, 1)),
    (
        tfd.SinhArcsinh(0.0, 0.2, 0.3, 1.0),
        lambda: mapped(lambda s: 0.2 * np.sinh(np.arcsinh(s) + 0.3)),
    ),
    (tfd.Skellam(1.0, 2.0), lambda: (-1, np.exp(np.e + 2 / np.e - 3))),
    (
        tfd.StoppingRatioLogistic([-1.0, 1.0], 0.0),
        lambda: listed([0, 1, 2], np.append(STOPS, 1) * np.cumprod([1, *(1 - STOPS)])),
    ),
    (tfd.StudentT(0.5, 0.0, 0.1), lambda: (INF, INF)),
    (tfd.StudentT(3.0, 0.1, 0.1), lambda: (0.1, INF)),
    (tfd.Triangular(0.0, 1.0, 0.25), lambda: dense(stats.triang(0.25))),
    (
        tfd.TruncatedCauchy(0.0, 1.0, 0.0, 1.0),
        lambda: (
            2 * np.log(2) / np.pi,
            4 / np.pi * integrate.quad(lambda z: np.exp(z) / (1 + z * z), 0, 1)[0],
        ),
    ),
    (tfd.TruncatedNormal(0.0, 0.5, -1.0, 0.5), lambda: dense(stats.truncnorm(-2, 1, 0, 0.5))),
    (tfd.TwoPieceNormal(0.0, 0.2, 2.0), lambda: np.dot([0.8, 0.2], two_piece_normal(0.2, 2))),
    (tfd.TwoPieceStudentT(4.0, 0.0, 0.2, 2.0), lambda: (0.3, INF)),
    (tfd.Uniform(-0.4, 0.2), lambda: dense(stats.uniform(-0.4, 0.6))),
    (tfd.VonMises(0.0, 2.0), lambda: dense(stats.vonmises_line(2))),
    (tfd.Weibull(1.5, 0.3), lambda: dense(stats.weibull_min(1.5, 0, 0.3))),
    (
        tfd.ZeroInflatedNegativeBinomial(inflated_loc_probs=0.5, total_count=3.0, probs=0.2),
        lambda: (0.375, 0.5 + 0.5 * (0.8 / (1 - 0.2 * np.e)) ** 3),
    ),
    (tfd.Zipf(4.0), lambda: (special.zeta(3) / special.zeta(4), INF)),
    (
        tfb.Scale(-2.0)(tfd.Bernoulli(probs=1e-4, dtype=tf.float32)),
        lambda: listed([0, -2], [0.9999, 1e-4]),
    ),
    (
        tfb.Shift(0.1)(tfb.Scale(-0.1)(tfd.Poisson(2.0))),
        lambda: (-0.1, np.exp(0.1 + 2 * np.expm1(-0.1))),
    ),
    (
        tfb.Scale(2.0)(
            tfd.Mixture(
                tfd.Categorical(probs=[0.99999, 1e-5]),
                [tfd.Normal(0.0, 0.1), tfd.Deterministic(2.0)],
            )
        ),
        lambda: (4e-5, 0.99999 * np.exp(0.02) + 1e-5 * np.exp(4)),
    ),
    (tfd.BatchReshape(tfd.Bernoulli(probs=[1e-4]), []), lambda: counted(stats.bernoulli(1e-4))),
]


@pytest.mark.parametrize(("sizes", "means"), LAWS, ids=[type(law).__name__ for law, _ in LAWS])
def test_a_compensator_is_right_or_refused_as_infinite(sizes, means):
    with np.errstate(all="ignore"):
        mean, growth = means()
    for effect, true in (("additive", mean), ("exponential", growth - 1)):
        if np.isinf(true):
            with pytest.raises(ValueError, match="`sizes`.*compensator is infinite"):
                td.CompoundPoisson(1, sizes, effect)
        else:
            found = td.CompoundPoisson(1, sizes, effect).mean_effect
            assert found == pytest.approx(true, rel=2e-5, abs=2e-7)


def test_batches_and_vectors_keep_their_rare_atoms():
    returns = np.stack([CRASH, 2 * CRASH], axis=1)
    for sizes in (tfd.Empirical(returns, event_ndims=1), tfd.Empirical(returns.T)):
        np.testing.assert_allclose(Law("sizes", sizes).mean_growth(), np.expm1(returns).mean(0))
    counts = Law("sizes", tfd.Binomial([2.0, 5.0], probs=[1e-6, 0.5]))
    np.testing.assert_allclose(counts.mean(), [2e-6, 2.5], rtol=1e-5)
    assert np.isinf(Law("sizes", tfd.Cauchy([0.0, 0.0], 1.0)).mean()).all()


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        (tfd.Zipf(2.0), r"`sizes` \(Zipf\) has too many atoms"),
        (tfd.BatchReshape(tfd.Zipf([3.0]), []), "does not list its atoms.*FiniteDiscrete"),
        (tfd.JointDistributionSequential([tfd.Normal(0.0, 1.0)] * 2), "Blockwise"),
        (tfd.JointDistributionNamed({"a": tfd.Normal(0.0, 1.0)}), "Blockwise"),
    ],
)
def test_a_law_that_cannot_be_summed_is_refused(sizes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        td.CompoundPoisson(1, sizes)


def test_a_joint_law_works_as_the_message_says():
    joint = tfd.JointDistributionSequential([tfd.Normal(0.1, 0.1), lambda a: tfd.Normal(a, 0.1)])
    found = td.CompoundPoisson(1, tfd.Blockwise(joint)).mean_effect
    np.testing.assert_allclose(found, 0.1, atol=4e-4)


def test_a_law_keeps_the_values_that_its_variables_had(rng):
    mean, scale = tf.Variable(0.1), tfp.util.TransformedVariable(0.01, tfb.Exp())
    measure = td.CompoundPoisson(1, tfb.Scale(2.0)(tfd.Normal(mean, scale)))
    mean.assign(5.0)
    scale.assign(3.0)
    assert measure.mean_effect == pytest.approx(0.2)
    for draws in (measure.law.draw(rng, 100), measure.law.balanced_draws(rng, 100)):
        assert np.abs(draws - 0.2).max() < 0.12
    hidden = tfb.Inline(lambda z: z + mean, forward_min_event_ndims=0)
    with pytest.raises(ValueError, match="`sizes` reads a tf.Variable"):
        td.CompoundPoisson(1, hidden(tfd.Normal(0.0, 0.1)))


def test_laws_are_sampled_and_integrated_on_the_cpu(monkeypatch):
    entered, seen, device = [], [], tf.device

    @contextlib.contextmanager
    def recorded(name):
        entered.append(name)
        with device(name):
            yield
        entered.pop()

    class Watched(tfd.Logistic):
        def _sample_n(self, n, seed=None):
            seen.append(("sample", *entered[-1:]))
            return super()._sample_n(n, seed)

        def _log_prob(self, x):
            seen.append(("density", *entered[-1:]))
            return super()._log_prob(x)

    monkeypatch.setattr(tf, "device", recorded)
    law = Law("sizes", Watched(0.5, 0.1))
    assert law.mean() == pytest.approx(law.quantiles(np.array([0.5]))[0], abs=1e-3)
    assert set(seen) == {("sample", "/CPU:0"), ("density", "/CPU:0")}


@pytest.mark.parametrize("effect", ["additive", "exponential"])
@pytest.mark.parametrize(
    ("sizes", "shares", "rare_mean"),
    [
        (tfd.Empirical(CRASH), [1 - 5e-5, 5e-5], -0.5),
        (tfb.Scale(-2.0)(tfd.Bernoulli(probs=1e-4, dtype=tf.float32)), [1 - 1e-4, 1e-4], -2),
        (
            tfd.MixtureSameFamily(
                tfd.Categorical(probs=[0.9999, 1e-4]), tfd.Normal([0.0, -1.0], 0.05)
            ),
            [1 - 1e-4, 1e-4],
            -1,
        ),
        (
            tfd.FiniteDiscrete([-3.0, -0.3, 0.01], probs=[1e-7, 1e-3, 0.9989999]),
            [0.9989999, 1e-3, 1e-7],
            -3,
        ),
    ],
)
def test_rare_sizes_become_measures_of_their_own(sizes, shares, rare_mean, effect):
    whole = td.CompoundPoisson(3, sizes, effect, per_coordinate=True)
    parts = [part for part, _ in whole.parts(Resolution(1.0, 1.0, False))]
    np.testing.assert_allclose([part.rate / 3 for part in parts], shares, rtol=1e-5)
    assert parts[-1].law.mean() == pytest.approx(rare_mean)
    compensator = sum(part.rate * part.mean_effect for part in parts)
    assert compensator == pytest.approx(3 * whole.mean_effect, abs=1e-7)
    assert all(part.per_coordinate and part.effect == effect for part in parts)


def test_parts_share_a_callable_rate():
    parts = td.CompoundPoisson(lambda t, x, level: level * t, tfd.Empirical(CRASH)).parts(
        Resolution(1.0, 1.0, False)
    )
    rates = [part.rate(2.0, None, level=3.0) for part, _ in parts]
    assert rates == pytest.approx([6 - 3e-4, 3e-4])
    assert list(inspect.signature(parts[1][0].rate).parameters) == ["t", "x", "level"]


def test_ordinary_laws_stay_whole():
    ordinary = [
        tfd.Normal(0.0, 0.1),
        tfd.Normal([0.0, 0.1], 0.1),
        tfd.Laplace(0.0, 0.1),
        tfd.Poisson(1.5),
        lambda fall: tfd.Normal(fall, 0.1),
    ]
    measures = [td.CompoundPoisson(1, sizes) for sizes in ordinary]
    measures += [td.catalogue.kou_call().jumps, td.catalogue.nig_call().jumps.split(1.0)[0]]
    for measure in measures:
        assert measure.parts(Resolution(1.0, 1.0, False)) == [(measure, 0.0)]
    assert len(td.catalogue.nig_call().jumps.parts(Resolution(1.0, 1.0, False))) == 1
