"""Training, block by block, watched for divergence."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from tdkeras.methods.algorithm import RandomInputs, State
from tdkeras.training.loop import Loop
from tdkeras.training.replicas import Replicas

# Between blocks of this many steps the host samples TFP laws, reads the records and checkpoints.
BLOCK = 50
# The optimiser's bases cost several steps to renew, and change fastest at first.
_REFRESH_EVERY, _EARLY_REFRESHES = 25, (2, 5, 12)
WEIGHTS, _PATHS, _SUPPLIES, CHECKS = 1, 2, 3, 5  # independent streams under one seed
# A run has blown up at this many times the first block's usual loss, or the expected size of u.
_BLOWN_UP_LOSS, _BLOWN_UP_VALUE = 1e8, 1e3


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class TrainingDiverged(RuntimeError):  # noqa: N818
    """Training blew up, or produced NaN or infinity. `step` is the first step that did."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step


class Trainer:
    """It begins with fresh paths and a fresh optimiser.

    Args:
        loop: the traced steps, which hold the algorithm.
        replicas: who shares the paths.
        seed: of the run.
        weights: where the steps of `records` left the network.
        records: the losses and y0 of the steps so far.

    Attributes:
        steps: how many the run is now expected to have.
    """

    def __init__(
        self,
        loop: Loop,
        replicas: Replicas,
        seed: int,
        weights: Sequence[np.ndarray],
        records: np.ndarray,
    ) -> None:
        self.loop, self.algorithm, self.replicas = loop, loop.algorithm, replicas
        self.seed, self.steps, self.done = seed, int(self.algorithm.recipe.steps), len(records)
        self._records = records
        self.state = self.begun(weights)

    @property
    def records(self) -> np.ndarray:
        return self._records[: self.done]

    def finish(self) -> None:
        """After what may be the last step."""

    def weights(self) -> list[np.ndarray]:
        return [matrix.numpy() for matrix in self.replicas.first(self.state).average]

    def run_block(self) -> None:
        done, end, state = self.done, min(self.done + BLOCK, self.steps), self.state
        is_new = int(self.replicas.first(state).age) == 0
        if end > len(self._records):
            self._records = np.pad(self._records, [(0, end), (0, 0)])
        renewals = range(done, end, self.algorithm.table_lifetime or BLOCK)
        refreshes = {*range(done, end, _REFRESH_EVERY), end}
        refreshes |= {done + step for step in _EARLY_REFRESHES if is_new}
        for first, last in itertools.pairwise(
            sorted(n for n in {*renewals, *refreshes} if n <= end)
        ):
            if first in renewals:
                random_inputs = self.replicas.each(
                    functools.partial(self.random_inputs, step=first)
                )
            state, self._records[first:last] = self.loop.repeat(state, random_inputs, last - first)
            self._check_finite(self._records[done:last], state)
            if last in refreshes:
                state = self.loop.refresh(state)
        if self.algorithm.waits_a_step and is_new and end > done + 1:
            self._records[done, :-1] = self._records[done + 1, :-1]
        self.state, self.done = state, end

    def begun(self, weights: Sequence[np.ndarray]) -> State:
        """With fresh paths and a fresh optimiser, at the present step."""
        return self.replicas.each(
            lambda replica: self.algorithm.init(weights, self.stream(_PATHS, replica, 0), self.done)
        )

    def stream(self, purpose: int, replica: int, step: int) -> np.random.Generator:
        return stream(self.seed, purpose, replica, step)

    def random_inputs(self, replica: int, step: int) -> RandomInputs:
        rng = self.stream(_SUPPLIES, replica, step)
        return self.algorithm.random_inputs(rng)

    def _check_finite(self, records: np.ndarray, state: State) -> None:
        bad = ~np.isfinite(records).all(axis=1)
        if not bad.any() and len(records) == BLOCK:  # a spike that passes is no divergence
            first = max(np.median(self._records[:BLOCK, :-1].sum(axis=1)), 1.0)
            mean, scale = self.algorithm.plan.scales[:2]
            bad = np.abs(records[:, -1]) > _BLOWN_UP_VALUE * max(
                scale + abs(mean), abs(self._records[0, -1])
            )
            bad |= records[:, :-1].sum(axis=1) > _BLOWN_UP_LOSS * first
            bad &= bad.mean() > 0.5
        if not bad.any():
            return
        step = self.done + int(bad.argmax()) + 1
        if not np.isfinite(self.replicas.first(state).own.x).all():
            cause = "a path became NaN or infinite; check `drift`, `diffusion` and `jumps` far out"
        elif step <= 3 and not np.isfinite(records).all():
            cause = "`driver` or `terminal` is not finite, or has no finite slope, where paths go"
        else:
            cause = (
                "`learning_rate` is too high, u blows up before the horizon, or `driver` "
                "or `terminal` is not finite for some value that training reached"
            )
        raise TrainingDiverged(f"Training diverged at step {step}. Likely cause: {cause}.", step)
