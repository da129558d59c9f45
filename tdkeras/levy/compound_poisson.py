"""Lévy measures: how often jumps come, how large they are, and what they do to the state."""

from __future__ import annotations

import abc
import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf

from tdkeras.levy.rare_sizes import by_rarity
from tdkeras.levy.size_law import Law
from tdkeras.support import checks

Effect = str | Callable[..., Any]


class Resolution(NamedTuple):
    """How well the law of X must be kept where small jumps are cut off."""

    span: float  # a time over which it must be right
    short: float  # a shorter one, as far as about one jump in it can make it so
    is_watched: bool  # by a boundary; it must then be right over the short time at any cost
    finer: float = 1.0  # a factor under the cut-off that follows


class LevyMeasure(abc.ABC):
    """What `PIDE(jumps=...)` takes."""

    def __init__(self, effect: Effect, per_coordinate: bool) -> None:
        if not callable(effect) and effect not in ("additive", "exponential"):
            raise ValueError(
                '`effect` must be "additive", "exponential" or a callable G(t, x, z); '
                f"got {checks.describe(effect)}."
            )
        self.effect = effect
        self.per_coordinate = checks.boolean("per_coordinate", per_coordinate)
        self.compensated = True
        self.moved: int | None = None  # how many leading coordinates jump; all by default

    def on_first(self, count: int) -> Self:
        """The same jumps for x[:, :count] alone, so that a variance or a flag after them stays.

        A callable effect gets and returns those coordinates; a callable rate still gets all.
        """
        measure, effect = copy.copy(self), self.effect
        measure.moved = count = checks.integer("count", count)
        if callable(effect):

            @functools.wraps(effect, updated=())
            def padded(t: tf.Tensor, x: tf.Tensor, z: tf.Tensor, **parameters: Any) -> tf.Tensor:
                own = x[:, :count]
                move = effect(t, own, z, **parameters) + tf.zeros_like(own)
                return tf.concat([move, tf.zeros_like(x[:, count:])], axis=1)

            measure.effect = padded
        return measure

    def _with_jumps(self, rate: Any, sizes: Any) -> CompoundPoisson:
        """Other jumps that act on the state as these do."""
        measure = CompoundPoisson(rate, sizes, self.effect, self.per_coordinate, self.compensated)
        measure.moved = self.moved
        return measure

    @abc.abstractmethod
    def split(self, horizon: float) -> tuple[CompoundPoisson, float]:
        """The jumps that are simulated one by one, and the variance a year of all the others."""

    @abc.abstractmethod
    def parts(self, need: Resolution) -> list[tuple[CompoundPoisson, float]]:
        """As it is simulated: rare, far jumps are measures of their own, after the common ones."""


class CompoundPoisson(LevyMeasure):
    """Jumps at a finite rate: ν(dz) = rate × (the law of `sizes`).

    Args:
        rate: the mean number of jumps in a unit of time, or a callable λ(t, x) → `[batch]`.
            With `per_coordinate`, also `[d]` or a callable → `[batch, d]`: one for each clock.
        sizes: a TFP distribution. A scalar law moves all coordinates by one draw; a law of shape
            `[d]` (event or batch) gives each coordinate its own component. Or a callable of the
            problem's parameters that returns a scalar law with batch shape `[batch]`.
        effect: `"additive"` (G = z), `"exponential"` (G = x(eᶻ − 1)), or a callable
            G(t, x, z) → `[batch, d]` that gets `z [batch, k]`, with k = 1 for a scalar law.
        per_coordinate: give every coordinate its own clock of that rate, and its own draws.
        compensated: if false, `drift` is the drift between the jumps, so a count stays whole.
    """

    def __init__(
        self,
        rate: Any,
        sizes: Any,
        effect: Effect = "additive",
        per_coordinate: bool = False,
        compensated: bool = True,
    ) -> None:
        super().__init__(effect, per_coordinate)
        self.compensated = checks.boolean("compensated", compensated)
        self.rate: Any = rate if callable(rate) else _checked_rate(rate, self.per_coordinate)
        self.sizes = sizes
        if not callable(sizes) and not np.isfinite(self.mean_effect).all() and compensated:
            moment = "E[z]" if effect == "additive" else "E[exp(z)]"
            raise ValueError(
                f"`sizes` ({type(sizes).__name__}) has no finite {moment}, so with the {effect} "
                "effect the compensator is infinite, or rests on jumps too rare to sum. "
                "Use a law with a lighter tail, or give `compensated=False`."
            )

    @functools.cached_property
    def law(self) -> Law:
        """The checked law. A callable `sizes` has a `LawFamily` instead, once the box is known."""
        if callable(self.sizes):
            raise AttributeError("`sizes` depends on parameters, so it is no single law.")
        return Law("sizes", self.sizes)

    @functools.cached_property
    def mean_effect(self) -> np.ndarray:
        """E z or E[eᶻ − 1]. A callable effect is integrated later, state by state."""
        law = self.law
        if callable(self.effect):
            return np.zeros(1)
        return law.mean() if self.effect == "additive" else law.mean_growth()

    def split(self, horizon: float) -> tuple[CompoundPoisson, float]:
        return self, 0.0

    def parts(self, need: Resolution) -> list[tuple[CompoundPoisson, float]]:
        pieces = [] if callable(self.sizes) else by_rarity(self.law)
        measures = [self._with_jumps(_scaled(self.rate, share), sizes) for sizes, share in pieces]
        return [(measure, 0.0) for measure in measures or [self]]

    def __repr__(self) -> str:
        rate = (
            "callable"
            if callable(self.rate)
            else np.array2string(np.array(self.rate), threshold=4)
            if np.ndim(self.rate)
            else f"{self.rate:g}"
        )
        sizes = "callable" if callable(self.sizes) else type(self.sizes).__name__
        effect = "callable" if callable(self.effect) else self.effect
        raw = "" if self.compensated else ", compensated=False"
        return (
            f"CompoundPoisson(rate={rate}, sizes={sizes}, "
            f"effect={effect}, per_coordinate={self.per_coordinate}{raw})"
        ) + (f".on_first({self.moved})" if self.moved else "")


def _checked_rate(rate: Any, per_coordinate: bool) -> float | np.ndarray:
    rates = checks.real_array("rate", rate)
    if rates.ndim > per_coordinate or not rates.size:
        raise ValueError(
            f"`rate` must be one number, or `[d]` with `per_coordinate=True`; got shape "
            f"{list(rates.shape)}."
        )
    checks.non_negative("rate", rates.min())
    return rates if rates.ndim else float(rates)


def _scaled(rate: Any, share: float) -> Any:
    if not callable(rate):
        return share * rate

    @functools.wraps(rate, updated=())  # the signature says which parameters it takes
    def scaled_rate(*arguments: Any, **parameters: Any) -> Any:
        return share * rate(*arguments, **parameters)

    return scaled_rate
