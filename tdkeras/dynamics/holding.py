"""Steps whose actions and random numbers come from outside, so one trace serves any rule."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import bounds_in
from tdkeras.decisions.intervening import Decision, Intervener
from tdkeras.dynamics.earnings import Accountant
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.dynamics.replay import Replay
from tdkeras.dynamics.simulator import Step
from tdkeras.dynamics.transition import Arrival
from tdkeras.equation.point import Point
from tdkeras.support.program import Program


class Order(NamedTuple):
    """What the caller asks of one interval."""

    action: Any  # [n, k]; the nearest that is allowed is taken
    hold: Any  # for how long it must stay allowed
    acts: Any  # whether the policy may stop or intervene: at the interval's start, and at its end
    target: Any = ()  # [n, d + p]: where the coordinates of a `Replay` end


class HoldingAccountant(Accountant):
    """The policy's `rule` is not read. It still stops, chooses and intervenes."""

    def __init__(
        self, dynamics: Dynamics, policy: Feedback, tables: int, jit_compile: bool
    ) -> None:
        super().__init__(dynamics, policy, tables)
        self._held = Program(self._held_interval, jit_compile, "Simulating")

    def ordered_walk(
        self,
        marks: np.ndarray,
        x: np.ndarray,
        rng: np.random.Generator,
        order: Callable[[int, Arrival], Order],
    ) -> Iterator[Step]:
        """All paths share the `marks`. No order changes which random numbers are drawn."""
        _, at = self._begin(np.full((1, len(x)), marks[0]), x)
        for i, tables in zip(range(len(marks) - 1), self._tables(len(marks), rng), strict=False):
            given = marks[i], marks[i + 1], at, order(i, at), self._noise(rng, len(x)), tables
            yield (step := self._held(*given))
            at = step.arrival

    def _noise(self, rng: np.random.Generator, rows: int) -> Noise:
        """Transposed. A Brownian motion that moves nothing is not drawn."""
        dynamics, mixing = self.dynamics, self.dynamics.equation.mixing
        normal = np.zeros((dynamics.normals, rows))
        is_used = np.ones(len(normal), bool)
        if mixing is not None:
            is_used[: mixing.shape[-1]] = np.atleast_2d(mixing).any(axis=0)
        normal[is_used] = rng.standard_normal((is_used.sum(), rows))
        return Noise(normal, rng.random((2 + 2 * len(dynamics.jumps), rows)))

    def _noise_of(self, seed: Any, rows: int) -> Noise:
        return Noise(*map(tf.transpose, seed))

    def _held_interval(
        self, t: Any, end: Any, start: Arrival, order: Order, noise: Noise, tables: Tables
    ) -> Step:
        t, end, hold = (tf.fill(start.after.shape[:1], time) for time in (t, end, order.hold))
        twin: Any = copy.copy(self)
        twin.dynamics, twin.policy = copy.copy(self.dynamics), copy.copy(self.policy)
        dynamics, action = twin.dynamics, order.action
        if actions := dynamics.actions:
            action = tf.clip_by_value(action, *bounds_in(t.dtype, actions.low, actions.high))
            inside = Point(t + dynamics.grid.margin, start.after, action)
            action = actions.project(inside, hold).action
        twin.policy.point = lambda s, x, h=None: Point(s, x, action)
        if obstacle := dynamics.rules.obstacle:
            may_stop = order.acts[0] & bool(self.policy.chooser)
            dynamics.rules = dynamics.rules._replace(
                obstacle=lambda s, x: tf.where(may_stop, obstacle(s, x), s.dtype.min)
            )
        if intervener := self.policy.intervener:
            twin.policy.intervener = _only_if(order.acts, (t[0] + end[0]) / 2, intervener)
        if isinstance(dynamics, Replay):
            dynamics.target = order.target
        chance = twin._one_chance(t, end, start.after, noise, tables)
        step = twin._one_interval(t, end, start, chance, tables)
        return step._replace(t=(), start=(), jumps=(), leap=(), reward=())  # not worth copying


def _only_if(acts: tf.Tensor, middle: tf.Tensor, intervener: Intervener) -> Intervener:
    def decided(t: tf.Tensor, x: tf.Tensor, staying: Any = None) -> Decision:
        made, may = intervener(t, x, staying), tf.where(t < middle, acts[0], acts[1])
        return made._replace(
            state=tf.where(may[:, None], made.state, x),
            reward=tf.where(may, made.reward, 0),
            value=made.value if staying is None else tf.where(may, made.value, staying),
        )

    return decided
