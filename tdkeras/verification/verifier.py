"""How wrong a trained network is, measured on fresh paths without an exact solution."""

from __future__ import annotations

import functools
import math
import time

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics.feedback import Feedback, ImportanceSampling, Tail
from tdkeras.dynamics.process import Dynamics, new_seed
from tdkeras.dynamics.simulator import Simulator, Step, stacked
from tdkeras.equation.equation import Equation
from tdkeras.equation.rules import Field, Rules
from tdkeras.network.models import SolutionModel
from tdkeras.tuning import TUNING
from tdkeras.verification import nonlinearity
from tdkeras.verification.control_variate import Corrector, Samples
from tdkeras.verification.estimates import Estimate, FieldEstimate, check_finite
from tdkeras.verification.policy_gap import policy_gap
from tdkeras.verification.report import Report

# Paths of a batch share a table of jump sizes, so the batches are the independent samples.
BATCHES = 16
MOST_ROWS, _ROUND_NUMBERS = 2048, 2**24
_POOL = 2  # times as many points as are simulated at once
_FIELD_POINTS, _FIELD_EFFORT = 256, 3  # at least, and the most paths for each one at the point
_MAX_INTERVALS = 4096  # of a refined grid
_REPEAT_EFFORT = 130  # over 5 + d: how many targets a dual bound averages at each point
_GAP_REPEATS = 1, 4, 16  # each halves the targets' noise
_FEWEST_EFFECTIVE = 0.02, 200  # as a share of the paths, or as a number
_WORTH_XLA = 6e5  # intervals of paths, times their cost beside one in a single dimension
_SMALL_START = 0.05  # as a share of the mean reward of a path that is not absorbed
_DEAR_DIMENSIONS = 128  # with more, a check's default cost stops growing
_WIDE = 0.015  # a half-width, as a share of the value
_STREAM = 4  # apart from training's streams, also under the same seed


