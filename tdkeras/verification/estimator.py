"""`verify`'s estimate at many points, whose paths are simulated together."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics.simulator import Step, stacked
from tdkeras.equation.equation import Equation
from tdkeras.network.models import SolutionModel
from tdkeras.tuning import TUNING
from tdkeras.verification import nonlinearity
from tdkeras.verification.control_variate import Samples
from tdkeras.verification.estimates import Estimate, check_finite
from tdkeras.verification.verifier import BATCHES, MOST_ROWS, Verifier, doubts_of_weights

# A point's paths come in bundles, with one path in each of this many independent batches.
_SMALL_ROUND = 256  # paths; few sizes, as each is traced anew
_FEWEST_INTERVALS = 6  # of a span, however little of it is left
_REFERENCE_PATHS = 64
_UNSEEN = 3.0  # an event that none of n paths met has a chance under 3/n, at 95%
_STREAM = 5  # apart from those of training and of `verify`

Tick = Callable[[int], Any]  # is told how many more paths are done


class Estimates(NamedTuple):
    """u at n points.

    Attributes:
        value: the estimates, `[n]`.
        error: their 95% half-widths, `[n]`, with the time step's part.
    """

    value: np.ndarray
    error: np.ndarray


class _Paths(NamedTuple):
    """Those of one point."""

    point: int
    samples: list[Samples]  # on each grid, `[BATCHES, bundles]`
    steps: Step  # of its last round
    rows: np.ndarray  # its own among those


class Estimator(Verifier):
    """Begins on a thinner grid than `verify`'s, since the noise hardly depends on the step."""

    def __init__(self, equation: Equation, model: SolutionModel, plan: Plan, may_jit: bool) -> None:
        grid, self._thinning = plan.checking_scheme.grid, 1
        # An interval for each time constant keeps the step stable.
        fewest = max(TUNING.usual_intervals, grid.knots[-1] * max(plan.stiffness.rates.values()))
        while grid.intervals / self._thinning >= 2 * fewest:
            self._thinning *= 2
        grid = dataclasses.replace(grid, counts=-(-grid.counts // self._thinning))
        plan = dataclasses.replace(plan, checking_scheme=plan.checking_scheme._replace(grid=grid))
        super().__init__(equation, model, plan, may_jit)

    def estimates(
        self, t: np.ndarray, states: np.ndarray, paths: Any, seed: int, tick: Tick
    ) -> tuple[Estimates, str | None]:
        """Also why an interval may not hold, if there is a reason. `paths` is a number or `[n]`."""
        paths, network = np.broadcast_to(paths, len(t)), self.served(t, states)
        value, error, doubts = np.zeros(len(t)), np.zeros(len(t)), {}
        reference = self._reference_errors(t, states, seed)
        assess = functools.partial(
            nonlinearity.assess, self.dynamics, self.model, self._plain.policy
        )
        todo, refinement = np.arange(len(t)), 1
        while len(todo):
            biased, probed = [], None
            given = t[todo], states[todo], paths[todo]
            for index, samples, steps, rows in self._paths(*given, seed, tick, refinement):
                point = todo[index]
                fine, coarse = (Samples._make(map(np.ravel, each)) for each in samples)
                has_obstacle = self.dynamics.rules.obstacle is not None
                estimate = Estimate(refinement, has_obstacle, self.plan.has_low_order)
                estimate.add(fine, coarse, BATCHES)
                if refinement < self._thinning and estimate.certain_bias > estimate.sampling_error:
                    biased.append(point)
                    continue
                if steps is not probed:  # one look serves a whole round, if f is affine
                    probed, curvature = steps, assess(steps, network[point], estimate)
                    is_affine = curvature.is_affine
                if not is_affine:
                    curvature = assess(_select(steps, rows), network[point], estimate)
                unseen = _UNSEEN * max(reference[point], _widest(fine.learned)) / estimate.paths
                rounding = self._rounding * abs(estimate.value)
                ends = estimate.interval(unseen + rounding + curvature.neglected)
                value[point] = estimate.value
                error[point] = np.abs(np.subtract(ends, estimate.value)).max()
                if said := [*curvature.doubts(self.plan), *doubts_of_weights(estimate)]:
                    doubts[point] = "; and ".join(said)
            todo, refinement = np.array(biased, int), 2 * refinement
        if not doubts:
            return Estimates(value, error), None
        return Estimates(value, error), (
            f"The error may be larger than stated at {len(doubts)} of {len(t)} points. In row "
            f"{min(doubts)}, {doubts[min(doubts)]}."
        )

    def batch_means(
        self, t: np.ndarray, states: np.ndarray, paths: Any, seed: int, tick: Tick
    ) -> np.ndarray:
        """Of u on the coarse grid alone, `[BATCHES, n]`.

        Calls that differ only in `states` have common random numbers.
        """
        means = np.zeros((BATCHES, len(t)))
        for point, (samples,), *_ in self._paths(t, states, paths, seed, tick):
            means[:, point] = (samples.lower + samples.upper).mean(axis=1) / 2
        check_finite(means)
        return means

    def marks(self, t: float, refinement: int = 1) -> np.ndarray:
        """What is left of a span keeps the share of its intervals that grading gives it."""
        whole = self.dynamics.grid
        grid = whole.starting_at(t)
        share = np.diff(grid.knots) / np.diff(whole.knots)[-grid.spans :]
        counts = np.clip(np.ceil(grid.counts * share ** (2 / 3)), _FEWEST_INTERVALS, grid.counts)
        return dataclasses.replace(grid, counts=counts.astype(int)).marks(refinement)

    def _reference_errors(self, t: np.ndarray, states: np.ndarray, seed: int) -> np.ndarray:
        """How far a path from the start can stray, at each point's time and parameters.

        Far out of the money, a point's own paths may all miss the states where the network errs.
        """
        starts = np.column_stack([t, states])
        starts[:, 1 : 1 + self.equation.dim] = self.equation.start
        starts, owner = np.unique(starts, axis=0, return_inverse=True)
        widest = np.zeros(len(starts))
        found = self._paths(starts[:, 0], starts[:, 1:], _REFERENCE_PATHS, seed, lambda _: None)
        for point, (samples,), *_ in found:
            widest[point] = _widest(samples.learned)
        check_finite(widest)
        return widest[owner.ravel()]

    def _paths(
        self,
        t: np.ndarray,
        states: np.ndarray,
        paths: Any,
        seed: int,
        tick: Tick,
        refinement: int = 0,
    ) -> Iterator[_Paths]:
        """On the coarse grid; or on this refinement of it and on one twice as fine."""
        marks = {time: self.marks(time, 2 * refinement or 1) for time in np.unique(t)}
        bundles = -(-np.broadcast_to(paths, len(t)) // BATCHES)
        order = np.argsort(t, kind="stable")  # so the paths of a round are about equally long
        owners = np.repeat(order, bundles[order])
        repeats, total = self._repeats(states[0]), BATCHES * len(owners)
        size = MOST_ROWS if total > 2 * _SMALL_ROUND else _SMALL_ROUND
        width = self._prepare(size, (3 * refinement or 1) * repeats * total / size) // BATCHES
        # Tables of jump sizes that have hardly any sampling error matter only to an interval.
        groups = BATCHES if refinement or not self.dynamics.has_balanced_tables else 1
        parts: list[np.ndarray] = []
        for first in range(0, len(owners), width):
            key = [_STREAM, refinement, first]
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
            own = owners[first : first + width]
            # Batch after batch. Rows beyond those only fill the round, and are dropped.
            points, count = np.resize(own, BATCHES * width), BATCHES * len(own)
            given = _side_by_side([marks[time] for time in t[points]]), states[points], rng
            walks: Any = (
                self._simulator.coupled_walks(*given)
                if refinement
                else [self._simulator.walk(*given)]
            )
            steps = [_select(stacked(walk), slice(count)) for walk in walks]
            is_endless = bool(self.dynamics.grid.lifetime)  # then each point has its own tail
            found = np.empty(0) if is_endless else self._samples(steps, groups, rng, repeats)
            for point in dict.fromkeys(own.tolist()):
                rows = np.flatnonzero(points[:count] == point)
                mine = (
                    self._samples([_select(each, rows) for each in steps], groups, rng, repeats)
                    if is_endless
                    else found[..., rows]
                )
                parts.append(mine.reshape(*mine.shape[:2], BATCHES, -1))
                if sum(part.shape[-1] for part in parts) == bundles[point]:
                    samples = [*map(Samples._make, np.concatenate(parts, axis=-1))]
                    yield _Paths(point, samples, steps[-1], rows)
                    parts = []
            tick(count)

    def _samples(
        self, walks: list[Step], groups: int, rng: np.random.Generator, repeats: int
    ) -> np.ndarray:
        return np.array(self._on_grids(walks, groups, rng, repeats))


def _widest(samples: np.ndarray) -> float:
    return float(np.abs(samples - samples.mean()).max())


def _select(steps: Step, rows: Any) -> Step:
    return tf.nest.map_structure(lambda part: part[:, rows], steps)


def _side_by_side(marks: list[np.ndarray]) -> np.ndarray:
    """`[marks, n]`. A path on a shorter grid waits at its first time."""
    times = np.tile([each[0] for each in marks], (max(map(len, marks)), 1))
    for column, each in zip(times.T, marks, strict=True):
        column[-len(each) :] = each
    return times
