"""Fits a solution's parameters, and any hidden coordinates, to observed values of u."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from tdkeras.solution.objective import Objective

_CANDIDATES, _STARTS = 64, 4  # fits start from the best few, as the loss may have local minima
_MOST_EVALUATIONS = 600  # more, for the best of them
EDGE = 1e-3  # as a share of a range


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The best fit that `Solution.calibrate` found.

    Attributes:
        parameters: every parameter's value, fitted or fixed.
        hidden: the fitted value of each hidden coordinate, in the order given.
        residuals: u − targets at the fit, `[n]`, without the weights or the transform.
        pricing_error: the 95% half-width of u in those, `[n]`; `None` unless it was refined.
        uncertainty: how well the targets pin down each fitted parameter, and each hidden
            coordinate as `"x[i]"`: a 95% half-width, if the misfits are independent noise. It is
            infinite where that is wider than the whole range.
    """

    parameters: dict[str, Any]
    hidden: np.ndarray
    residuals: np.ndarray
    pricing_error: np.ndarray | None = None
    uncertainty: dict[str, float] = dataclasses.field(default_factory=dict)


class Fit(NamedTuple):
    shares: np.ndarray
    prices: np.ndarray  # u and its slopes there
    error: np.ndarray | None = None  # of u
    doubts: tuple[str, ...] = ()


def network_fit(objective: Objective) -> Fit:
    def loss(prices: np.ndarray) -> float:
        return objective.misfit.loss(prices[:, 0])

    candidates = stats.qmc.Sobol(len(objective.names), rng=0).random(_CANDIDATES)
    order = np.argsort([*map(loss, objective.network(candidates))])
    ends = [objective.search(objective.network, start) for start in candidates[order[:_STARTS]]]
    best = min(ends, key=lambda end: loss(objective.network(end.x)))
    if not best.success:
        best = objective.search(objective.network, best.x, evaluations=_MOST_EVALUATIONS)
    doubt = (
        f"The search had not converged after {_MOST_EVALUATIONS} evaluations, so a better fit may "
        "exist. Hold a parameter fixed, or narrow the box."
    )
    return Fit(best.x, objective.network(best.x), doubts=() if best.success else (doubt,))


def calibration_of(objective: Objective, fit: Fit) -> Calibration:
    values = objective.values(fit.shares)
    known = {**dict(zip(objective.names, values.tolist(), strict=True)), **objective.fixed}
    widths = _half_widths(objective, fit) * objective.widths
    return Calibration(
        {name: known[name] for name in objective.model.parameters},
        values[: objective.hidden],
        fit.prices[:, 0] - objective.misfit.targets,
        fit.error,
        dict(zip(objective.names, widths.tolist(), strict=True)),
    )


def doubts_of(objective: Objective, fit: Fit) -> list[str]:
    found = zip(objective.names, objective.values(fit.shares), fit.shares, strict=True)
    edges = [f"{name} = {value:.4g}" for name, value, s in found if min(s, 1 - s) < EDGE]
    if not edges:
        return [*fit.doubts]
    return [
        f"The fit ends at the edge of the box, with {', '.join(edges)}, so a better one may lie "
        "outside. Solve again on a wider range.",
        *fit.doubts,
    ]


def _half_widths(objective: Objective, fit: Fit) -> np.ndarray:
    """Of the shares, from the covariance s² (JᵀJ)⁻¹ of least squares."""
    misfits = objective.misfits(fit.prices)[objective.misfit.has_weight]
    slopes, freedom = misfits[:, 1:], len(misfits) - len(fit.shares)
    if freedom < 1 or not slopes.any():
        return np.full(len(fit.shares), np.inf)
    variance = np.square(misfits[:, 0]).sum() / freedom
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    spread = np.linalg.norm(directions / np.maximum(sizes, 1e-12 * sizes[0])[:, None], axis=0)
    widths = stats.t.ppf(0.975, freedom) * variance**0.5 * spread
    return np.where(widths > 1, np.inf, widths)
