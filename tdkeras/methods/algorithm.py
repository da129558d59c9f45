"""What the training loop needs: `init`, and a `step` over an explicit state."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.pilot import PATHS
from tdkeras.analysis.plan import Plan
from tdkeras.dynamics.process import new_seed
from tdkeras.dynamics.training_paths import PathState
from tdkeras.network.models import SolutionModel
from tdkeras.support.optimizers import Adam, Matrices
from tdkeras.support.program import traced
from tdkeras.tuning import TUNING


class State(NamedTuple):
    """All that changes in training. Replicas differ only in `own`."""

    count: tf.Tensor  # of steps
    age: tf.Tensor  # steps since `init`, which an older checkpoint has not had
    weights: Matrices  # one for each dense layer, with the bias as its last row
    average: Matrices  # the weights that training would return now
    optimizer: Any
    own: Any  # the paths, and any targets that were made on them


class RandomInputs(NamedTuple):
    """What the host samples from TFP for a block of steps."""

    seed: tf.Tensor
    tables: Any
    starts: PathState  # where paths that have ended begin again


def mean_over_replicas(values: Any) -> Any:
    replica = tf.distribute.get_replica_context()
    return replica.all_reduce("MEAN", values) if replica.num_replicas_in_sync > 1 else values


class Algorithm(abc.ABC):
    """It holds nothing that changes. `rows` is the number of paths on one replica."""

    optimizer: Adam
    waits_a_step = False  # whether the first step only makes targets, so has no losses
    last_step: int | None = None  # if the schedule is to know it

    def __init__(
        self, analysis: Analysis, recipe: Any, model: SolutionModel, rows: int, jit_compile: bool
    ) -> None:
        self.plan, self.dynamics, self.pilot = analysis
        self.recipe, self.model, self.rows = recipe, model, rows
        self.use_xla(jit_compile)

    @classmethod
    @abc.abstractmethod
    def names_of_losses(cls, plan: Plan) -> tuple[str, ...]: ...

    def use_xla(self, jit_compile: bool) -> None:
        """For the parts of a step. Random numbers and the all-reduce stay outside XLA."""
        self.jit_compile = jit_compile
        self._parts: dict[str, Callable[..., Any]] = {}

    def init(self, weights: Sequence[np.ndarray], rng: np.random.Generator, count: int) -> State:
        matrices = [tf.constant(matrix, self.dynamics.dtype) for matrix in weights]
        done, age = (tf.constant(each, tf.int64) for each in (count, 0))
        optimizer = self.optimizer.initial_state(matrices)
        return State(done, age, matrices, matrices, optimizer, self._initial_paths(rng))

    @abc.abstractmethod
    def step(self, state: State, random_inputs: RandomInputs) -> tuple[State, tf.Tensor]:
        """One time interval on one replica, with a record: the losses, then u(0, start)."""

    @abc.abstractmethod
    def _initial_paths(self, rng: np.random.Generator) -> Any:
        """Nested tensors, whose first axes replicas can share out."""

    def random_inputs(self, rng: np.random.Generator) -> RandomInputs:
        starts = self._starts(rng)

        return RandomInputs(tf.constant(new_seed(rng)), self.dynamics.tables(rng), starts)

    @property
    def table_lifetime(self) -> int | None:
        """For how many steps a table of jump sizes serves; `None` for a whole block."""
        return None

    def using(self, weights: Matrices) -> keras.StatelessScope:
        """A scope in which `model` computes with these weights."""
        parts = [tf.split(matrix, [matrix.shape[0] - 1, 1]) for matrix in weights]
        values = [a for kernel, bias in parts for a in (kernel, tf.squeeze(bias, 0))]
        return keras.StatelessScope(list(zip(self.model.weights, values, strict=True)))

    def _starts(self, rng: np.random.Generator) -> PathState:
        equation = self.dynamics.equation
        count = PATHS if equation.region or equation.parameters else 1
        x = tf.constant(
            self.dynamics.draw_starts(rng, count, TUNING.share_at_ends), self.dynamics.dtype
        )
        return PathState(tf.zeros_like(x[:, 0]), x)

    def _part(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """One of a step, traced once and compiled if the step is."""
        if function.__name__ not in self._parts:
            self._parts[function.__name__] = traced(function, self.jit_compile)
        return self._parts[function.__name__]

    def _seed(self, state: State, random_inputs: RandomInputs) -> tf.Tensor:
        return random_inputs.seed + state.count * tf.constant([0, 1], tf.int64)

    def _descend(
        self, weights: Matrices, optimizer: Any, found: Any, rate: tf.Tensor, updates: tf.Tensor
    ) -> tuple[Matrices, Any, tf.Tensor]:
        """An update by the gradients that each replica has `found`, and their mean losses."""
        gradients, losses = mean_over_replicas(found)
        return *self._part(self.optimizer.update)(
            weights, optimizer, gradients, rate, updates
        ), losses

    def _start_value(self, weights: Matrices) -> tf.Tensor:
        start = tf.constant(self.dynamics.equation.state[None], self.dynamics.dtype)
        with self.using(weights):
            return self.model.solution_at(tf.zeros(1, start.dtype), start)[0]
