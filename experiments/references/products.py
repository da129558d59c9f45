"""Products of stacks of vectors and matrices, which NumPy has only from 2.2 on."""

from __future__ import annotations

from typing import Any

import numpy as np


def vecdot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=-1)


def matvec(matrices: np.ndarray, vectors: Any) -> np.ndarray:
    return (matrices @ np.expand_dims(vectors, -1))[..., 0]


def vecmat(vectors: Any, matrices: np.ndarray) -> np.ndarray:
    return (np.expand_dims(vectors, -2) @ matrices)[..., 0, :]
