"""Checks a reference with interventions against what its builder states, in any units."""

import dataclasses
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import tdkeras as td
from tests.catalogue.statements import ABSENT, call
from tests.experiments.hjb import terms


def stated(case):
    """The arguments that the builder gives to `PIDE` and to each `Intervention`."""
    recorders = {
        "PIDE": lambda **given: SimpleNamespace(**ABSENT | given, correlation=None),
        "Intervention": lambda move, reward, **rest: SimpleNamespace(**locals()),
    }
    with mock.patch.multiple(td, create=True, **recorders):
        return case.build()


def assert_moves_as_stated(case, rng):
    model, problem = case.impulses, stated(case)
    x = model.step(np.tile(model.start, (4, 1)), model.clock.lengths[0], rng)
    for which, each in enumerate(problem.interventions):
        size = rng.uniform(1, 2, (4, len(each.rest.get("low", ())))) * np.abs(x).max() * 10
        moved, reward = model.moved(x, np.full(4, which), size)
        # The rule is asked ahead of the state, and its move is meant from there.
        named = {"size": size - getattr(model, "ahead", np.zeros(which + 1))[which]}
        assert call(each.move, np.zeros(4), x, **named) == pytest.approx(moved)
        assert call(each.reward, np.zeros(4), x, **named) == pytest.approx(reward)
        assert each.rest["goal"] == ("max" if model.sign > 0 else "min")


def assert_waits_as_stated(case, rng):
    """The stated equation leaves `waiting`, which is zero where it is best to wait."""
    model, problem = case.impulses, stated(case)
    known = SimpleNamespace(horizon=np.inf, value=lambda left, x: model.value(0.0, x))
    far = model.step(np.tile(model.start, (256, 1)), 100 * model.clock.lengths[0], rng)
    for x in model.start, far[np.argsort(model.waiting(far))[-4]]:
        found = terms(problem, known, 0.0, x, np.zeros(0))
        left_over = -model.sign * found.sum()
        assert left_over == pytest.approx(model.waiting(x[None])[0], abs=2e-3 * np.abs(found).max())
    assert left_over > 0


def assert_steps_as_stated(case, rng):
    """A plant's prices have the stated drift and covariance, and it earns the stated profit."""
    model, problem = case.impulses, stated(case)
    x = np.r_[model.start[:-1] * rng.uniform(0.7, 1.3, len(model.start) - 1), 1][None]
    t, h = np.zeros(1), 1e-3 * model.horizon
    calm = dataclasses.replace(model, spike_rate=0.0)
    logs = np.log(calm.step(np.repeat(x, 40_000, 0), h, rng) / x)
    sigma = call(problem.diffusion, t, x)[0] / x.T
    assert np.cov(logs.T) / h == pytest.approx(sigma @ sigma.T, abs=0.04 * np.square(sigma).max())
    still = SimpleNamespace(multivariate_normal=lambda mean, *_, **__: mean)
    still.poisson, still.gamma = rng.poisson, rng.gamma
    drift = call(problem.drift, t, x)[0] / x[0] - np.square(sigma).sum(axis=1) / 2
    assert np.log(calm.step(x, h, still) / x)[0] / h == pytest.approx(drift, rel=0.01)
    profit = model.profits(x[:, 0], model.fuel(x))[1] - model.discount
    assert call(problem.driver, t, x, t + 1, x) == pytest.approx(profit)
