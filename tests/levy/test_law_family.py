"""Laws with parameters against their closed forms, at values that the fit never saw."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special

import tdkeras as td
from tdkeras.levy.law_family import LawFamily

tfd, tfb = tfp.distributions, tfp.bijectors
BOX = {
    "vol": (0.0, 0.4),
    "fall": (-0.2, 0.0),
    "share": (0.1, 0.6),
    "up": (10.0, 50.0),
    "down": (5.0, 25.0),
}
P = np.random.default_rng(1).uniform(*np.array(list(BOX.values())).T, (20, len(BOX)))
VOL, FALL, SHARE, UP, DOWN = P.T
LEVELS = (np.arange(2**15) + 0.5) / 2**15


def kou(share, up, down):
    choice = tfd.Categorical(probs=tf.stack([share, 1 - share], axis=-1))
    return tfd.Mixture(choice, [tfd.Exponential(up), tfb.Scale(-1.0)(tfd.Exponential(down))])


def sizes_at(family, coefficients):
    return family.basis(tf.constant(P)).numpy() @ coefficients.T


def test_a_location_scale_family_is_linear_and_compiles():
    family = LawFamily(lambda fall, vol: tfd.Normal(fall, vol), BOX)
    assert family.terms == 3
    assert family.middle.mean() == pytest.approx(-0.1)
    levels = np.array([0.01, 0.3, 0.5, 0.9])
    true = FALL[:, None] + VOL[:, None] * special.ndtri(levels)
    np.testing.assert_allclose(sizes_at(family, family.coefficients(levels)), true, atol=3e-3)
    growth = family.mean_effect(exponential=True)

    @tf.function(jit_compile=True)
    def with_slopes(p):
        value = growth(p)
        return value, tf.gradients(value, p)[0]

    value, slopes = with_slopes(tf.constant(P, tf.float32))
    true = np.exp(FALL + VOL**2 / 2)
    np.testing.assert_allclose(value, true - 1, atol=2e-6)
    np.testing.assert_allclose(slopes[:, :2], np.stack([VOL * true, true], 1), atol=2e-5)


def test_kou_with_all_three_parameters():
    family = LawFamily(kou, BOX)
    assert family.terms <= 40

    def moment(s):
        return SHARE * UP / (UP - s) + (1 - SHARE) * DOWN / (DOWN + s)

    z = sizes_at(family, family.coefficients(LEVELS))
    np.testing.assert_allclose(np.exp(8j * z).mean(1), moment(8j), atol=2e-3)
    growth = family.mean_effect(exponential=True)(tf.constant(P))
    np.testing.assert_allclose(growth, moment(1) - 1, atol=2e-4)
    mean = family.mean_effect(exponential=False)(tf.constant(P))
    np.testing.assert_allclose(mean, SHARE / UP - (1 - SHARE) / DOWN, atol=2e-4)
    coefficients, weights = family.short_rule()
    assert len(weights) <= 32
    np.testing.assert_allclose(
        np.expm1(sizes_at(family, coefficients)) @ weights, growth, atol=2e-5
    )


def test_a_fixed_size_may_be_a_parameter():
    family = LawFamily(lambda fall: tfd.Deterministic(fall), BOX)
    np.testing.assert_allclose(family.mean_effect(True)(tf.constant(P)), np.expm1(FALL), atol=1e-6)


@pytest.mark.parametrize(
    ("builder", "message"),
    [
        (lambda drop: tfd.Normal(drop, 0.1), "`drop`.*not among"),
        (lambda: tfd.Normal(0.0, 0.1), "names no parameter"),
        (lambda fall: fall, "must be a TensorFlow Probability"),
        (lambda fall: tfd.Normal(fall[0], 0.1), "batch shape"),
        (lambda fall: tfd.Normal(0.0, fall), "negative scale"),
        (lambda share: tfd.Bernoulli(probs=share), "too abruptly.*share="),
        (lambda down: tfd.Exponential(down / 5), r"no finite E\[exp\(z\)\] at down=5"),
    ],
)
def test_a_family_is_refused_with_its_cause(builder, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LawFamily(builder, BOX).mean_effect(exponential=True)


def test_a_measure_keeps_callables_as_given():
    def rate(t, x):
        return t

    measure = td.CompoundPoisson(rate, kou)
    assert (measure.rate, measure.sizes) == (rate, kou)
    assert "rate=callable, sizes=callable" in repr(measure)
    assert not hasattr(measure, "law")
