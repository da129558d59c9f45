"""The short check with which `solve` ends. It speaks only when it is sure that u is poor."""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from scipy import stats

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.pilot import Pilot
from tdkeras.analysis.plan import Plan
from tdkeras.equation.point import Point
from tdkeras.network.models import SolutionModel
from tdkeras.verification.estimates import FieldEstimate
from tdkeras.verification.report import FAIR, GOOD
from tdkeras.verification.verifier import Verifier

_RESTARTS = 4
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


def gross_error(
    verifier: Verifier, pilot: Pilot, paths: int, rng: np.random.Generator
) -> str | None:
    """What is wrong, if anything. What a first look suspects, a closer one must settle."""
    finer = 1 + bool(verifier.plan.actions)  # so as to see what the holding of an action costs
    finding, is_suspect = _look(verifier, pilot, paths, rng, finer)
    if is_suspect and not finding:
        return _look(verifier, pilot, _CLOSER * paths, rng, 2, is_last=True)[0]
    return finding


def _look(
    verifier: Verifier,
    pilot: Pilot,
    paths: int,
    rng: np.random.Generator,
    refinement: int,
    is_last: bool = False,
) -> tuple[str | None, bool]:
    """What is surely wrong, and whether anything seems so. A quarter leave from the start."""
    count, state, grid = (
        3 * paths // 4 // _RESTARTS,
        verifier.equation.state,
        verifier.dynamics.grid,
    )
    # On a date, the pilot's states have already met its events.
    t, x = np.append(pilot.t[:count] + grid.margin, 0.0), np.vstack([pilot.x[:count], state])
    network, rows = verifier.served(t, x), np.append(np.full(count, _RESTARTS), paths // 4)
    steps = verifier.walk(np.repeat(t, rows), np.repeat(x, rows, 0), grid.marks(refinement), rng)
    samples, first = verifier.samples(steps, rng), count * _RESTARTS
    if not np.isfinite(samples.learned).all():
        return "fresh paths meet NaN or infinity in the equation's terms", True
    field, start = (
        FieldEstimate(float(np.sqrt(np.mean(network[:-1] ** 2)))),
        samples.learned[first:],
    )
    field.add(network[:-1], samples.learned[:first].reshape(count, -1))
    gap, noise = (
        abs(start.mean() - network[-1]),
        stats.t.ppf(_SURE, len(start) - 1) * stats.sem(start),
    )
    # In a tail, a small value at the start is no accident of a change of sign.
    size, findings = max(abs(start.mean()), 0.0 if verifier.plan.tail else 0.1 * field.size), []
    # A u that is not what its policy earns misleads the policy too, so less is allowed.
    limit = GOOD if verifier.plan.actions else FAIR
    if gap - noise > limit * size or gap > max(noise, 2 * limit * size):
        findings.append(f"y0 is {network[-1]:.4g}, where fresh paths give about {start.mean():.3g}")
    elif verifier.plan.actions:
        own = tf.nest.map_structure(lambda a: a[:, first:], steps)
        allowed = limit * size - max(gap - noise, 0)
        if (lost := verifier.least_gap(own, rng, allowed)) > allowed:
            findings.append(f"a better policy could add about {lost:.2g} to y0 = {network[-1]:.4g}")
        elif is_unearned(network[-1], samples.plain[first:], field.size):
            if not is_last:  # so few paths may have missed the tail that y0 comes from
                return None, True
            earned = samples.plain[first:].mean()
            findings.append(f"y0 is {network[-1]:.4g}, but its policy earns about {earned:.3g}")
    if field.at_least > FAIR or (field.error > 2 * FAIR and field.at_least > 0):
        findings.append(f"u is about {field.error:.0%} off over the paths")
    is_suspect = gap > _SUSPECT * limit * size or field.error > _SUSPECT * FAIR
    return ", and ".join(findings) or None, is_suspect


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
