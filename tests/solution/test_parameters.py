"""One solution for a family, jump rates that vary, and calibration."""

import copy
import functools
import pickle

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.catalogue.formulas import merton_series
from tests.helpers import covers, pide, small_recipe, tfd

BOX = {"vol": (0.1, 0.4), "intensity": (0.0, 2.0), "fall": (-0.2, 0.0)}
POINT = {"vol": 0.2, "intensity": 1.4, "fall": -0.15}


def price(t, x, vol, intensity, fall):
    left = 1 - t + np.zeros(len(x))
    return merton_series(1.0, 0.05, 0.0, vol, intensity, fall, 0.1)(left, x[:, 0]).numpy()


@pytest.fixture(scope="module")
def family():
    problem = pide(
        drift=lambda t, x: 0.05 * x,
        diffusion=lambda t, x, vol: vol[:, None] * x,
        jumps=td.CompoundPoisson(
            lambda t, x, intensity: intensity, lambda fall: tfd.Normal(fall, 0.1), "exponential"
        ),
        driver=lambda t, x, u, z: -0.05 * u,
        terminal=lambda x: tf.nn.relu(x[:, 0] - 1),
        parameters=BOX,
    )
    return td.solve(problem, td.Recipe.quick(steps=800))


def test_values_and_sensitivities_are_mertons(family):
    x = np.array([[0.95], [1.1]])
    np.testing.assert_allclose(family.value(0.3, x, parameters=POINT), price(0.3, x, **POINT), 0.02)
    for name, slope in family.sensitivities(0.3, x, parameters=POINT).items():
        up, down = (price(0.3, x, **{**POINT, name: POINT[name] + e}) for e in (1e-4, -1e-4))
        np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=0.15)
    assert family.y0 == family.value(0, [1], parameters={"vol": 0.25, "intensity": 1, "fall": -0.1})
    report = family.verify(parameters=POINT, paths=512)
    assert covers(report, price(0, np.ones((1, 1)), **POINT)[0])
    assert report.parameters == POINT


def test_parameters_carry_through_saving_keras_and_serving(family, tmp_path):
    loaded, p = td.load(family.save(tmp_path)), {**POINT, "vol": [0.15, 0.3]}
    expected = family.value(0.5, [1.0], parameters=p)
    assert loaded.parameters == BOX
    np.testing.assert_array_equal(loaded.value(0.5, [[1.0], [1.0]], parameters=p), expected)
    columns = {name: tf.zeros(2) + value for name, value in p.items()}
    t, x = tf.fill([2], 0.5), tf.ones([2, 1])
    inputs = t, x, tf.stack([*columns.values()], 1)
    np.testing.assert_array_equal(loaded.model(inputs)[0], family.model(inputs)[0])
    np.testing.assert_array_max_ulp(
        loaded.model(inputs)[0].numpy(), expected, 4
    )  # fused operations
    served = tf.saved_model.load(str(loaded.export(tmp_path))).signatures["serving_default"]
    np.testing.assert_allclose(served(t=t, x=x, **columns)["u"], expected, rtol=1e-5)
    edges = {**POINT, "vol": [0.1, 0.4, 0.41, np.nan]}
    assert loaded.in_domain(0.5, [1.0], parameters=edges).tolist() == [True, True, False, False]


def test_calibration_finds_the_parameters_and_a_hidden_coordinate(family, anywhere):
    t, x = np.repeat([0.3, 0.6, 0.9], 8), np.tile(np.linspace(0.85, 1.15, 8), 3)[:, None]
    fit = family.calibrate(t, x, family.value(t, x, parameters=POINT), weights=1 + t, refine=False)
    assert fit.parameters == pytest.approx(POINT, rel=0.01)
    assert np.abs(fit.residuals).max() < 1e-5
    quotes, fixed = (
        family.value(t, 0 * x + 1.07, parameters=POINT),
        {"intensity": 1.4, "fall": -0.15},
    )
    fit = family.calibrate(t, x, quotes, parameters=fixed, hidden=[0], refine=False)
    assert (fit.hidden[0], fit.parameters["vol"]) == pytest.approx((1.07, 0.2), rel=1e-3)
    with pytest.warns(td.AccuracyWarning, match="edge of the box, with vol = 0.4"):
        family.calibrate(t, x, price(t, x, 0.6, **fixed), parameters=fixed, refine=False)


