"""What the training loop needs from a recipe."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tdkeras.dynamics.process import Dynamics, draw_starts
from tdkeras.dynamics.training_paths import Walkers
from tdkeras.methods.optimizers import Adam, Matrices
from tdkeras.network.models import SolutionModel

_STARTS = 2048
_BEYOND = 0.04  # a fit is worst at the ends of a range, so parameters lie on them this often


class Method(abc.ABC):
    """A network, the paths that it is trained on, and its losses.

    A method holds no changing state: weights and paths are passed in and out as tensors.
    """

    loss_names: tuple[str, ...]
    optimizer: Adam
    jit_compile: bool
    dynamics: Dynamics
    model: SolutionModel
    waits_a_step = False  # whether the first step only makes targets, so has no losses

    @abc.abstractmethod
    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        """One matrix for each dense layer, with the bias as its last row."""

    @abc.abstractmethod
    def initial_paths(self, rng: np.random.Generator, rows: int) -> Any:
        """The state of `rows` paths, as tensors of that length."""

    @abc.abstractmethod
    def noise(self, seed: tf.Tensor, rows: int) -> Any:
        """The random numbers of one step."""

    @abc.abstractmethod
    def losses(
        self, paths: Any, noise: Any, tables: Any, starts: Walkers, tape: tf.GradientTape
    ) -> tuple[list[tf.Tensor], Any]:
        """The named losses of one step, and the paths after it."""

    @abc.abstractmethod
    def learning_rate(self, step: tf.Tensor, steps: Any) -> tf.Tensor:
        """The rate for the update after `step` earlier ones, in a run of `steps`."""

    @property
    def effort(self) -> int:
        """How many times the usual steps the problem needs."""
        return 1

    def starts(self, rng: np.random.Generator) -> Walkers:
        """Where paths that have ended begin again."""
        problem = self.dynamics.problem
        count = _STARTS if problem.terms.region or problem.parameters else 1
        x = tf.constant(draw_starts(problem, rng, count, _BEYOND), self.dynamics.dtype)
        return Walkers(tf.zeros_like(x[:, 0]), x)

    def table_lifetime(self, step: int, steps: int) -> int | None:
        """For how many steps a table of jump sizes serves; `None` for a whole block."""
        return None

    def has_blown_up(self, y0: np.ndarray) -> np.ndarray:
        """Whether each y0 is beyond all reason."""
        return np.zeros(len(y0), bool)

    def using(self, weights: Matrices) -> keras.StatelessScope:
        """A scope in which `model` computes with these weights."""
        pairs = zip(self.model.trainable_variables, split_biases(weights), strict=True)
        return keras.StatelessScope(state_mapping=list(pairs))

    def trained_model(self, weights: Sequence[np.ndarray]) -> SolutionModel:
        """A fresh model with these weights, which holds none of the user's code."""
        return self.with_final_domain(self.model.copy(split_biases(weights)))

    def with_final_domain(self, model: SolutionModel) -> SolutionModel:
        return model


def split_biases(weights: Sequence[Any]) -> list[Any]:
    return [part for matrix in weights for part in (matrix[:-1], matrix[-1])]
