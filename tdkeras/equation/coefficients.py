"""The checked parts of the equation. All other code reads the user's functions through them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.conditions import check_boundary, check_events
from tdkeras.equation.control import Control
from tdkeras.equation.jump_terms import JumpTerm, check_jumps
from tdkeras.equation.probe import Probe
from tdkeras.equation.rules import Function, Rules
from tdkeras.equation.state_bounds import StateBounds
from tdkeras.equation.user_function import UserFunction
from tdkeras.levy.size_law import Law
from tdkeras.support import checks
from tdkeras.support.derivatives import value_and_slope

if TYPE_CHECKING:
    from tdkeras.equation.problem import PIDE


class Coefficients(NamedTuple):
    """b, σ, ν, G, f and g, on whole states: x, followed by the parameters, which never move.

    Under control, the action that is held over an interval follows those.

    σ = `volatility`(t, x) · `mixing`. Either may be absent; a 1-D `mixing` is a diagonal.
    """

    terminal: Function
    drift: UserFunction
    volatility: UserFunction | None
    mixing: np.ndarray | None
    noise_size: int
    jumps: tuple[JumpTerm, ...]  # the rare sizes of a measure are a term of their own
    undivided_jumps: tuple[JumpTerm, ...]
    driver: UserFunction
    integrand: UserFunction | None  # φ
    rules: Rules
    region: Law | None
    control: Control | None

    @classmethod
    def of(cls, problem: PIDE) -> Coefficients:
        """Tries each function on a small batch, so that a mistake shows before training."""
        x, horizon = problem.states_near(), problem.duration
        t, u = np.linspace(0.0, horizon, len(x), endpoint=False), np.linspace(1.0, 0.5, len(x))
        probe = Probe(t, x, u, np.empty(0), tuple(problem.parameters), None, bool(problem.pace))
        _check_ends(problem)
        terminal = probe.function("terminal", problem.terminal, "x")
        control = problem.control
        if not isinstance(control, Control | None):
            raise TypeError(f"`control` must be a tdkeras.Control, got {checks.describe(control)}.")
        acting = probe._replace(action=control.trial_actions(len(x)) if control else None)
        volatility, mixing, noise_size = _check_diffusion(problem, acting)
        acting = acting._replace(z=np.outer(u, np.linspace(0.1, 0.2, noise_size)))
        obstacle = problem.obstacle
        rules = Rules(
            problem.horizon,
            None if problem.pace else terminal,
            None if obstacle is None else probe.function("obstacle", obstacle, "tx"),
            check_boundary(problem.boundary, probe),
            check_events(problem.events, horizon, probe),
            problem.reflection,
        )
        span = horizon / len(np.union1d(rules.dates, horizon))
        jumps, undivided_jumps = check_jumps(
            problem.jumps, horizon, span, problem.parameters, acting
        )
        checked = cls(
            terminal=terminal,
            drift=acting.function("drift", problem.drift, "tx", (problem.dim,)),
            volatility=volatility,
            mixing=mixing,
            noise_size=noise_size,
            jumps=jumps,
            undivided_jumps=undivided_jumps,
            driver=acting.function("driver", problem.driver, "txuz", nonlocal_term=0.1 * u),
            integrand=_check_integrand(problem, probe),
            rules=rules,
            region=_check_region(problem),
            control=control,
        )
        parts = checked.drift, volatility, checked.driver
        is_read = any(part.reads("action") for part in parts if part)
        if control and not (is_read or any(term.is_controlled for term in jumps)):
            raise ValueError(
                "Nothing depends on the `control`. Name `action`, and use it, in `drift`, "
                "`diffusion`, `driver`, or a measure's `rate` or `effect`. No parameter may have "
                "that name."
            )
        if not problem.pace:
            return checked
        if not (checked.driver.reads("u") or rules.absorbs or rules.obstacle):
            raise ValueError(
                "Under an infinite `horizon` the equation must discount, stop or be absorbed. Add "
                "-r * u to the `driver`, or give an `obstacle` or a `boundary` with a `value`."
            )
        return checked._replace(terminal=checked._paid_at_once)

    def _paid_at_once(self, x: tf.Tensor) -> tf.Tensor:
        """Where there is no g, the analysis probes the functions at this u."""
        t, boundary = tf.zeros_like(x[:, 0]), self.rules.boundary
        paid = boundary.value(t, x) if boundary and boundary.value else t
        return paid + self.obstacle(t, x) if self.obstacle else paid

    @property
    def obstacle(self) -> Function | None:
        return self.rules.obstacle

    @property
    def has_diffusion(self) -> bool:
        return self.volatility is not None or bool(np.any(self.mixing))

    @property
    def has_girsanov_drift(self) -> bool:
        """Whether f_z can be other than zero."""
        return self.has_diffusion and self.driver.reads("z")

    @property
    def has_controlled_noise(self) -> bool:
        scales = self.volatility is not None and self.volatility.reads("action")
        return scales or any(term.is_controlled for term in self.jumps)

    @property
    def has_raw_jumps(self) -> bool:
        return not all(term.measure.compensated for term in self.jumps)

    @property
    def reads_jumps(self) -> bool:
        return bool(self.jumps) and self.driver.reads("nonlocal_term")

    def variances(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The diagonal of σσᵀ."""
        total = self.volatility(t, x) ** 2 if self.volatility else tf.ones_like(x)
        if self.mixing is None:
            return tf.reduce_sum(total, axis=2) if total.shape.rank == 3 else total
        squares = np.square(self.mixing).reshape(len(self.mixing), -1).sum(axis=1)
        return total * tf.constant(np.pad(squares, (0, x.shape[1] - len(squares))), x.dtype)

    def slack(self, bounds: StateBounds, t: tf.Tensor, x: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
        """How far inside each finite bound the action that ends x keeps X, over a time h."""
        dim, span = len(bounds.low), h[:, None]
        moves = [span * self.drift(t, x)[:, :dim]]
        if self.volatility and self.volatility.reads("action"):
            noise = 3 * tf.sqrt(span * self.variances(t, x)[:, :dim] + 1e-36)
            moves = [moves[0] - noise, moves[0] + noise]
        for term in self.jumps:
            if term.effect and term.effect.reads("action"):
                with tf.init_scope():  # they are numbers, also while a step is traced
                    sizes = term.law.draw(np.random.default_rng(0), 1024)
                for size in np.unique([sizes.min(axis=0), sizes.max(axis=0)], axis=0):
                    z = 0 * span + tf.constant(size, x.dtype)
                    moves.append(term.effect(t, x, z)[:, :dim])
        columns = []
        for end, sign in ((bounds.low, 1), (bounds.high, -1)):
            if len(own := np.flatnonzero(np.isfinite(end))):
                room = tf.gather(x, own, axis=1) - tf.constant(end[own], x.dtype)
                # Beyond a bound, it is enough not to go further.
                room = tf.maximum(sign * room, 0)
                columns += [room + sign * tf.gather(move, own, axis=1) for move in moves]
        return tf.concat(columns, axis=1)

    def phi(self, t: tf.Tensor, x: tf.Tensor, change: tf.Tensor, move: tf.Tensor) -> tf.Tensor:
        """The integrand of the non-local term."""
        return self.integrand(t, x, change, move=move) if self.integrand else change

    def flat_driver(self, t: tf.Tensor, x: tf.Tensor, u: Any) -> tf.Tensor:
        """f for a solution that is u everywhere."""
        z = tf.zeros([tf.shape(x)[0], self.noise_size], x.dtype)
        return self.driver(t, x, u + tf.zeros_like(t), z, nonlocal_term=tf.zeros_like(t))

    def driver_slope(self, name: str, t: tf.Tensor, x: tf.Tensor, **at: tf.Tensor) -> tf.Tensor:
        """The derivative of f in the argument of this name, `at` its u, z and U."""
        return value_and_slope(lambda v: self.driver(t, x, **{**at, name: v}), at[name])[1]


def checked_rule(problem: PIDE, policy: Any, name: str = "policy") -> Function:
    """A user's own policy. It must keep the bounds near the start, and is clipped elsewhere."""
    if not (control := problem.control):
        raise ValueError("The problem has no `control`, so there is no `policy` to score.")
    x, size = problem.states_near(), len(control.low)
    t = np.linspace(0.0, problem.duration, len(x), endpoint=False)
    rule = UserFunction(name, policy, {"t": t, "x": x}, [(size,)], tuple(problem.parameters))
    actions = rule(tf.constant(t), tf.constant(x)).numpy()[:, :size]
    if not np.allclose(actions, np.clip(actions, control.low, control.high), rtol=1e-6, atol=0):
        raise ValueError(f"`{name}` leaves the bounds of the `control`; clip it to them.")
    return lambda s, y: tf.clip_by_value(
        rule(s, y)[:, :size], tf.constant(control.low, y.dtype), tf.constant(control.high, y.dtype)
    )


def _check_ends(problem: PIDE) -> None:
    if not problem.pace and problem.terminal is None:
        raise TypeError(
            "`terminal` must be a callable g(x) or a number, got None. Only an infinite "
            "`horizon` has none."
        )
    if problem.pace and problem.terminal is not None:
        raise ValueError("Under an infinite `horizon` there is no `terminal`; leave it out.")
    if problem.pace and problem.events:
        raise ValueError("`events` happen on dates, which need a finite `horizon`.")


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


def _check_integrand(problem: PIDE, probe: Probe) -> UserFunction | None:
    if problem.nonlocal_integrand is None:
        return None
    if not problem.jumps:
        raise ValueError("`nonlocal_integrand` is integrated over `jumps`, but there are none.")
    takes = "t", "x", "change"
    return probe.callable(
        "nonlocal_integrand", problem.nonlocal_integrand, takes, [()], move=0.1 * probe.x
    )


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
