"""A problem's Lévy measures, checked and fitted to its dimension, horizon and parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.point import Point
from tdkeras.equation.probe import Box, Probe
from tdkeras.equation.rules import Rules
from tdkeras.equation.user_function import UserFunction
from tdkeras.levy.compensator import cell_rule, check_integrable, short_rule, shortest_rule
from tdkeras.levy.compound_poisson import CompoundPoisson, LevyMeasure, Resolution
from tdkeras.levy.law_family import LawFamily
from tdkeras.levy.size_law import Law
from tdkeras.support import checks
from tdkeras.tuning import TUNING

MAX_JUMPS_A_PATH = 1_000_000
_PROBED_NUMBERS = 2**14  # for each size of a quadrature
_LEAST_TYPICAL_JUMPS = 0.05  # a rate that is zero near the start may rise elsewhere


class JumpTerm(NamedTuple):
    """Where the rate or the law varies, `clock_rate` and `law` are typical ones."""

    measure: CompoundPoisson
    clock_rate: float
    shares: np.ndarray  # of the total rate, for each clock
    law: Law
    small_variance: float
    effect: UserFunction | None
    varying_rate: UserFunction | None
    family: LawFamily | None
    family_mean: Callable[[tf.Tensor], tf.Tensor] | None  # E z or E[eᶻ − 1], given the parameters
    quadrature: tuple[np.ndarray, np.ndarray] | None  # nodes and weights for a callable effect
    # A control variate needs a move whose mean is known. A quadrature's error cancels that of the
    # compensator, but raw jumps have none. So their sizes may have to be rounded to its nodes.
    has_known_mean: bool = True
    is_rounded: bool = False

    @property
    def clocks(self) -> int:
        return len(self.shares)

    @property
    def total_rate(self) -> float:
        return self.clock_rate * self.clocks

    @property
    def is_controlled(self) -> bool:
        return any(part.reads("action") for part in (self.effect, self.varying_rate) if part)

    @property
    def rate_changes(self) -> bool:
        """Whether the rate does more than scale all clocks by a function of the parameters."""
        rate = self.varying_rate
        return bool(rate and (rate.row_shape or any(map(rate.reads, ("t", "x", "action")))))

    def clock_rates(self, point: Point) -> tf.Tensor:
        """`[n, clocks]`, or `[1, clocks]` if they are constant."""
        if not self.varying_rate:
            return tf.constant(self.total_rate * self.shares[None], point.x.dtype)
        rates = tf.maximum(self.varying_rate.at(point), 0)
        if self.varying_rate.row_shape:
            return rates[:, : self.clocks]
        return tf.tile(rates[:, None], [1, self.clocks])

    def mean_move(self, point: Point, parameters: slice) -> tf.Tensor:
        """E G(t, x, z) of a callable effect."""
        x = point.x
        assert self.effect and self.quadrature
        nodes, weights = (tf.constant(part, x.dtype) for part in self.quadrature)
        count = weights.shape[0]
        if self.family:
            sizes = tf.matmul(nodes, self.family.basis(x[:, parameters]), transpose_b=True)
        else:
            sizes = tf.tile(nodes[:, None], [1, tf.shape(x)[0], 1])
        sizes = tf.reshape(sizes, [-1, self.law.size])
        moves = self.effect.at(point.repeated(count), sizes)
        return tf.reduce_sum(tf.reshape(moves, [count, -1, x.shape[1]]) * weights[:, None, None], 0)


def check_jumps(
    given: Any, horizon: float, rules: Rules, box: Box, probe: Probe, finer: float = 1.0
) -> list[tuple[JumpTerm, ...]]:
    """The measures in the parts that are simulated, and as they were given."""
    span = horizon / len(np.union1d(rules.dates, horizon))
    need = Resolution(span, min(span, horizon / TUNING.cutoff_spans), bool(rules.boundary), finer)
    divided, whole = [], []
    for entry in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if not isinstance(entry, LevyMeasure):
            raise TypeError(
                "`jumps` must be a Lévy measure, such as CompoundPoisson(rate, sizes), or a list "
                f"of them; got {checks.describe(entry)}."
            )
        whole.append(_term(*entry.split(horizon), horizon, box, probe))
        parts = entry.parts(need)
        is_whole = len(parts) == 1 and parts[0][1] == whole[-1].small_variance
        divided += whole[-1:] if is_whole else [_term(*p, horizon, box, probe) for p in parts]
    return [tuple(term for term in terms if term.clock_rate > 0) for terms in (divided, whole)]


def checked_rates(rate: UserFunction, point: Point) -> np.ndarray:
    values, t, x = map(np.asarray, (rate.at(point), point.t, point.x))
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        row = np.nonzero(bad)[0][0]
        raise ValueError(
            f"The jumps' `rate` is {values[bad][0]:g} at t = {t[row]:g}, x = {x[row][:4]}. "
            "It must be finite and not negative wherever paths go."
        )
    return values


def _term(
    measure: CompoundPoisson, small_variance: float, horizon: float, box: Box, probe: Probe
) -> JumpTerm:
    family = LawFamily(measure.sizes, box) if callable(measure.sizes) else None
    law = family.middle if family else measure.law
    effect = family_mean = quadrature = None
    is_exact, is_rounded = True, False
    moved = measure.moved or probe.dim
    if moved > probe.dim:
        raise ValueError(
            f"`jumps` are on the first {moved} coordinates, but `start` has {probe.dim}."
        )
    if callable(measure.effect):
        sizes = law.draw(np.random.default_rng(0), len(probe.t))
        effect = probe._replace(z=sizes).callable("effect", measure.effect, "txz", [(probe.dim,)])
        check_integrable(effect, law, probe.x[0])
        quadrature = family.short_rule() if family else short_rule(law)
        moves = functools.partial(_moves_far_and_near, effect, probe)
        if shortest := None if family else shortest_rule(quadrature, moves):
            quadrature = shortest
        elif not (measure.compensated or law.is_fixed):
            is_scalar = not family and law.size == 1
            is_exact = is_scalar and len(law.rule.nodes) == len(quadrature[1])
            if is_rounded := is_scalar and not is_exact:
                quadrature = cell_rule(law)
    elif law.size not in (1, moved):
        raise ValueError(
            f"`jumps` has `sizes` with {law.size} components, but "
            f"{'they move' if measure.moved else '`start` has'} {moved}. Give a scalar law or one "
            f"of shape [{moved}]."
        )
    elif family:
        family_mean = family.mean_effect(measure.effect == "exponential")
    else:
        is_exact = bool(np.isfinite(measure.mean_effect).all())
    rate, varying, clocks = measure.rate, None, moved if measure.per_coordinate else 1
    shares = np.full(clocks, 1 / clocks)
    if callable(rate):
        shapes = [(), (moved,), (probe.dim,)] if measure.per_coordinate else [()]
        varying = probe.callable("rate", rate, "tx", list(dict.fromkeys(shapes)))
        checked_rates(varying, Point(tf.constant(probe.t[:1]), tf.constant(probe.x[:1])))
        near = np.nan_to_num(varying(tf.constant(probe.t), tf.constant(probe.x)), posinf=0)
        near = near[:, :clocks] if varying.row_shape else near
        rate = max(float(np.maximum(near, 0).mean()), _LEAST_TYPICAL_JUMPS / horizon)
    elif np.ndim(rate):
        if len(rate) != clocks:
            raise ValueError(f"`rate` has {len(rate)} entries, but there are {clocks} clocks.")
        shares[:], rate = rate / (np.sum(rate) or 1.0), float(np.mean(rate))
    # Without a horizon, the time for which paths are followed is not known yet.
    if rate * clocks * horizon > MAX_JUMPS_A_PATH and not probe.is_endless:
        raise ValueError(
            f"`jumps` gives {rate * clocks * horizon:.3g} jumps a path, over the limit of "
            f"{MAX_JUMPS_A_PATH:,}. Lower the `rate` or raise the `cutoff`."
        )
    return JumpTerm(
        measure,
        rate,
        shares,
        law,
        small_variance,
        effect,
        varying,
        family,
        family_mean,
        quadrature,
        is_exact or is_rounded,
        is_rounded,
    )


def _moves_far_and_near(effect: UserFunction, probe: Probe, sizes: np.ndarray) -> np.ndarray:
    """G for each size, at states and actions of many magnitudes, as a kink in z may move."""
    rng = np.random.default_rng(0)
    near = probe.x if probe.action is None else np.hstack([probe.x, probe.action])
    rows = int(np.clip(_PROBED_NUMBERS // near.shape[1], 16, 512))
    x, t = np.resize(near, (rows, near.shape[1])), rng.choice(probe.t, rows)
    factors = 10 ** (rng.uniform(-3, 2, (rows, 1)) + rng.uniform(-1, 1, x.shape))
    factors *= (
        rng.choice([1, 1, -1], (rows, 1))
        * rng.choice([1, -1], x.shape) ** (np.arange(rows) % 2)[:, None]
    )
    factors[: len(near)] = factors[:, probe.dim : probe.x.shape[1]] = 1.0
    x, action = map(tf.constant, np.hsplit(x * factors, [probe.x.shape[1]]))
    point = Point(tf.constant(t), x, action).repeated(len(sizes))
    try:
        return (
            effect.at(point, tf.constant(np.repeat(sizes, rows, 0))).numpy().reshape(len(sizes), -1)
        )
    except tf.errors.InvalidArgumentError:  # a table or a check that ends short of the probes
        return np.full((len(sizes), 1), np.nan)
