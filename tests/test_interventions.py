"""Switching and ordering, from the statement to the export."""

import math

import pytest

import tdkeras as td

pytestmark = pytest.mark.usefixtures("anywhere")


def order(fixed=2.0, price=0.0, **changes):
    given = {"low": [0], "high": [math.inf], "goal": "min"} | changes
    return td.Intervention(
        lambda t, x, size: x + size, lambda t, x, size: fixed + price * size[:, 0], **given
    )


def switch(opening, shutting, **changes):
    def reward(t, x):
        return opening * (1 - x[:, 1]) + shutting * x[:, 1]

    return td.Intervention(lambda t, x: x * [1, -1] + [0, 1], reward, goal="max", **changes)


def draining(**changes):
    given = {
        "start": [0.0],
        "horizon": 1.0,
        "drift": [-1.0],
        "diffusion": 0.1,
        "driver": lambda t, x, u, z: x[:, 0] ** 2,
        "terminal": 0.0,
        "interventions": [order()],
    }
    return td.PIDE(**given | changes)


def plant(*interventions):
    return td.PIDE(
        start=[1.0, 0.0], horizon=1.0, terminal=0.0, diffusion=[0.1, 0], interventions=interventions
    )


STEERED = {"control": td.Control([-1], [1], "max"), "drift": lambda t, x, action: action}
FOR_EVER = {"horizon": math.inf, "terminal": None, "average": True}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: draining(**STEERED), 'must agree.*the `control` is "max"'),
        (lambda: draining(obstacle=0.0), "must agree.*`obstacle`"),
        (
            lambda: draining(interventions=[order(), order(goal="max")]),
            r"agree.*interventions\[1\]",
        ),
        (lambda: draining(interventions=[order(0.0, 1.0)]), "singular control.*Control"),
        (lambda: plant(switch(-1.0, 1.5)), r"\[0, 0\].*0.5.*without limit"),
        (lambda: order(low=[1], high=[0]), "size 0 has the bounds 1 and 0"),
        (lambda: order(low=[0, 0]), "shape"),
        (lambda: order(high=None), "both `low` and `high`"),
        (lambda: order(goal="most"), "goal"),
        (lambda: draining(interventions=[order(times=[0.5, 2])]), r"times` must lie in \[0, 1\]"),
        (lambda: draining(interventions=[order(times=1)], **FOR_EVER), "finite `horizon`"),
        (lambda: draining(interventions=[td.Event(1.0)]), "list of tdkeras.Intervention"),
        (lambda: draining(interventions=[order(low=None, high=None)]), r"interventions\[0\].move"),
        (lambda: td.solve(draining(), td.PaperRecipe()), "cannot take `interventions`"),
    ],
)
def test_what_makes_no_sense_is_refused_by_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_costs_that_vanish_and_cycles_that_earn_are_allowed_on_dates():
    assert draining(interventions=order(0.0, 1.0, times=0.5)).equation.rules.dates == [0.5]
    assert plant(switch(-1.0, 1.5, times=[0, 0.5])).equation.rules.dates == [0.5]
    assert plant(switch(-1.0, 1.0)).equation.rules.interventions.at_any_time
