"""Long-run averages that are known."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg


def served_queue(holding: float, fastest: float) -> float:
    """dX = dW − a dt, reflected at 0, at the cost holding × x + a (Ata, Harrison and Si)."""
    return float(np.sqrt(holding + holding**2 / (4 * fastest**2)))


def regulator_matrices(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the drift, and of the running cost."""
    drift = 0.1 * np.eye(dim) + 0.5 * np.eye(dim, k=1) - 0.3 * np.eye(dim, k=-1)
    return drift, np.diag(0.5 + np.linspace(0, 1, dim)) + 1 / dim


def regulator(dim: int) -> float:
    """The multiplying jumps add 0.16 diag P to Riccati's equation, which is iterated."""
    (drift, cost), form, eye = regulator_matrices(dim), np.zeros((dim, dim)), np.eye(dim)
    for _ in range(60):
        form = linalg.solve_continuous_are(drift, eye, cost + 0.16 * np.diag(np.diag(form)), eye)
    return float(0.09 * np.trace(form) + 0.02 * form.sum())


def market_maker(dim: int) -> float:
    """A top eigenvalue, on the counts of the assets at each inventory from −3 to 3."""
    levels = np.arange(-3, 4)
    bars = np.array(list(itertools.combinations(range(dim + 6), 6)))
    counts = np.diff(bars, axis=1, prepend=-1, append=dim + 6) - 1
    digits = (dim + 1) ** np.arange(7)
    counts = counts[np.argsort(counts @ digits)]
    keys, upward = counts @ digits, sparse.csr_array((len(counts),) * 2)
    for level in range(6):
        rows = np.flatnonzero(counts[:, level])
        columns = np.searchsorted(keys, keys[rows] + digits[level + 1] - digits[level])
        weights = np.sqrt(counts[rows, level] * (counts[rows, level + 1] + 1))
        upward += sparse.csr_array((weights, (rows, columns)), upward.shape)
    cost = 0.1 * (counts @ levels**2) + 0.1 * (counts @ levels) ** 2
    matrix = 10 / np.e * (upward + upward.T) - sparse.diags_array(1.5 * cost)
    return float(sparse_linalg.eigsh(matrix, 1, which="LA", v0=np.ones(len(keys)))[0][0] / 1.5)
