"""Finding the times at which coefficients change abruptly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

from tdkeras.analysis.breakpoints import find_breakpoints

seeded = settings(max_examples=20, derandomize=True, deadline=None)
horizons = st.sampled_from([0.01, 1.0, 7.3, 30.0])
places = st.floats(0.01, 0.98)
precisions = st.sampled_from([np.float64, np.float32])


def breaks_of(*shapes, horizon=1.0, dtype=np.float64):
    """Each shape is a function of t/T."""

    def curves(t):
        assert t.min() >= 0 and t.max() <= horizon
        share = (t / horizon).astype(dtype)
        return np.stack([shape(share).astype(dtype) for shape in shapes], axis=1).astype(float)

    return find_breakpoints(curves, horizon)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_gentle_curves_and_rounding_have_no_breaks(dtype):
    found = breaks_of(
        np.zeros_like,
        np.ones_like,
        lambda s: np.exp(-s),
        lambda s: 1e6 * np.exp(-5 * s),
        lambda s: np.sin(2 * np.pi * s),
        lambda s: 1 + 1e-4 * s,
        lambda s: 1 - np.exp(-0.01 * s),
        lambda s: np.sin(s) ** 2 + np.cos(s) ** 2 - 1,
        lambda s: np.nan * s,
        lambda s: np.where(s < 0.4, np.nan, 2.0),
        lambda s: 1.0 + (s > 1e-6) + (s > 1 - 1e-6),
        dtype=dtype,
    )
    assert found.times.shape == (0,)
    assert found.columns(np.linspace(0, 1, 5)).shape == (5, 0)


@seeded
@given(horizons, places, st.floats(-3.69, -2), st.floats(-3, 3), precisions)
def test_both_ends_of_a_short_change_on_a_trend(horizon, start, log_length, log_size, dtype):
    end = start + 10**log_length
    found = breaks_of(
        lambda s: 2 + np.sin(6 * s) + 10**log_size * ((start <= s) & (s < end)),
        lambda s: np.where(s > 0.5, np.inf, 1.0),
        horizon=horizon,
        dtype=dtype,
    )
    slack = 1e-9 if dtype is np.float64 else 1e-7
    np.testing.assert_allclose(found.times / horizon, [start, end], rtol=0, atol=slack)


@seeded
@given(places, st.sampled_from([-1e-4, 1e-4]))
def test_a_step_smaller_than_the_trend_between_samples(place, size):
    found = breaks_of(lambda s: np.sin(2 * np.pi * s) + size * (s > place))
    np.testing.assert_allclose(found.times, [place], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("gap", "count"), [(1e-6, 1), (1e-5, 2)])
def test_only_very_close_steps_are_merged(gap, count):
    found = breaks_of(lambda s: 1.0 + (s > 0.30002), lambda s: 3.0 - (s > 0.30002 + gap))
    np.testing.assert_allclose(found.times, [0.30002, 0.30002 + gap][:count], rtol=0, atol=1e-9)


@pytest.mark.parametrize("pieces", [252, 2001])
def test_every_piece_is_found(pieces, rng):
    levels = 0.2 + 0.1 * (np.arange(pieces) % 2) + 0.05 * rng.random(pieces)
    found = breaks_of(lambda s: levels[(s * pieces).astype(int)])
    np.testing.assert_allclose(found.times, np.arange(1, pieces) / pieces, rtol=0, atol=1e-9)


@pytest.mark.parametrize("pieces", [2100, 50_000])
def test_too_many_pieces_are_refused(pieces, rng):
    levels = rng.random(pieces)
    with pytest.raises(ValueError, match="change abruptly in t at more than 2,000 times"):
        breaks_of(lambda s: levels[(s * pieces).astype(int)])


# Each shape of z = (t − centre)/width, with its antiderivative.
ABRUPT = {
    "bump": (lambda z: np.exp(-(z**2)), lambda z: np.sqrt(np.pi) / 2 * special.erf(z)),
    "ramp": (special.expit, lambda z: np.logaddexp(0, z)),
    "spike": (
        lambda z: np.maximum(1 - np.abs(z), 0),
        lambda z: np.clip(z, -1, 1) * (1 - np.minimum(np.abs(z), 1) / 2),
    ),
}


@pytest.mark.parametrize("kind", ABRUPT)
@seeded
@given(places, st.floats(-4, -2), st.floats(0, 3), precisions)
def test_knots_make_the_trapezoid_rule_accurate(kind, centre, log_width, log_size, dtype):
    (shape, integral), width, size = ABRUPT[kind], 10**log_width, 10**log_size

    def curve(s):
        return 1 + size * shape((s - centre) / width)

    times = breaks_of(curve, dtype=dtype).times
    exact = 1 + size * width * (integral((1 - centre) / width) - integral(-centre / width))
    grid = np.union1d(np.linspace(0, 1, 25), times)
    assert integrate.trapezoid(curve(grid), grid) == pytest.approx(exact, rel=1e-3)
    assert len(times) < 80


def test_the_clock_spans_the_running_integrals():
    def day(s):
        return 0.04 + 1.4 * ((s > 0.3) & (s < 0.304))

    found = breaks_of(day, lambda s: 5 * day(s), lambda s: 1 + 0.3 * (s > 0.7), horizon=2.0)
    s = np.linspace(0, 1, 5001)
    clock = found.columns(2 * s)
    np.testing.assert_allclose(np.cov(clock.T), np.eye(2), atol=2e-3)
    basis = np.column_stack([clock, s, np.ones_like(s)])
    wanted = np.column_stack([np.clip((s - 0.3) / 0.004, 0, 1), np.maximum(s - 0.7, 0)])
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, wanted)[0], wanted, atol=1e-4)


def test_curves_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="one row for each time"):
        find_breakpoints(np.sin, 1.0)
