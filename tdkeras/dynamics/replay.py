"""A process of which some coordinates follow given paths, while the others are simulated."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.diffusion import Diffusion
from tdkeras.dynamics.process import Draw, Dynamics, Move, Tables
from tdkeras.dynamics.scheme import Scheme
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point


class Replayed(NamedTuple):
    columns: tuple[int, ...]
    stepwise: tuple[int, ...]  # those that keep their value until the next, as a regime does


class _Pin(NamedTuple):
    """A box without width in the given coordinates: the functions are read inside it."""

    is_given: np.ndarray
    middle: tf.Tensor
    bounds: Any

    def inside(self, x: tf.Tensor) -> tf.Tensor:
        return tf.where(self.is_given, self.middle, self.bounds.inside(x) if self.bounds else x)


class Replay(Dynamics):
    """The given coordinates go straight to `target`. They share no noise with the others."""

    target: tf.Tensor

    def __init__(
        self, equation: Equation, dtype: tf.DType, scheme: Scheme, replayed: Replayed
    ) -> None:
        if scheme.cir and np.isin(scheme.cir.columns, replayed.columns).any():
            scheme = scheme._replace(cir=None)  # a pinned coordinate has no such law
        super().__init__(equation, dtype, scheme)
        self._scheme, columns = scheme, np.arange(len(equation.state))
        self._is_given, self._is_stepwise = (np.isin(columns, each) for each in replayed)

    def move(self, point: Point, h: tf.Tensor, draw: Draw, tables: Tables) -> Move:
        """The others see the given coordinates at the middle of their way."""
        x, is_given = point.x, self._is_given
        end = tf.where(self._is_stepwise, x, self.target)
        middle = tf.where(is_given, (x + end) / 2, x)
        pin: Any = _Pin(is_given, middle, self.equation.state_bounds)
        pinned = copy.copy(self)
        pinned.equation = dataclasses.replace(self.equation, state_bounds=pin)
        with tf.init_scope():  # its tables are numbers, also while a step is traced
            pinned.diffusion = Diffusion(pinned.equation, self.dtype, self._scheme)
        move = Dynamics.move(pinned, point.at(middle), h, draw, tables)
        return move._replace(
            begin=tf.where(is_given, x, move.begin),
            end=tf.where(is_given, end, move.end),
            x=tf.where(is_given, self.target, move.x),
        )

    def sensitivity(self, point: Point, gradient: tf.Tensor) -> tf.Tensor:
        """A given path does not cross a boundary unseen."""
        return super().sensitivity(point, tf.where(self._is_given, 0 * gradient, gradient))
