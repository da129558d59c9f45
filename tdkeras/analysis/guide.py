"""Where paths go under a rule for intervening, how often it acts, and what it is worth there.

Paths that nobody intervenes in say little of that. They give only the first guide. Short runs of
training give the later ones, until one bears out the guide that it began from.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.readings import Values
from tdkeras.decisions.intervening import Sizes, at_random
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.simulator import Simulator, Step, lengths_lived, stacked
from tdkeras.equation.impulses import Impulses
from tdkeras.equation.point import Point
from tdkeras.tuning import TUNING

_PATHS, _KEPT = 256, 512


class Guide(NamedTuple):
    t: np.ndarray  # of some points of paths
    x: np.ndarray
    rate: float  # of all interventions on a path
    cycle: float  # the time in which the most frequent one comes round
    sizes: Sizes
    values: Values

    def bears_out(self, other: Guide) -> bool:
        """Whether it lies among the other's states, on about the same scales."""
        ours, theirs = (
            (guide.x.std(axis=0), guide.sizes.scale, guide.values.spread, guide.cycle)
            for guide in (self, other)
        )
        for new, old in zip(map(np.ravel, ours), map(np.ravel, theirs), strict=True):
            ratios = np.log(new[new * old > 0] / old[new * old > 0])
            if len(ratios) and np.median(np.abs(ratios)) > np.log(TUNING.guides_agree):
                return False
        shift = np.abs(self.x.mean(axis=0) - other.x.mean(axis=0))
        return bool(np.all((shift <= TUNING.guides_agree * theirs[0]) | (theirs[0] == 0)))


def first_guide(dynamics: Dynamics, policy: Feedback, rng: np.random.Generator) -> Guide:
    """From the start, until the running reward has changed by more than an intervention costs."""
    equation, impulses, grid = dynamics.equation, dynamics.rules.interventions, dynamics.grid
    assert impulses
    lengths = np.minimum(np.geomspace(1e-6, 1e3, 96) * grid.longest, grid.longest)
    marks = np.union1d(np.cumsum(lengths), [0, *grid.marks(1)])
    if not equation.average:
        marks = marks[marks <= grid.knots[-1]]
    starts = dynamics.draw_starts(rng, _PATHS)
    least = tf.constant(np.tile(np.clip(0, *impulses.ends), (_PATHS, 1, 1)), dynamics.dtype)
    lost, steps, incomes = 0.0, [], []
    for step in Simulator(dynamics, policy).walk(np.outer(marks, np.ones(_PATHS)), starts, rng):
        t, x = step.end, step.arrival.after
        incomes.append(np.nan_to_num(equation.flat_driver(policy.point(t, x), 0.0)))
        lost += np.mean(np.abs(incomes[-1] - incomes[0]) * (step.end - step.t))
        steps.append(step)
        cost = np.abs(impulses.undated().outcomes(t, x, least).reward).mean()
        if lost > TUNING.costs_per_cycle * cost > 0:
            break
    walk, cycle = stacked(steps), float(marks[len(steps)])
    at = _some_points(dynamics, walk, rng)
    t, x, income = walk.t[at], walk.start.after[at], np.array(incomes)[at]
    if not grid.lifetime:  # they stand for all later cycles too
        t = t + cycle * rng.integers(np.ceil(equation.horizon / cycle), size=len(t))
        t = np.minimum(t, equation.horizon * rng.uniform(0.99, 1, len(t)))
    g = np.nan_to_num(equation.terminal(tf.constant(x)))
    time = 0 if equation.average else grid.lifetime or equation.horizon / 2
    if not equation.average:
        cycle = min(cycle, (grid.lifetime or equation.horizon) / 2)
    rate = len(impulses.members) / cycle
    sizes = _reaching(impulses, t, x, np.sqrt(np.mean((x - equation.state) ** 2, axis=0)))
    at_stake = _at_stake(dynamics, policy, sizes, Point(t, x), cycle, rate, rng)
    spread = np.hypot(at_stake, 0 if grid.lifetime else income.mean() * time / 2)
    middle, average = g.mean() + income.mean() * time, income.mean() * equation.average
    values = Values(float(middle), float(spread) or 1.0, False, float(average))
    return Guide(t, x, rate, cycle, sizes, values)


