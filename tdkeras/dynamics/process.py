"""The state process X: random draws for one interval, and the step that they drive."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_set import ActionSet
from tdkeras.dynamics.commuting_jumps import CommutingJumps
from tdkeras.dynamics.diffusion import Diffusion
from tdkeras.dynamics.faces import faces_of
from tdkeras.dynamics.jump_tables import JumpRows, Jumps, Leap, Table, count_limit, poisson_counts
from tdkeras.dynamics.scheme import Scheme
from tdkeras.dynamics.sequential_jumps import SequentialJumps
from tdkeras.equation.equation import Equation
from tdkeras.equation.jump_terms import JumpTerm
from tdkeras.equation.point import Point
from tdkeras.equation.probe import box_ends
from tdkeras.support.derivatives import computed_once
from tdkeras.tuning import TUNING

Tables = Sequence[Table]
Rates = Sequence[tuple[Any, float]]  # for each measure, the `rate` and `boost` of its `JumpRows`

_NO_THINNING = 1e6  # a boost at which every candidate is accepted, unless the rate is zero
_MOST_APART = 3  # measures of one kind; more share one loop over their jumps
_RARE_MEASURE = 0.3  # jumps over the horizon. Beside frequent ones, these would seldom be drawn
_NEAR_FACE = 3.0  # deviations of an interval, from further than which a path hardly ever gets there


class Noise(NamedTuple):
    """Raw random numbers, one row a path. They are drawn outside the compiled step."""

    normal: tf.Tensor
    uniform: tf.Tensor


def draw_noise(seed: tf.Tensor, rows: int, normals: int, uniforms: int, dtype: tf.DType) -> Noise:
    first, second = tf.unstack(tf.random.split(seed, 2))
    return Noise(
        tf.random.stateless_normal([rows, normals], first, dtype=dtype),
        tf.random.stateless_uniform([rows, uniforms], second, dtype=dtype),
    )


def new_seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**62, size=2)


class Draw(NamedTuple):
    """Everything random in one interval."""

    brownian: tf.Tensor  # ΔW/√h, mixed, followed by the motions that stand in for small jumps
    signs: tf.Tensor
    jumps: tuple[JumpRows, ...]
    jumps_first: tf.Tensor
    extremes: Any = ()  # under reflection: a normal for each coordinate, for its bridge's extreme


class Move(NamedTuple):
    """One step: jumps to `begin`, a continuous stretch to `end`, and jumps to `x`."""

    begin: tf.Tensor
    end: tf.Tensor
    x: tf.Tensor
    likelihood: Any  # under X's own law, over that under the law of the draw
    count: Any  # of jumps
    reward: Any  # for being pushed back into a box


def _is_sequential(equation: Equation, term: JumpTerm) -> bool:
    return bool(term.effect or term.rate_changes or equation.reflection or not term.has_known_mean)


class Dynamics:
    """Simulates X with weak order two.

    The jumps of an interval act before or after its diffusion on the toss of a coin, which cancels
    the first-order error of either order. A caller that sets its own rates and steps says how many
    jumps an interval may expect, in `most_jumps`.
    """

    def __init__(
        self, equation: Equation, dtype: tf.DType, scheme: Scheme, most_jumps: float = 0.0
    ) -> None:
        self.equation = equation
        self.rules, self.dtype, boundary = equation.rules, dtype, equation.rules.boundary
        self.faces = faces_of(boundary.distance, equation.state, dtype) if boundary else None
        if boundary and self.faces and self.faces.is_restated:
            self.rules = self.rules._replace(boundary=boundary._replace(distance=self.faces.least))
        self.grid = scheme.grid
        self.diffusion = Diffusion(equation, dtype, scheme)
        self.least_training_rate = scheme.least_jump_rate
        longest, terms = self.grid.longest, equation.jumps
        typical = scheme.jump_rates or [term.total_rate for term in terms]
        self.rates: list[float] = []
        self.jumps: list[Jumps] = []
        self._highest: list[float] = []
        for group in self._groups():
            own, highest = [terms[i] for i in group], sum(typical[i] for i in group)
            self.rates.append(highest)
            if any(term.varying_rate for term in own):
                seen = sum(scheme.highest_rates[i] for i in group) if scheme.highest_rates else 0
                highest = max(TUNING.drawn_rates[1] * highest, 2 / longest, seen)
            is_set = most_jumps and (equation.time_scale or any(term.rate_changes for term in own))
            mean = most_jumps if is_set else max(highest, self.least_training_rate) * longest
            most = count_limit(mean)
            change = longest * sum(scheme.compensator_rates[i] for i in group)
            self._highest.append(highest)
            self.jumps.append(
                SequentialJumps(own, equation, dtype, most, change)
                if _is_sequential(equation, own[0])
                else CommutingJumps(own, equation, dtype, most)
            )
        self.controls_rates = any(process.rate_is_controlled for process in self.jumps)
        self.lattice, self.actions = scheme.lattice, None
        self.trial_rate, self.sizes = scheme.trial_rate, scheme.sizes
        self._keeps_up = bool(scheme.highest_rates)
        if control := equation.control:
            typical_actions, is_limited = (
                equation.typical_actions,
                equation.state_bounds and scheme.limits_actions,
            )
            self.actions = ActionSet(
                control.low,
                control.high,
                None if typical_actions is None else np.ptp(typical_actions, axis=0) / 2,
                equation.slack if is_limited else None,
                float(self.grid.knots[-1]) / self.grid.intervals / 4,
                equation.limits,
                control.total,
                control.rows,
            )
        self._has_drift, self.is_bang_bang = True, scheme.is_bang_bang
        self._resolves_policy = not (scheme.is_bang_bang or scheme.lags_policy)
        self._blocks = [self.diffusion.size] + [process.small_size for process in self.jumps]
        self.brownian_size = sum(self._blocks)
        self.has_brownian = self.equation.has_diffusion or any(self._blocks[1:])
        # A loop over jumps is dear. One serves both sides, if the side cannot change what they do.
        is_still = self.equation.drift.is_zero and not self.has_brownian
        self._leaps_once = any(isinstance(each, SequentialJumps) for each in self.jumps) and (
            all(process.ignores_state for process in self.jumps)
            or (is_still and [process.is_compensated for process in self.jumps] == [False])
        )
        self.has_rare_jumps = sum(self.rates) * longest <= TUNING.rare_jumps

    def between_actions(self) -> Dynamics:
        """Without events. And without the drift, unless the grid resolves the policy.

        Where that switches to and fro, the gain from acting again would sustain any ridge in u.
        """
        twin = copy.copy(self)
        twin.rules, twin._has_drift = self.rules._replace(events=()), self._resolves_policy
        return twin

    def _groups(self) -> list[list[int]]:
        """Which measures are simulated as one, their superposition."""
        kinds: dict[Any, list[int]] = {}
        for i, term in enumerate(self.equation.jumps):
            is_rare = term.total_rate * self.equation.duration < _RARE_MEASURE
            # The compensator of a rate that varies goes into the drift, and so would the others'.
            compensation = term.measure.compensated and 1 + bool(term.varying_rate)
            kind = compensation, term.is_controlled, term.has_known_mean, is_rare
            may_share = _is_sequential(self.equation, term) and not term.small_variance
            kinds.setdefault(kind if may_share else i, []).append(i)
        shared = [group for group in kinds.values() if len(group) > _MOST_APART]
        apart = [[i] for group in kinds.values() if group not in shared for i in group]
        return sorted(shared + apart)

    @property
    def has_balanced_tables(self) -> bool:
        """Whether every table covers its law evenly, and so has hardly any sampling error."""
        return all(term.law.can_balance for term in self.equation.jumps)

    def tables(self, rng: np.random.Generator) -> tuple[Table, ...]:
        return tuple(process.table(rng) for process in self.jumps)

    def noise(self, seed: tf.Tensor, rows: int, uniforms: int | None = None) -> Noise:
        """Random numbers for `draw`, or with another number of uniform columns."""
        return draw_noise(seed, rows, self.normals, uniforms or 1 + 2 * len(self.jumps), self.dtype)

    @property
    def normals(self) -> int:
        """How many a draw takes."""
        count = self.brownian_size + self.diffusion.size * self.diffusion.is_coupled
        return count + self.equation.dim * bool(self.rules.reflection)

    def split_normals(self, noise: Noise) -> tuple[tf.Tensor, tf.Tensor]:
        """The unmixed ΔW/√h, and the mixed signs that a coupled σ needs."""
        brownian, spare = (
            noise.normal[:, : self.brownian_size],
            noise.normal[:, self.brownian_size :][:, : self.diffusion.size],
        )
        if not self.diffusion.is_coupled:
            return brownian, brownian[:, :1]  # unused
        return brownian, self.diffusion.mix(tf.sign(spare))

    def extremes(self, noise: Noise) -> Any:
        return noise.normal[:, -self.equation.dim :] if self.rules.reflection else ()

    def mix(self, brownian: tf.Tensor) -> tf.Tensor:
        size = self.diffusion.size
        if size == self.brownian_size:
            return self.diffusion.mix(brownian)
        return tf.concat([self.diffusion.mix(brownian[:, :size]), brownian[:, size:]], axis=1)

    def with_drift(self, draw: Draw, theta: tf.Tensor, h: tf.Tensor) -> Draw:
        """The draw if W had the drift `theta [n, m]`."""
        shift = tf.pad(theta * tf.sqrt(h)[:, None], [[0, 0], [0, sum(self._blocks[1:])]])
        return draw._replace(brownian=draw.brownian + self.mix(shift))

    def target_rates(self, point: Point) -> Rates:
        """Those at (t, x) itself. Weights, which have less noise than thinning, follow changes."""
        return [(self._bounded_rate(i, point), _NO_THINNING) for i in range(len(self.jumps))]

    def path_rates(self, point: Point, least: float = 0.0) -> Rates:
        """For a sampled path, with at least this typical rate for each measure."""
        rates: list[tuple[Any, float]] = []
        for i, (process, typical) in enumerate(zip(self.jumps, self.rates, strict=True)):
            rate, boost = self._bounded_rate(i, point), max(least / typical, 1.0)
            if process.rate_changes:
                rate = tf.minimum(
                    boost * tf.maximum(TUNING.thinning_headroom * rate, typical), self._highest[i]
                )
            else:
                rate = tf.maximum(rate, least) if tf.is_tensor(rate) else max(rate, least)
            rates.append((rate, boost))
        return rates

    def rate_ratio(self, point: Point) -> tf.Tensor:
        """The highest rate that changes, as a share of the most that an interval can draw."""
        shares = [
            process.rate_at(point.after(self.grid.margin)) / highest
            for process, highest in zip(self.jumps, self._highest, strict=True)
            if process.rate_is_controlled or (process.rate_changes and not self.controls_rates)
        ]
        return tf.reduce_max(shares, axis=0)

    def _bounded_rate(self, i: int, point: Point) -> Any:
        if not self.jumps[i].rate_varies:
            return self.rates[i]
        rate = self.jumps[i].rate_at(point.after(self.grid.margin))
        lowest = self.rates[i] * (
            TUNING.least_changing_rate if self.jumps[i].rate_changes else TUNING.drawn_rates[0]
        )
        if self._keeps_up:  # weights could not make up for many jumps that would not have come
            lowest = min(lowest, TUNING.least_changing_rate / self.grid.longest)
        return tf.stop_gradient(tf.clip_by_value(rate, lowest, self._highest[i]))

    def draw(self, h: tf.Tensor, noise: Noise, tables: Tables, rates: Rates) -> Draw:
        brownian, signs = self.split_normals(noise)
        jumps = tuple(
            JumpRows(
                process.row_at(table, noise.uniform[:, 1 + 2 * i]),
                poisson_counts(rate[0] * h, noise.uniform[:, 2 + 2 * i], process.most),
                *rate,
            )
            for i, (process, table, rate) in enumerate(zip(self.jumps, tables, rates, strict=True))
        )
        return Draw(
            self.mix(brownian), signs, jumps, noise.uniform[:, 0] < 0.5, self.extremes(noise)
        )

    def move(self, point: Point, h: tf.Tensor, draw: Draw, tables: Tables) -> Move:
        """From X = x at t to t + h."""
        (t, x, _), (mixed, smalls) = point, self._unpack(draw.brownian)
        parts = list(zip(self.jumps, tables, draw.jumps, smalls, strict=True))
        if self.grid.margin:
            t, h = t + self.grid.margin, tf.maximum(h - 2 * self.grid.margin, 0)

        first = tf.expand_dims(draw.jumps_first, 1)

        def on_one_side(early: bool, state: tf.Tensor, moved: tf.Tensor) -> tf.Tensor:
            if moved is state:
                return state
            return tf.where(first, moved, state) if early else tf.where(first, state, moved)

        def jumped(time: tf.Tensor, state: tf.Tensor, order: int) -> Leap:
            likelihood, count, reward = 1.0, 0, 0.0
            for process, table, rows, _ in parts[::order]:
                state, ratio, own, earned = process.leap(point.at(state, time), h, table, rows)
                likelihood, count, reward = likelihood * ratio, count + own, reward + earned
            return Leap(state, likelihood, count, reward)

        def leap(state: tf.Tensor, early: bool) -> Leap:
            if either:
                found = either._replace(x=either.x if early else state + (either.x - x))
            else:
                found = jumped(t, state, 1) if early else jumped(t + h, state, -1)
            return found._replace(x=on_one_side(early, state, found.x))

        def flow(state: tf.Tensor, early: bool) -> tf.Tensor:
            moved = state
            for process, _, _, small in parts if early else parts[::-1]:
                increment = small * tf.sqrt(h)[:, None] if process.small_size else None
                moved = process.flow(point.at(moved, t if early else t + h), h, increment)
            return on_one_side(early, state, moved)

        box, pushed = self.rules.reflection, 0.0
        # An event may have moved x outside. u there already counts that push, so it is earned here.
        x, first_push = box.landed(x) if box else (x, 0.0)
        either = self._leaps_once and jumped(tf.where(draw.jumps_first, t, t + h), x, 1)
        before = leap(x, True)
        end = self.diffusion.step(
            self._drift, point.at(flow(before.x, True), t), h, mixed, draw.signs
        )
        end = computed_once(flow(end, False))
        if box:
            end, pushed = self._reflected(point.at(before.x, t + h / 2), end, h, draw.extremes)
        after = leap(end, False)
        likelihood, count, reward = (
            tf.where(draw.jumps_first, early, late) if tf.is_tensor(early) else early
            for early, late in zip(before[1:], after[1:], strict=True)
        )
        return Move(before.x, end, after.x, likelihood, count, first_push + pushed + reward)

    def _reflected(
        self, point: Point, end: tf.Tensor, h: tf.Tensor, normals: tf.Tensor
    ) -> tuple[tf.Tensor, Any]:
        """The bridge has σ(middle) σ(face) as its variance, so a face where σ = 0 never pushes."""
        box, begin = self.rules.reflection, point.x
        assert box
        middle = (begin + box.inside(end)) / 2
        variance = self.variances(point.at(middle)) * h[:, None]
        face = box.on_near_faces(middle, _NEAR_FACE**2 * variance)
        variance = tf.sqrt(variance * self.variances(point.at(face)) * h[:, None] + 1e-37)
        exponential = -tf.math.log(tf.math.erfc(tf.abs(normals) / 2**0.5) + 1e-30)
        others = [[0, 0], [0, begin.shape[1] - self.equation.dim]]
        return box.bridged(begin, end, variance, tf.pad(exponential, others))

    def variances(self, point: Point) -> tf.Tensor:
        """The diagonal of σσᵀ, with the motions that stand in for small jumps."""
        total = self.equation.variances(point)
        return sum((p.effect.small_scale(point) ** 2 for p in self.jumps if p.small_size), total)

    def sensitivity(self, point: Point, gradient: tf.Tensor) -> tf.Tensor:
        """How u responds to each Brownian motion: z, then the same for the small jumps."""
        parts = [self.diffusion.transposed(point, gradient)]
        for process in self.jumps:
            if process.small_size:
                moved = process.effect.moved
                each = process.effect.small_scale(point)[:, :moved] * gradient[:, :moved]
                parts.append(each if process.small_size > 1 else tf.reduce_sum(each, 1, True))
        return tf.concat(parts, axis=1)

    def displacement(self, point: Point, brownian: tf.Tensor) -> tf.Tensor:
        """σ ΔW for a mixed ΔW, with the motions that stand in for small jumps."""
        mixed, smalls = self._unpack(brownian)
        total = self.diffusion.displacement(point, mixed)
        for process, small in zip(self.jumps, smalls, strict=True):
            if process.small_size:
                total += process.effect.small_scale(point) * process.effect.by_coordinate(
                    small, point.x
                )
        return total

    def _unpack(self, brownian: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        small_sizes = self._blocks[1:]
        mixed, *smalls = tf.split(brownian, [brownian.shape[1] - sum(small_sizes), *small_sizes], 1)
        return mixed, smalls

    def _drift(self, point: Point) -> tf.Tensor:
        point = point.at(self.equation.inside(point.x))
        drift = self.equation.drift.at(point) if self._has_drift else tf.zeros_like(point.x)
        for process in self.jumps:
            if process.compensates_in_drift:
                drift -= process.mean_drift(point)
        return drift

    def draw_starts(self, rng: np.random.Generator, count: int, beyond: float = 0.0) -> np.ndarray:
        """Where paths begin: the region if there is one, with one path in eight from `start`.

        Parameters are even over their box, and this share of each lies on either of its ends.
        """
        equation, region = self.equation, self.equation.region
        starts = np.tile(equation.start, (count, 1))
        if region and (self.lattice or not self.equation.has_raw_jumps):
            draws = region.draw(rng, count * equation.dim // region.size).reshape(starts.shape)
            for box in equation.boxes:
                draws = np.clip(draws, box.low, box.high)
            draws = self.lattice.nearest(draws) if self.lattice else draws
            starts = np.where(rng.random((count, 1)) < 1 / 8, starts, draws)
        if equation.parameters:
            low, high = box_ends(equation.parameters)
            shares = np.clip(rng.uniform(-beyond, 1 + beyond, (count, len(low))), 0, 1)
            starts = np.hstack([starts, low + shares * (high - low)])
        if boundary := self.rules.boundary:
            distance = boundary.distance(
                tf.zeros(count, self.dtype), tf.constant(starts, self.dtype)
            )
            starts = np.where(distance.numpy()[:, None] > 0, starts, equation.state)
        return starts

    def with_meaning(self, gradient: tf.Tensor) -> tf.Tensor:
        """Without its slopes along coordinates that have only two values."""
        if not (self.lattice and self.lattice.is_binary.any()):
            return gradient
        is_binary = np.pad(self.lattice.is_binary, (0, gradient.shape[1] - self.equation.dim))
        return tf.where(is_binary, tf.zeros_like(gradient), gradient)
