"""Control together with each other part of an equation, against differences on a grid."""

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tests.helpers import another_process, small_recipe, solve_and_resume, tfd
from tests.training.training_job import mirrored

pytestmark = pytest.mark.accuracy

GRID, SPACING = np.linspace(-4, 4, 801, retstep=True)
VOLATILITY, JUMP, DATE, FLOOR, PAID = 0.5, -0.4, 0.5, -0.6, 1.4


def steering(**changes):
    """Steers towards zero at a quadratic cost, against noise and jumps."""
    given = {
        "start": [0.8],
        "horizon": 1.0,
        "control": td.Control([-np.inf], [np.inf], "max"),
        "drift": lambda t, x, action: action,
        "diffusion": VOLATILITY,
        "jumps": td.CompoundPoisson(1.0, tfd.Deterministic(JUMP), compensated=False),
        "driver": lambda t, x, u, z, action: -(action[:, 0] ** 2),
        "terminal": lambda x: 2 - x[:, 0] ** 2,
    }
    return td.PIDE(**given | changes)


def by_differences(x, weight=1.0, rule=lambda t, u: u, steps=16_000):
    """u(0, x) and the best action, u_x / 2. The `rule` is applied after each step."""
    u = rule(1.0, 2 - weight * GRID**2)
    for left in reversed(range(steps)):
        slope, curvature = np.gradient(u, SPACING), np.pad(np.diff(u, 2), 1, "edge") / SPACING**2
        jumps = np.interp(GRID + JUMP, GRID, u) - u
        u = rule(left / steps, u + (slope**2 / 4 + VOLATILITY**2 / 2 * curvature + jumps) / steps)
    return np.interp(x, GRID, u), np.interp(x, GRID, np.gradient(u, SPACING) / 2)


def kicked(t, u):
    return np.interp(GRID / 2 + 1, GRID, u) + 0.3 * GRID if t == DATE else u


def chosen(t, u):
    return np.maximum(u, np.interp(GRID - 1, GRID, u) - 0.1) if t == DATE else u


KICK = td.Event([DATE], move=lambda t, x: x / 2 + 1, value=lambda t, x, u: u + 0.3 * x[:, 0])
CHOICE = td.Event(
    [DATE],
    move=[lambda t, x: x, lambda t, x: x - 1],
    value=lambda t, x, u: tf.maximum(u[:, 0], u[:, 1] - 0.1),
)
WEIGHTED = {
    "parameters": {"weight": (0.5, 2.0)},
    "terminal": lambda x, weight: 2 - weight * x[:, 0] ** 2,
}
STOPPED = {"obstacle": PAID, "terminal": lambda x: tf.maximum(2 - x[:, 0] ** 2, PAID)}
PARTS = {
    "parameters": (WEIGHTED, {"weight": 1.6}),
    "event": ({"events": [KICK]}, {"rule": kicked}),
    "choice": ({"events": [CHOICE]}, {"rule": chosen}),
    "obstacle": (STOPPED, {"rule": lambda t, u: np.maximum(u, PAID)}),
    "boundary": (
        {"boundary": td.Boundary(lambda t, x: x[:, 0] - FLOOR, 0.0)},
        {"rule": lambda t, u: np.where(GRID > FLOOR + 1e-9, u, 0.0)},
    ),
}


@pytest.mark.parametrize("part", PARTS)
def test_the_value_the_action_and_the_interval(part):
    (changes, reference), x = PARTS[part], np.array([[0.8], [0.4], [0.6], [1.0]])
    at = {"parameters": reference} if part == "parameters" else {}
    solution = td.solve(steering(**changes))
    u, action = by_differences(x[:, 0], **reference)
    np.testing.assert_allclose(solution.value(0.0, x, **at), u, rtol=0.01)
    # An action that is off by δ loses δ² in a unit of time, so this too is under 1% of u.
    np.testing.assert_allclose(solution.policy(0.0, x, **at)[:, 0], action, atol=0.1)
    report = solution.verify(paths=512, field=False, **at)
    assert report.interval[0] <= u[0]  # no policy earns more than the best
    assert u[0] - report.interval[1] < 0.002 * u[0]
    assert report.verdict.startswith("Good")


def policies_of_two_replicas(folder):
    strategy, problem = mirrored(), steering(**WEIGHTED)
    solutions = solve_and_resume(200, folder, problem, small_recipe(steps=300), strategy=strategy)
    return [each.policy(0.0, [[0.4], [1.0]], parameters={"weight": 1.6}) for each in solutions]


def test_replicas_learn_a_familys_policy_and_a_checkpoint_carries_it_on(tmp_path):
    with another_process(timeout=400) as call:
        whole, carried_on = call(policies_of_two_replicas, tmp_path)
    np.testing.assert_allclose(whole[:, 0], by_differences([0.4, 1.0], weight=1.6)[1], atol=0.1)
    np.testing.assert_array_equal(carried_on, whole)
