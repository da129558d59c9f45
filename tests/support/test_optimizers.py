"""Steps of the optimisers, against the same steps in NumPy."""

import numpy as np
import pytest
import tensorflow as tf

from tdkeras.support import optimizers
from tdkeras.support.optimizers import Adam, Soap

RATE = 0.1


def updated(optimizer, weights, state, gradients, count):
    weights, gradients = ([tf.constant(a) for a in part] for part in (weights, gradients))
    return optimizer.update(weights, state, gradients, *tf.constant([RATE, count], tf.float64))


def test_adam_takes_the_published_steps(rng):
    expected = weights = [rng.normal(size=shape) for shape in ((4, 3), (2, 5))]
    state, means, squares = Adam().initial_state(weights), [0, 0], [0, 0]
    for count in range(1, 5):
        gradients = [rng.normal(size=matrix.shape) for matrix in expected]
        weights, state = updated(Adam(), weights, state, gradients, count)
        means = [0.9 * m + 0.1 * g for m, g in zip(means, gradients, strict=True)]
        squares = [0.999 * v + 0.001 * g**2 for v, g in zip(squares, gradients, strict=True)]
        expected = [
            w - RATE * m / (1 - 0.9**count) / (np.sqrt(v / (1 - 0.999**count)) + 1e-8)
            for w, m, v in zip(expected, means, squares, strict=True)
        ]
        for ours, right in zip(weights, expected, strict=True):
            np.testing.assert_allclose(ours, right, atol=1e-10)


@pytest.mark.parametrize("rotated_rows", [5, 3], ids=["whole", "tall"])
def test_soap_is_adam_in_the_eigenbases_of_the_gradients(rotated_rows, rng, monkeypatch):
    monkeypatch.setattr(Soap, "most_rows", rotated_rows)
    monkeypatch.setattr(optimizers, "_traced", optimizers._traced.__wrapped__)  # no shared traces
    soap, expected, top = Soap(0.8), rng.normal(size=(5, 4)), slice(rotated_rows)
    weights, state = [expected], soap.initial_state([expected])
    left, right, mean, square, rows, columns = np.eye(5), np.eye(4), 0, 0, 0, 0
    for count in range(1, 10):
        gradient = rng.normal(size=(5, 4))
        weights, state = updated(soap, weights, state, [gradient], count)
        mean = 0.8 * mean + 0.2 * gradient
        square = 0.98 * square + 0.02 * (left.T @ gradient @ right) ** 2
        step = left.T @ mean @ right / (1 - 0.8**count) / np.sqrt(square / (1 - 0.98**count))
        expected = expected - RATE * left @ np.clip(step, -1, 1) @ right.T
        np.testing.assert_allclose(weights[0], expected, atol=1e-8)
        rows = 0.98 * rows + gradient[top] @ gradient[top].T
        columns = 0.98 * columns + gradient.T @ gradient
        if count % 3 == 0:
            state, new_left, new_right = soap.refresh(state), np.eye(5), np.linalg.eigh(columns)[1]
            new_left[top, top] = np.linalg.eigh(rows)[1]
            square = (new_left.T @ left) ** 2 @ square @ (right.T @ new_right) ** 2
            left, right = new_left, new_right