def test_estimates_hold_the_exact_values_far_out_of_the_money_too(family):
    t, x = np.repeat([0.2, 0.9, 0.995, 1], 8), np.tile(np.geomspace(0.4, 1.5, 8), 4)[:, None]
    given = {**POINT, "vol": np.resize([0.12, 0.2, 0.35], 32)}
    found, exact = family.estimate(t, x, parameters=given, paths=128), price(t, x, **given)
    assert (np.abs(found.value - exact) <= found.error + 1e-12).sum() >= 30  # 95%
    assert found.error.max() < 2e-3
    np.testing.assert_allclose(found.value[t == 1], np.maximum(x[t == 1, 0] - 1, 0), atol=1e-6)


def test_refining_fits_the_equation_and_not_the_network(family, capsys):
    poor = copy.deepcopy(family)
    poor.model.value_head.bias.assign_add([0.05])
    left, x = np.repeat([0.2, 0.5], 3), np.tile([0.95, 1.0, 1.1], 2)[:, None]
    implied = functools.partial(
        td.finance.implied_volatility, spot=x[:, 0], strike=1, maturity=left, rate=0.05
    )
    quotes, fixed = price(1 - left, x, **POINT), {"intensity": 1.4, "fall": -0.15}
    fit = functools.partial(poor.calibrate, 1 - left, x, quotes, parameters=fixed)
    assert abs(fit(transform=implied, refine=False).parameters["vol"] - 0.2) > 0.005
    refined = fit(transform=implied, paths=1024, progress=True)  # as it has its problem
    assert refined.parameters["vol"] == pytest.approx(0.2, abs=0.001)
    truth = price(1 - left, x, **refined.parameters) - quotes
    assert (np.abs(refined.residuals - truth) < refined.pricing_error).sum() >= 5
    assert "round 2" in capsys.readouterr().err


def test_refining_says_when_a_target_is_out_of_the_transforms_reach(family):
    """Five quotes have a volatility of 0.2. The last has 0.9, and at 0.2 is worth nothing."""
    left, x = np.full(6, 0.1), np.array([[0.96], [0.98], [1.0], [1.02], [1.04], [0.7]])
    implied = functools.partial(
        td.finance.implied_volatility, spot=x[:, 0], strike=1, maturity=left, rate=0.05
    )
    fixed = {"intensity": 0.0, "fall": -0.15}
    quotes = price(1 - left, x, np.array([0.2] * 5 + [0.9]), **fixed)
    with pytest.warns(td.AccuracyWarning, match="misses 1 target.*row 5"):
        family.calibrate(
            1 - left, x, quotes, parameters=fixed, transform=implied, refine=True, paths=32
        )


