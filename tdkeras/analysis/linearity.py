"""Whether the best action jumps between its bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point


def is_linear_in_action(equation: Equation, t: np.ndarray, x: np.ndarray) -> bool:
    """Whether the Hamiltonian is, but for kinks. A choice among rows switches in the same way."""
    control = equation.control
    if control and control.rows is not None:
        return True
    bends = [equation.volatility, *(term.effect for term in equation.jumps)]
    if not control or any(part.reads("action") for part in bends if part):
        return False
    # So short a move meets no kink on most rows, even with many actions.
    ends = [equation.trial_actions(len(x), (share, share + 0.6)) for share in (0.2, 0.201, 0.202)]
    points = [Point(*(tf.constant(a, tf.float64) for a in (t, x, action))) for action in ends]
    rates = [term.varying_rate.at for term in equation.jumps if term.varying_rate]
    functions: list[Any] = [equation.drift.at, lambda point: equation.flat_driver(point, 0.0)]
    for function in functions + rates:
        low, middle, high = (function(point).numpy() for point in points)
        is_bent = np.abs(low + high - 2 * middle) > 1e-5 * np.abs(high - low) + 1e-12 * np.abs(low)
        if (is_bent.mean(axis=0) > 0.5).any():
            return False
    return True
