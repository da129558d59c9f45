"""Training can make a policy worse. So it is compared with earlier ones, by what they earn."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.analysis.scales import keeps_sign
from tdkeras.dynamics.training_paths import PathState
from tdkeras.methods.algorithm import State
from tdkeras.methods.policy_iteration import PolicyIteration
from tdkeras.network.models import FieldNetwork
from tdkeras.recipes import LIMITS
from tdkeras.training.trainer import BLOCK, Trainer, TrainingDiverged
from tdkeras.tuning import TUNING

Weights = list[np.ndarray]


class ContestedTrainer(Trainer):
    """The present policy meets the first one, and the winner of the contest before."""

    algorithm: PolicyIteration

    def run_block(self) -> None:
        before = self.done
        try:
            super().run_block()
        except TrainingDiverged:
            if not self.may_go_back:
                raise
            self.state = self.gone_back()
            self.run_block()
            return
        if self.may_go_back and self.has_run_away:
            self.state = self.gone_back()
        elif any(before < step <= self.done < self.steps for step in self._contests):
            self.state = self.held()

    def finish(self) -> None:
        self.state = self.held()

    @property
    def _contests(self) -> list[float]:
        return [
            share * (self.algorithm.last_step or self.algorithm.recipe.steps)
            for share in TUNING.contests
        ]

    @property
    def _model(self) -> FieldNetwork:
        assert isinstance(self.algorithm.model, FieldNetwork)
        return self.algorithm.model

    @property
    def may_go_back(self) -> bool:
        """Once the policy hardly moves, it is not what makes training diverge."""
        first = self.algorithm.plan.actions
        assert first
        return float(self._own.rate_share[0]) > 2 * first.rate_share / TUNING.caution**3

    @property
    def has_run_away(self) -> bool:
        """Whether y0 promises a gain of many spreads, though all that paths meet is a cost.

        A policy can lead paths to where u is too good, and so feed that error. No contest would
        show it, as u stands in for what comes after a round.
        """
        algorithm, control = self.algorithm, self.algorithm.dynamics.equation.control
        assert control
        y0 = control.sign * self.records[:, -1]
        is_far = y0[-1] > TUNING.ruin * algorithm.plan.scales.value_scale
        return bool(is_far) and keeps_sign(algorithm.dynamics, algorithm.pilot, -control.sign)

    def gone_back(self) -> State:
        """To the last winner, after a divergence. After another, to the very beginning."""
        first = self.algorithm.plan.actions
        assert first
        state = self._taken_back([matrix.numpy() for matrix in self._own.kept])
        if not self._model.policy_head or not self._model.policy_head.first:
            return state
        blank = self._model.initial_weights(self.stream(0, 0, 0))
        kept = self.begun(self._model.with_first_policy(blank, first.layers)).weights
        return state._replace(own=state.own._replace(kept=kept))

    def held(self) -> State:
        """The state in which the winner goes on. A rival must earn clearly more."""
        first, is_last = self.algorithm.plan.actions, self.done >= self.steps
        assert first and self._model.policy_head
        best = present = self.weights()
        rivals, (over_first, over_kept, at_the_end) = [], TUNING.contest_margins
        if self.done - BLOCK >= self._contests[0]:  # else its u is that of no policy
            rivals.append(([matrix.numpy() for matrix in self._own.kept], over_kept))
        if self._model.policy_head.first:  # a network of format 3 has no place for it
            rivals.append((self._model.with_first_policy(present, first.layers), over_first))
        ours, most = self._earnings(present), 0.0
        for rival, margin in rivals:
            gains = np.nan_to_num(self._earnings(rival) - ours)
            sure = gains.mean() - 2.5 * gains.std() / len(gains) ** 0.5
            if sure > max(most, np.abs(ours).mean() * (at_the_end if is_last else margin)):
                best, most = rival, sure
        if best is not present:
            return self._taken_back(best)
        state = self.state
        return state._replace(own=state.own._replace(kept=state.weights))

    @property
    def _own(self) -> Any:
        return self.replicas.first(self.state).own

    def _taken_back(self, weights: Weights) -> State:
        state, rate_share = self.begun(weights), self._own.rate_share / TUNING.caution
        return state._replace(
            own=state.own._replace(rate_share=self.replicas.each(lambda _: rate_share))
        )

    def _earnings(self, weights: Weights) -> np.ndarray:
        """Of each path from the start, on common random numbers, with u as a control variate."""
        replicas, dynamics = self.replicas, self.algorithm.dynamics
        assert dynamics.equation.control
        rounds = -(-dynamics.grid.intervals // self.algorithm.shape[0])
        samples, steps = [], itertools.count(LIMITS["steps"])
        for _ in range(1 + (rounds < 4)):
            found, ends = [], None
            for _, step in zip(range(rounds), steps, strict=False):
                begun = replicas.each(functools.partial(self._on_trial, weights, step, ends))
                random_inputs = replicas.each(functools.partial(self.random_inputs, step=step))
                own = self.loop.repeat(begun, random_inputs, 1)[0].own
                ends = replicas.gather(own.paths)
                found.append(replicas.gather(own.earned).numpy().astype(float).T)
            u, errors, left = np.swapaxes(found, 0, 1)
            if dynamics.grid.lifetime:  # the last errors go on, so that u's own level drops out
                errors[-1] /= 1 - min(left[-1].mean(), 1 - 1e-6)
            samples.append(u[0] + errors[0] + np.sum(left[:-1].cumprod(axis=0) * errors[1:], 0))
        return dynamics.equation.control.sign * np.concatenate(samples)

    def _on_trial(self, weights: Weights, step: int, ends: PathState | None, replica: int) -> State:
        own = ends and PathState(*(tf.split(a, self.replicas.count)[replica] for a in ends))
        return self.algorithm.on_trial(weights, self.stream(0, replica, step), own)
