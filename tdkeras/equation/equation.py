"""The checked equation. All other code reads the user's functions through it."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
import tensorflow as tf

from tdkeras.equation.endless import TimeScale
from tdkeras.equation.jump_terms import JumpTerm, check_jumps
from tdkeras.equation.point import Point
from tdkeras.equation.probe import Probe
from tdkeras.equation.rules import Function, Rules
from tdkeras.equation.setting import Setting
from tdkeras.equation.user_function import UserFunction
from tdkeras.levy.size_law import Law
from tdkeras.support.derivatives import value_and_slope


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Equation(Setting):
    """b, σ, ν, G, f and g, on whole states: x, followed by the parameters, which never move.

    σ = `volatility`(t, x) · `mixing`. Either may be absent; a 1-D `mixing` is a diagonal.
    """

    drift: UserFunction
    volatility: UserFunction | None
    mixing: np.ndarray | None
    noise_size: int
    measures: Any  # as the user gave them
    jumps: tuple[JumpTerm, ...]  # the rare sizes of a measure are a term of their own
    undivided_jumps: tuple[JumpTerm, ...]
    driver: UserFunction
    integrand: UserFunction | None  # φ
    rules: Rules
    region: Law | None
    probe: Probe

    def measured(self, time_scale: TimeScale | None, actions: Any = None) -> Self:
        """The same, knowing its times, or the centre and the scale of its `actions`.

        No function is probed again. The measures are, as their cut-offs follow the time.
        """
        if not (time_scale or actions):
            return self
        known, probe = (
            dataclasses.replace(self, time_scale=time_scale or self.time_scale),
            self.probe,
        )
        if self.control and actions:
            centre, scale = actions[:2]
            ends = np.clip([centre - scale, centre + scale], self.control.low, self.control.high)
            known = dataclasses.replace(known, typical_actions=ends)
            probe = probe._replace(action=known.trial_actions(len(probe.x)))
        jumps, undivided = check_jumps(
            self.measures, known.duration, self.rules, self.parameters, probe
        )
        return dataclasses.replace(
            known,
            drift=self.drift.trying(probe.action),
            volatility=self.volatility and self.volatility.trying(probe.action),
            driver=self.driver.trying(probe.action),
            jumps=jumps,
            undivided_jumps=undivided,
            probe=probe,
        )

    def with_finer_cutoff(self, factor: float) -> Self:
        """The same if it has no small jumps."""
        if not any(term.small_variance for term in self.jumps):
            return self
        given = self.duration, self.rules, self.parameters, self.probe, factor
        return dataclasses.replace(self, jumps=check_jumps(self.measures, *given)[0])

    def terminal(self, x: tf.Tensor) -> tf.Tensor:
        """g. Where there is none, the analysis probes the functions at what is paid at once."""
        if self.rules.terminal:
            return self.rules.terminal(x)
        t, boundary = tf.zeros_like(x[:, 0]), self.rules.boundary
        paid = boundary.value(t, x) if boundary and boundary.value else t
        return paid + self.obstacle(t, x) if self.obstacle else paid

    @property
    def terminal_varies(self) -> bool:
        return isinstance(self.rules.terminal, UserFunction) and self.rules.terminal.reads("x")

    @property
    def obstacle(self) -> Function | None:
        return self.rules.obstacle

    @property
    def has_diffusion(self) -> bool:
        return self.volatility is not None or bool(np.any(self.mixing))

    @property
    def has_girsanov_drift(self) -> bool:
        """Whether f_z can be other than zero."""
        return self.has_diffusion and self.driver.reads("z")

    @property
    def has_controlled_noise(self) -> bool:
        scales = self.volatility is not None and self.volatility.reads("action")
        return scales or any(term.is_controlled for term in self.jumps)

    @property
    def has_raw_jumps(self) -> bool:
        return not all(term.measure.compensated for term in self.jumps)

    @property
    def reads_jumps(self) -> bool:
        return bool(self.jumps) and self.driver.reads("nonlocal_term")

    def variances(self, point: Point) -> tf.Tensor:
        """The diagonal of σσᵀ."""
        x = point.x
        total = self.volatility.at(point) ** 2 if self.volatility else tf.ones_like(x)
        if self.mixing is None:
            return tf.reduce_sum(total, axis=2) if total.shape.rank == 3 else total
        squares = np.square(self.mixing).reshape(len(self.mixing), -1).sum(axis=1)
        return total * tf.constant(np.pad(squares, (0, x.shape[1] - len(squares))), x.dtype)

    def slack(self, point: Point, h: tf.Tensor) -> tf.Tensor:
        """How far inside each finite end of `state_bounds` the action keeps X, over a time h."""
        bounds, x, dim, span = self.state_bounds, point.x, self.dim, h[:, None]
        assert bounds
        moves = [span * self.drift.at(point)[:, :dim]]
        if self.volatility and self.volatility.reads("action"):
            noise = 3 * tf.sqrt(span * self.variances(point)[:, :dim] + 1e-36)
            moves = [moves[0] - noise, moves[0] + noise]
        for term in self.jumps:
            if term.effect and term.effect.reads("action"):
                with tf.init_scope():  # they are numbers, also while a step is traced
                    sizes = term.law.draw(np.random.default_rng(0), 1024)
                for size in np.unique([sizes.min(axis=0), sizes.max(axis=0)], axis=0):
                    z = 0 * span + tf.constant(size, x.dtype)
                    moves.append(term.effect.at(point, z)[:, :dim])
        columns = []
        for end, sign in ((bounds.low, 1), (bounds.high, -1)):
            if len(own := np.flatnonzero(np.isfinite(end))):
                room = tf.gather(x, own, axis=1) - tf.constant(end[own], x.dtype)
                # Beyond a bound, it is enough not to go further.
                room = tf.maximum(sign * room, 0)
                columns += [room + sign * tf.gather(move, own, axis=1) for move in moves]
        return tf.concat(columns, axis=1)

    def phi(self, t: tf.Tensor, x: tf.Tensor, change: tf.Tensor, move: tf.Tensor) -> tf.Tensor:
        """The integrand of the non-local term."""
        return self.integrand(t, x, change, move=move) if self.integrand else change

    def flat_driver(self, point: Point, u: Any) -> tf.Tensor:
        """f for a solution that is u everywhere."""
        zero = tf.zeros_like(point.t)
        z = tf.zeros([tf.shape(point.x)[0], self.noise_size], zero.dtype)
        return self.driver.at(point, u + zero, z, nonlocal_term=zero)

    def driver_slope(self, name: str, point: Point, **at: tf.Tensor) -> tf.Tensor:
        """The derivative of f in the argument of this name, `at` its u, z and U."""
        return value_and_slope(lambda v: self.driver.at(point, **{**at, name: v}), at[name])[1]
