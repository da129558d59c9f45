"""The equation, as the user states it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.coefficients import Coefficients
from tdkeras.equation.conditions import Boundary, Event
from tdkeras.equation.control import Control
from tdkeras.equation.endless import Endless, Pace, check_horizon
from tdkeras.equation.probe import box_ends, check_box
from tdkeras.equation.reflection import Reflection, check_reflection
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
            stop or be absorbed.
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
        state_bounds: `(low, high)`, each `[d]` and maybe infinite: a box that X must stay in. An
            action that would leave it is not allowed.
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
    state_bounds: Any = None
    exact: Callable[..., Any] | None = None
    coefficients: Coefficients = dataclasses.field(init=False, repr=False)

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
        check_reflection(self.reflection, start)
        object.__setattr__(self, "state_bounds", check_state_bounds(self.state_bounds, start))
        object.__setattr__(self, "parameters", check_box(self.parameters))
        if self.exact is not None and not callable(self.exact):
            raise TypeError(
                f"`exact` must be a callable u(t, x), got {checks.describe(self.exact)}."
            )
        object.__setattr__(self, "coefficients", Coefficients.of(self))

    @property
    def dim(self) -> int:
        """d, the number of state coordinates."""
        return len(self.start)

    @property
    def state(self) -> np.ndarray:
        """The start, followed by the middle of each parameter's range."""
        return np.concatenate([self.start, box_ends(self.parameters).mean(axis=0)])

    @property
    def pace(self) -> Pace | None:
        """`None` if the horizon is finite."""
        return self.horizon.pace if isinstance(self.horizon, Endless) else None

    @property
    def duration(self) -> float:
        """For how long paths are followed: T, if that is finite."""
        return self.pace.window if self.pace else self.horizon

    def inside(self, x: tf.Tensor) -> tf.Tensor:
        """The nearest state that X can have. The functions may fail at others."""
        for box in filter(None, (self.reflection, self.state_bounds)):
            x = box.inside(x)
        return x

    def at_pace(self, pace: Pace | None) -> PIDE:
        return dataclasses.replace(self, horizon=Endless.at(pace)) if pace else self

    def at_actions(self, typical: Any) -> PIDE:
        """The same equation, probed at actions of this centre and scale, if there are any."""
        if not (self.control and typical):
            return self
        return dataclasses.replace(self, control=self.control.around(*typical[:2]))

    def states_near(self, rows: int = 0) -> np.ndarray:
        """A small batch: `state`, then states a little further from zero, where roots stay real."""
        rows = rows or (
            7 if self.dim != 7 else 11
        )  # never d, so that a transposed result is caught
        shifts = np.random.default_rng(0).uniform(0.0, 0.3, (rows, self.dim))
        shifts[0] = 0.0
        x = self.start + shifts * np.where(self.start == 0, 1.0, self.start)
        for box in filter(None, (self.reflection, self.state_bounds)):
            # As far from the start, but on the side that has more room.
            up, down = box.high - self.start, self.start - box.low
            sizes = np.minimum(
                np.abs(x - self.start), shifts * np.minimum(np.maximum(up, down), 1e300)
            )
            x = np.where(
                (x < box.low) | (x > box.high), self.start + np.where(up > down, sizes, -sizes), x
            )
        low, high = box_ends(self.parameters)
        shares = np.random.default_rng(0).uniform(0.1, 0.9, (len(x), len(low)))
        shares[0] = 0.5
        return np.hstack([x, low + shares * (high - low)])
