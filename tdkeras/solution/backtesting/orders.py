"""What each interval is given: a new action or the old, and the scenarios' next states."""

from __future__ import annotations

import dataclasses

import numpy as np
import tensorflow as tf

from tdkeras.analysis.stiffness import spectral_radii
from tdkeras.dynamics.holding import Order
from tdkeras.dynamics.transition import Arrival
from tdkeras.equation.equation import Equation
from tdkeras.equation.names import labels, mention
from tdkeras.equation.problem import PIDE
from tdkeras.solution.backtesting.rules import Rule
from tdkeras.solution.backtesting.scenarios import Scenarios


@dataclasses.dataclass(frozen=True)
class Orders:
    problem: PIDE
    rule: Rule | None
    marks: np.ndarray
    acting: np.ndarray  # the indices of the marks at which the policy acts, and scenarios are given
    scenarios: Scenarios
    stepwise: tuple[int, ...]

    def first_states(self, start: np.ndarray, rows: int) -> np.ndarray:
        x = np.tile(start, (rows, 1))
        for column, given in self.scenarios.items():
            x[:, column] = given[:, 0]
        return x

    def __call__(self, i: int, at: Arrival, held: np.ndarray, is_alive: np.ndarray) -> Order:
        marks, acting = self.marks, self.acting
        later = int(np.searchsorted(acting, i, side="right"))
        acts = bool(later and acting[later - 1] == i)
        until = acting[later] if later < len(acting) else len(marks) - 1
        if acts and self.rule:
            x = np.asarray(at.after)
            held = np.asarray(self.rule(np.full(len(x), marks[i]), x))
            self._check_finite(held, marks[i], x, is_alive)
        order = Order(held, marks[until] - marks[i], np.array([acts, until == i + 1]))
        if not self.scenarios:
            return order
        target, share = np.array(at.after), (marks[i + 1] - marks[i]) / order.hold
        for column, given in self.scenarios.items():
            way = float(until == i + 1) if column in self.stepwise else share
            target[:, column] = (1 - way) * target[:, column] + way * given[:, later]
        return order._replace(target=target)

    def closed_loop_rate(self, equation: Equation) -> float:
        """How fast the drift acts near the start, if the action follows the state."""
        rule, control = self.rule, equation.control
        if not (rule and control):
            return 0.0
        x = tf.constant(equation.states_near())
        t = tf.zeros_like(x[:, 0])

        def drift(y: tf.Tensor) -> tf.Tensor:
            action = np.clip(rule(t.numpy(), y.numpy()), control.low, control.high)
            return equation.drift(t, y, action=tf.constant(action))

        return float(np.median(spectral_radii(drift, x)))

    def _check_finite(
        self, action: np.ndarray, t: float, x: np.ndarray, is_alive: np.ndarray
    ) -> None:
        if (is_finite := np.isfinite(action)).all():
            return
        counts = np.isfinite(x).all(axis=1) & is_alive
        if (bad := np.argwhere(~is_finite & counts[:, None])).size:
            problem, (row, column) = self.problem, bad[0]
            state = zip(labels(problem.names, "x", problem.dim)[:6], x[row], strict=False)
            names = problem.control.names if problem.control else None
            raise ValueError(
                f"`policy` gives {action[row, column]:g} for {mention(names, 'action', column)} at "
                f"t = {t:g}, {', '.join(f'{name} = {value:g}' for name, value in state)}. It must "
                "be finite wherever paths go."
            )
