"""The least-squares problem of a calibration. Its unknowns are shares of their ranges."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import optimize

from tdkeras.network.models import SolutionModel
from tdkeras.solution.misfit import Misfit, Transform
from tdkeras.solution.points import Parameters, given_parameters, in_chunks, whole_points
from tdkeras.support import checks
from tdkeras.support.derivatives import value_and_slope

# shares [k] → u and its slopes in them, [n, 1 + k]
Prices = Callable[[np.ndarray], np.ndarray]


def traced_slopes(model: SolutionModel) -> Callable[..., tf.Tensor]:
    """The network's u, followed by its slopes in the whole state."""

    def evaluate(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        u, slopes = value_and_slope(lambda y: model.solution_at(t, y)[0], x)
        return tf.concat([u[:, None], slopes], axis=1)

    shapes = [None], [None, model.dim + len(model.parameters)]
    specs = [tf.TensorSpec(shape, model.dtype) for shape in shapes]
    return tf.function(evaluate, input_signature=specs, autograph=False)


class Objective:
    """The sum of the squared misfits, over the hidden coordinates and then the free parameters.

    Args:
        model: the network.
        evaluate: its `traced_slopes`.
        points: t, x and the parameters that are fixed.
        hidden: the coordinates to fit.
        quotes: the targets, their weights and their transform.
    """

    def __init__(
        self,
        model: SolutionModel,
        evaluate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
        points: tuple[Any, Any, Parameters],
        hidden: Sequence[int],
        quotes: tuple[Any, Any, Transform | None],
    ) -> None:
        t, x, parameters = points
        self.model, self._evaluate = model, evaluate
        self.fixed = fixed = given_parameters(model, parameters)
        ranges = {name: ends for name, ends in model.parameters.items() if name not in fixed}
        self.t, self._states = whole_points(model, t, x, {**dict.fromkeys(ranges, 0.0), **fixed})
        self.misfit = Misfit(*quotes, len(self.t))
        columns = [checks.integer("hidden", i, 0, model.dim - 1) for i in np.ravel(hidden).tolist()]
        if len(set(columns)) < len(columns):
            raise ValueError(f"`hidden` names a coordinate twice: {columns}.")
        self.hidden = len(columns)
        self.names = [*(f"x[{i}]" for i in columns), *ranges]
        if not self.names:
            raise ValueError("There is nothing to fit: no parameter is free, and none is `hidden`.")
        ends = [*model.domain.ranges(self.t)[:, columns].T, *ranges.values()]
        self._low, high = np.transpose(ends)
        self.widths = high - self._low
        self._columns = columns + [model.dim + list(model.parameters).index(n) for n in ranges]

    def values(self, shares: np.ndarray) -> np.ndarray:
        return self._low + shares * self.widths

    def states(self, shares: np.ndarray) -> np.ndarray:
        states = self._states.astype(np.float64)
        states[:, self._columns] = self.values(shares)
        return states

    def network(self, shares: np.ndarray) -> np.ndarray:
        """The network's `Prices`, also for many rows of `shares` at once."""
        states = np.vstack([self.states(row) for row in np.atleast_2d(shares)])
        found = in_chunks(self.model, self._evaluate, np.resize(self.t, len(states)), states)
        found = found[:, [0, *(1 + i for i in self._columns)]] * np.append(1.0, self.widths)
        return found.reshape(*shares.shape[:-1], len(self.t), -1)

    def minimise(
        self, prices: Prices, start: np.ndarray, bounds: Any = (0, 1), pull: float = 0.0
    ) -> np.ndarray:
        """A local minimum of the loss, plus `pull` × the squared distance from the box's middle."""
        return self.search(prices, start, bounds, pull).x

    def search(
        self,
        prices: Prices,
        start: np.ndarray,
        bounds: Any = (0, 1),
        pull: float = 0.0,
        evaluations: int = 60,
    ) -> optimize.OptimizeResult:
        @functools.lru_cache(1)
        def at(key: bytes) -> np.ndarray:
            shares = np.frombuffer(key)
            away = pull**0.5 * np.column_stack([shares - 0.5, np.eye(len(shares))])
            return np.vstack([self.misfits(prices(shares)), away])

        size = np.linalg.norm(at(start.tobytes())[:, 0]) or 1.0  # SciPy's tolerances are absolute
        return optimize.least_squares(
            lambda shares: at(shares.tobytes())[:, 0] / size,
            start,
            lambda shares: at(shares.tobytes())[:, 1:] / size,
            bounds=bounds,
            ftol=1e-5,
            xtol=1e-6,
            max_nfev=evaluations,
        )

    def misfits(self, prices: np.ndarray) -> np.ndarray:
        """From u and its slopes, the misfits and theirs."""
        misfits, slopes = self.misfit(prices[:, 0])
        return np.column_stack([misfits, slopes[:, None] * prices[:, 1:]])
