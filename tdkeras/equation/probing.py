"""Tries each of the user's functions once, so that a mistake shows before training."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation import interventions
from tdkeras.equation.conditions import check_boundary, check_events
from tdkeras.equation.equation import Equation
from tdkeras.equation.jump_terms import check_jumps
from tdkeras.equation.moving_bounds import with_control
from tdkeras.equation.probe import Probe
from tdkeras.equation.rules import Function, Rules
from tdkeras.equation.setting import Setting
from tdkeras.equation.user_function import UserFunction
from tdkeras.levy.size_law import Law
from tdkeras.support import checks


def probed(setting: Setting, given: Mapping[str, Any]) -> Equation:
    """`given` holds the arguments of `PIDE`."""
    x, horizon, is_endless = setting.states_near(), setting.duration, bool(setting.time_scale)
    t, u = np.linspace(0.0, horizon, len(x), endpoint=False), np.linspace(1.0, 0.5, len(x))
    probe = Probe(t, x, u, np.empty(0), tuple(setting.parameters), {}, None, is_endless)
    setting = with_control(setting, given["control"], probe)
    _check_ends(is_endless, given["terminal"], given["events"])
    terminal = probe.function("terminal", given["terminal"], "x")
    acting = probe._replace(action=setting.trial_actions(len(x)) if setting.control else None)
    volatility, mixing, noise_size = _check_diffusion(
        given["diffusion"], given["correlation"], acting
    )
    acting = acting._replace(z=np.outer(u, np.linspace(0.1, 0.2, noise_size)))
    obstacle, moves = given["obstacle"], interventions.listed(given["interventions"], setting)
    rules = Rules(
        setting.horizon,
        None if is_endless else terminal,
        None if obstacle is None else probe.function("obstacle", obstacle, "tx"),
        check_boundary(given["boundary"], probe),
        check_events(given["events"], interventions.dates_of(moves, horizon), horizon, probe),
        setting.reflection,
    )
    rules = rules._replace(interventions=interventions.check_interventions(moves, setting, rules, probe))
    jumps, undivided = check_jumps(given["jumps"], horizon, rules, setting.parameters, acting)
    equation = Equation(
        **vars(setting),
        drift=acting.function("drift", given["drift"], "tx", (setting.dim,)),
        volatility=volatility,
        mixing=mixing,
        noise_size=noise_size,
        measures=given["jumps"],
        jumps=jumps,
        undivided_jumps=undivided,
        driver=acting.function("driver", given["driver"], "txuz", nonlocal_term=0.1 * u),
        integrand=_check_integrand(given["nonlocal_integrand"], given["jumps"], probe),
        rules=rules,
        region=_check_region(given["region"], setting.dim),
        probe=acting,
    )
    is_read = any(f.reads("action") for f in (equation.drift, volatility, equation.driver) if f)
    if setting.control and not (is_read or any(term.is_controlled for term in jumps)):
        raise ValueError(
            "Nothing depends on the `control`. Name `action`, and use it, in `drift`, "
            "`diffusion`, `driver`, or a measure's `rate` or `effect`. No parameter may have "
            "that name."
        )
    if setting.average:
        _check_average(equation)
    elif is_endless and not (equation.driver.reads("u") or rules.absorbs or rules.obstacle):
        raise ValueError(
            "Under an infinite `horizon` the equation must discount, stop or be absorbed. Add "
            "-r * u to the `driver`, or give an `obstacle` or a `boundary` with a `value`; "
            "or ask for the long-run reward with `average=True`."
        )
    return equation


def _check_average(equation: Equation) -> None:
    if not equation.time_scale:
        raise ValueError("A long-run `average` needs `horizon=math.inf`.")
    if equation.driver.reads("u"):
        raise ValueError(
            "Under `average=True` the `driver` must not read u, which is known only up to a "
            "constant. Leave out the discount."
        )
    if equation.rules.absorbs or equation.obstacle:
        raise ValueError(
            "Paths that stop have no long-run `average`: leave out the `obstacle`, or the "
            "`boundary` with a `value`. A `reflection` keeps X in a box."
        )
    if equation.parameters:
        raise ValueError("An `average` is one number, so cannot be solved for over `parameters`.")


def checked_rule(equation: Equation, policy: Any, name: str = "policy") -> Function:
    """A user's own policy. It must keep the bounds near the start, and is clipped elsewhere."""
    if not (control := equation.control):
        raise ValueError("The problem has no `control`, so there is no `policy` to score.")
    x, size = equation.states_near(), len(control.low)
    t = np.linspace(0.0, equation.duration, len(x), endpoint=False)
    rule = UserFunction(name, policy, {"t": t, "x": x}, [(size,)], tuple(equation.parameters))
    actions = rule(tf.constant(t), tf.constant(x)).numpy()[:, :size]
    low, high = control.low, control.high
    if equation.limits:
        low, high = equation.limits(tf.constant(t), tf.constant(x)).numpy().swapaxes(0, 1)
    if not np.allclose(actions, np.clip(actions, low, high), rtol=1e-6, atol=0):
        raise ValueError(f"`{name}` leaves the bounds of the `control`; clip it to them.")
    sums, slack = actions.sum(axis=1), 1e-5 * np.abs(actions).sum(axis=1)
    if control.total is not None and (np.abs(sums - np.clip(sums, *control.total)) > slack).any():
        raise ValueError(f"The actions of `{name}` do not sum to the control's `total`.")
    if (
        control.rows is not None
        and not np.isclose(actions[:, None], control.rows).all(2).any(1).all()
    ):
        raise ValueError(f"`{name}` gives an action that is not among those of the `control`.")
    return lambda s, y: tf.clip_by_value(
        rule(s, y)[:, :size], tf.constant(control.low, y.dtype), tf.constant(control.high, y.dtype)
    )


