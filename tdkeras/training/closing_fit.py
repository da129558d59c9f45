"""Where u comes from a tail, the last layer is fitted to importance-sampled paths from the start.

A one-step target meets the tail too seldom for training to get a small value right to its own size.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf
from scipy import stats

from tdkeras.network.models import ResidualNetwork
from tdkeras.tuning import TUNING
from tdkeras.verification.verifier import MOST_ROWS, Verifier

_MOST_BATCHES = 16
_NUDGE = 1e-4  # of a weight, for its slope
_RIDGE = 1e-3  # of the largest curvature. Flatter directions would make a spike at the start


def refitted(
    verifier: Verifier, weights: list[np.ndarray], rng: np.random.Generator
) -> tuple[list[np.ndarray], float]:
    """With the least relative change of u on those paths. The verifier's model is left so.

    Also that change at the start, which shows how far off u is elsewhere.
    """
    model, tail, rows = verifier.model, verifier.plan.tail, verifier.affordable(MOST_ROWS)
    assert tail and isinstance(model, ResidualNetwork)
    weights, head = [each.copy() for each in weights], model.layers.index(model.value_head)
    t, x = verifier.sampled_points(rows // 2, rng)
    t, x = np.append(0.0, t), np.vstack([verifier.equation.state, x])
    u, slopes = verifier.served(t, x), []
    for row in range(len(weights[head])):
        nudged = weights[head].copy()
        nudged[row, 0] += _NUDGE
        model.value_head.set_weights([nudged[:-1], nudged[-1]])
        slopes.append((verifier.served(t, x) - u) / _NUDGE)
    size = tail.size(tf.constant(t), tf.constant(u), tf.constant(u[0]), model.value_scale).numpy()
    design = np.transpose(slopes) / size[:, None]
    gram = design.T @ design
    way = np.linalg.lstsq(gram + _RIDGE * np.linalg.norm(gram, 2) * np.eye(len(gram)), design[0])[0]
    model.set_matrices(weights)
    verifier.expect(rows * _MOST_BATCHES / 2)
    starts, batches = (np.zeros(rows), np.tile(x[0], (rows, 1))), []
    for _ in range(_MOST_BATCHES if design[0].any() else 0):
        batches.append(verifier.restarted(*starts, verifier.dynamics.grid.marks(2), rng))
        samples, now = np.concatenate(batches), verifier.served(t[:1], x[:1])[0]
        gap, noise = samples.mean() - now, stats.sem(samples)
        if not np.isfinite(gap):
            break
        if noise < TUNING.most_step_error * size[0] or len(batches) == _MOST_BATCHES:
            wanted = now + gap * max(1 - (noise / (gap or np.inf)) ** 2, 0)  # James and Stein
            for _ in range(3):  # Newton's method
                missing = np.clip((wanted - verifier.served(t[:1], x[:1])[0]) / size[0], -0.5, 0.5)
                weights[head][:, 0] += way * missing / (design[0] @ way)
                model.set_matrices(weights)
            break
    return weights, float(abs(verifier.served(t[:1], x[:1])[0] - u[0]) / size[0])
