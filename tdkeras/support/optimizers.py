"""Optimisers as pure functions of tensors, so every replica can apply the same update.

Weights are matrices, one a layer, whose last row is the bias.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

Matrices = Sequence[tf.Tensor]


class Adam:
    """Adam (Kingma and Ba, arXiv 1412.6980) with its usual constants."""

    momentum, memory = 0.9, 0.999

    def initial_state(self, weights: Matrices) -> list[Any]:
        return [(tf.zeros_like(matrix), tf.zeros_like(matrix)) for matrix in weights]

    def update(
        self, weights: Matrices, states: Any, gradients: Matrices, rate: tf.Tensor, count: tf.Tensor
    ) -> tuple[Matrices, Any]:
        """The weights and the state after the update of this `count`, from one."""
        corrections = 1 / (1 - tf.constant([self.momentum, self.memory], count.dtype) ** count)
        direction = _for_any_layer(self._direction, gradients[0], states[0], corrections)
        moves = [direction(*layer, corrections) for layer in zip(gradients, states, strict=True)]
        moved = [matrix - rate * move for matrix, (move, _) in zip(weights, moves, strict=True)]
        return _shaped_like((weights, states), (moved, [state for _, state in moves]))

    def refresh(self, states: list[Any]) -> list[Any]:
        """Work that is done only every few steps."""
        return states

    def _direction(self, gradient: tf.Tensor, state: Any, factors: tf.Tensor) -> tuple[Any, Any]:
        mean = self.momentum * state[0] + (1 - self.momentum) * gradient
        square = self.memory * state[1] + (1 - self.memory) * tf.square(gradient)
        return factors[0] * mean / (tf.sqrt(factors[1] * square) + 1e-8), (mean, square)


class SoapState(NamedTuple):
    mean: tf.Tensor
    square: tf.Tensor  # in the rotated basis
    covariances: tuple[tf.Tensor, ...]  # of the gradient's rows and columns
    bases: tuple[tf.Tensor, ...]


class Soap(Adam):
    """Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., arXiv 2409.11321)."""

    memory = 0.98
    # Rows beyond this many are not rotated, which keeps the cost linear in d.
    most_rows = 256

    def __init__(self, momentum: float) -> None:
        self.momentum = momentum

    def initial_state(self, weights: Matrices) -> list[Any]:
        states = []
        for matrix in weights:
            sizes = min(matrix.shape[0], self.most_rows), matrix.shape[1]
            eyes = tuple(tf.eye(size, dtype=matrix.dtype) for size in sizes)
            zero = tf.zeros_like(matrix)
            states.append(SoapState(zero, zero, tuple(0 * eye for eye in eyes), eyes))
        return states

    def _direction(self, gradient: tf.Tensor, state: Any, factors: tf.Tensor) -> tuple[Any, Any]:
        mean = self.momentum * state.mean + (1 - self.momentum) * gradient
        rotated = _rotate(gradient, state.bases)
        square = self.memory * state.square + (1 - self.memory) * tf.square(rotated)
        step = factors[0] * _rotate(mean, state.bases)
        # The floor on the second moment covers directions that a new basis has just brought in.
        step *= tf.math.rsqrt(tf.maximum(factors[1] * square, tf.square(step)) + 1e-24)
        top = gradient[: self.most_rows]
        latest = tf.matmul(top, top, transpose_b=True), tf.matmul(gradient, gradient, True)
        covariances = tuple(
            self.memory * old + new for old, new in zip(state.covariances, latest, strict=True)
        )
        direction = _rotate(step, state.bases, back=True)
        return direction, SoapState(mean, square, covariances, state.bases)

    def refresh(self, states: list[Any]) -> list[Any]:
        refreshed = _for_any_layer(_in_new_bases, states[0])
        return _shaped_like(states, [refreshed(layer) for layer in states])


def _in_new_bases(layer: SoapState) -> SoapState:
    """Recomputes the eigenbases, and carries the second moments over to them."""
    bases = tuple(_eigenbasis(covariance) for covariance in layer.covariances)
    overlaps = [
        tf.square(tf.matmul(old, new, transpose_a=True))
        for old, new in zip(layer.bases, bases, strict=True)
    ]
    return layer._replace(square=_rotate(layer.square, overlaps), bases=bases)


def _eigenbasis(covariance: tf.Tensor) -> tf.Tensor:
    matrix = tf.cast(covariance, tf.float64)
    matrix = tf.math.divide_no_nan(matrix, tf.linalg.trace(matrix))
    matrix += 1e-12 * tf.eye(tf.shape(matrix)[0], dtype=tf.float64)
    return tf.cast(tf.linalg.eigh(matrix)[1], covariance.dtype)


def _rotate(matrix: tf.Tensor, bases: Matrices, back: bool = False) -> tf.Tensor:
    left, right = bases
    top = tf.matmul(left, matrix[: Soap.most_rows], transpose_a=not back)
    return tf.matmul(tf.concat([top, matrix[Soap.most_rows :]], axis=0), right, transpose_b=back)


def _for_any_layer(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """Traces once for matrices of all shapes, as tracing is much of a short solve's time."""
    specs = tf.nest.map_structure(lambda a: tf.TensorSpec([None] * a.shape.rank, a.dtype), example)
    return _traced(function, specs)


@functools.lru_cache(16)
def _traced(function: Callable[..., Any], specs: tuple[Any, ...]) -> Callable[..., Any]:
    return tf.function(lambda *inputs: function(*inputs), input_signature=specs, autograph=False)


def _shaped_like(before: Any, after: Any) -> Any:
    return tf.nest.map_structure(lambda old, new: tf.ensure_shape(new, old.shape), before, after)
