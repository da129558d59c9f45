"""What a backtest is given as a policy, checked, as a function of NumPy arrays."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.point import Point
from tdkeras.equation.problem import PIDE
from tdkeras.solution.solution import Solution
from tdkeras.storage.description import count_interventions
from tdkeras.support import checks

# (t [n], whole states [n, d + p]) → [n, k]
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]

_LEVELS = np.outer([-1, 1], np.geomspace(1e-3, 1e9, 13)).ravel()  # of u, at which f is tried


def check_policy(problem: PIDE, policy: Any) -> None:
    if isinstance(policy, Solution):
        _check_fits(problem, policy)
        return
    if policy is not None and not callable(policy):
        raise TypeError(
            "`policy` must be a tdkeras.Solution or a rule (t, x) → [batch, k], got "
            f"{checks.describe(policy)}."
        )
    if problem.control and policy is None:
        raise ValueError("The problem has a `control`, so needs a `policy`: a Solution or a rule.")
    if policy is not None and not problem.control:
        raise ValueError(
            "The problem has no `control`, so a rule has no action to give. Pass a Solution as "
            "`policy`, or none."
        )
    for index, event in enumerate(problem.equation.rules.events):

        def value(point: Point, u: tf.Tensor, event: Any = event) -> tf.Tensor:
            dates = tf.constant(np.resize(event.dates, u.shape))
            return event.flat_value(dates, point.x, u)

        if event.choices > 1 or not _is_affine(problem, value):
            raise ValueError(
                f"`events[{index}]` decides by the value of carrying on, which only a solve gives. "
                "Pass a Solution as `policy`, or state your own rule as a `value` that is affine "
                "in u, such as tf.where(x[:, 0] < 90, payoff, u)."
            )


def check_driver(problem: PIDE) -> None:
    """Else what a path earns would depend on the solution."""
    equation = problem.equation
    if equation.has_girsanov_drift or equation.reads_jumps:
        fault = "reads z" if equation.has_girsanov_drift else "reads `nonlocal_term`"
    elif equation.driver.reads("u") and not _is_affine(problem, equation.flat_driver):
        fault = "is not affine in u"
    else:
        return
    raise ValueError(
        f"The `driver` {fault}, so what a path earns is no plain sum. A backtest needs one of the "
        "form reward − rate × u; `Solution.verify` checks any other."
    )


def _is_affine(problem: PIDE, function: Callable[[Point, tf.Tensor], tf.Tensor]) -> bool:
    probe, levels = problem.equation.probe, np.append(np.sort(_LEVELS), 0.0)
    point = Point(tf.constant(probe.t), tf.constant(probe.x)).repeated(len(levels))
    values = function(point, tf.constant(np.repeat(levels, len(probe.t)))).numpy()
    values = values.reshape(len(levels), -1)
    values = values[:, np.isfinite(values).any(axis=0)]  # X may not reach all of these states
    with np.errstate(invalid="ignore"):
        sloped = np.outer(levels / levels[0], values[0] - values[-1])
        slack = 1e-5 * (np.abs(sloped) + np.abs(values[-1]))
        return bool((np.abs(values - values[-1] - sloped) <= slack).all())


def _check_fits(problem: PIDE, solution: Solution) -> None:
    """It may be of another model, to see what the policy earns if that one is wrong."""
    control, head = problem.equation.control, solution.model.policy_head
    shapes: dict[str, tuple[Any, Any]] = {
        "number of coordinates": (solution.model.dim, problem.dim),
        "number of actions": (len(head.low) if head else 0, len(control.low) if control else 0),
        "number of interventions": (
            count_interventions(solution.model.rules),
            count_interventions(problem.equation.rules),
        ),
        "parameters": (list(solution.parameters), list(problem.parameters)),
        "coordinates' names": (solution.names, problem.names),
        "actions' names": (solution.action_names, control.names if control else None),
    }
    if solution.horizon < problem.horizon:
        shapes["horizon"] = solution.horizon, problem.horizon
    for name, (theirs, ours) in shapes.items():
        if theirs != ours and None not in (theirs, ours):
            raise ValueError(
                f"`policy` does not fit `problem` in its {name}: {theirs} against {ours}."
            )


class UserRule:
    """It gets NumPy arrays, which TensorFlow's operations also take; or tensors if it needs to."""

    def __init__(self, problem: PIDE, rule: Callable[..., Any]) -> None:
        assert problem.equation.control
        self._rule, self._dim, self._size = rule, problem.dim, len(problem.equation.control.low)
        try:
            takes = inspect.signature(rule).parameters
        except ValueError:  # a built-in
            takes = inspect.Signature().parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in takes.values())
        self._columns = {
            name: self._dim + i
            for i, name in enumerate(problem.parameters)
            if takes_all or name in takes
        }
        self._kinds: list[Callable[[np.ndarray], Any]] = [
            np.array,  # a copy, which the rule may write to
            tf.constant,
            lambda a: tf.constant(a, tf.float32),
        ]

    def __call__(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        action = np.asarray(self._result(t, x))
        if action.dtype != bool:
            action = checks.numbers_in("policy(t, x)", action, finite=False)
        if action.shape != (len(x), self._size):
            raise ValueError(
                f"`policy(t, x)` must return shape [batch, {self._size}], got "
                f"{list(action.shape)} for a batch of {len(x)}. Give a value of shape [batch] a "
                "second axis with [:, None]."
            )
        return action.astype(float, copy=False)

    def _result(self, t: np.ndarray, x: np.ndarray) -> Any:
        errors = []
        for kind in self._kinds:
            named = {name: kind(x[:, column]) for name, column in self._columns.items()}
            try:
                result = self._rule(kind(t), kind(x[:, : self._dim]), **named)
            except Exception as error:  # the user's code may raise anything
                errors.append(error)
            else:
                self._kinds = [kind]
                return result
        errors[0].add_note(
            f"`policy(t, x)` raised this at t = {t[0]:g}, for t [batch] and x [batch, {self._dim}]."
        )
        raise errors[0]
