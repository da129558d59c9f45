"""The four equations of Lu, Guo, Yang and Zhu (arXiv 2307.02766). In each, u(t, x) = g(x)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tdkeras.catalogue.formulas import float64
from tdkeras.catalogue.nonlinear import squared_norm
from tdkeras.catalogue.options import dimension
from tdkeras.equation.problem import PIDE
from tdkeras.levy.compound_poisson import CompoundPoisson
from tdkeras.support import checks

tfd = tfp.distributions

_LAWS: dict[str, Callable[[], Any]] = {
    "normal": lambda: tfd.Normal(0.4, 0.25),
    "exponential": lambda: tfd.Exponential(3.0),
    "uniform": lambda: tfd.Uniform(-0.4, 0.4),
    "bernoulli": lambda: tfd.FiniteDiscrete([-0.2, 0.4], probs=[0.7, 0.3]),
}


def paper_pure_jump(*, jump_rate: float = 0.3) -> PIDE:
    """The paper's one-dimensional pure-jump equation."""
    return paper_robustness(epsilon=0.0, theta=0.0, jump_rate=jump_rate)


def paper_robustness(
    *, epsilon: float = 0.25, theta: float = 0.4, jump_rate: float = 0.3, law: str = "normal"
) -> PIDE:
    """The paper's one-dimensional equation; `law` is normal, exponential, uniform or bernoulli."""
    sizes = _LAWS[checks.one_of("law", law, tuple(_LAWS))]()
    return PIDE(
        start=[1.0],
        horizon=1.0,
        drift=lambda t, x: epsilon * x,
        diffusion=theta,
        jumps=CompoundPoisson(jump_rate, sizes, "exponential"),
        driver=lambda t, x, u, z: -epsilon * x[:, 0],
        terminal=lambda x: x[:, 0],
        exact=lambda t, x: float64(x)[:, 0],
    )


def paper_high_dim(
    *, dim: int = 100, epsilon: float = 0.0, theta: float = 0.3, jump_rate: float = 0.3
) -> PIDE:
    """The paper's high-dimensional equation, with u = |x|²/d."""
    return _quadratic(dimension(dim), lambda x: epsilon, theta, theta**2, jump_rate)


def paper_coupled(
    *, dim: int = 25, epsilon: float = 0.05, theta: float = 0.2, jump_rate: float = 0.3
) -> PIDE:
    """The paper's equation with coupled drift and diffusion."""
    diffusion = theta * (np.eye(dimension(dim)) + np.eye(dim, k=-1))
    # σ has 2d − 1 non-zero entries, so u = |x|²/d needs 2d − 1 here; the paper prints 2d − 2.
    trace = (2 * dim - 1) / dim * theta**2
    return _quadratic(
        dim, lambda x: epsilon * tf.norm(x, axis=1, keepdims=True), diffusion, trace, jump_rate
    )


def _quadratic(
    dim: int, growth: Callable[[tf.Tensor], Any], diffusion: Any, trace: float, jump_rate: float
) -> PIDE:
    mean, std = 0.1, 0.01
    constant = jump_rate * (mean**2 + std**2) + trace
    return PIDE(
        start=np.ones(dim),
        horizon=1.0,
        drift=lambda t, x: growth(x) * x / 2,
        diffusion=diffusion,
        jumps=CompoundPoisson(jump_rate, tfd.Normal(tf.fill([dim], mean), std)),
        driver=lambda t, x, u, z: -constant - tf.reduce_mean(growth(x) * x * x, axis=1),
        terminal=lambda x: squared_norm(x) / dim,
        exact=lambda t, x: squared_norm(float64(x)) / dim,
    )
