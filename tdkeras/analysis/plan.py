"""What the analysis found. It is made once, and saved with checkpoints and solutions."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np

from tdkeras.analysis.exploration import Exploration
from tdkeras.analysis.guide import Guide
from tdkeras.analysis.scales import Scales
from tdkeras.analysis.smoothness import Smoothness
from tdkeras.analysis.stiffness import Stiffness
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.dynamics.feedback import Tail
from tdkeras.dynamics.scheme import Scheme
from tdkeras.equation.endless import TimeScale
from tdkeras.equation.equation import Equation
from tdkeras.support.records import Record
from tdkeras.tuning import TUNING


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan(Record):
    """How a problem is solved, and why. Print it; its fields are internal."""

    stiffness: Stiffness
    intervals: int  # over the horizon, before dates add theirs
    reason: str  # for that number
    scheme: Scheme
    checking_scheme: Scheme  # no coarser than the problem needs, whatever the recipe asked for
    exploration: Exploration | None
    actions: FirstPolicy | None
    smoothness: Smoothness
    scales: Scales
    time_scale: TimeScale | None = None  # without a horizon
    has_choices: bool = False  # among the moves of an event
    guide: Guide | None = None  # under interventions

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        return super().from_json({"time_scale": fields.get("pace"), **fields})  # format 3's name

    def applied_to(self, equation: Equation) -> Equation:
        """The same equation, knowing its typical actions and times."""
        return equation.measured(self.time_scale, self.actions)

    @property
    def has_low_order(self) -> bool:
        """Whether the step's error may fall only as √h. So it does for an action held at a face."""
        return self.scheme.is_rough or bool(self.actions and "reflection" in self.stiffness.rates)

    @property
    def has_policy(self) -> bool:
        """Whether one is learned, for a control or for interventions."""
        return bool(self.actions or self.guide)

    @property
    def explores(self) -> bool:
        """Whether the pilot's paths may go elsewhere than those of the solution."""
        return bool(self.exploration or self.has_policy or self.has_choices)

    @property
    def sums_whole_paths(self) -> bool:
        """Whether errors of u can come back through the policy or time, or have far to travel."""
        return bool(self.has_policy or self.time_scale) or self.intervals > TUNING.long_paths

    @property
    def follows_driver(self) -> bool:
        """Whether training paths have the drift f_z."""
        return bool(self.exploration and self.exploration.follows_driver)

    @property
    def tail(self) -> Tail | None:
        return self.exploration.tail if self.exploration else None

    @property
    def is_coarse(self) -> bool:
        """Whether training has fewer intervals than a check finds necessary."""
        return self.scheme.grid.intervals < self.checking_scheme.grid.intervals

    def __repr__(self) -> str:
        scheme, scales, is_date = self.scheme, self.scales, self.stiffness.is_date[:-1]
        grid = f"{scheme.grid.intervals} intervals: {self.intervals} {self.reason}"
        if scheme.grid.spans > 1:
            grid += f", cut at {is_date.sum()} date(s) and {(~is_date).sum()} breakpoint(s)"
        if self.time_scale:
            grid += f"; effective horizon {self.time_scale.lifetime:.3g}"
        step = "weak order two, " + ("coupled" if scheme.is_coupled else "separable") + " diffusion"
        if scheme.is_rough:
            step += "; wide differences, for rough coefficients"
        if scheme.cir:
            step += f"; CIR draws for coordinates {scheme.cir.columns.tolist()}"
        if scheme.lattice and scheme.lattice.spacing.any():
            step += f"; coordinates {np.flatnonzero(scheme.lattice.spacing).tolist()} on a lattice"
        paths = ["controlled" if self.has_policy else "plain"]
        if self.follows_driver:
            paths.append("with the Girsanov drift f_z")
        if self.exploration:
            paths.append("and exploring")
        if self.tail:
            paths.append("as u comes from a tail of g")
        sign = ", never negative" if scales.never_negative else ""
        rows = {
            "grid": grid,
            "rates": ", ".join(f"{name} {rate:.3g}" for name, rate in self.stiffness.rates.items()),
            "step": step,
            "paths": ", ".join(paths),
            "u": f"about {scales.value_mean:.3g} ± {scales.value_scale:.3g}{sign}",
            "∇u": "has TD targets"
            if self.smoothness.dynamics
            else "has no targets: a function jumps",
        }
        return "\n".join(f"{name:6}{text}" for name, text in rows.items())