def _check_ends(is_endless: bool, terminal: Any, events: Any) -> None:
    if not is_endless and terminal is None:
        raise TypeError(
            "`terminal` must be a callable g(x) or a number, got None. Only an infinite "
            "`horizon` has none."
        )
    if is_endless and terminal is not None:
        raise ValueError("Under an infinite `horizon` there is no `terminal`; leave it out.")
    if is_endless and events:
        raise ValueError("`events` happen on dates, which need a finite `horizon`.")


def _check_diffusion(
    diffusion: Any, correlation: Any, probe: Probe
) -> tuple[UserFunction | None, np.ndarray | None, int]:
    dim = probe.dim
    factor = None if correlation is None else _correlation_factor(correlation, dim)
    volatility, mixing = None, factor
    if callable(diffusion):
        volatility = probe.callable("diffusion", diffusion, "tx", [(dim,), (dim, None)])
        shape = volatility.row_shape
    else:
        given = 0.0 if diffusion is None else diffusion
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
    if probe.parameters and (mixing is not None or len(shape) == 1):
        matrix = np.ones(dim) if mixing is None else mixing
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        mixing = np.pad(matrix, [(0, len(probe.parameters)), (0, 0)])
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


def _check_integrand(integrand: Any, jumps: Any, probe: Probe) -> UserFunction | None:
    if integrand is None:
        return None
    if not jumps:
        raise ValueError("`nonlocal_integrand` is integrated over `jumps`, but there are none.")
    takes = "t", "x", "change"
    return probe.callable("nonlocal_integrand", integrand, takes, [()], move=0.1 * probe.x)


def _check_region(given: Any, dim: int) -> Law | None:
    if given is None:
        return None
    region = Law("region", given)
    if region.size not in (1, dim):
        raise ValueError(
            f"`region` draws {region.size} components, but `start` has {dim}. "
            f"Give a scalar law or one of shape [{dim}]."
        )
    return region
