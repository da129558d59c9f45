"""A first policy, by the gradient of what it earns through whole paths (Han and E, 2016).

No u is involved, so none can mislead it. Its paths then give the scales and the time step.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis import ladder, readings
from tdkeras.analysis.rollout import MOST_JUMPS, ROWS, Chance, Rollout, Trajectories
from tdkeras.analysis.stiffness import stiffness_of
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.equation.endless import LIFETIMES
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Field
from tdkeras.support.optimizers import Soap
from tdkeras.support.program import Program
from tdkeras.tuning import TUNING


class Found(NamedTuple):
    policy: FirstPolicy | None
    values: readings.Values
    rate: float  # at which paths forget their state
    lifetime: float  # without a horizon
    fits_float32: bool
    meets_bounds: bool  # whether the state's bounds limit the action anywhere near its paths


def search(
    equation: Equation, steps: int, seed: int, jit_compile: bool, rule: Field | None = None
) -> Found:
    """At most so many `steps`, from a `rule` if there is one. Without control it only measures."""
    with np.errstate(all="ignore"):
        climb = _Search(equation, seed, jit_compile and steps > TUNING.steps_per_comparison)
        if equation.control:
            climb.begin(rule)
            climb.run(steps, may_stop=True)
            climb.policy = ladder.with_bands(equation, climb.policy)
        return climb.found()


def direct_policy(
    equation: Equation, steps: int, seed: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The search alone, for all of its `steps`: the baseline of the benchmarks."""
    with np.errstate(all="ignore"):
        climb = _Search(equation, seed, True)
        climb.begin(None)
        climb.run(steps, may_stop=False)
    rule, actions = climb.policy.rule(equation), climb.rollout.actions(climb.policy)
    h = np.diff(climb.marks).mean() / 4

    @tf.function(reduce_retracing=True, autograph=False)
    def act(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return actions.project(Point(t, x, rule(t, x)), h + 0 * t).action

    return lambda t, x: act(tf.constant(t + 0.0 * x[:, 0]), tf.constant(x, tf.float64)).numpy()


class _Search:
    policy: Any = None
    marks: np.ndarray
    _trials: list[Chance]
    _terminal_weight = 1.0
    _jumps = 0.0  # on a path, of those whose rate varies

    def __init__(self, equation: Equation, seed: int, jit_compile: bool) -> None:
        self.equation, self._is_jit = equation, jit_compile
        self.rng = np.random.default_rng([seed, 7])
        self._stiffness, self._optimizer = stiffness_of(equation), Soap(momentum=0.9)
        self._update, self._refresh = Program(self._updated), Program(self._optimizer.refresh)
        # A third as many intervals as training would have: this is a start, and no finish.
        wanted = (
            TUNING.search_intervals // 2
            if equation.time_scale
            else min(self._stiffness.intervals(), TUNING.limit_of_intervals // 4) // 3
        )
        self._use(max(wanted, TUNING.usual_intervals))
        if equation.control:
            self.policy = ladder.blank_policy(equation, self.rng)
        if equation.time_scale:
            self._find_window()

    def begin(self, rule: Field | None) -> None:
        blank = self.policy
        for _ in range(2 if self.equation.time_scale else 1):  # the window follows the policy
            chances = self._trials[0], self._shifted(TUNING.exploration)
            self.policy = ladder.simple_policy(self.equation, blank, self._roll, *chances)
            if not self._settle_window() and self.equation.average:
                self.marks = np.linspace(0, LIFETIMES * self._time_to_pay(blank), len(self.marks))
                chances = self._trials[0], self._shifted(TUNING.exploration)
                self.policy = ladder.simple_policy(self.equation, blank, self._roll, *chances)
                break
        self._least_scale = self.policy.scale / 2
        mean, spread = readings.state_units(
            self._roll(self.policy, self._shifted(1.0)), self.policy
        )
        self.policy = self.policy._replace(mean=mean, spread=spread)
        if rule:
            self._imitate(rule)

    def run(self, steps: int, may_stop: bool) -> None:
        """It `may_stop` once it is sure that the later half of its steps has gained little."""
        looks, caution, state, count = [self.policy], 1.0, None, 0
        steepness = self._steepness()
        tempered = min(TUNING.steps_per_efold * np.log(steepness), 0.6 * steps)
        while count < steps:
            state = state or self._optimizer.initial_state([*map(tf.constant, self.policy.layers)])
            for step in range(min(max(TUNING.steps_per_comparison, count // 2), steps - count)):
                rate = (
                    caution
                    * TUNING.search_rate
                    * min(1, (4 * TUNING.steps_per_comparison / (count := count + 1)) ** 0.75)
                )
                self._terminal_weight = steepness ** min(count / max(tempered, 1) - 1, 0)
                gradient = self._roll(self.policy, self._exploring(step % 50 == 0)).gradient
                state = self._move(state, gradient, rate * (1 - count / (steps + 1)) ** 0.5, count)
            window = self.marks[-1]
            self._measure_again()
            self._trials = [self.rollout.chance(self.rng) for _ in range(4 + count // 25)]
            ours = self._earnings(self.policy)
            gain, noise, size = readings.compare(ours, self._earnings(looks[-1]))
            if gain < -2 * noise:  # it leads to ruin, or has overshot
                self.policy, state, caution = looks[-1], None, caution / 3
                if caution > 0.01:
                    continue
                break
            looks.append(self.policy)
            # On a window that is still growing, the policy is short-sighted.
            if may_stop and looks[3:] and count > 1.5 * tempered and self.marks[-1] < 1.9 * window:
                gain, noise, size = readings.compare(ours, self._earnings(looks[-3]))
                # Steps on long paths are dear, so must gain more. A jump takes two candidates.
                work = count * (len(self.marks) + 2 * self._jumps)
                is_dear = work > steps * TUNING.usual_intervals
                if gain + noise <= size * (0.1 if is_dear else 0.02):
                    break
        self._terminal_weight = 1.0
        # The climb must not end under the simple policy that it began from.
        gain, noise, _ = readings.compare(*map(self._earnings, (self.policy, looks[0])))
        self.policy = looks[0] if gain < -2 * noise else self.policy

    def found(self) -> Found:
        self._settle_window()
        paths = readings.joined([self._roll(self.policy, chance) for chance in self._trials])
        readings.check_sound(self.equation, paths)
        policy, lifetime = self.policy, self._lifetime(paths)
        is_relative = self.equation.average
        values = (
            readings.relative_values(paths)
            if is_relative
            else readings.value_range(paths, lifetime)
        )
        rate = readings.rate_of(self.equation, policy, paths)
        meets_bounds = False
        if policy:
            shift, change = self._harmless_shift()
            # A policy that does nothing may earn nothing, but those around it will not.
            values = values._replace(spread=max(values.spread, 0.1 * change * (not is_relative)))
            policy = policy._replace(
                exploration=shift, rate_share=self._harmless_rate(values.spread)
            )
            around = self._roll(policy, self._shifted(shift))
            meets_bounds = readings.meets_bounds(self.equation, readings.joined([paths, around]))
            by_jumps = max(
                readings.rate_by_jumps(self.equation, paths),
                readings.highest_rate(self.equation, around),
            )
            rate = max(
                rate, by_jumps * TUNING.intervals_per_jump / TUNING.intervals_per_time_constant
            )
        return Found(policy, values, rate, lifetime, readings.fits_float32(paths), meets_bounds)

    def _use(self, intervals: int) -> None:
        grid = self._stiffness.grid(intervals)
        scheme = self._stiffness.scheme(grid)._replace(least_jump_rate=0.0)
        if self.equation.time_scale:  # the steps' length may change, and follows the compensators
            scheme = scheme._replace(compensator_rates=(0.0,) * len(scheme.compensator_rates))
        self.rollout, self.marks = Rollout(self.equation, scheme, self._is_jit), grid.marks(1)
        self._trials = [self.rollout.chance(self.rng) for _ in range(4)]

    def _roll(self, policy: FirstPolicy | None, chance: Chance) -> Trajectories:
        weight = np.float64(self._terminal_weight * chance.terminal_weight)
        return self.rollout(policy, self.marks, chance._replace(terminal_weight=weight))

    def _steepness(self) -> float:
        """How many times g outweighs the running rewards, if it does.

        Its slopes would drown theirs, so the climb begins with a g that is so much smaller, and
        raises it by degrees, as penalty methods do.
        """
        if self.equation.time_scale:
            return 1.0
        chance = self._shifted(TUNING.exploration)
        whole, running = (
            self._roll(self.policy, chance._replace(terminal_weight=weight)).value[0]
            for weight in (1.0, 0.0)
        )
        if not (is_sound := np.isfinite(whole - running)).any():
            return 1.0
        ratio = np.std((whole - running)[is_sound]) / np.std(running[is_sound])
        return float(ratio) if 1 < ratio < np.inf else 1.0

    def _earnings(self, policy: FirstPolicy) -> np.ndarray:
        """On common random numbers, with the sign that makes more better."""
        assert self.equation.control
        paths = readings.joined([self._roll(policy, chance) for chance in self._trials])
        return self.equation.control.sign * readings.earnings(paths)

    def _exploring(self, renew: bool = False) -> Chance:
        """A quarter of the paths first stray, so that the policy learns to come back."""
        chance = self.rollout.chance(self.rng, renew)
        span = self.marks[-1] / (LIFETIMES if self.equation.time_scale else 1)
        return chance._replace(
            shift=TUNING.exploration * self.rng.standard_normal(chance.shift.shape),
            until=span * self.rng.random(ROWS) ** 2 * (np.arange(ROWS) % 4 == 0),
        )

    def _shifted(self, deviation: float) -> Chance:
        """The first trial, with a shift that each path holds."""
        chance = self._trials[0]
        shift = deviation * np.random.default_rng(0).standard_normal(chance.shift.shape)
        return chance._replace(shift=shift, until=np.full(ROWS, np.inf))

    def _move(self, state: Any, gradient: Any, rate: float, count: int) -> Any:
        """Up the gradient, taken at unit size, as its own changes by decades on the way."""
        largest = np.max([np.abs(part).max() for part in gradient])
        if not 0 < largest < np.inf:
            return state
        gradient = [-part / largest for part in gradient]
        given = list(self.policy.layers), state, gradient, np.float64(rate), np.float64(count)
        layers, state = self._update(*given)
        self.policy = self.policy._replace(layers=tuple(map(np.asarray, layers)))
        return self._refresh(state) if count % 10 == 2 else state

    def _updated(self, *given: Any) -> Any:
        return self._optimizer.update(*given)

    def _measure_again(self) -> None:
        """The units, the window and the grid follow the paths."""
        control = self.equation.usual_control
        assert control
        paths = self._roll(self.policy, self._exploring())
        mean, spread = readings.state_units(paths, self.policy)
        centre, scale = readings.action_units(paths, self.policy)
        scale = np.clip(np.maximum(scale, self._least_scale), None, 4 * self.policy.scale)
        scale = np.where(control.high > control.low, scale, self.policy.scale)
        is_free = np.isinf(control.high - control.low) & (self.policy.side == 0)
        if (far := is_free & (self.policy.scale > 4.0**12 * self._least_scale)).any():
            raise ladder.unbounded(int(far.argmax()))
        self.policy = self.policy.in_units(mean, spread, centre, scale)
        usual, high = readings.typical(paths, paths.rate_ratio, [0.5, 0.9])
        self._jumps = MOST_JUMPS * usual * len(paths.t)
        if self.equation.time_scale:
            self._resize_window(paths)
            if self.equation.average:  # nothing but the policy sets its length
                self._resize_window(self._roll(self.policy, self._exploring()))
        elif high > 0.5 and len(self.marks) <= TUNING.search_intervals:
            self._use(round(4 * min(high, 1) * len(self.marks)))

    def _find_window(self) -> None:
        """By the discount; or else by steps that grow through all magnitudes, until X leaves."""
        equation = self.equation
        if not (equation.control or equation.average):
            assert equation.time_scale
            self.marks = np.linspace(0, equation.time_scale.window, len(self.marks))
            return
        discount = np.median(readings.discounts(equation, equation.states_near()))
        window = LIFETIMES / discount
        if not discount > 0:
            self.marks = np.append(0.0, np.geomspace(1e-9, 1e9, len(self.marks) - 1))
            paths = self._roll(self.policy, self._shifted(1.0))
            window = LIFETIMES * readings.time_to_leave(equation, paths)
        fastest = max(self._stiffness.rates.get("drift", 0), self._constant_rate() / MOST_JUMPS)
        window = min(window, len(self.marks) / 2 / fastest) if fastest > 0 else window
        self.marks = np.linspace(0, window, len(self.marks))

    def _time_to_pay(self, policy: FirstPolicy) -> float:
        """After which a held action changes f as much through X as it does at once.

        That is the only time scale where no constant action makes paths settle.
        """
        self.marks = np.append(0.0, np.geomspace(1e-9, 1e9, len(self.marks) - 1))
        up, level, down = (self._roll(policy, self._shifted(each)).income for each in (1, 0, -1))
        change = np.mean(up + down - 2 * level, axis=1)
        return float(self.marks[1 + np.argmax(~(np.abs(change - change[0]) <= abs(change[0])))])

    def _settle_window(self) -> bool:
        """Whether it has."""
        for _ in range(8 * bool(self.equation.time_scale) * (1 + 2 * self.equation.average)):
            before = self.marks[-1]
            self._resize_window(self._roll(self.policy, self._trials[0]), may_grow=False)
            if 0.6 < self.marks[-1] / before < 1.5:
                return True
        return not self.equation.time_scale or self.marks[-1] < before

    def _resize_window(self, paths: Trajectories, may_grow: bool = True) -> None:
        """To some lifetimes, unless a step would then be too long, or the paths blow up."""
        window, count = self.marks[-1], len(self.marks) - 1
        lifetime = self._lifetime(paths)
        wanted = LIFETIMES * lifetime if np.isfinite(lifetime) else window * (1 + may_grow / 8)
        if not self.equation.driver.reads("u"):  # all must arrive, with time to spare
            wanted *= 1 if np.isinf(lifetime) else 1.5
        rate = 3 * readings.rate_of(self.equation, self.policy, paths)
        rate = max(rate, self._constant_rate() / MOST_JUMPS, *self._stiffness.compensator_rates)
        rate_ratio = readings.typical(paths, paths.rate_ratio, 0.9)
        wanted = min(wanted, count / (rate + 1e-300), window / (4 * rate_ratio + 1e-300))
        self.marks = np.linspace(0, np.clip(wanted, window / 4, 2 * window), count + 1)
        # Under a policy that is not yet stable, the last steps would drown all others.
        for _ in range(8 * bool(self.policy)):
            longer = self._roll(self.policy, self._trials[0])
            before, now = (np.nanmean(np.abs(each.value[0])) for each in (paths, longer))
            if np.fmax(readings.growth(longer), now / before) < 100:
                break
            self.marks = 0.7 * self.marks

    def _constant_rate(self) -> float:
        return sum(each.rate for each in self.rollout.dynamics.jumps if not each.rate_changes)

    def _lifetime(self, paths: Trajectories) -> float:
        if not self.equation.time_scale:
            return np.inf
        if self.equation.average:  # so the window grows until its steps are as long as they may be
            return float(self.marks[-1]) / 2
        if not self.equation.control:
            return self.equation.time_scale.lifetime
        return readings.lifetime(paths, self.equation.driver.reads("u"))

    def _harmless_shift(self) -> tuple[float, float]:
        """One to hold on paths, and by how much it changes most of their values.

        It ruins few, and costs less than the values' own size or else in proportion to itself.
        """
        base = self._roll(self.policy, self._trials[0]).value[0]

        def change(deviation: float) -> float:
            values = self._roll(self.policy, self._shifted(deviation)).value[0]
            return np.sort(np.abs(values - base))[int(0.8 * ROWS)]  # NaN comes last

        size, shift, found = (
            np.nanmean(np.abs(base)) + np.nanstd(base),
            TUNING.exploration,
            change(TUNING.exploration),
        )
        for _ in range(8):
            if found <= size or found <= 2.5 * (smaller := change(shift / 2)):
                break
            shift, found = shift / 2, smaller
        return shift, float(np.nan_to_num(found, posinf=0))

    def _harmless_rate(self, spread: float) -> float:
        """A share of the usual learning rate, at which the jitter of the weights costs about 1%.

        Only the cost that grows as the jitter's square counts: a policy with a high gain has
        thousands of times that of a mild one. One that rests on a bound soon learns to keep clear.
        """
        control = self.equation.control
        assert control
        base, ours, theirs = self.policy, [], []
        for chance in self._trials[:4]:
            moves = [
                TUNING.search_rate * self.rng.standard_normal(each.shape) for each in base.layers
            ]

            def earned(way: float, moves: Any = moves, chance: Chance = chance) -> np.ndarray:
                layers = tuple(a + way * b for a, b in zip(base.layers, moves, strict=True))
                return control.sign * self._roll(base._replace(layers=layers), chance).value[0]

            ours.append(still := earned(0))
            theirs.append(3 * still + earned(1) + earned(-1) - 2 * (earned(0.5) + earned(-0.5)))
        loss, noise, size = readings.compare(np.concatenate(ours), np.concatenate(theirs))
        loss = (loss - noise) / max(size, spread)
        # Training's jitter adds up to about four steps.
        return float(np.clip(np.sqrt(0.01 / max(loss, 1e-9)) / 4, 1 / 32, 1))

    def _imitate(self, rule: Field) -> None:
        """On the paths of the copy so far, which so come to be the rule's own."""
        control = self.equation.control
        assert control
        horizon, fallback = self.equation.horizon, self.policy

        @Program
        def gradient(layers: Any, units: Any, t: Any, x: Any, wanted: Any) -> Any:
            policy = self.policy._replace(**dict(zip(("mean", "spread"), units, strict=True)))
            with tf.GradientTape() as tape:
                tape.watch(layers)
                fit = -tf.sqrt(0.01 + tf.square(policy.raw(t / horizon, x, layers) - wanted))
            return tape.gradient(fit, layers)

        counts = itertools.count(1)
        state = self._optimizer.initial_state([*map(tf.constant, self.policy.layers)])
        for rate in 2 * TUNING.search_rate / np.array([1, 1, 1, 2, 4, 8]):
            paths = self._roll(self.policy, self._exploring())
            t, x = readings.points(paths, self.rng, 8 * ROWS)
            action = np.asarray(rule(tf.constant(t), tf.constant(x)), float)
            t, x, action = (a[np.isfinite(action).all(axis=1)] for a in (t, x, action))
            t, x, action = (np.resize(a, (8 * ROWS, *a.shape[1:])) for a in (t, x, action))
            scale = np.maximum(action.std(axis=0), self._least_scale)
            units = readings.state_units(paths, self.policy)
            centre = np.median(action, axis=0)
            if self.policy is fallback:  # which is constant, so its centre may move
                edge = np.where(self.policy.side > 0, control.low, control.high)
                scale = np.where(self.policy.side != 0, np.abs(centre - edge), scale)
                self.policy = self.policy._replace(centre=centre, scale=scale)
            self.policy = self.policy.in_units(*units, centre, scale)
            wanted = self.policy.map(control).raw(tf.constant(action))
            for _ in range(2 * TUNING.steps_per_comparison):
                found = gradient(list(self.policy.layers), units, t, x, wanted)
                state = self._move(state, [*map(np.asarray, found)], rate, next(counts))
        if readings.compare(self._earnings(self.policy), self._earnings(fallback))[0] == -np.inf:
            self.policy = fallback