def next_guide(
    dynamics: Dynamics,
    policy: Feedback,
    last: Guide,
    u: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
    average: float,
    rng: np.random.Generator,
) -> Guide:
    """From the paths of a policy that was learned, and its u."""
    assert policy.intervener and dynamics.rules.interventions
    times = np.outer(dynamics.grid.marks(1), np.ones(_PATHS))
    walk = stacked(Simulator(dynamics, policy).walk(times, dynamics.draw_starts(rng, _PATHS), rng))
    at, weights = _some_points(dynamics, walk, rng), _weights(dynamics, walk)
    t, x = walk.t[at], walk.start.after[at]
    has_moved = (weights > 0) & (walk.start.after != walk.start.before).any(axis=2)
    some = rng.permutation(np.flatnonzero(has_moved))[: 4 * _KEPT]
    rows = np.unravel_index(some if len(some) else [0], has_moved.shape)
    made = policy.intervener(tf.constant(walk.t[rows]), tf.constant(walk.start.before[rows]))
    _check_ends(dynamics, policy, walk.t[rows], walk.start.before[rows])
    fading = np.divide(weights, walk.end - walk.t, where=weights > 0, out=0 * weights)
    (centre, scale), rates = map(np.array, last.sizes), np.zeros(len(last.sizes.centre))
    for index in range(len(rates)):
        own = made.size.numpy()[made.which.numpy() == index]
        rates[index] = fading[has_moved].sum() / weights.sum() * len(own) / len(made.size)
        if len(own) > 4:
            least = np.clip(0, *dynamics.rules.interventions.ends[:, index])
            centre[index] = own.mean(axis=0)
            spread = np.maximum(own.std(axis=0), np.abs(centre[index] - least) / 2)
            scale[index] = np.maximum(spread, scale[index] / 8)
    values = np.asarray(u(tf.constant(t), tf.constant(x)), float)
    slowest = 2 / (dynamics.grid.lifetime or dynamics.equation.horizon)
    rate, cycle = max(rates.sum(), slowest), 1 / max(rates.max(), slowest)
    sizes, middle = Sizes(centre, scale), values.mean()
    at_stake = _at_stake(dynamics, policy, sizes, Point(t, x), cycle, rate, rng)
    spread = float(np.hypot(_spread(values), at_stake)) or 1.0
    # Only then may its logarithm be the easier to learn.
    is_wide = not average and bool((values * middle > 0).all() and spread > abs(middle) / 4)
    return Guide(
        t,
        x,
        float(rate),
        float(cycle),
        sizes,
        Values(float(middle), float(spread), is_wide, average),
    )


def _at_stake(
    dynamics: Dynamics,
    policy: Feedback,
    sizes: Sizes,
    point: Point,
    cycle: float,
    rate: float,
    rng: np.random.Generator,
) -> float:
    """The spread of all rewards in a cycle, at these points and after interventions there.

    A u that has not been learned in full is too flat to tell.
    """
    equation, impulses = dynamics.equation, dynamics.rules.interventions
    assert impulses
    t, x = (tf.constant(part, dynamics.dtype) for part in point[:2])
    uniform = tf.constant(rng.random((len(t), 1 + sizes.centre.shape[1])), t.dtype)
    tried = at_random(impulses.undated(), sizes, t, x, uniform)
    t, x = tf.concat([t, t], 0), tf.concat([x, tried.state], 0)
    parts = cycle * equation.flat_driver(policy.point(t, x), 0.0), equation.terminal(x)
    spreads = [_spread(np.nan_to_num(part, posinf=0, neginf=0)) for part in parts]
    return float(np.linalg.norm([*spreads, np.abs(tried.reward).mean() * (rate * cycle) ** 0.5]))


