"""The drift and Brownian part of the state: a weak second-order step from plain callables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tdkeras.equation.problem import PIDE
from tdkeras.support.callables import states_near

Drift = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]

# Finite differences of σ use this share of a Brownian increment: small enough to give the
# derivative, large enough for float32.
_STENCIL = 0.1
# Up to this many Brownian motions, a coupled σ is differentiated along each of them.
_MAX_PROBES = 6


class Diffusion:
    """σ(t, x) = volatility(t, x) · mixing. Increments are mixed first, once, and then scaled."""

    def __init__(self, problem: PIDE, dtype: tf.DType) -> None:
        terms = problem.terms
        self.size = terms.noise_size
        self.volatility = terms.volatility
        self.mixing = None if terms.mixing is None else tf.constant(terms.mixing, dtype)
        self.is_zero = self.volatility is None and not np.any(terms.mixing)
        self.is_coupled = self.volatility is not None and not _is_separable(problem)

    def mix(self, brownian: tf.Tensor) -> tf.Tensor:
        if self.mixing is None:
            return brownian
        if self.mixing.shape.rank == 1:
            return brownian * self.mixing
        return tf.matmul(brownian, self.mixing, transpose_b=True)

    def displacement(self, t: tf.Tensor, x: tf.Tensor, mixed: tf.Tensor) -> tf.Tensor:
        """σ(t, x) ΔW."""
        return mixed if self.volatility is None else _times(self.volatility(t, x), mixed)

    def transposed(self, t: tf.Tensor, x: tf.Tensor, gradient: tf.Tensor) -> tf.Tensor:
        """z = σ(t, x)ᵀ ∇u."""
        if self.volatility is not None:
            scale = self.volatility(t, x)
            if scale.shape.rank == 3:
                return tf.reduce_sum(scale * gradient[:, :, None], axis=1)
            gradient = scale * gradient
        if self.mixing is None or self.mixing.shape.rank == 1:
            return self.mix(gradient)
        return tf.matmul(gradient, self.mixing)

    def step(
        self,
        drift: Drift,
        t: tf.Tensor,
        x: tf.Tensor,
        h: tf.Tensor,
        mixed: tf.Tensor,
        signs: tf.Tensor,
    ) -> tf.Tensor:
        """X at t + h. `mixed` is ΔW/√h and `signs` are independent ±1 draws, both mixed."""
        span = h[:, None]
        increment = mixed * tf.sqrt(span)
        slope = drift(t, x)
        drifted = x + slope * span
        if self.volatility is None:
            euler = noise = increment
        else:
            scale = self.volatility(t, x)
            euler = _times(scale, increment)
            noise = self._noise(t + h, drifted, scale, tf.sqrt(span), increment, signs)
        return x + 0.5 * span * (slope + drift(t + h, drifted + euler)) + noise

    def _noise(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        start_scale: tf.Tensor,
        root_h: tf.Tensor,
        increment: tf.Tensor,
        signs: tf.Tensor,
    ) -> tf.Tensor:
        """∫ σ dW over the interval: the Itô–Taylor terms, by differences around its end (t, x)."""
        volatility = self.volatility
        assert volatility is not None
        scale = volatility(t, x)

        def derivatives(along: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            shift = _STENCIL * _times(start_scale, along)
            up, down = volatility(t, x + shift), volatility(t, x - shift)
            return (up - down) / (2 * _STENCIL), ((up - scale) + (down - scale)) / _STENCIL**2

        mean_scale = 0.5 * (start_scale + scale)
        if not self.is_coupled:
            first, second = derivatives(root_h)
            milstein = first * (increment**2 - root_h**2) / tf.maximum(root_h, 1e-20)
            return (mean_scale + 0.25 * second) * increment + 0.5 * milstein

        along_increment, _ = derivatives(increment)
        milstein = _times(along_increment, increment)
        probes = [signs * root_h]
        if self.size <= _MAX_PROBES:
            # A stand-in for the Lévy area that has its mean and covariance.
            area = _times(along_increment, probes[0]) - _times(derivatives(probes[0])[0], increment)
            milstein += area / 2**0.5
            columns = self.mix(tf.eye(self.size, dtype=x.dtype))
            probes = [column * root_h for column in tf.unstack(columns)]
        for probe in probes:
            first, second = derivatives(probe)
            mean_scale += 0.25 * second
            milstein -= _times(first, probe)
        return _times(mean_scale, increment) + 0.5 * milstein


def _times(scale: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
    """A batch of diagonals `[n, d]` or matrices `[n, d, m]`, times a batch of vectors."""
    if scale.shape.rank == 3:
        return tf.reduce_sum(scale * vector[:, None, :], axis=2)
    return scale * vector


def _is_separable(problem: PIDE) -> bool:
    """Whether σ is diagonal with σᵢ a function of xᵢ alone, which allows a far cheaper step."""
    volatility = problem.terms.volatility
    if volatility is None or len(volatility.row_shape) == 2:
        return False
    x = states_near(problem.start)
    t = tf.constant(np.linspace(0.0, problem.horizon, len(x)))
    before = volatility(t, tf.constant(x)).numpy()
    # Any two coordinates differ in some binary digit of their index.
    for digit in range((problem.dim - 1).bit_length()):
        for value in (0, 1):
            moved = (np.arange(problem.dim) >> digit) % 2 == value
            after = volatility(t, tf.constant(np.where(moved, x[::-1], x))).numpy()
            if not np.allclose(after[:, ~moved], before[:, ~moved], rtol=1e-6, atol=0):
                return False
    return True
