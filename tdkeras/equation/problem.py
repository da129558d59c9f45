"""The equation, as the user states it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdkeras.equation.conditions import Boundary, Event, check_boundary, check_events
from tdkeras.equation.jump_terms import JumpTerm, check_jumps
from tdkeras.equation.probe import Probe, box_ends, check_box
from tdkeras.levy.compound_poisson import LevyMeasure
from tdkeras.levy.size_law import Law
from tdkeras.network.rules import Function, Rules
from tdkeras.support import checks
from tdkeras.support.callables import UserFunction, states_near

MAX_DIMENSION = 10_000


class Terms(NamedTuple):
    """The checked parts of the equation, in the form that the solver uses.

    σ = `volatility`(t, x) · `mixing`. Either may be absent; a 1-D `mixing` is a diagonal.
    All of them act on whole states, in which the parameters follow x and never move.
    """

    terminal: UserFunction
    drift: UserFunction
    volatility: UserFunction | None
    mixing: np.ndarray | None
    noise_size: int
    jumps: tuple[JumpTerm, ...]  # the rare sizes of a measure are a term of their own
    undivided_jumps: tuple[JumpTerm, ...]
    driver: UserFunction
    rules: Rules
    region: Law | None

    @property
    def obstacle(self) -> Function | None:
        return self.rules.obstacle


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PIDE:
    """A partial integro-differential equation on [0, T] × Rᵈ:

        u_t + b·∇u + ½ Tr(σσᵀ∇²u) + ∫ [u(t, x+G) − u − G·∇u] ν(dz) + f(t, x, u, σᵀ∇u) = 0,
        u(T, ·) = g.

    Jumps are compensated: `drift` is the mean rate of change of X, jumps included. Callables get
    tensors `t [batch]`, `x [batch, d]`, `u [batch]`, `z = σᵀ∇u [batch, m]`, and must use
    TensorFlow operations. One that names a parameter gets it by keyword, as `[batch]`.

    Attributes:
        start: the point ξ, `[d]`.
        horizon: T.
        terminal: g(x) → `[batch]`.
        drift: b(t, x) → `[batch, d]`, or a constant.
        diffusion: σ(t, x) → `[batch, d]` (diagonal) or `[batch, d, m]`; or a constant scalar,
            `[d]` or `[d, m]`.
        correlation: `[d, d]`, of the Brownian motions under a diagonal diffusion. Then
            σ = diag(diffusion) L, with L the lower Cholesky factor.
        jumps: a Lévy measure, or a list of independent ones.
        driver: f(t, x, u, z) → `[batch]`.
        region: a TFP distribution over `[d]` that paths start from, so that u(0, ·) is learned
            across it. A scalar law is drawn once for each coordinate.
        obstacle: h(t, x) → `[batch]`; u ≥ h, for early exercise.
        events: a list of `Event`s, for what happens on dates.
        boundary: a `Boundary`, outside which u is given.
        parameters: `{name: (low, high)}`, to solve for every value in that box at once.
        exact: u(t, x) where known, for reports and plots. Training never reads it.
    """

    start: Any
    horizon: float
    terminal: Any
    drift: Any = None
    diffusion: Any = None
    correlation: Any = None
    jumps: LevyMeasure | Sequence[LevyMeasure] | None = None
    driver: Any = None
    region: Any = None
    obstacle: Any = None
    events: Event | Sequence[Event] | None = None
    boundary: Boundary | None = None
    parameters: Any = None
    exact: Callable[..., Any] | None = None
    terms: Terms = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        start = np.atleast_1d(checks.real_array("start", self.start))
        if start.ndim != 1 or not 1 <= len(start) <= MAX_DIMENSION:
            raise ValueError(
                f"`start` must be one point of shape [d], with d from 1 to the limit of "
                f"{MAX_DIMENSION:,}; got shape {list(start.shape)}."
            )
        start.flags.writeable = False
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "horizon", checks.positive("horizon", self.horizon))
        object.__setattr__(self, "parameters", check_box(self.parameters))
        if self.exact is not None and not callable(self.exact):
            raise TypeError(
                f"`exact` must be a callable u(t, x), got {checks.describe(self.exact)}."
            )
        object.__setattr__(self, "terms", _check_terms(self))

    @property
    def dim(self) -> int:
        """d, the number of state coordinates."""
        return len(self.start)

    @property
    def state(self) -> np.ndarray:
        """The start, followed by the middle of each parameter's range."""
        return np.concatenate([self.start, box_ends(self.parameters).mean(axis=0)])

    def states_near(self) -> np.ndarray:
        """A small batch of whole states, the first of which is `state`."""
        x = states_near(self.start)
        low, high = box_ends(self.parameters)
        shares = np.random.default_rng(0).uniform(0.1, 0.9, (len(x), len(low)))
        shares[0] = 0.5
        return np.hstack([x, low + shares * (high - low)])