def _spread(values: np.ndarray) -> float:
    """A mean absolute deviation, which a heavy tail does not inflate."""
    return float(1.25 * np.abs(values - values.mean()).mean())


def _weights(dynamics: Dynamics, walk: Step) -> np.ndarray:
    """Of each interval of each path, as training would meet it."""
    grid, weights = dynamics.grid, lengths_lived(walk) * np.isfinite(walk.start.after).all(axis=2)
    return weights * (np.exp(-walk.t / grid.mean_age) if grid.lifetime else 1)


def _some_points(
    dynamics: Dynamics, walk: Step, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    weights = _weights(dynamics, walk)
    chosen = rng.choice(weights.size, _KEPT, p=weights.ravel() / weights.sum())
    return np.unravel_index(chosen, weights.shape)


def _reaching(impulses: Impulses, t: np.ndarray, x: np.ndarray, reach: np.ndarray) -> Sizes:
    """Sizes that move X about as far as paths have gone by themselves; or all there are."""
    (low, high), t, x = impulses.ends, t[:16].astype(float), x[:16].astype(float)
    centre, scale = np.clip(0, low, high), np.zeros_like(low)
    reach = np.where(reach > 0, reach, np.where(x[0] != 0, np.abs(x[0]), 1))
    for index, each in enumerate(impulses.members):
        if not (width := len(each.low)):
            continue
        ends, least = (each.low, each.high), centre[index, :width]
        steps = np.diag(
            np.where(each.high - least >= least - each.low, 1, -1)
            * np.minimum(each.high - each.low, 1)
            / 4
        )
        tried = np.repeat(np.vstack([least, least + steps]), len(t), axis=0)
        given = np.tile(t, width + 1), np.tile(x, (width + 1, 1)), tried
        moved = np.reshape(each.move(*map(tf.constant, given)), (width + 1, *x.shape))
        slopes = np.nan_to_num((moved[1:] - moved[0]) / reach).mean(axis=1)
        slopes /= np.where(np.diag(steps), np.diag(steps), 1)[:, None]
        sizes = 1 / np.where(slopes.any(axis=1), np.abs(slopes).max(axis=1), 1)
        # Where a size names where X goes, the one that moves it least is far from zero.
        away = np.nan_to_num((x - moved[0]) / reach).mean(axis=0)
        still = np.clip(least + np.linalg.lstsq(slopes.T, away)[0], *ends)
        # Another peak may lie anywhere within the bounds, unless they stand for none.
        sizes *= np.where(
            each.high - each.low < TUNING.widest_sizes * sizes, TUNING.widest_sizes, 2
        )
        first, last = (np.clip(still + side * sizes, *ends) for side in (-1, 1))
        centre[index, :width], scale[index, :width] = (first + last) / 2, (last - first) / 2
    return Sizes(centre, scale)


def _check_ends(dynamics: Dynamics, policy: Feedback, t: np.ndarray, x: np.ndarray) -> None:
    """Refuses interventions that the policy would go on making for ever, each time for a gain."""
    impulses, earned = dynamics.rules.interventions, []
    assert impulses and policy.intervener
    times, states = tf.constant(t[:32]), tf.constant(x[:32])
    is_free = np.array([each.dates is None for each in impulses.members] + [False])
    for _ in range(TUNING.most_in_turn):
        made = policy.intervener(times, states)
        if is_free[made.which].mean() < 0.5:
            return
        states = made.state
        earned.append(impulses.sign * np.median(made.reward))
    if np.sum(earned[len(earned) // 2 :]) > 0:
        raise ValueError(
            f"The `interventions` can earn without limit in no time: at x = {x[0, :4]} the best "
            f"rule that was found makes {len(earned)} in a row, and still gains by more. Give them "
            "a cost that outweighs that, `state_bounds` that end it, or `times`."
        )
