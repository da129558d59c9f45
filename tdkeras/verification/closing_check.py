"""The short check with which `solve` ends: how large the error is, and whether u is surely poor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.pilot import PROBED_ROWS, Pilot
from tdkeras.analysis.plan import Plan
from tdkeras.equation.point import Point
from tdkeras.network.models import SolutionModel
from tdkeras.tuning import TUNING
from tdkeras.verification.estimates import FieldEstimate
from tdkeras.verification.report import FAIR, GOOD
from tdkeras.verification.verifier import Verifier

_RESTARTS = 4
_NOT_FINITE = "fresh paths meet NaN or infinity in the equation's terms"
_SURE = 0.9985  # three deviations
_SUSPECT, _CLOSER = 0.7, 4  # this share of a limit gets a second look, with so many times the paths
_AT_THE_LIMIT = 0.9  # of the highest rate that an interval can draw


class AccuracyWarning(UserWarning):
    """A solution is poor, or has missed its `tolerance`, or a fit has ended on an edge."""


def remedies(plan: Plan) -> str:
    """The arguments that could help a solution that is poor."""
    named = ["more `steps`", "a `tolerance`"]
    if plan.is_coarse or plan.scheme.is_rough:
        named.append("more `intervals`")
    if plan.exploration:
        named.append("a `region` that holds the states that u comes from")
    return f"{', '.join(named[:-1])} or {named[-1]}"


def doubts_of_rates(analysis: Analysis, model: SolutionModel) -> list[str]:
    """Whether the policy would make jumps come faster than training could draw them."""
    _, dynamics, pilot = analysis
    if not dynamics.controls_rates:
        return []
    t, x = np.append(0.0, pilot.t[:256]), np.vstack([dynamics.equation.state, pilot.x[:256]])
    t, x = (tf.constant(part, dynamics.dtype) for part in (t, x))
    rate_ratio = dynamics.rate_ratio(Point(t, x, model.action_at(t, x)))
    if max(rate_ratio[0], np.median(rate_ratio)) < _AT_THE_LIMIT:
        return []
    return ["the policy wants jumps faster than the time step can follow; give more `intervals`"]


def doubts_of_reach(analysis: Analysis, model: SolutionModel) -> list[str]:
    """Whether interventions press against the edge of the states that training knew."""
    if not model.size_head:
        return []
    t, x = (tf.constant(part[:PROBED_ROWS]) for part in (analysis.pilot.t, analysis.pilot.x))
    made = model.decided(t, x)
    is_held = model.size_head.penalty(made.state, x).numpy()[made.which >= 0] != 0
    if is_held.sum() <= len(is_held) / 4:
        return []
    return ["the best `interventions` may lead further than training went; give finite sizes"]


class Check(NamedTuple):
    error: float | None  # `None` if paths met NaN
    finding: str | None  # what is surely wrong
    average: float | None = None  # the long-run reward, if that is sought
    unresolved: float = 0.0  # an error of u's level or scale that the paths suggest, or could hide


def closing_check(
    verifier: Verifier,
    pilot: Pilot,
    steps: int,
    rng: np.random.Generator,
    expected: float,
    enough: float = GOOD,
) -> Check:
    """After so many `steps`. The error is the `expected` one, as far as fresh paths allow that.

    What a first look suspects, a closer one must settle. A gap between the two bounds of a choice
    counts if it is more than `enough`; a smaller one is mostly the targets' noise.
    """
    paths = verifier.affordable(TUNING.closing_paths[steps >= TUNING.long_run])
    if verifier.equation.average:
        return _of_average(verifier, _CLOSER * paths, rng, expected)
    check, size, is_suspect = _look(verifier, pilot, paths, rng, expected)
    if is_suspect and not check.finding:
        check, size, _ = _look(verifier, pilot, _CLOSER * paths, rng, expected, is_last=True)
    if check.error is None or not size or steps < TUNING.fewest_steps:
        return check
    gap = verifier.exercise_gap(rng, enough * size) / size
    return check._replace(error=check.error + gap * (gap > enough))


def _of_average(verifier: Verifier, paths: int, rng: np.random.Generator, expected: float) -> Check:
    starts = np.zeros(paths), np.tile(verifier.equation.state, (paths, 1))
    steps = verifier.walk(*starts, verifier.dynamics.grid.marks(2), rng)
    samples = verifier.samples(steps, rng)
    if not np.isfinite(average := float(samples.learned.mean())):
        return Check(None, _NOT_FINITE)
    unsettled = max(abs(samples.tail.mean()) - 3 * stats.sem(samples.tail), 0)
    lost = verifier.least_gap(steps, rng, np.inf) if verifier.plan.has_policy else 0.0
    size, finding = max(abs(average), samples.plain.std()) or np.inf, None
    if unsettled > GOOD * size:
        finding = f"its average of {average:.4g} still moves by {unsettled:.2g} when the paths end"
    elif lost > GOOD * size:
        finding = f"a better policy could add about {lost:.2g} to its average of {average:.4g}"
    off = (2 * stats.sem(samples.learned) + unsettled + lost) / size
    return Check(float(max(off, np.nan_to_num(expected, posinf=0))), finding, average)


def _look(
    verifier: Verifier,
    pilot: Pilot,
    paths: int,
    rng: np.random.Generator,
    expected: float,
    is_last: bool = False,
) -> tuple[Check, float, bool]:
    """Also the size of u, and whether anything seems wrong. A quarter leave from the start.

    The grid is twice as fine as training's, so as to see what its steps cost.
    """
    count, state = 3 * paths // 4 // _RESTARTS, verifier.equation.state
    grid, plan = verifier.dynamics.grid, verifier.plan
    # On a date, the pilot's states have already met its events.
    t, x = pilot.t[:count] + grid.margin, pilot.x[:count]
    if plan.explores:
        t, x = verifier.points(count, rng)
    t, x = np.append(t, 0.0), np.vstack([x, state])
    network, rows = verifier.served(t, x), np.append(np.full(count, _RESTARTS), paths // 4)
    steps = verifier.walk(np.repeat(t, rows), np.repeat(x, rows, 0), grid.marks(2), rng)
    samples, first = verifier.samples(steps, rng), count * _RESTARTS
    if not np.isfinite(samples.learned).all():
        return Check(None, _NOT_FINITE), 0.0, True
    field = FieldEstimate(float(np.sqrt(np.mean(network[:-1] ** 2))))
    field.add(network[:-1], restarted := samples.learned[:first].reshape(count, -1))
    start, lost = samples.learned[first:], 0.0
    gap = abs(start.mean() - network[-1])
    noise = stats.t.ppf(_SURE, len(start) - 1) * stats.sem(start)
    # In a tail, a small value at the start is no accident of a change of sign.
    size, findings = max(abs(start.mean()), 0.0 if plan.tail else 0.1 * field.size), []
    # A u that is not what its policy earns misleads the policy too, so less is allowed.
    limit = GOOD if plan.has_policy else FAIR
    if gap - noise > limit * size or gap > max(noise, 2 * limit * size):
        findings.append(f"y0 is {network[-1]:.4g}, where fresh paths give about {start.mean():.3g}")
    elif plan.has_policy:
        own = tf.nest.map_structure(lambda a: a[:, first:], steps)
        allowed = limit * size - max(gap - noise, 0)
        if (lost := verifier.least_gap(own, rng, allowed)) > allowed:
            findings.append(f"a better policy could add about {lost:.2g} to y0 = {network[-1]:.4g}")
        elif is_unearned(network[-1], samples.plain[first:], field.size):
            if not is_last:  # so few paths may have missed the tail that y0 comes from
                return Check(None, None), 0.0, True
            earned = samples.plain[first:].mean()
            findings.append(f"y0 is {network[-1]:.4g}, but its policy earns about {earned:.3g}")
    if field.at_least > FAIR or (field.error > 2 * FAIR and field.at_least > 0):
        findings.append(f"u is about {field.error:.0%} off over the paths")
    shared, unresolved = _shared_error(network[:-1], restarted) / (field.size or np.inf)
    least = max(
        field.likely_least,
        shared,
        # Where u is small at the start, its error there would hide in that of the field.
        (gap - noise) / (max(size, abs(network[-1])) or np.inf) * bool(plan.tail),
    )
    most = np.inf if plan.tail else 2 * field.at_most  # so few points would miss a tail
    error = max(least, field.error if np.isinf(expected) else min(expected, most))
    error += lost / (max(size, field.size) or np.inf)
    is_suspect = gap > _SUSPECT * limit * size or field.error > _SUSPECT * FAIR
    check = Check(float(error), ", and ".join(findings) or None, None, float(unresolved))
    return check, field.size, bool(is_suspect)


def _shared_error(network: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Of u's level or its scale, where noise averages out: the least, and the likely size."""
    sizes = []
    for shape in (np.ones_like(network), network / (np.sqrt(np.mean(network**2)) or 1.0)):
        along = (samples.mean(axis=1) - network) * shape
        mean, noise = along.mean(), stats.sem(along)
        sizes.append([np.sqrt(max(mean**2 - (2.5 * noise) ** 2, 0)), max(abs(mean), noise / 2)])
    return np.max(sizes, axis=0)


def is_unearned(y0: float, totals: np.ndarray, size: float) -> bool:
    """Whether the plain `totals` of paths belie y0, by their sign or by their mean.

    They have no control variate, so a wild u cannot hide in its own noise. Their sums are only of
    first order in the time step, which gets a tenth of u's `size`.
    """
    if (totals * np.sign(y0) < 0).all() and abs(y0) > GOOD * size:
        return True
    # A heavy tail hides from the standard error, so the mean may also move by the widest total.
    noise = stats.t.ppf(_SURE, len(totals) - 1) * stats.sem(totals) + np.ptp(totals) / 2
    return bool(abs(totals.mean() - y0) > noise + 2 * FAIR * max(size, abs(y0)))
