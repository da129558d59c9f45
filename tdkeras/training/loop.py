"""The training loop, shared by both recipes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from tdkeras.dynamics.process import new_seed
from tdkeras.training.replicas import Replicas
from tdkeras.training.step import State, Supplies, TrainingStep

# Between blocks of this many steps the host samples TFP laws, reads the records and checkpoints.
BLOCK = 50
_REFRESH_EVERY = 25
_EARLY_REFRESHES = (1, 5, 12)
WEIGHTS, _PATHS, _SUPPLIES, CHECKS = 1, 2, 3, 5  # independent streams under one seed
_BLOWN_UP = 1e8  # times the first block's usual loss


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class TrainingDiverged(RuntimeError):  # noqa: N818
    """Training blew up, or produced NaN or infinity. `step` is the first step that did."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step


class Trainer:
    """One fall of the learning rate, from fresh paths and a fresh optimiser.

    Args:
        step: the compiled step, which holds the method.
        steps: how many to take.
        seed: of the whole run.
        replicas: who shares the paths.
        earlier: how many steps the run has had before.
        weights: where those left it.
    """

    def __init__(
        self,
        step: TrainingStep,
        steps: int,
        seed: int,
        replicas: Replicas,
        earlier: int = 0,
        weights: Sequence[np.ndarray] = (),
    ) -> None:
        self.step = step
        self.method = step.method
        self.steps = steps
        self.seed = seed
        self.replicas = replicas
        self.earlier = earlier
        weights = weights or self.method.initial_weights(stream(seed, WEIGHTS))
        self.state = replicas.each(functools.partial(self._initial_state, weights))
        self.records = np.empty((steps, len(self.method.loss_names) + 1))
        self.done = 0

    def restore(self, arrays: list[np.ndarray], records: np.ndarray) -> None:
        self.state = self.replicas.from_host(self.replicas.first(self.state), arrays)
        self.done = len(records)
        self.records[: self.done] = records

    def weights(self) -> list[np.ndarray]:
        return [matrix.numpy() for matrix in self.replicas.first(self.state).weights]

    def _initial_state(self, matrices: Sequence[np.ndarray], replica: int) -> State:
        method = self.method
        weights = [tf.constant(matrix, method.dynamics.dtype) for matrix in matrices]
        rng = stream(self.seed, _PATHS, replica, *[self.earlier][: bool(self.earlier)])
        paths = method.initial_paths(rng, self.replicas.rows)
        count = tf.constant(0, tf.int64)
        return State(count, weights, method.optimizer.initial_state(weights), paths)

    def supplies(self, replica: int, step: int = 0) -> Supplies:
        dynamics = self.method.dynamics
        rng = stream(self.seed, _SUPPLIES, replica, self.earlier + step)
        starts = self.method.starts(rng)
        steps = (tf.constant(count, dynamics.dtype) for count in (self.steps, self.earlier))
        return Supplies(tf.constant(new_seed(rng)), dynamics.tables(rng), starts, *steps)

    def run_block(self) -> None:
        end = min(self.done + BLOCK, self.steps)
        renewals = range(self.done, end, self.method.table_lifetime(self.done, self.steps) or BLOCK)
        refreshes = {*_EARLY_REFRESHES, *range(self.done, end, _REFRESH_EVERY), end}
        stops = sorted(n for n in {*renewals, *refreshes} if self.done <= n <= end)
        state = self.state
        for first, last in itertools.pairwise(stops):
            if first in renewals:
                supplies = self.replicas.each(functools.partial(self.supplies, step=first))
            state, self.records[first:last] = self.step.repeat(state, supplies, last - first)
            self._check_finite(self.records[self.done : last], state)
            if last in refreshes:
                state = self.step.refresh(state)
        if self.method.waits_a_step and self.done == 0 and end > 1:
            self.records[0, :-1] = self.records[1, :-1]
        self.state, self.done = state, end

    def _check_finite(self, records: np.ndarray, state: State) -> None:
        bad = ~np.isfinite(records).all(axis=1)
        if not bad.any() and len(records) == BLOCK:  # a spike that passes is no divergence
            first = max(np.median(self.records[:BLOCK, :-1].sum(axis=1)), 1.0)
            bad = self.method.has_blown_up(records[:, -1])
            bad |= records[:, :-1].sum(axis=1) > _BLOWN_UP * first
            bad &= bad.mean() > 0.5
        if not bad.any():
            return
        step = self.earlier + self.done + int(bad.argmax()) + 1
        if not np.isfinite(self.replicas.first(state).paths.x).all():
            cause = "a path became NaN or infinite; check `drift`, `diffusion` and `jumps` far out"
        elif step <= 3 and not np.isfinite(records).all():
            cause = "`driver` or `terminal` is not finite, or has no finite slope, where paths go"
        else:
            cause = (
                "`learning_rate` is too high, u blows up before the horizon, or `driver` "
                "or `terminal` is not finite for some value that training reached"
            )
        raise TrainingDiverged(f"Training diverged at step {step}. Likely cause: {cause}.", step)