class Verifier:
    """Keeps the compiled simulator between the checks of one solution."""

    def __init__(
        self,
        equation: Equation,
        model: SolutionModel,
        plan: Plan,
        may_jit: bool,
        rule: Field | None = None,
        average: float | None = None,
    ) -> None:
        """A `rule` takes the place of the model's own policy, and an `average` that of its u."""
        self.average = average
        self.equation, self.model, self.plan, self.may_jit = equation, model, plan, may_jit
        trained, stepping = (
            plan.applied_to(equation),
            (tf.as_dtype(model.dtype), plan.checking_scheme),
        )
        finer = trained.with_finer_cutoff(TUNING.finer_cutoff)
        self.dynamics = dynamics = Dynamics(finer, *stepping)
        self._rule = rule or model.rule
        self._scores_rule = rule is not None
        deciding = model.outputs_at, model.intervener
        policy = Feedback(dynamics, self._rule, None, *deciding)
        self._plain = self._simulator = Simulator(dynamics, policy)
        if tail := plan.tail or self._tail_of_survivors():
            given = self._rule, model.outputs_at, tail, plan.scales.value_scale
            self._simulator = Simulator(dynamics, ImportanceSampling(dynamics, *given))
        elif equation.has_girsanov_drift:
            self._simulator = Simulator(dynamics, Feedback(dynamics, self._rule, model.outputs_at, *deciding))
        # A choice is only as good as u after the moves that it passes over, so the field has all.
        self._spreading = (
            Simulator(dynamics, Feedback(dynamics, self._rule, None, None, model.intervener))
            if plan.has_choices
            else self._plain
        )
        self.corrector = coarse = Corrector(dynamics, model, self._simulator.policy)
        if finer is not trained:  # so that the two grids' difference has that of the cut-offs too
            coarse = Corrector(Dynamics(trained, *stepping), model, self._simulator.policy)
        self._correctors = self.corrector, coarse
        self._rounding = 8 * float(np.finfo(model.dtype).eps)

    def report(
        self,
        t: float,
        state: np.ndarray,
        *,
        seed: int,
        paths: int,
        tolerance: float | None = None,
        max_seconds: float = 0.0,
        field: bool = False,
        most_paths: int = 0,
    ) -> Report:
        """Up to `most_paths` are taken while noise leaves a wide interval around a small value."""
        deadline = time.monotonic() + max_seconds
        streams = np.random.SeedSequence(seed, spawn_key=[_STREAM]).spawn(2)
        rng, field_rng = (np.random.default_rng(stream) for stream in streams)
        rules, dim = self.dynamics.rules, self.equation.dim
        has_obstacle, has_choices = rules.obstacle is not None, _has_choices(rules, state)
        repeats = self._repeats(state)
        rows = self._prepare(paths, 3 * repeats + 4 * field + 30 * bool(tolerance))
        rounds = math.ceil(paths / rows)
        batches = math.ceil(BATCHES / rounds)
        times, states = np.full(rows, t), np.tile(state, (rows, 1))
        grid = self.dynamics.grid.starting_at(t)

        def extend(estimate: Estimate) -> Step:
            marks = grid.marks(2 * estimate.refinement)
            steps = [
                *map(
                    stacked,
                    self._simulator.coupled_walks(np.outer(marks, np.ones(rows)), states, rng),
                )
            ]
            fine, coarse = self._on_grids(steps, batches, rng, repeats)
            estimate.add(fine, coarse, batches)
            return steps[1]

        def half_width(estimate: Estimate) -> float:
            return float(np.ptp(estimate.interval(self._rounding * abs(estimate.value)))) / 2

        field = field and not self.equation.average
        spread = self.field(field_rng, rows, _FIELD_EFFORT * rounds) if field else None
        best = current = Estimate(1, has_obstacle, self.plan.has_low_order)
        for _ in range(rounds):
            steps = extend(current)
        is_small = isinstance(self._simulator.policy, ImportanceSampling)
        while is_small and current.paths + rows <= most_paths:
            wanted = _WIDE * abs(current.value)
            if not current.certain_bias + current.gap < wanted < half_width(current):
                break  # it is narrow enough, or more paths cannot make it so
            extend(current)
        while tolerance and half_width(best) > tolerance * abs(best.value):
            if time.monotonic() > deadline:
                break
            finer, stubborn = 2 * current.refinement, current.gap / 2
            if current.batches >= BATCHES and finer * grid.intervals <= _MAX_INTERVALS:
                stubborn = max(current.certain_bias, stubborn)
                if stubborn > 0.5 * tolerance * abs(current.value):
                    current = Estimate(finer, has_obstacle, self.plan.has_low_order)
            extend(current)
            if current.batches >= BATCHES:
                best = min(best, current, key=half_width)
        network = float(self.served(times[:1], states[:1])[0])
        network = network if self.average is None else self.average
        along = self.served(
            steps.t[:, :16].ravel(), steps.start.after[:, :16].reshape(-1, len(state))
        )
        curvature = nonlinearity.assess(
            self.dynamics, self.model, self._plain.policy, steps, network, best
        )
        low, high = best.interval(self._rounding * abs(best.value) + curvature.neglected)
        is_bound = bool(spread and not _is_resolved(spread))
        gap, has_signs = None, not (self.model.never_negative or self.equation.average)
        if self.equation.control and self._scores_rule:
            gap = max(self.equation.control.sign * (network - best.value), 0.0)
        elif self._rule:
            variance = self._variance_of_errors(steps, rng)
            gap = policy_gap(self.dynamics, self.model, self._rule, steps, variance, rng).mean
        return Report(
            t=t,
            x=tuple(map(float, state[:dim])),
            parameters=dict(zip(self.equation.parameters, map(float, state[dim:]), strict=True)),
            value=best.value,
            interval=(low, high),
            sampling_error=best.sampling_error,
            step_bias=best.step_bias,
            linearisation_error=curvature.neglected,
            network_value=network,
            variance_reduction=best.variance_reduction,
            field_error=(spread.at_most if is_bound else spread.error) if spread else None,
            field_noise=spread.noise if spread else None,
            field_is_bound=is_bound,
            field_at_least=spread.at_least if spread else 0.0,
            in_domain=bool(
                self.model.covers(
                    *(tf.constant(a[:1], self.dynamics.dtype) for a in (times, states))
                )[0]
            ),
            is_coarse=self.plan.is_coarse,
            has_moves=rules.outcomes > 1,
            policy_gap=gap,
            scores_rule=self._scores_rule,
            has_obstacle=has_obstacle or has_choices or best.gap > 1e-5 * abs(best.value),
            linearised=not curvature.is_affine,
            paths=best.paths,
            effective_paths=best.effective_paths,
            intervals=2 * best.refinement * grid.intervals,
            tail_error=best.tail,
            tolerance_met=(high - low) / 2 <= tolerance * abs(best.value) if tolerance else None,
            is_average=self.equation.average,
            typical_size=float(np.abs(along).mean()) * has_signs,
            doubts=(
                *(self.doubts_of_field() if field else ()),
                *curvature.doubts(self.plan),
                *doubts_of_weights(best),
            ),
        )

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of the paths over which the error of u is taken."""
        return self._spreading.points(count, self.dynamics.grid.marks(1), rng)

    def sampled_points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of the paths that an estimate at the start takes."""
        return self._simulator.points(count, self.dynamics.grid.marks(1), rng)

    def expect(self, paths: float) -> None:
        """Compiles if so many paths repay it, however few each call has."""
        self._prepare(MOST_ROWS, paths / MOST_ROWS)

    def doubts_of_field(self) -> list[str]:
        """What the estimate of the field's error cannot see."""
        equation, doubts = self.dynamics.equation, []
        given = self.dynamics, self.model, self._plain.policy

        points = functools.partial(self.points, rng=np.random.default_rng(0))

        if equation.reads_jumps and equation.integrand:
            doubts += nonlinearity.doubts_of_jumps(*given, *points(_FIELD_POINTS))
        if nonlinearity.may_have_shocks(self.dynamics.equation):
            doubts += nonlinearity.doubts_of_shocks(*given, *points(self.affordable(MOST_ROWS)))
        return doubts

    def _variance_of_errors(self, steps: Step, rng: np.random.Generator) -> float:
        """Of their sum along a path. Two draws of the targets share it, but not their noise.

        Only what stands out from that noise counts.
        """
        first, second = (self.corrector.samples(steps, 1, rng).learned for _ in range(2))
        products = (first - first.mean()) * (second - second.mean())
        if self.equation.average:  # these are means over half of the window
            products *= self.dynamics.equation.duration**2 / 2
        return float(max(products.mean() - products.std() / len(products) ** 0.5, 0))

    def least_gap(self, steps: Step, rng: np.random.Generator, enough: float) -> float:
        """What the `policy_gap` along these paths surely exceeds.

        If that seems more than `enough`, fresh paths must bear out the slopes of u that say so.
        """
        assert self._rule
        gap = policy_gap(self.dynamics, self.model, self._rule, steps, 0.0, rng)
        if gap.at_least <= enough:
            return gap.at_least
        seed, marks = new_seed(rng), self.dynamics.grid.marks(1)

        def error(t: np.ndarray, x: np.ndarray) -> np.ndarray:
            return self.restarted(t, x, marks, np.random.default_rng(seed)) - self.served(t, x)

        return min(gap.at_least, gap.corrected(error).mean)

    def affordable(self, paths: int) -> int:
        """Fewer in very many dimensions, and where long paths each see more states."""
        grid, paths = self.dynamics.grid, paths // (1 + self.equation.dim // _DEAR_DIMENSIONS)
        if self.plan.sums_whole_paths:
            paths = paths * TUNING.usual_intervals // max(grid.intervals, TUNING.usual_intervals)
        return max(paths, 32)

    def _tail_of_survivors(self) -> Tail | None:
        """A boundary that absorbs nearly all paths leaves u small, and to the few that stay."""
        if self.plan.time_scale or not (self.dynamics.rules.absorbs and self.model.never_negative):
            return None
        y0 = self.served(np.zeros(1), self.equation.state[None])[0]
        return Tail(0.0, 0.0) if y0 < _SMALL_START * self.plan.scales.value_mean else None

    def _on_grids(
        self, walks: list[Step], groups: int, rng: np.random.Generator, repeats: int
    ) -> list[Samples]:
        """The finer one first."""
        pairs = zip(self._correctors, walks, strict=False)
        return [corrector.samples(steps, groups, rng, repeats) for corrector, steps in pairs]

    def _repeats(self, state: np.ndarray) -> int:
        """The noise of the targets lifts the dual bound, and is small in one dimension."""
        dim = self.equation.dim
        is_noisy = dim > 1 and _has_choices(self.dynamics.rules, state)
        return int(np.clip(_REPEAT_EFFORT / (5 + dim), 2, 12)) if is_noisy else 1

    def _prepare(self, paths: int, passes: float) -> int:
        """Compiles for about this much work, and returns how many paths to simulate at once."""
        numbers = self.dynamics.grid.intervals * len(self.equation.state)
        work = paths * passes * (self.dynamics.grid.intervals + numbers / 10)
        for corrector in self._correctors:
            corrector.compile(self.may_jit and work > _WORTH_XLA)
        most = max(min(MOST_ROWS, _ROUND_NUMBERS // (9 * numbers)), 64)
        return 32 * math.ceil(paths / math.ceil(paths / most) / 32)

    def field(self, rng: np.random.Generator, rows: int, rounds: int) -> FieldEstimate:
        """Goes on until the error is known to a quarter, for at most so many `rounds`."""
        # Most of the squared error, and of the noise, lies at a few points. One path from each of
        # many shows where to spend the others.
        grid = self.dynamics.grid
        t, x = self.points(_POOL * rows, rng)
        network = self.served(t, x)
        parts = zip(np.split(t, _POOL), np.split(x, _POOL), strict=True)
        hints = np.concatenate([self.restarted(*part, grid.marks(1), rng) for part in parts])
        check_finite(hints)
        hints = np.square(hints - network) + 1e-300
        chances = (hints / hints.sum() + np.sqrt(hints) / np.sqrt(hints).sum() + 1 / len(t)) / 3
        estimate = FieldEstimate(float(np.sqrt(np.mean(network**2))), len(t))
        # Enough points must be left: in a round, for their scatter, and in all, for the tail.
        most_restarts = max(4, rows // 32, rows // max(16, _FIELD_POINTS // rounds))
        for _ in range(rounds):
            restarts = min(estimate.restarts, 2 ** int(math.log2(most_restarts)))
            # Evenly along the cumulated chances, from the least error to the largest.
            order, count = np.argsort(chances), rows // restarts
            levels = (np.arange(count) + rng.random(count)) / count
            at = order[np.searchsorted(np.cumsum(chances[order])[:-1], levels)]
            again = np.repeat(at, restarts)
            samples = self.restarted(t[again], x[again], grid.marks(2), rng)
            estimate.add(network[at], samples.reshape(count, -1), 1 / (chances[at] * len(t)))
            if estimate.at_most < 1.25 * estimate.error and estimate.points >= _FIELD_POINTS:
                break
        return estimate

    def exercise_gap(self, rng: np.random.Generator, enough: float) -> float:
        """The mean over the field of what better choices could add, by the two bounds.

        The field's error cannot see it, as a u that stops too soon is the value of its own rule.
        The targets' noise lifts the dual bound, so is cut while the gap is more than `enough`.
        """
        rules, grid = self.dynamics.rules, self.dynamics.grid
        if not (rules.obstacle or _has_choices(rules, self.equation.state)):
            return 0.0
        t, x = self._plain.points(self.affordable(_FIELD_POINTS), grid.marks(1), rng)
        steps = self.walk(t, x, grid.marks(2), rng)
        gaps = []
        for repeats in _GAP_REPEATS:
            samples = self.corrector.samples(steps, 1, rng, repeats)
            gaps.append(float(np.mean(samples.upper - samples.lower)))
            if gaps[-1] <= enough:
                return gaps[-1]
        return max(2 * gaps[-1] - gaps[-2], 0.0)  # Richardson's extrapolation to no noise

    def restarted(
        self, t: np.ndarray, x: np.ndarray, marks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One sample of u at each point."""
        return self.samples(self.walk(t, x, marks, rng), rng).learned

    def walk(
        self, t: np.ndarray, x: np.ndarray, marks: np.ndarray, rng: np.random.Generator
    ) -> Step:
        return stacked(self._simulator.walk(np.maximum(marks[:, None], t), x, rng))

    def samples(self, steps: Step, rng: np.random.Generator) -> Samples:
        return self.corrector.samples(steps, 1 if self.dynamics.has_balanced_tables else 4, rng)

    def served(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        point = (tf.constant(part, self.dynamics.dtype) for part in (t, x))
        return self.model.solution_at(*point)[0].numpy().astype(np.float64)


def _has_choices(rules: Rules, state: np.ndarray) -> bool:
    """Whether some event is not affine in u, at any scale of u."""
    u = tf.constant(np.outer([-1, 0, 1], np.geomspace(1e-6, 1e9, 64)).ravel())
    x = tf.constant(np.tile(state, (len(u), 1)))
    for event in rules.events:
        for date in event.dates[:: 1 + len(event.dates) // 8]:
            low, middle, high = np.split(np.array(event.flat_value(0 * u + date, x, u)), 3)
            if (np.abs(low + high - 2 * middle) > 1e-4 * (np.abs(low) + np.abs(high))).any():
                return True
    return rules.outcomes > 1


def _is_resolved(estimate: FieldEstimate) -> bool:
    return estimate.error / 1.5 <= estimate.at_least and estimate.at_most <= 1.5 * estimate.error


def doubts_of_weights(estimate: Estimate) -> list[str]:
    share, number = _FEWEST_EFFECTIVE
    if estimate.effective_paths >= min(share * estimate.paths + 1, number):
        return []
    return [
        f"the discount or the jump rate puts the weight on about {estimate.effective_paths:.0f} "
        f"of {estimate.paths:,} paths, too few for an interval. Ask for many more `paths`"
    ]
