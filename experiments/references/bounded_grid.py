"""u(t, x) for a jump diffusion that stops on leaving an interval, by finite volumes in x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, linalg

_DOUBLINGS, _STEPS = 12, 32  # the step in time doubles this often, each time after so many steps


class BoundedGrid:
    """Call it with t and x, numbers or `[n]`. The interval is watched continuously.

    Args:
        ends: the interval. For a side without a boundary, give an end that is hardly ever reached.
        outside: what is paid on leaving below and above.
        slope: the rate of change of x between jumps. Without diffusion it must be positive.
        jump_cdf: the distribution function of the additive jumps.
        rate: the discount rate.
    """

    def __init__(
        self,
        terminal: Callable[[np.ndarray], np.ndarray],
        horizon: float,
        ends: tuple[float, float],
        outside: tuple[float, float] = (0.0, 0.0),
        *,
        slope: float,
        volatility: float = 0.0,
        jump_rate: float = 0.0,
        jump_cdf: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
        rate: float = 0.0,
        cells: int = 400,
    ) -> None:
        if not volatility and slope <= 0:
            raise ValueError("Without `volatility`, `slope` must be positive.")
        edges, h = np.linspace(*ends, cells + 1, retstep=True)
        x = edges[:-1] + h / 2
        # The state is u below the interval, in each cell, and above; its two ends stay constant.
        state = np.eye(cells + 2)
        here = state[1:-1]
        # Mirror cells put the outside values on the boundary itself.
        padded = np.vstack([2 * state[0] - here[0], here, 2 * state[-1] - here[[-1, -2]]])
        below, above, further = padded[:-3], padded[2:-1], padded[3:]
        if volatility:
            change = volatility**2 / 2 * (below - 2 * here + above) / h**2
            change += slope * (above - below) / (2 * h)
        else:  # one-sided, as u does not meet the outside value where x moves away from it
            change = slope * (4 * above - 3 * here - further) / (2 * h)
        landing = np.diff(jump_cdf(edges - x[:, None]), axis=1, prepend=0.0, append=1.0)
        change += jump_rate * (landing - here) - rate * here

        step = horizon / _STEPS / (2**_DOUBLINGS - 1)
        advance = linalg.expm(step * np.pad(change, [(1, 1), (0, 0)]))
        left, values = [0.0], [np.concatenate([outside[:1], terminal(x), outside[1:]])]
        for doubling in range(_DOUBLINGS):
            advance[np.abs(advance) < 1e-100] = 0  # subnormal numbers are slow
            for _ in range(_STEPS):
                left.append(left[-1] + step * 2**doubling)
                values.append(advance @ values[-1])
            advance = advance @ advance
        self._inside = interpolate.RegularGridInterpolator(
            (left, x), np.array(values)[:, 1:-1], bounds_error=False, fill_value=None
        )
        self._terminal, self._horizon, self._ends, self._outside = terminal, horizon, ends, outside

    def __call__(self, t: Any, x: Any) -> np.ndarray:
        left, x = np.broadcast_arrays(self._horizon - np.asarray(t), np.atleast_1d(x).astype(float))
        if not ((left >= 0) & (left <= self._horizon)).all():
            raise ValueError(f"`t` must lie in [0, {self._horizon:g}].")
        inside = np.where(left > 0, self._inside((left, x)), self._terminal(x))
        return np.select([x <= self._ends[0], x >= self._ends[1]], self._outside, inside)
