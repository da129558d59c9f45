"""The result of `solve`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.fingerprint import differing_parts, fingerprint
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.storage import saved_solution, serving
from tdkeras.support import checks
from tdkeras.support.files import PathLike
from tdkeras.verification.report import Report
from tdkeras.verification.verifier import Verifier

# Rows are evaluated in chunks of about this many numbers, so memory stays bounded.
_CHUNK_NUMBERS = 2**20


class ExtrapolationWarning(UserWarning):
    """A value was asked for where no training path went."""


class Solution:
    """A trained u(t, x).

    Its methods take `t`, a scalar or `[n]`, and `x [n, d]`, as lists, arrays or tensors, and return
    NumPy arrays.

    Attributes:
        model: the Keras model; `u, nonlocal_term = model((t, x))`.
        history: arrays by step: `"step"`, `"y0"`, `"loss"` and each part of the loss.
        problem: the equation, or `None` after `load`.
        report: the latest `verify()` at the start, or `None`. It is saved and exported.
    """

    def __init__(
        self,
        model: SolutionModel,
        history: dict[str, np.ndarray],
        description: dict[str, Any],
        problem: PIDE | None = None,
    ) -> None:
        self.model = model
        self.history = history
        self.problem = problem
        stored = description.get("verification")
        self.report = Report.from_json(stored) if stored else None
        self._description = description
        self._verifier: Verifier | None = None

    @property
    def start(self) -> np.ndarray:
        """ξ, `[d]`."""
        return np.array(self._description["problem"]["start"])

    @property
    def horizon(self) -> float:
        """T."""
        return self.model.horizon

    @property
    def y0(self) -> float:
        """u(0, start)."""
        return float(self._map(self._u, 0.0, self.start)[0])

    def value(self, t: Any, x: Any) -> np.ndarray:
        """u(t, x), `[n]`. Warns where `in_domain` is false."""
        self._warn_outside(t, x)
        return self._map(self._u, t, x)

    def gradient(self, t: Any, x: Any) -> np.ndarray:
        """∇u(t, x), `[n, d]`."""
        self._warn_outside(t, x)
        return self._map(lambda s, y: serving.with_gradient(self.model, s, y)[1], t, x)

    def nonlocal_term(self, t: Any, x: Any) -> np.ndarray:
        """∫ [u(t, x + G) − u(t, x)] ν(dz), `[n]`."""
        self._warn_outside(t, x)
        return self._map(lambda s, y: self.model.call((s, y))[1], t, x)

    def in_domain(self, t: Any, x: Any) -> np.ndarray:
        """Whether training covered each point, `[n]`. False for NaN and for t outside [0, T]."""
        return self._map(self.model.domain.contains, t, x, strict=False)

    def should_exercise(self, t: Any, x: Any) -> np.ndarray:
        """Whether it is best to stop and take the obstacle, `[n]`."""
        if not self._description["problem"]["has_obstacle"]:
            raise ValueError("The problem has no `obstacle`, so there is nothing to exercise.")
        self._warn_outside(t, x)
        return self._map(self.model.should_stop, t, x)

    def verify(
        self,
        problem: PIDE | None = None,
        *,
        seed: int = 0,
        t: float | None = None,
        x: Any = None,
        paths: int = 4096,
        tolerance: float | None = None,
        max_seconds: float = 60.0,
        field: bool | None = None,
    ) -> Report:
        """Estimates u at one point on fresh paths, with a 95% interval, and the network's error.

        Args:
            problem: the equation; needed after `load`.
            seed: of the fresh paths.
            t: the time; 0 by default.
            x: the state, `[d]`; the start by default.
            paths: how many to simulate, at least.
            tolerance: go on until the interval's half-width is this share of the value.
            max_seconds: give up on `tolerance` after this time, and say so.
            field: whether to estimate the error over all paths; by default only at the start.
        """
        at_start = t is None and x is None
        times, states = checks.points(
            0.0 if t is None else t, self.start if x is None else x, self.model.dim, self.horizon
        )
        if len(states) != 1:
            raise ValueError(f"`x` must be one state, got {len(states)}; verify them one by one.")
        report = self._verifier_for(problem).report(
            float(times[0]),
            states[0],
            seed=checks.integer("seed", seed, low=0),
            paths=checks.integer("paths", paths, low=2),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            max_seconds=checks.positive("max_seconds", max_seconds),
            field=at_start if field is None else checks.boolean("field", field),
        )
        if at_start:
            self.report = report
        return report

    def save(self, directory: PathLike) -> Path:
        """Writes `model.keras` and `manifest.json`, which `tdkeras.load` opens."""
        return saved_solution.save(directory, self.model, self.history, self._full_description())

    def export(self, base_dir: PathLike) -> Path:
        """Publishes the next version for TF Serving under `base_dir`, and returns its path."""
        return serving.export(base_dir, self.model, self._full_description())

    def __repr__(self) -> str:
        return f"Solution(y0={self.y0:.7g}, dim={self.model.dim}, horizon={self.horizon:g})"

    def _u(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.model.call((t, x))[0]

    def _map(
        self, function: Callable[..., tf.Tensor], t: Any, x: Any, strict: bool = True
    ) -> np.ndarray:
        times, states = checks.points(t, x, self.model.dim, self.horizon, strict=strict)
        rows = _CHUNK_NUMBERS // max(self.model.dim, 64)
        result = None
        for first in range(0, max(len(states), 1), rows):
            chunk = slice(first, first + rows)
            part = function(
                *(tf.constant(a[chunk], self.model.dtype) for a in (times, states))
            ).numpy()
            if result is None:
                result = np.empty((len(states), *part.shape[1:]), part.dtype)
            result[chunk] = part
        assert result is not None
        return result

    def _warn_outside(self, t: Any, x: Any) -> None:
        outside = ~self._map(self.model.domain.contains, t, x)
        if outside.any():
            warnings.warn(
                f"{outside.sum()} of {len(outside)} points (first: row {outside.argmax()}) lie "
                "outside the domain that training covered, so the network extrapolates there. "
                "Give the problem a wider `region`, or use verify(t=..., x=...).",
                ExtrapolationWarning,
                stacklevel=3,
            )

    def _verifier_for(self, problem: PIDE | None) -> Verifier:
        if problem is not None and problem is not self.problem:
            if not isinstance(problem, PIDE):
                raise TypeError(
                    f"`problem` must be a tdkeras.PIDE, got {checks.describe(problem)}."
                )
            if parts := differing_parts(self._description["fingerprint"], fingerprint(problem)):
                raise ValueError(
                    f"`problem` is not the one that was solved: it differs in {', '.join(parts)}."
                )
            self.problem, self._verifier = problem, None
        if self.problem is None:
            raise ValueError(
                "A loaded solution does not hold its equation; pass it as verify(problem)."
            )
        if self._verifier is None:
            self._verifier = Verifier(self.problem, self.model, self._description["training"])
        return self._verifier

    def _full_description(self) -> dict[str, Any]:
        report = self.report.to_json() if self.report else None
        return {**self._description, "y0": self.y0, "verification": report}


def load(directory: PathLike) -> Solution:
    """Opens what `Solution.save` wrote. It needs none of the code that defined the problem."""
    return Solution(*saved_solution.load(directory))
