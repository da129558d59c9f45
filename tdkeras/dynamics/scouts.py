"""How hard the driver leans on z, and paths that go wherever that could take the solution from.

A drift θ = f_z of W has the running cost f − θ·z, and matters only if that is less than the most
that it could gain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.equation.problem import PIDE
from tdkeras.support.derivatives import value_and_slope

_PROBES = 2048
# Plain paths find what lies within this relative entropy of them, as there are far more than e⁸.
FOUND_BY_PLAIN_PATHS = 8.0
# Scouts leave no gaps among this many Brownian motions.
MOST_SCOUTED_MOTIONS = 3


class Controls(NamedTuple):
    """Values of z whose drifts could pay, by how far those are from the drift at z = 0."""

    z: np.ndarray
    distances: np.ndarray  # ‖θ(z) − θ(0)‖ √T
    reach: float  # the largest ‖θ‖ √T

    @property
    def freedom(self) -> float:
        """The relative entropy of the furthest; zero for a driver that is affine in z."""
        return float(self.distances[-1] ** 2 / 2)

    def spread(self, count: int) -> np.ndarray:
        """Rows of z, evenly over the distances."""
        if not self.freedom:
            return np.resize(self.z, (count, self.z.shape[1]))
        wanted = np.linspace(0, self.distances[-1], count)
        return self.z[np.searchsorted(self.distances, wanted)]


def drift_and_cost(
    problem: PIDE, t: np.ndarray, x: np.ndarray, u: float, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    times, states = (tf.constant(part, tf.float64) for part in (t, x))
    f, tilt = value_and_slope(
        lambda w: problem.terms.driver(times, states, u + 0 * times, w), tf.constant(z, tf.float64)
    )
    return tilt.numpy(), f.numpy() - (tilt.numpy() * z).sum(axis=1)


def paying_controls(problem: PIDE, t: np.ndarray, x: np.ndarray, u: float, gain: float) -> Controls:
    """From points of paths, for a solution near u that could differ by `gain` elsewhere."""
    rng, root = np.random.default_rng(0), problem.horizon**0.5
    rows = rng.integers(len(t), size=_PROBES)
    z = rng.normal(size=(_PROBES, problem.terms.noise_size))
    sizes = np.append(0.0, np.geomspace(1e-3, 1e2, _PROBES - 1)) * gain / root
    z *= (sizes / np.linalg.norm(z, axis=1))[:, None]
    (tilt, cost), (flat_tilt, flat_cost) = (
        drift_and_cost(problem, t[rows], x[rows], u, each) for each in (z, 0 * z)
    )
    tilt, flat_tilt = (np.nan_to_num(part, posinf=0, neginf=0) for part in (tilt, flat_tilt))
    pays = ~(np.abs(cost - flat_cost) * problem.horizon > gain) & (np.isfinite(cost) | (sizes == 0))
    distances = np.linalg.norm(tilt - flat_tilt, axis=1)[pays] * root
    order = np.argsort(distances)
    reach = np.quantile(np.linalg.norm(tilt[pays], axis=1), 0.99) * root
    return Controls(z[pays][order], distances[order], float(reach))
