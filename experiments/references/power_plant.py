"""A plant that switches between modes (Bayraktar, Cohen and Nellis), by a programme on a grid."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, interpolate, ndimage, special

from experiments.references.clock import Clock
from experiments.references.impulses import Decision, Solved

_NODES, _FADING = (240, 96), 8


@dataclasses.dataclass(eq=False)
class PowerPlant(Solved):
    """x is the price P of power, those of the fuels, whose geometric mean is G, and the mode.

    Mode m earns outputₘ P − burnₘ G − upkeepₘ, and a change costs switching × G. Intervention i
    adds i + 1 to the mode, cyclically. ln P and ln G revert to where they start.
    """

    start: np.ndarray
    horizon: float = 0.25
    discount: float = 0.0
    reversion: tuple[float, float] = (5.0, 2.0)
    loadings: tuple[tuple[float, float], ...] = ((0.5, 0.0), (0.32, 0.24))
    own_noise: float = 0.3  # of each fuel about their mean
    spike_rate: float = 8.0
    spike_mean: float = 0.1
    output: tuple[float, ...] = (0.0, 0.438, 0.876)
    burn: tuple[float, ...] = (0.0, 0.438 * 7.5, 0.876 * 10)
    upkeep: tuple[float, ...] = (1.0, 1.1, 1.2)
    switching: float = 0.01
    dates: int = 360
    is_dated: bool = False  # if not, the dates stand for all times

    @functools.cached_property
    def clock(self) -> Clock:
        return Clock.until(self.horizon, self.dates, self.discount)

    def noises(self) -> np.ndarray:
        """Of the logarithms of the prices, `[d − 1, m]`."""
        fuels = len(self.start) - 2
        common = np.repeat(self.loadings, [1, fuels], axis=0)
        own = self.own_noise * np.vstack([np.zeros(fuels), np.eye(fuels) - 1 / fuels])
        return np.hstack([common, own]) if fuels > 1 else common

    def _law(self, h: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over h, without spikes: the decay of each logarithm, its mean move, and covariances."""
        counts, noises = [1, len(self.start) - 2], self.noises()
        rates = np.repeat(self.reversion, counts)
        drift = -np.repeat(np.square(self.loadings).sum(axis=1), counts) / 2
        covariance = noises @ noises.T * h * special.exprel(-(rates + rates[:, None]) * h)
        return np.exp(-rates * h), drift * h * special.exprel(-rates * h), covariance

    def step(self, x: np.ndarray, h: float, rng: np.random.Generator) -> np.ndarray:
        decay, mean, covariance = self._law(h)
        logs = decay * np.log(x[:, :-1] / self.start[:-1])
        logs += rng.multivariate_normal(mean, covariance, len(x), method="eigh")
        spikes = rng.gamma(rng.poisson(self.spike_rate * h, len(x)), self.spike_mean)
        logs[:, 0] += math.sqrt(decay[0]) * spikes
        return np.column_stack([self.start[:-1] * np.exp(logs), x[:, -1]])

    def fuel(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.log(x[:, 1:-1]).mean(axis=1))

    def profits(self, power: np.ndarray, fuel: np.ndarray) -> np.ndarray:
        """With a first axis for the mode."""
        modes = zip(self.output, self.burn, self.upkeep, strict=True)
        return np.array([output * power - burn * fuel - upkeep for output, burn, upkeep in modes])

    def moved(
        self, x: np.ndarray, which: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        mode = (x[:, -1] + which + 1) % len(self.output)
        return np.column_stack([x[:, :-1], mode]), -self.switching * self.fuel(x)

    @property
    def _reduced(self) -> PowerPlant:
        """G moves as a single fuel does."""
        return dataclasses.replace(self, start=self.start[[0, 1, -1]])

    @functools.cached_property
    def _axes(self) -> list[np.ndarray]:
        """Of ln P and ln G, from their starts."""
        reach = 7 * np.sqrt(np.diag(self._reduced._law(self.horizon)[2]))
        spikes = 10 * self.spike_mean if self.spike_rate else 0.0
        power = np.linspace(-reach[0], reach[0] + spikes, _NODES[0])
        return [power, np.linspace(-reach[1], reach[1], _NODES[1])]

    def _backwards(self, dates: int) -> Iterator[np.ndarray]:
        """What each mode is worth if kept until the next date, from the last date to the first."""
        h, axes = self.horizon / dates, self._axes
        decay, mean, covariance = self._reduced._law(h)
        a = 2 * np.pi * fft.fftfreq(_NODES[0], axes[0][1] - axes[0][0])[:, None]
        b = 2 * np.pi * fft.rfftfreq(_NODES[1], axes[1][1] - axes[1][0])
        spread = covariance[0, 0] * a**2 + 2 * covariance[0, 1] * a * b + covariance[1, 1] * b**2
        spike = 1 / (1 - 1j * a * self.spike_mean * math.sqrt(decay[0])) - 1
        exponent = 1j * (mean[0] * a + mean[1] * b) - spread / 2 + self.spike_rate * h * spike
        kernel = np.exp(exponent - self.discount * h)
        left, right = (
            interpolate.CubicSpline(axis, np.eye(len(axis)))(share * axis)
            for axis, share in zip(axes, decay, strict=True)
        )
        # The transform is periodic, so values fade out at the edges, where no path comes.
        edges = [np.minimum(np.arange(n), np.arange(n)[::-1]) / _FADING for n in _NODES]
        window = np.outer(*(np.sin(np.pi / 2 * np.minimum(each, 1)) ** 2 for each in edges))
        power, fuel = self.start[0] * np.exp(axes[0])[:, None], self.start[1] * np.exp(axes[1])
        half = h / 2 * self.profits(power, fuel)
        u = 0 * half
        for _ in range(dates):
            kept = half + left @ fft.irfft2(fft.rfft2(window * (u + half)) * kernel) @ right.T
            yield kept
            u = np.maximum(kept, kept.max(axis=0) - self.switching * fuel)

    @functools.cached_property
    def _tables(self) -> list[np.ndarray]:
        return [_splined(kept) for kept in self._backwards(self.dates)][::-1]

    def _choices(self, table: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What it is worth to stay, and to take each intervention, `[modes, n]`."""
        logs = np.log([x[:, 0] / self.start[0], self.fuel(x) / self.start[1]])
        at = [(y - axis[0]) / (axis[1] - axis[0]) for y, axis in zip(logs, self._axes, strict=True)]
        kept = [ndimage.map_coordinates(one, at, float, 3, "mirror", 0, False) for one in table]
        ahead = np.arange(len(kept))[:, None]
        modes = (x[:, -1].astype(int) + ahead) % len(kept)
        cost = self.switching * self.fuel(x) * (ahead > 0)
        return np.take_along_axis(np.array(kept), modes, axis=0) - cost

    def choices(self, t: float, x: np.ndarray) -> np.ndarray:
        return self._choices(self._tables[round(t / self.horizon * self.dates)], x)

    def value(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.choices(t, x).max(axis=0)

    def start_value(self) -> float:
        fine = super().start_value()
        if self.is_dated:
            return fine
        # What the dates cost is of the first order in their distance.
        (first,) = collections.deque(self._backwards(self.dates // 2), maxlen=1)
        return 2 * fine - float(self._choices(_splined(first), self.start[None]).max())

    def best(self, t: np.ndarray, x: np.ndarray) -> Decision:
        which = self.choices(t[0], x).argmax(axis=0) - 1
        return Decision(which, self.moved(x, which, x[:, :0])[0], x[:, :0])

    def regret(
        self, step: int, before: np.ndarray, after: np.ndarray, rewards: np.ndarray
    ) -> np.ndarray:
        t = self.time(step)
        regret = self.value(t, before) - self.choices(t, after)[0] - rewards
        return math.exp(-self.discount * t) * regret


def _splined(kept: np.ndarray) -> np.ndarray:
    return np.array([ndimage.spline_filter(one, output=np.float32) for one in kept])
