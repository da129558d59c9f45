"""What a benchmark problem is."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import tdkeras as td
from experiments.references import earnings
from experiments.references.clock import Clock
from experiments.references.endless import Endless
from experiments.references.impulses import Impulses
from experiments.references.known import Known
from experiments.references.optimum import Optimum, Policy

POINTS = 4096


class Published(NamedTuple):
    low: float
    high: float
    seconds: float


class Case(NamedTuple):
    """A problem, and u(0, ·) at some spots where it has no `exact` solution."""

    build: Callable[[], td.PIDE]
    spots: tuple[float, ...] = ()  # each is the value of every coordinate; the start by default
    references: Callable[[], Sequence[float]] | None = None
    has_nonlocal_reference: bool = False
    has_gradient_reference: bool = True
    published: Published | None = None  # bounds on u at the start
    points: int = POINTS  # of paths, at which an `exact` solution is compared
    reference_error: float = 0.0  # how far the first reference may itself be off
    regime_coordinates: int = 0  # the last of x; u has no slope along them
    optimum: Optimum | None = None  # under control; fields are then compared on its paths
    best_constant: Callable[[], float | None] = lambda: None  # what the best constant action earns
    # Estimates of what a policy earns, one for each path.
    earnings: Callable[[Policy, np.random.Generator], np.ndarray] | None = None
    endless: Endless | None = None  # in place of `optimum`, without a horizon
    # Draws so many times and states, in place of the solver's own paths.
    sample: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]] | None = None
    known: Known | None = None  # the answer, where the problem is not told it as `exact`
    impulses: Impulses | None = None  # in place of `known`, under interventions
    # The action's columns fall into so many equal blocks, each with its own units and error.
    # There is none if the action is bang-bang, as it is then judged by what it loses.
    action_blocks: int = 1
    # Of what is earned, where that is a utility.
    certainty_equivalent: Callable[[float], float] | None = None
    description: str = ""


def answered(build: Callable[[], td.PIDE], known: Known, **options: Any) -> Case:
    return Case(
        build,
        references=lambda: [known.start_value()],
        known=known,
        **{"earnings": known.earnings, **options},
    )


def intervened(build: Callable[[Any], td.PIDE], model: Impulses, **options: Any) -> Case:
    """`build` states the problem from the coefficients that `model` holds."""
    problem = functools.partial(build, model)
    return Case(problem, references=lambda: [model.start_value()], impulses=model, **options)


def controlled(
    build: Callable[[Any], td.PIDE], optimum: Optimum, paths: int = 1024, **options: Any
) -> Case:
    """`build` states the problem from the coefficients that `optimum` holds, with T = 1."""
    problem = functools.partial(build, optimum)
    earned = functools.partial(earnings.along, Clock.until(1.0, steps=128), optimum, paths=paths)
    return Case(
        problem, optimum=optimum, best_constant=optimum.best_constant, earnings=earned, **options
    )


def whole_states(problem: td.PIDE, x: np.ndarray) -> np.ndarray:
    """`x [n, d]`, followed by the middle of each parameter's range."""
    middle = [np.mean(ends) for ends in problem.parameters.values()]
    return np.hstack([x, np.tile(middle, (len(x), 1))])
