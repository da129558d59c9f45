"""The equation, as the user states it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdkeras.equation.conditions import Boundary, Event
from tdkeras.equation.control import Control
from tdkeras.equation.endless import TimeScale, check_horizon
from tdkeras.equation.equation import Equation
from tdkeras.equation.names import check_names, naming_coordinates
from tdkeras.equation.probe import check_box
from tdkeras.equation.probing import probed
from tdkeras.equation.reflection import Reflection, check_reflection
from tdkeras.equation.setting import Setting
from tdkeras.equation.state_bounds import check_state_bounds
from tdkeras.levy.compound_poisson import LevyMeasure
from tdkeras.support import checks

MAX_DIMENSION = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PIDE:
    """A partial integro-differential equation on [0, T] × Rᵈ:

        u_t + b·∇u + ½ Tr(σσᵀ∇²u) + ∫ [u(t, x+G) − u − G·∇u] ν(dz) + f(t, x, u, σᵀ∇u) = 0,
        u(T, ·) = g.

    Unless a measure says otherwise, its jumps are compensated: `drift` is then the mean rate of
    change of X, jumps included. Callables get tensors `t [batch]`, `x [batch, d]`, `u [batch]`,
    `z = σᵀ∇u [batch, m]`, and must use TensorFlow operations.
    One that names a parameter gets it by keyword, as `[batch]`.

    Attributes:
        start: the point ξ, `[d]`.
        horizon: T, or `math.inf`. Then nothing may depend on t, and the equation must discount,
            stop, be absorbed or ask for the `average`.
        terminal: g(x) → `[batch]`; only with a finite horizon.
        drift: b(t, x) → `[batch, d]`, or a constant.
        diffusion: σ(t, x) → `[batch, d]` (diagonal) or `[batch, d, m]`; or a constant scalar,
            `[d]` or `[d, m]`.
        correlation: `[d, d]`, of the Brownian motions under a diagonal diffusion. Then
            σ = diag(diffusion) L, with L the lower Cholesky factor.
        jumps: a Lévy measure, or a list of independent ones.
        driver: f(t, x, u, z) → `[batch]`. If it names `nonlocal_term`, it gets U `[batch]`.
        nonlocal_integrand: φ(t, x, change) → `[batch]`, for U = ∫ φ ν(dz) with `change` =
            u(t, x + G) − u(t, x); `change` itself by default. If it names `move`, it gets G.
        region: a TFP distribution over `[d]` that paths start from, so that u(0, ·) is learned
            across it. A scalar law is drawn once for each coordinate.
        obstacle: h(t, x) → `[batch]`; u ≥ h, for early exercise.
        events: a list of `Event`s, for what happens on dates.
        boundary: a `Boundary`, outside which u is given.
        reflection: a `Reflection`, whose box X is kept in.
        parameters: `{name: (low, high)}`, to solve for every value in that box at once.
        control: a `Control`, for an action that the coefficients depend on.
        interventions: a list of `Intervention`s, by which X may be moved at once.
        state_bounds: `(low, high)`, each `[d]` and maybe infinite: a box that X must stay in. An
            action that would leave it is not allowed.
        average: whether to seek the long-run reward for each unit of time. The horizon is then
            infinite, the driver does not read u, and u is the value relative to the start.
        names: of the d coordinates. DataFrames and files are matched by them, and plots,
            messages, the manifest and the export use them.
        exact: u(t, x) where known, for reports and plots. Training never reads it.
    """

    start: Any
    horizon: float
    terminal: Any = None
    drift: Any = None
    diffusion: Any = None
    correlation: Any = None
    jumps: LevyMeasure | Sequence[LevyMeasure] | None = None
    driver: Any = None
    nonlocal_integrand: Any = None
    region: Any = None
    obstacle: Any = None
    events: Event | Sequence[Event] | None = None
    boundary: Boundary | None = None
    reflection: Reflection | None = None
    parameters: Any = None
    control: Control | None = None
    interventions: Any = None
    state_bounds: Any = None
    average: bool = False
    names: Any = None
    exact: Callable[..., Any] | None = None
    equation: Equation = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        start = np.atleast_1d(checks.real_array("start", self.start))
        if start.ndim != 1 or not 1 <= len(start) <= MAX_DIMENSION:
            raise ValueError(
                f"`start` must be one point of shape [d], with d from 1 to the limit of "
                f"{MAX_DIMENSION:,}; got shape {list(start.shape)}."
            )
        start.flags.writeable = False
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "horizon", check_horizon(self.horizon))
        object.__setattr__(self, "parameters", check_box(self.parameters))
        if self.exact is not None and not callable(self.exact):
            raise TypeError(
                f"`exact` must be a callable u(t, x), got {checks.describe(self.exact)}."
            )
        if not isinstance(self.control, Control | None):
            raise TypeError(
                f"`control` must be a tdkeras.Control, got {checks.describe(self.control)}."
            )
        parameters = list(self.parameters)
        actions = check_names(self.control and self.control.names, "action", None, parameters)
        names = check_names(self.names, "coordinate", len(start), [*parameters, *(actions or ())])
        object.__setattr__(self, "names", names)
        with naming_coordinates(names):
            check_reflection(self.reflection, start)
            object.__setattr__(self, "state_bounds", check_state_bounds(self.state_bounds, start))
        time_scale = TimeScale() if math.isinf(self.horizon) else None
        object.__setattr__(self, "average", checks.boolean("average", self.average))
        boxes = self.parameters, self.reflection, self.state_bounds
        setting = Setting(start, self.horizon, *boxes, self.average, time_scale=time_scale)
        object.__setattr__(self, "equation", probed(setting, vars(self)))

    @property
    def dim(self) -> int:
        """d, the number of state coordinates."""
        return len(self.start)
