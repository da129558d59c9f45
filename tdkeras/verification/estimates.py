"""Running statistics: of u at one point, and of the network's error over many."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import stats

from tdkeras.verification.control_variate import Samples

# If the bias falls as hᵖ, what is left is the change on halving h over 2ᵖ − 1. Smooth coefficients
# have p ≥ 1. Rough ones have p = ½ until the steps are shorter than their features.
_ROUGH_BIAS = 1 / (2**0.5 - 1)


def check_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "verify() met NaN or infinity. Check that the problem's functions and the driver's "
            "slopes are finite wherever paths from this point go."
        )


class Estimate:
    """The batches on one pair of grids."""

    def __init__(self, refinement: int, has_obstacle: bool, is_rough: bool = False) -> None:
        self._has_obstacle = has_obstacle
        self._bias_left = _ROUGH_BIAS if is_rough else 1.0
        self.refinement = refinement
        self.paths = 0
        self._batches: list[np.ndarray] = []  # the two bounds, and each one's step bias
        self._sums = np.zeros(5)  # the variances, plain and corrected; weights; squares; tails

    def add(self, fine: Samples, coarse: Samples, batches: int) -> None:
        bounds = np.stack(fine[:2])
        # Choices on dates are the same on both grids. Their dual bounds differ by noise alone.
        kinds = (0, 1) if self._has_obstacle else (2, 2)
        rows = np.vstack([bounds, *(fine[kind] - coarse[kind] for kind in kinds)])
        check_finite(rows)
        self._batches += [part.mean(axis=1) for part in np.array_split(rows, batches, axis=1)]
        count = len(fine.plain)
        variances = count * fine.plain.var(), count * fine.learned.var()
        self._sums += *variances, fine.weight.sum(), np.square(fine.weight).sum(), fine.tail.sum()
        self.paths += count

    @property
    def batches(self) -> int:
        return len(self._batches)

    @property
    def _mean(self) -> np.ndarray:
        return np.mean(self._batches, axis=0)

    @property
    def _half_widths(self) -> np.ndarray:
        scatter = np.std(self._batches, axis=0, ddof=1)
        return stats.t.ppf(0.975, self.batches - 1) * scatter / math.sqrt(self.batches)

    @property
    def value(self) -> float:
        return float(self._mean[:2].mean())

    @property
    def gap(self) -> float:
        """Between the two bounds. Much of it is the targets' noise, which a finer grid cuts."""
        return float(self._mean[1] - self._mean[0])

    @property
    def sampling_error(self) -> float:
        return float(self._half_widths[:2].max())

    @property
    def step_bias(self) -> float:
        return float(np.abs(self._mean[2:]).max())

    @property
    def certain_bias(self) -> float:
        """The part of `step_bias` that more paths would not remove."""
        return float((np.abs(self._mean[2:]) - self._half_widths[2:]).max())

    @property
    def tail(self) -> float:
        """What is extrapolated past the window. The interval allows for it to be wholly wrong."""
        return float(abs(self._sums[4]) / self.paths)

    @property
    def variance(self) -> float:
        return float(self._sums[1] / self.paths)

    @property
    def variance_reduction(self) -> float:
        plain, corrected = self._sums[:2]
        return float(plain / max(corrected, 1e-14 * plain)) if plain else 1.0

    @property
    def effective_paths(self) -> float:
        return float(self._sums[2] ** 2 / self._sums[3])

    def interval(self, extra: float) -> tuple[float, float]:
        margin = (
            self._half_widths[:2] + self._bias_left * np.abs(self._mean[2:]) + self.tail + extra
        )
        if self._has_obstacle:  # exercise on a grid falls short, and only to first order
            margin[1] += abs(self._mean[3]) + self._half_widths[3]
        low, high = self._mean[:2] + margin * [-1, 1]
        return float(low), float(high)


class FieldEstimate:
    """Restarts a few paths from each of many points, and subtracts their scatter.

    Args:
        size: the root mean square of the network over the points.
        pool: from how many points those with restarts were chosen.
    """

    def __init__(self, size: float, pool: float = math.inf) -> None:
        self._size, self._pool = size, pool
        self._rounds: list[list[float]] = []
        self._shapes: list[tuple[int, ...]] = []  # each round's points and restarts

    def add(self, network: np.ndarray, samples: np.ndarray, weights: Any = 1.0) -> None:
        """`samples [points, restarts]` of u, with `weights` if the points were chosen unevenly."""
        check_finite(samples)
        mean, scatter = samples.mean(axis=1), samples.var(axis=1, ddof=1)
        noise = scatter / samples.shape[1]
        squares = (mean - network) ** 2 - noise
        fourths = squares**2 - 2 * noise**2  # of the errors; a little high
        self._rounds.append(
            [
                np.mean(weights * squares),
                np.var(weights * squares, ddof=1) / len(mean),
                np.mean(weights * (mean**2 - noise - network**2)),
                np.mean(weights * scatter),
                np.mean(weights * fourths),
            ]
        )
        self._shapes.append(samples.shape)

    @property
    def _shares(self) -> np.ndarray:
        """Restarts grow only where noise hides the error, and there a round is worth as many."""
        _, restarts = np.transpose(self._shapes)
        return restarts / restarts.sum()

    @property
    def points(self) -> int:
        """As many of equal weight would tell as much."""
        return round(1 / np.sum(self._shares**2 / np.transpose(self._shapes)[0]))

    @property
    def _means(self) -> np.ndarray:
        return self._shares @ self._rounds

    def _relative(self, spreads: float) -> float:
        square, *_, fourth = self._means
        variance = (self._shares**2 @ self._rounds)[1] + max(fourth, 0) / self._pool
        shifted = max(square, 0) + spreads * math.sqrt(variance)
        return math.sqrt(max(shifted, 0)) / self.size if self.size else float(shifted > 0)

    @property
    def error(self) -> float:
        return self._relative(0)

    @property
    def at_least(self) -> float:
        return self._relative(-2)

    @property
    def likely_least(self) -> float:
        """The estimate, if it stands out from its noise at all."""
        return self.error if self.at_least else 0.0

    @property
    def at_most(self) -> float:
        """Squared errors have a heavy tail, so the margin is wider on this side."""
        return self._relative(2.5)

    @property
    def noise(self) -> float:
        """The error whose square is one standard deviation of the estimate."""
        return math.sqrt(max(self._relative(1) ** 2 - self.error**2, 0))

    @property
    def size(self) -> float:
        """The root mean square of u."""
        return math.sqrt(max(self._size**2 + self._means[2], 0))

    @property
    def restarts(self) -> int:
        """How many a point deserves: about as many as make their mean's noise equal the error."""
        if not self._rounds:
            return 4
        square = max(self.error, self.noise) ** 2 * self.size**2
        ratio = self._means[3] / square if square else 1.0
        return int(2 ** np.clip(round(math.log2(ratio + 1)), 2, 7))