def test_the_uncertainty_is_that_of_least_squares(family, rng, anywhere):
    t, x = np.repeat([0.3, 0.6], 10), np.tile(np.linspace(0.9, 1.1, 10), 2)[:, None]
    quotes = family.value(t, x, parameters=POINT) + 1e-3 * rng.normal(size=20)
    options = {"parameters": {"intensity": 1.4, "fall": -0.15}, "refine": False}
    fit = family.calibrate(t, x, quotes, **options)
    vegas = family.sensitivities(t, x, parameters=fit.parameters)["vol"]
    error = np.linalg.norm(fit.residuals) / 19**0.5 / np.linalg.norm(vegas)
    assert fit.uncertainty == {"vol": pytest.approx(2.093 * error, rel=1e-3)}
    assert fit.pricing_error is None
    one = family.calibrate(t[:1], x[:1], quotes[:1], **options)
    assert one.uncertainty == {"vol": np.inf}


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda s: s.value(0, [1], parameters={"vol": 0.2}), "value for `intensity`, `fall`"),
        (lambda s: s.value(0, [1], parameters={**POINT, "rho": 0}), "no parameter `rho`"),
        (lambda s: s.value(0, [[1]] * 3, parameters={**POINT, "vol": [0.2] * 2}), r"`vol`.*\[3\]"),
        (lambda s: s.calibrate(0, [[1]], [0.1, 0.2]), "`targets`"),
        (lambda s: s.calibrate(0, [[1]], [0.1], parameters=POINT), "nothing to fit"),
        (lambda s: s.calibrate(0, [[1]], [-0.1], transform=np.log), "`transform`.* row 0"),
        (lambda s: s.estimate(0, [1], parameters={**POINT, "vol": 0.5}), "`vol` is 0.5, outside"),
        (lambda s: pickle.loads(pickle.dumps(s)).estimate(0, [1], parameters=POINT), "set `sol"),
        (lambda s: pide(parameters={"u": (0, 1)}), "`u`, which clashes"),
        (lambda s: pide(parameters={"a": (1, 1)}), "`a` needs a range"),
        (lambda s: pide(parameters=BOX, drift=lambda t, x, rho: x), r"`drift.*\(t, x, rho\)"),
    ],
)
def test_mistakes_are_refused_by_name(family, use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use(family)


@pytest.mark.accuracy
def test_self_exciting_jumps_have_the_mean_count_of_a_hawkes_process():
    """λ = 1 + N, so E N(t) = eᵗ − 1. The drift undoes the compensator, which leaves the count."""
    jumps = td.CompoundPoisson(lambda t, x: 1 + tf.nn.relu(x[:, 0]), tfd.Deterministic(1.0))
    problem = pide(
        start=[0.0],
        horizon=0.5,
        drift=lambda t, x: 1 + tf.nn.relu(x),
        jumps=jumps,
        terminal=lambda x: x[:, 0] ** 2,
    )
    report = td.solve(problem, small_recipe(steps=600)).verify(paths=16_384, field=False)
    mean = np.expm1(0.5)  # N is geometric
    assert covers(report, (1 + mean) * mean + mean**2)
    assert np.ptp(report.interval) < 0.05 * report.value


def test_a_rate_that_turns_negative_on_the_way_is_refused():
    jumps = td.CompoundPoisson(lambda t, x: x[:, 0], tfd.Normal(0.0, 0.1))
    with pytest.raises(ValueError, match="`rate` is -.* must be finite and not negative"):
        td.solve(pide(diffusion=1, jumps=jumps), small_recipe())


def test_a_rare_crash_reaches_the_estimate_with_its_true_weight():
    sizes = tfd.Empirical(np.append(-5.0, np.resize([0.01, -0.01], 19_999)))
    problem = pide(
        start=[0.0], jumps=td.CompoundPoisson(2, sizes), terminal=lambda x: tf.nn.relu(-4 - x[:, 0])
    )
    report = td.solve(problem, small_recipe(steps=300)).verify(paths=512, field=False)
    assert report.value == pytest.approx(2 / 20_000, rel=0.1)


@pytest.mark.accuracy
def test_a_short_run_of_a_family_on_long_paths_is_stable():
    """A family's learning rate is not held down on many intervals, as that of one equation is."""
    problem = pide(
        drift=lambda t, x: 0.25 * x,
        jumps=td.CompoundPoisson(0.3, tfd.Normal(0.4, 0.25), "exponential"),
        driver=lambda t, x, u, z, rate: -rate * u,
        parameters={"rate": (0.0, 0.3)},
    )
    solution = td.solve(problem, td.Recipe.quick(steps=600, intervals=80))
    assert solution.y0 == pytest.approx(np.exp(0.1), rel=0.01)
