"""Training can make a policy worse. So it is compared with earlier ones, by what they earn."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

_CLEARLY = 3.0  # standard errors

Weights = list[np.ndarray]


def winner(
    present: Weights, rivals: Sequence[Weights], earnings: Callable[[Weights], np.ndarray]
) -> Weights:
    """The `present` weights, unless a rival's policy earns clearly more, and by over 0.1%.

    `earnings` gives one sample a path, on common random numbers; more is better.
    """
    ours, best, most = earnings(present), present, 0.0
    for rival in rivals:
        gains = np.nan_to_num(earnings(rival) - ours)
        sure = gains.mean() - _CLEARLY * gains.std() / len(gains) ** 0.5
        if sure > max(most, 1e-3 * np.abs(ours).mean()):
            best, most = rival, sure
    return best
