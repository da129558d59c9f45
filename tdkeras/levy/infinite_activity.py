"""Lévy measures with infinitely many small jumps, which become a diffusion of equal variance."""

from __future__ import annotations

import abc
from typing import ClassVar

import numpy as np
import tensorflow_probability as tfp
from scipy import special

from tdkeras.levy.compound_poisson import CompoundPoisson, Effect, LevyMeasure, Resolution
from tdkeras.support import checks

# The skewness and excess kurtosis at the horizon that the default cut-off may lose.
_LOST_SKEWNESS, _LOST_KURTOSIS = 2e-3, 5e-3
# Jumps under this share of the standard deviation at the horizon are never worth simulating, and
# those over the second are always kept, so that the non-local term holds the visible jumps.
_CUTOFF_RANGE = (1e-3, 0.2)
_SMALLEST_SIZE = 1e-9  # likewise a share; smaller jumps add nothing to skewness or kurtosis
_CELLS = 6000  # on each side of zero, even in log |z|
_DECAY_LENGTHS = 25  # a tail is cut where it has fallen by e⁻²⁵


class InfiniteActivity(LevyMeasure):
    """A measure given by its density on the line."""

    _parameters: ClassVar[tuple[str, ...]]

    def __init__(self, effect: Effect, per_coordinate: bool, cutoff: float | None) -> None:
        super().__init__(effect, per_coordinate)
        self.cutoff = None if cutoff is None else checks.positive("cutoff", cutoff)
        if effect == "exponential" and self._decay_rates()[1] <= 1:
            raise ValueError(
                f"{self!r} has an infinite forward: with the exponential effect it needs "
                f"{self._finite_forward_condition}."
            )

    _finite_forward_condition: ClassVar[str]

    @abc.abstractmethod
    def density(self, z: np.ndarray) -> np.ndarray:
        """ν(dz)/dz at z ≠ 0."""

    @abc.abstractmethod
    def variance(self) -> float:
        """∫ z² ν(dz), the variance in a unit of time."""

    @abc.abstractmethod
    def _decay_rates(self) -> tuple[float, float]:
        """The exponential rates at which the density falls, to the left and to the right."""

    def split(self, horizon: float) -> tuple[CompoundPoisson, float]:
        return self._split_at(self.cutoff or self.plain_cutoff(horizon))

    def plain_cutoff(self, horizon: float) -> float:
        """By the standard deviation over the horizon."""
        return self._choose_cutoff(horizon, np.sqrt(self.variance() * horizon))

    def parts(self, need: Resolution) -> list[tuple[CompoundPoisson, float]]:
        cutoff = self.cutoff or self._choose_cutoff(need.short, self._typical_move(need.short))
        if not (self.cutoff or need.is_watched):  # several jumps in an interval make targets noisy
            sizes, masses = self._cells(cutoff, self._reach())
            rates = np.cumsum(masses[:_CELLS] + masses[: _CELLS - 1 : -1])
            rare = -sizes[min(int(np.searchsorted(rates, 1 / need.short)), _CELLS - 1)]
            cutoff = max(cutoff, min(rare, self.plain_cutoff(need.span)))
        return [self._split_at(cutoff / need.finer)]

    def _typical_move(self, horizon: float) -> float:
        """The s with horizon × ∫ min(z², s²) ν(dz) = s². Rare far jumps do not inflate it."""
        deviation = np.sqrt(self.variance() * horizon)
        sizes, masses = self._cells(_SMALLEST_SIZE * deviation, self._reach())
        tried = deviation * np.geomspace(_CUTOFF_RANGE[0], 1, 64)
        beyond = np.maximum(sizes**2 - tried[:, None] ** 2, 0) @ masses
        return float(tried[np.argmax(horizon * (self.variance() - beyond) <= tried**2 * 1.001)])

    def _split_at(self, cutoff: float) -> tuple[CompoundPoisson, float]:
        if cutoff >= self._reach():
            raise ValueError(f"`cutoff` is {cutoff:g}, beyond every jump of {self!r}; lower it.")
        sizes, masses = self._cells(cutoff, self._reach())
        sizes, masses = sizes[masses > 0], masses[masses > 0]
        law = tfp.distributions.FiniteDiscrete(sizes, probs=masses / masses.sum(), atol=0, rtol=0)
        large = self._with_jumps(masses.sum(), law)
        return large, max(self.variance() - float(masses @ sizes**2), 0.0)

    def _reach(self) -> float:
        """The size beyond which neither ν nor, if it matters, eᶻν has any mass."""
        left, right = self._decay_rates()
        return _DECAY_LENGTHS / min(left, right - (self.effect == "exponential"))

    def _cells(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The midpoint rule in log |z| on low < |z| < high: increasing sizes, and their masses."""
        edges, width = np.linspace(np.log(low), np.log(high), _CELLS + 1, retstep=True)
        half = np.exp(edges[:-1] + width / 2)
        sizes = np.concatenate([-half[::-1], half])
        return sizes, self.density(sizes) * np.abs(sizes) * width

    def _choose_cutoff(self, horizon: float, spread: float) -> float:
        sizes, masses = self._cells(_SMALLEST_SIZE * spread, self._reach())
        up, down, size = masses[_CELLS:], masses[_CELLS - 1 :: -1], sizes[_CELLS:]
        skewness = horizon * np.cumsum((up - down) * (size / spread) ** 3)
        kurtosis = horizon * np.cumsum((up + down) * (size / spread) ** 4)
        lost = np.maximum.accumulate(
            np.maximum(np.abs(skewness) / _LOST_SKEWNESS, kurtosis / _LOST_KURTOSIS)
        )
        cutoff = size[min(int(np.searchsorted(lost, 1.0)), _CELLS - 1)]
        cutoff = np.clip(cutoff / spread, *_CUTOFF_RANGE) * spread
        return min(float(cutoff), self._reach() / _DECAY_LENGTHS)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name):g}" for name in self._parameters)
        return f"{type(self).__name__}({values})"


class _TemperedStable(InfiniteActivity):
    c: float
    g: float
    m: float
    y: float

    def density(self, z: np.ndarray) -> np.ndarray:
        return self.c * np.exp(-np.where(z < 0, self.g, self.m) * abs(z)) / abs(z) ** (1 + self.y)

    def variance(self) -> float:
        power = self.y - 2
        return float(self.c * special.gamma(-power) * (self.g**power + self.m**power))

    def _decay_rates(self) -> tuple[float, float]:
        return self.g, self.m


class CGMY(_TemperedStable):
    """ν(dz) = c exp(−g|z|) / |z|^(1+y) dz for z < 0, and the same with m for z > 0; y < 2.

    `effect` and `per_coordinate` are as in `CompoundPoisson`. Jumps under `cutoff` become a
    diffusion of the same variance; by default the cut-off is chosen from the horizon.
    """

    _parameters = ("c", "g", "m", "y")
    _finite_forward_condition = "`m` > 1"

    def __init__(
        self,
        c: float,
        g: float,
        m: float,
        y: float,
        effect: Effect = "additive",
        per_coordinate: bool = False,
        *,
        cutoff: float | None = None,
    ) -> None:
        self.c = checks.positive("c", c)
        self.g = checks.positive("g", g)
        self.m = checks.positive("m", m)
        self.y = checks.real("y", y)
        if self.y >= 2:
            raise ValueError(f"`y` must be under 2, or ν is no Lévy measure; got Y = {self.y:g}.")
        super().__init__(effect, per_coordinate, cutoff)


class VarianceGamma(_TemperedStable):
    """Brownian motion with drift `theta` and volatility `sigma` on a gamma clock of variance `nu`.

    The other arguments are as in `CGMY`.
    """

    _parameters = ("sigma", "theta", "nu")
    _finite_forward_condition = "`nu` × (`theta` + `sigma`²/2) < 1"

    def __init__(
        self,
        sigma: float,
        theta: float,
        nu: float,
        effect: Effect = "additive",
        per_coordinate: bool = False,
        *,
        cutoff: float | None = None,
    ) -> None:
        self.sigma = checks.positive("sigma", sigma)
        self.theta = checks.real("theta", theta)
        self.nu = checks.positive("nu", nu)
        centre = np.sqrt(self.theta**2 + 2 * self.sigma**2 / self.nu)
        self.c, self.y = 1 / self.nu, 0.0
        self.g = (centre + self.theta) / self.sigma**2
        self.m = (centre - self.theta) / self.sigma**2
        super().__init__(effect, per_coordinate, cutoff)


class NormalInverseGaussian(InfiniteActivity):
    """ν(dz) = alpha delta exp(beta z) K₁(alpha |z|) / (π |z|) dz, with |beta| < alpha.

    The other arguments are as in `CGMY`.
    """

    _parameters = ("alpha", "beta", "delta")
    _finite_forward_condition = "`alpha` > `beta` + 1"

    def __init__(
        self,
        alpha: float,
        beta: float,
        delta: float,
        effect: Effect = "additive",
        per_coordinate: bool = False,
        *,
        cutoff: float | None = None,
    ) -> None:
        self.alpha = checks.positive("alpha", alpha)
        self.beta = checks.real("beta", beta)
        self.delta = checks.positive("delta", delta)
        if abs(self.beta) >= self.alpha:
            raise ValueError(f"`beta` must lie within ±`alpha` = ±{alpha:g}, got {beta:g}.")
        super().__init__(effect, per_coordinate, cutoff)

    def density(self, z: np.ndarray) -> np.ndarray:
        scaled = self.alpha * abs(z)
        bessel = special.k1e(scaled) * np.exp(self.beta * z - scaled)
        return self.alpha * self.delta * bessel / (np.pi * abs(z))

    def variance(self) -> float:
        return float(self.delta * self.alpha**2 / (self.alpha**2 - self.beta**2) ** 1.5)

    def _decay_rates(self) -> tuple[float, float]:
        return self.alpha + self.beta, self.alpha - self.beta
