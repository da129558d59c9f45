"""What `verify` found."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from tdkeras.support.records import Record

# Verdicts by the largest relative error that cannot be ruled out.
GOOD, FAIR = 0.01, 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report(Record):
    """An estimate of u at one point that does not rest on the network being right.

    Attributes:
        t: the time of the point.
        x: its state.
        parameters: their values, if the problem has any.
        value: the estimate; under control, of what the policy earns.
        interval: (low, high), at 95%: the three errors below together, around `value` or, where
            there is a choice to stop, around the two bounds.
        sampling_error: the 95% half-width from the finite number of paths.
        step_bias: the change in the estimate when the time step is doubled on the same noise.
        linearisation_error: a generous size for what the driver's curvature adds.
        network_value: what the network gives at the point.
        variance_reduction: the variance of a plain simulated payoff over that of this estimate.
        field_error: the network's relative L2 error over (t, X_t); `None` if not asked for.
        field_noise: the smallest `field_error` that stands out from its own sampling noise.
        field_is_bound: whether the error was too small to measure, and lies below `field_error`.
        field_at_least: what the error over the paths surely exceeds.
        has_obstacle: whether an obstacle or an event is a choice, so that there are `bounds`.
        linearised: whether the driver is not affine in u and z, so that the interval rests on
            its linearisation around the network.
        paths: how many were simulated.
        effective_paths: how many equally weighted ones they are worth.
        intervals: of the finer grid.
        tolerance_met: whether the half-width reached `tolerance`; `None` if none was given.
        typical_size: of u on the paths, if it can change sign. Errors are judged against a tenth
            of it where `value` is smaller.
        doubts: why the interval may not hold, if there is any such reason.
        policy_gap: under control, an estimate of what a better policy could add.
        tail_error: without a horizon, the size of what is extrapolated past the end of the paths.
        scores_rule: whether the policy is the user's own, which the network does not describe.
        in_domain: whether training went to the point.
        is_coarse: whether training had fewer intervals than the check found necessary.
        has_moves: whether a choice is among moves. The far end of `bounds` is then no bound.
        is_average: whether the values are of the long-run average, from this point on.
    """

    t: float
    x: tuple[float, ...]
    value: float
    interval: tuple[float, float]
    sampling_error: float
    step_bias: float
    network_value: float
    variance_reduction: float
    field_error: float | None
    field_noise: float | None
    has_obstacle: bool
    linearised: bool
    paths: int
    intervals: int
    tolerance_met: bool | None
    parameters: dict[str, float] = dataclasses.field(default_factory=dict, hash=False)
    linearisation_error: float = 0.0
    field_is_bound: bool = False
    effective_paths: float | None = None
    typical_size: float = 0.0
    doubts: tuple[str, ...] = ()
    policy_gap: float | None = None
    scores_rule: bool = False
    tail_error: float = 0.0
    field_at_least: float = 0.0
    in_domain: bool = True
    is_coarse: bool = False
    has_moves: bool = False
    is_average: bool = False

    @property
    def gap(self) -> float:
        """`network_value` − `value`."""
        return self.network_value - self.value

    @property
    def bounds(self) -> tuple[float, float] | None:
        """With a choice to stop: the bound from the learned rule, and the dual bound."""
        return self.interval if self.has_obstacle else None

    @property
    def verdict(self) -> str:
        """One sentence on how far to trust the network."""
        if self.scores_rule:
            earned = (
                f"The rule earns {self.value:.6g}, where the network has {self.network_value:.6g}"
            )
            return f"Inconclusive: {'; and '.join(self.doubts)}." if self.doubts else f"{earned}."
        at_point = max(abs(self.network_value - end) for end in self.interval)
        lost, seen = self._share(self.policy_gap or 0.0), self._share(abs(self.gap))
        if lost > max(GOOD, seen, self._sure_field_error) and not self.doubts:
            worst = max(lost + self._share(at_point), self.field_error or 0)
            grade = "Fair" if worst <= FAIR else "Poor"
            return (
                f"{grade}: a better policy could add about {lost:.1%}. Give more `steps`, unless "
                "a check on more `paths` lowers that."
            )
        at_point += self.policy_gap or 0.0
        worst = max(self._share(at_point), self.field_error or 0.0)
        where = "at this point" if self.field_error is None else "at this point and over the paths"
        if self.doubts:
            return f"{'Poor' if self._is_poor else 'Inconclusive'}: {'; and '.join(self.doubts)}."
        if worst <= GOOD:
            return f"Good: the network is within about {worst:.2%} {where}."
        if worst <= FAIR:
            return f"Fair: the network is within about {worst:.2%} {where}. {self._remedy}."
        if self._is_poor:
            advice = ", or use the estimate" * (self._share(self._half_width) <= FAIR)
            return f"Poor: the network may be off by {worst:.1%}. {self._remedy}{advice}."
        if self._share(at_point) <= FAIR:
            return (
                f"Inconclusive: the network is within about {self._share(at_point):.2%} at this "
                "point, but the check is too noisy to tell its error over the paths. Ask for more "
                "`paths`."
            )
        return (
            f"Inconclusive: the network agrees with the estimate to ±{_rounded(at_point)}, which "
            f"is large beside the value. {self._remedy}."
        )

    @property
    def _half_width(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2

    @property
    def _sure_field_error(self) -> float:
        return self.field_at_least if self.field_is_bound else self.field_error or 0.0

    @property
    def _is_poor(self) -> bool:
        """Whether the check has seen a large error, and not merely failed to rule one out."""
        # The linearisation's part of the interval grows with the network's error, so excuses none.
        stands_out = abs(self.gap) > self._half_width - self.linearisation_error
        return (stands_out and self._share(abs(self.gap)) > FAIR) or self._sure_field_error > FAIR

    @property
    def _remedy(self) -> str:
        """For the largest part of the error that cannot be ruled out."""
        if not self.in_domain:
            return "Training did not come here: give the problem a `region` that does"
        seen = max(self._share(abs(self.gap)), self._sure_field_error)
        unseen = (self.field_error or 0.0) - self._sure_field_error
        noise = 0.0 if self._is_poor else max(self._share(self.sampling_error), unseen)
        if noise > max(seen, self._share(self.step_bias)):
            return "Ask for more `paths` or a `tolerance`"
        # Training's grid has twice the step, so at least twice the bias.
        if 2 * self._share(self.step_bias) > seen:
            return "Solve with more `intervals`"
        return (
            "Solve with " + "more `intervals`, " * self.is_coarse + "more `steps` or a `tolerance`"
        )

    def _share(self, amount: float) -> float:
        if not (size := max(abs(self.value), 0.1 * self.typical_size)):
            return math.copysign(math.inf, amount) if amount else 0.0
        return amount / size

    def __str__(self) -> str:
        low, high = self.interval
        state = ", ".join(f"{c:g}" for c in self.x[:3]) + (", …" if len(self.x) > 3 else "")
        state += "]" + "".join(f", {name}={value:g}" for name, value in self.parameters.items())
        what = f"the average from [{state}" if self.is_average else f"u({self.t:g}, [{state})"
        lines = [
            f"{what} = {self.value:.6g}, 95% interval [{low:.6g}, {high:.6g}]",
            f"  sampling ±{_rounded(self.sampling_error)}, time step ±{_rounded(self.step_bias)}; "
            f"{self.paths:,} paths, variance cut {self.variance_reduction:,.0f} times",
            f"  network {self.network_value:.6g}, {self._share(self.gap):+.3%} from the estimate",
        ]
        if self.field_error is not None:
            below = "below " * self.field_is_bound
            if self.field_is_bound and self.field_at_least:
                below = f"from {self.field_at_least:.3%} to "
            lines.append(f"  error of u over the paths {below}{self.field_error:.3%}")
        if self.policy_gap is not None:
            lines.append(
                f"  the policy earns this; a better one could add about {_rounded(self.policy_gap)}"
            )
        if self.tail_error:
            lines.append(f"  the time after the paths end adds ±{_rounded(self.tail_error)}")
        if self.bounds:
            far = "an estimate of the best one's" if self.has_moves else "the dual bound"
            lines.append(f"  the interval runs from the learned rule's value to {far}")
        if self.linearised:
            lines.append(
                "  f is not affine: its linearisation around the network adds "
                f"±{_rounded(self.linearisation_error)}"
            )
        if self.tolerance_met is False:
            lines.append("  the tolerance was not reached in the time allowed by `max_seconds`")
        return "\n".join([*lines, self.verdict])

    def to_json(self) -> dict[str, Any]:
        """The fields and the verdict, as plain values."""
        return {**dataclasses.asdict(self), "gap": self.gap, "verdict": self.verdict}


def _rounded(amount: float) -> str:
    """To two digits, and 500 rather than 5e+02."""
    return format(float(f"{amount:.2g}"), "g")
