"""Weights to begin with that copy the u of another solution, whatever its network and scales."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.methods import losses
from tdkeras.methods.algorithm import Algorithm
from tdkeras.methods.n_step import Targets
from tdkeras.network.models import ResidualNetwork, SolutionModel
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.program import Program

_STEPS = 400


def copying(
    other: SolutionModel, algorithm: Algorithm, weights: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """At the pilot's points, and the same share of the horizon."""
    model, pilot, optimizer = algorithm.model, algorithm.pilot, algorithm.optimizer
    assert isinstance(model, ResidualNetwork)
    share = other.horizon / model.horizon if np.isfinite(other.horizon + model.horizon) else 0.0
    t, x = (tf.constant(part, other.dtype) for part in (share * pilot.t, pilot.x))
    u, gradient = value_and_slope(lambda y: other.continuation(t, y), x)
    sample_weight = np.isfinite(u + np.sum(gradient, axis=1))
    parts = (
        pilot.t,
        pilot.x,
        u,
        gradient,
        sample_weight[:, None],
        other.outputs_at(t, x)[1],
        sample_weight,
    )
    known = Targets(*(np.nan_to_num(np.asarray(a, model.dtype), posinf=0, neginf=0) for a in parts))
    head, raw = model.size_head, ()
    if head and model.sizing and other.size_head:
        sizes = other.size_head.map.action(other.raw_sizes(t, x))
        raw = head.map.raw(tf.cast(sizes, model.dtype)).numpy()

    @Program
    def step(matrices: Any, state: Any, targets: Targets, raw: Any, count: tf.Tensor) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(matrices)
            with algorithm.using(matrices):
                loss = losses.losses(
                    model, targets, algorithm.plan, algorithm.dynamics.equation.state
                )
                if tf.is_tensor(raw):
                    errors = model.raw_sizes(targets.t, targets.x) - raw
                    loss.append(tf.reduce_mean(tf.sqrt(1 + tf.square(errors))))
        gradients = tape.gradient(loss, matrices, unconnected_gradients="zero")
        rate = 0.01 * tf.minimum(count / 20, 1) * (1 - count / _STEPS)
        return optimizer.update(matrices, state, gradients, rate, count)

    matrices = [tf.constant(matrix, model.dtype) for matrix in weights]
    state, refresh = optimizer.initial_state(matrices), Program(optimizer.refresh)
    for count in range(1, _STEPS + 1):
        rows = rng.choice(len(pilot.x), algorithm.recipe.paths)
        batch = tf.nest.map_structure(lambda part, rows=rows: part[rows], (known, raw))
        matrices, state = step(matrices, state, *batch, tf.constant(count, model.dtype))
        state = refresh(state) if count % 20 == 2 else state
    return [matrix.numpy() for matrix in matrices]