def _check_terms(problem: PIDE) -> Terms:
    x = problem.states_near()
    t = np.linspace(0.0, problem.horizon, len(x), endpoint=False)
    u = np.linspace(1.0, 0.5, len(x))
    probe = Probe(t, x, u, np.empty(0), tuple(problem.parameters))
    if problem.terminal is None:
        raise TypeError("`terminal` must be a callable g(x) or a number, got None.")
    terminal = probe.function("terminal", problem.terminal, "x")
    volatility, mixing, noise_size = _check_diffusion(problem, probe)
    probe = probe._replace(z=np.outer(u, np.linspace(0.1, 0.2, noise_size)))
    rules = Rules(
        problem.horizon,
        terminal,
        None if problem.obstacle is None else probe.function("obstacle", problem.obstacle, "tx"),
        check_boundary(problem.boundary, probe),
        check_events(problem.events, problem.horizon, probe),
    )
    jumps, undivided_jumps = check_jumps(problem.jumps, problem.horizon, problem.parameters, probe)
    return Terms(
        terminal=terminal,
        drift=probe.function("drift", problem.drift, "tx", (problem.dim,)),
        volatility=volatility,
        mixing=mixing,
        noise_size=noise_size,
        jumps=jumps,
        undivided_jumps=undivided_jumps,
        driver=probe.function("driver", problem.driver, "txuz"),
        rules=rules,
        region=_check_region(problem),
    )


def _check_diffusion(
    problem: PIDE, probe: Probe
) -> tuple[UserFunction | None, np.ndarray | None, int]:
    dim = problem.dim
    factor = None if problem.correlation is None else _correlation_factor(problem.correlation, dim)
    volatility, mixing = None, factor
    if callable(problem.diffusion):
        volatility = probe.callable("diffusion", problem.diffusion, "tx", [(dim,), (dim, None)])
        shape = volatility.row_shape
    else:
        given = 0.0 if problem.diffusion is None else problem.diffusion
        constant = checks.real_array("diffusion", given)
        mixing = np.full(dim, constant) if constant.ndim == 0 else constant
        shape = mixing.shape
        if len(shape) > 2 or shape[0] != dim or 0 in shape:
            raise ValueError(
                f"`diffusion` must be a callable, a number, or of shape [{dim}] or [{dim}, m]; "
                f"got shape {list(shape)}."
            )
        if factor is not None and len(shape) == 1:
            mixing = mixing[:, None] * factor
    if factor is not None and len(shape) == 2:
        raise ValueError(
            f"`correlation` needs a diagonal `diffusion`, but it is a matrix of shape "
            f"{list(shape)}. Drop `correlation` and put it into the matrix."
        )
    if problem.parameters and (mixing is not None or len(shape) == 1):
        matrix = np.ones(dim) if mixing is None else mixing
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        mixing = np.pad(matrix, [(0, len(problem.parameters)), (0, 0)])
    return volatility, mixing, shape[-1]


def _correlation_factor(correlation: Any, dim: int) -> np.ndarray:
    matrix = checks.real_array("correlation", correlation)
    if matrix.shape != (dim, dim):
        raise ValueError(f"`correlation` must have shape [{dim}, {dim}], got {list(matrix.shape)}.")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        raise ValueError("`correlation` must be symmetric, but differs from its transpose.")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        raise ValueError(
            f"`correlation` must have ones on its diagonal, got {np.diag(matrix)[:4]}. "
            "Put volatilities in `diffusion`."
        )
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-6:
        raise ValueError(
            f"`correlation` must be positive semi-definite, but has eigenvalue {values[0]:.3g}. "
            "Check that its entries lie in [-1, 1] and agree with each other."
        )
    # Singular but valid, as with a correlation of one: QR gives the triangular factor.
    upper: Any = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r")
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


def _check_region(problem: PIDE) -> Law | None:
    if problem.region is None:
        return None
    region = Law("region", problem.region)
    if region.size not in (1, problem.dim):
        raise ValueError(
            f"`region` draws {region.size} components, but `start` has {problem.dim}. "
            f"Give a scalar law or one of shape [{problem.dim}]."
        )
    return region
