"""The training loop, shared by both recipes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf
from tqdm import tqdm

from tdkeras.dynamics.process import new_seed
from tdkeras.methods.method import Method
from tdkeras.methods.recipes import PaperRecipe, Recipe
from tdkeras.training.callbacks import Callback, Progress
from tdkeras.training.checkpoints import Checkpoints, Snapshot
from tdkeras.training.replicas import Replicas
from tdkeras.training.step import State, Supplies, TrainingStep

# Between blocks of this many steps the host samples TFP laws, reads the records and checkpoints.
BLOCK = 50
_REFRESH_EVERY = 25
_EARLY_REFRESHES = (1, 5, 12)
_WEIGHTS, _PATHS, _SUPPLIES = 1, 2, 3  # independent streams under one seed


class TrainingDiverged(RuntimeError):  # noqa: N818
    """Training produced NaN or infinity. `step` is the first step that did."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step


class Trainer:
    def __init__(
        self, method: Method, recipe: Recipe | PaperRecipe, seed: int, replicas: Replicas
    ) -> None:
        self.method = method
        self.steps = recipe.steps
        self.seed = seed
        self.replicas = replicas
        self.step = TrainingStep(method, replicas.strategy, replicas.rows)
        self.state = replicas.each(self._initial_state)
        self.records = np.empty((recipe.steps, len(method.loss_names) + 1))
        self.done = 0

    def run(
        self,
        progress: bool | None,
        callbacks: Sequence[Callback],
        checkpoints: Checkpoints | None,
        snapshot: Snapshot | None = None,
    ) -> None:
        if snapshot:
            self.state = self.replicas.from_host(self.replicas.first(self.state), snapshot.arrays)
            self.done = len(snapshot.records)
            self.records[: self.done] = snapshot.records
        if checkpoints:
            self.replicas.check_same_step(self.done)
        if not self.replicas.is_chief:
            progress, callbacks = False, ()
        hidden = None if progress is None else not progress
        try:
            with tqdm(total=self.steps, initial=self.done, disable=hidden, unit="step") as bar:
                while self.done < self.steps:
                    first = self.done
                    self._run_block()
                    if checkpoints:
                        arrays = self.replicas.to_host(self.state)
                        snapshot = Snapshot(
                            arrays,
                            self.records[: self.done],
                            self.method.model.get_config()["spec"],
                        )
                        checkpoints.write(snapshot, if_due=True)
                    bar.set_postfix_str(f"Y0={self.records[self.done - 1, -1]:.6g}", refresh=False)
                    bar.update(self.done - first)
                    for event in self._events(first) if callbacks else ():
                        for callback in callbacks:
                            callback(event)
        finally:
            # At the end, and after Ctrl-C or an error: the last whole block is worth keeping.
            if checkpoints and snapshot:
                checkpoints.write(snapshot)

    def weights(self) -> list[np.ndarray]:
        return [matrix.numpy() for matrix in self.replicas.first(self.state).weights]

    def history(self) -> dict[str, np.ndarray]:
        *losses, y0 = self.records[: self.done].T.copy()
        parts = dict(zip(self.method.loss_names, losses, strict=True))
        return {"step": np.arange(1, self.done + 1), "y0": y0, "loss": np.sum(losses, 0), **parts}

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _initial_state(self, replica: int) -> State:
        method = self.method
        matrices = method.initial_weights(self._rng(_WEIGHTS))
        weights = [tf.constant(matrix, method.dynamics.dtype) for matrix in matrices]
        paths = method.initial_paths(self._rng(_PATHS, replica), self.replicas.rows)
        count = tf.constant(0, tf.int64)
        return State(count, weights, method.optimizer.initial_state(weights), paths)

    def supplies(self, replica: int, step: int = 0) -> Supplies:
        dynamics = self.method.dynamics
        rng = self._rng(_SUPPLIES, replica, step)
        starts = self.method.starts(rng)
        return Supplies(tf.constant(new_seed(rng)), dynamics.tables(rng), starts)

    def _run_block(self) -> None:
        end = min(self.done + BLOCK, self.steps)
        renewals = range(self.done, end, self.method.table_lifetime(self.done) or BLOCK)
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
        self.state, self.done = state, end

    def _check_finite(self, records: np.ndarray, state: State) -> None:
        bad = ~np.isfinite(records).all(axis=1)
        if not bad.any():
            return
        step = self.done + int(bad.argmax()) + 1
        if not np.isfinite(self.replicas.first(state).paths.x).all():
            cause = "a path became NaN or infinite; check `drift`, `diffusion` and `jumps` far out"
        elif step <= 3:
            cause = "`driver` or `terminal` is not finite, or has no finite slope, where paths go"
        else:
            cause = (
                "`learning_rate` is too high, u blows up before the horizon, or `driver` "
                "or `terminal` is not finite for some value that training reached"
            )
        raise TrainingDiverged(f"Training diverged at step {step}. Likely cause: {cause}.", step)

    def _events(self, first: int) -> Iterator[Progress]:
        for index in range(first, self.done):
            *losses, y0 = self.records[index].tolist()
            named = dict(zip(self.method.loss_names, losses, strict=True))
            yield Progress(index + 1, self.steps, y0, {"loss": sum(losses), **named})
