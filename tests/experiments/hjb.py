"""Checks a known answer against the functions that its `PIDE` was given, in any units."""

import math

import numpy as np
import pytest

from experiments.scoring.control import rule_scores
from tests.catalogue.statements import call, jumps_from


def terms(problem, known, t, x, action):
    """The terms of the equation at one point, by differences of the known u."""
    left, reach = known.horizon - t, np.maximum(np.abs(x), np.abs(x).max() / 20 or 1.0)

    def u(states, left=left):
        return known.value(np.full(len(states), left), states)

    def derivatives(direction, share):
        """The first and the second."""
        h = share / (np.abs(direction / reach).max() or 1.0)
        below, above = u(x + np.outer([-h, h], direction))
        return (above - below) / (2 * h), (above + below - 2 * here[0]) / h**2

    point, here, named = (np.array([t]), x[None]), u(x[None]), {"action": action[None]}
    sigma = call(problem.diffusion, *point, **named)[0]
    if sigma.ndim < 2:
        correlation = np.eye(len(x)) if problem.correlation is None else problem.correlation
        sigma = np.diag(sigma + 0 * x) @ np.linalg.cholesky(correlation)
    z, bends = np.transpose([derivatives(noise, 2e-3) for noise in sigma.T])
    moves, rates, compensated = jumps_from(problem, t, x, **named)
    drift = call(problem.drift, *point, **named)[0] - (rates * compensated) @ moves
    ageing = 0.0
    if math.isfinite(left):
        ageing = (u(x[None], 0.9999 * left) - u(x[None], 1.0001 * left))[0] / (2e-4 * left)
    driver = call(problem.driver, *point, here, z[None], **named)[0]
    # Apart, as they nearly cancel without a horizon.
    reward = call(problem.driver, *point, 0 * here, z[None], **named)[0]
    jumping = rates @ (u(x + moves) - here)
    moving = derivatives(drift, 1e-4)[0]
    return np.array([ageing, moving, bends.sum() / 2, jumping, reward, driver - reward])


def assert_solves(problem, known, tolerance, rng):
    """The equation holds, other actions do worse, and by as much as the `advantage` says."""
    assert problem.start == pytest.approx(known.start) and problem.horizon == known.horizon
    times, states = known.points(16, rng)
    # The largest of the middle ones, which is off any lower limit.
    row = 4 + states[4:12, 0].argmax()
    t, x, left = times[row], states[row], known.horizon - times[row : row + 1]
    best = known.action(left, x[None])[0]
    found = terms(problem, known, t, x, best)
    size = np.abs(found).max()
    assert abs(found.sum()) < tolerance * size
    if math.isfinite(known.horizon):
        late = call(problem.terminal, x[None]) / known.start_value()
        assert known.value(np.zeros(1), x[None]) / known.start_value() == pytest.approx(late)
    if not (control := problem.control):
        return
    assert np.all((control.low <= best) & (best <= control.high))
    for side in (-1, 1):
        nudge = side * rng.uniform(0.1, 0.3, len(best)) * np.where(best == 0, 1, best)
        other = np.clip(best + nudge, control.low, control.high)
        gain = (terms(problem, known, t, x, other) - found).sum() / size
        assert control.sign * gain <= 0
        if hasattr(known, "advantage"):
            advantage = known.advantage(left, x[None], other[None])[0] / size
            assert advantage == pytest.approx(gain, rel=0.01, abs=1e-9)


def assert_stores(problem, model, rng):
    """Batteries have a programme in discrete time, so one step is compared with the statement."""
    h, t = model.horizon / model.steps, 0.3 * model.horizon
    x = np.r_[0.2 * model.level, model.room * rng.uniform(0.3, 0.7, len(model.room))][None]
    for side in (-1, 1):
        action = side * model.power[None] / 2
        drift = call(problem.drift, np.array([t]), x, action=action)[0]
        moved, _ = model.step(x, action, np.full((1, 1), h), rng)
        assert (moved - x)[0, 1:] / h == pytest.approx(drift[1:])
        assert drift[0] == pytest.approx(-model.reversion * x[0, 0])
        reward = call(problem.driver, np.array([t + h / 2]), x, x[:, 0], x, action=action)
        profit = model.profit(np.array([model.horizon - t]), x, action).sum()
        assert profit / h == pytest.approx(reward[0], rel=0.01)  # X moves within the step
    assert problem.diffusion == pytest.approx(np.r_[model.volatility, 0 * model.room])
    if model.spike_rate:
        spikes = problem.jumps
        assert (spikes.moved, spikes.compensated) == (1, False)
        assert spikes.rate == pytest.approx(model.spike_rate)
        assert float(spikes.sizes.mean()) == pytest.approx(model.spike_mean)
    else:
        assert problem.jumps is None
    assert problem.control.high == pytest.approx(model.power)
    assert problem.state_bounds.high[1:] == pytest.approx(model.room)
    late = model.salvage * np.sum(x[0, 1:] - model.room / 2)
    assert call(problem.terminal, x) == pytest.approx([late])


def scores(case, problem, change=lambda action: action):
    """Of the best policy, after a change to its action."""
    known, control = case.known, problem.control

    def rule(t, x):
        return np.clip(change(known.action(known.horizon - t, x)), control.low, control.high)

    return rule_scores(case, problem, rule, known.start_value())
