"""Defect correction: from the network's best fit to that of the equation itself.

The defect is the simulated u less the network's. Near the present fit it is taken to be linear, and
the network with it added is fitted within a trust region. A round keeps its random numbers, so its
fits can be compared, and the defect's slopes found by differences.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from tdkeras.solution.calibration import EDGE, Fit
from tdkeras.solution.objective import Objective
from tdkeras.verification.estimator import BATCHES, Estimator

_ROUNDS, _STEPS = 8, 4  # at most; and in a round
_SEARCH, _SLOPES = 1 / 4, 1 / 12  # their paths, as shares of the closing estimate's
_USUAL_WORK = 8  # of a whole fit, likewise
_RADIUS = 0.25  # of the trust region at first, as a share of each range
_DIFFERENCE = 0.04  # likewise; a shorter one would make much of a path that gains a jump
_BEND, _HALVINGS = 0.1, 8  # how far a slope may change over it, or it is halved; and how often
# At an edge, such as a jump rate of zero, other parameters may lose their effect and trap the fit.
# So the search begins this far inside, and a step goes at most this share of the way to one.
_INSIDE, _REACH = 0.1, 0.6
_ENOUGH = 0.9  # of the gain that the last step promises, for which a shorter one is preferred
_SETTLED = 0.01  # a share of the loss that is not worth a step
_AT_REST = 0.05  # a round that gains a larger share is not the last
_NOISIEST = 10.0  # times the median: the most that one observation's variance counts for
_EFFORTS = 0.5, 64.0  # the least and the most paths of an observation, over the mean


class _Defect(NamedTuple):
    shares: np.ndarray
    value: np.ndarray  # [n]
    slopes: np.ndarray  # [n, k]


class Refinement:
    def __init__(self, objective: Objective, estimator: Estimator, bar: tqdm) -> None:
        self._objective, self._estimator, self._bar = objective, estimator, bar
        self._lengths = np.array([len(estimator.marks(t)) for t in objective.t])
        self._efforts = np.ones(len(objective.t))

    def run(self, fit: Fit, paths: int, seed: int) -> Fit:
        objective, radius, doubts = self._objective, _RADIUS, []
        *seeds, last = np.random.SeedSequence(seed).generate_state(_ROUNDS + 1).tolist()
        self._estimator.expect(_USUAL_WORK * paths * len(objective.t))
        at_edge = np.minimum(fit.shares, 1 - fit.shares) < EDGE
        start = np.where(at_edge, np.clip(fit.shares, _INSIDE, 1 - _INSIDE), fit.shares)
        defect = _Defect(start, np.zeros(len(fit.prices)), np.zeros_like(fit.prices[:, 1:]))
        for index, own in enumerate(seeds):
            self._bar.set_description(f"round {index + 1}")
            if index:  # far from the fit, the network's own slopes will do
                slopes = self._slopes(defect.shares, self._paths(_SLOPES * paths), own)
                defect = defect._replace(slopes=slopes)
            defect, radius, is_settled = self._round(defect, radius, paths, own)
            if index and is_settled:
                break
        else:
            doubts.append(
                f"The fit was still improving after {_ROUNDS} rounds of refining. Train longer, "
                "or on a narrower box."
            )
        self._bar.set_description("pricing")
        given = objective.t, objective.states(defect.shares), self._paths(paths)
        (value, error), doubt = self._estimator.estimates(*given, last, self._bar.update)
        defect = defect._replace(value=value - objective.network(defect.shares)[:, 0])
        shares = self._last_step(defect, radius)
        error = error + np.abs(defect.slopes @ (shares - defect.shares))  # as if wholly wrong
        doubts += [doubt] if doubt else []
        return Fit(shares, self._prices(defect, shares), error, tuple(doubts))

    def _round(
        self, defect: _Defect, radius: float, paths: int, seed: int
    ) -> tuple[_Defect, float, bool]:
        """Also whether it came to rest near where it began, so that its slopes still hold."""
        counts = self._paths(_SEARCH * paths)
        batches = self._defects(defect.shares, counts, seed)
        defect = defect._replace(value=batches.mean(axis=0))
        first = loss = self._loss(defect, defect.shares)
        steps = 0
        while steps < _STEPS:
            self._bar.set_postfix(loss=f"{loss:.3g}")
            shares = self._step(defect, radius, _REACH)
            promised = loss - self._loss(defect, shares)
            if promised <= _SETTLED * loss + self._gain_from_noise(defect, batches):
                break
            found, move = self._defects(shares, counts, seed), shares - defect.shares
            # Broyden's update: the slopes along the move become those that were seen.
            surprise = found.mean(axis=0) - defect.value - defect.slopes @ move
            update = np.outer(surprise, move) / (move @ move)
            defect, steps = defect._replace(slopes=defect.slopes + update), steps + 1
            gained = loss - self._loss(defect, shares)
            if gained > 0:
                defect = defect._replace(shares=shares, value=found.mean(axis=0))
                batches, loss = found, loss - gained
            if gained < promised / 4:
                radius = np.abs(move).max() / 2
            elif gained > 3 * promised / 4:
                radius = max(radius, 2 * np.abs(move).max())
        # Neyman's allocation: paths in proportion to the noise, over the root of their cost.
        efforts = self._noise(defect, batches) * np.sqrt(counts / self._lengths) + 1e-300
        efforts *= self._lengths.sum() / (efforts @ self._lengths)
        # A few paths may all miss what makes the noise, so an effort is given up only slowly.
        self._efforts = np.clip(np.maximum(efforts, self._efforts / 2), *_EFFORTS)
        return defect, max(radius, _RADIUS / 2), steps <= 1 and loss >= (1 - _AT_REST) * first

    def _slopes(self, shares: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
        here, columns = self._defects(shares, counts, seed), []
        for index, unit in enumerate(np.eye(len(shares))):
            step = self._difference(shares, index)
            columns.append((self._defects(shares + step * unit, counts, seed) - here) / step)
        return np.mean(columns, axis=1).T

    def _difference(self, shares: np.ndarray, index: int) -> float:
        """A step inwards over which the network is nearly linear. A hidden range can be vast."""
        here, moved = self._objective.network(shares), shares.copy()
        for step in np.copysign(_DIFFERENCE, 0.5 - shares[index]) / 2 ** np.arange(_HALVINGS):
            moved[index] = shares[index] + step
            change = self._objective.network(moved)[:, 1 + index] - here[:, 1 + index]
            if np.linalg.norm(change) <= _BEND * np.linalg.norm(here[:, 1 + index]):
                break
        return float(step)

    def _defects(self, shares: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
        """`[BATCHES, n]`."""
        objective = self._objective
        given = objective.t, objective.states(shares), counts, seed, self._bar.update
        return self._estimator.batch_means(*given) - objective.network(shares)[:, 0]

    def _prices(self, defect: _Defect, shares: np.ndarray) -> np.ndarray:
        value = defect.value + defect.slopes @ (shares - defect.shares)
        return self._objective.network(shares) + np.column_stack([value, defect.slopes])

    def _loss(self, defect: _Defect, shares: np.ndarray) -> float:
        return self._objective.misfit.loss(self._prices(defect, shares)[:, 0])

    def _step(self, defect: _Defect, radius: float, reach: float = 1.0) -> np.ndarray:
        here, prices = defect.shares, functools.partial(self._prices, defect)
        down, up = np.minimum(reach * np.array([here, 1 - here]), radius)
        return self._objective.minimise(prices, here, (here - down, here + up))

    def _last_step(self, defect: _Defect, radius: float) -> np.ndarray:
        """On the best prices so far. Nothing checks it, so it is no longer than it need be."""
        loss, shares = self._loss(defect, defect.shares), self._step(defect, radius)
        least = self._loss(defect, shares)
        for _ in range(_HALVINGS):
            radius /= 2
            shorter = self._step(defect, radius)
            if self._loss(defect, shorter) > least + (1 - _ENOUGH) * (loss - least):
                break
            shares = shorter
        return shares

    def _noise(self, defect: _Defect, batches: np.ndarray) -> np.ndarray:
        """The standard error of each misfit."""
        u = self._prices(defect, defect.shares)[:, 0]
        rounding = np.finfo(self._objective.model.dtype).eps * np.abs(u)
        error = batches.std(axis=0, ddof=1) / BATCHES**0.5 + rounding
        return np.abs(self._objective.misfit(u)[1]) * error

    def _gain_from_noise(self, defect: _Defect, batches: np.ndarray) -> float:
        """What a fit would gain from that alone: each variance, times its leverage.

        A few far observations can have most of the noise, and must not halt the others.
        """
        slopes = self._objective.misfits(self._prices(defect, defect.shares))[:, 1:]
        leverages = np.square(np.linalg.qr(slopes)[0]).sum(axis=1)
        variances = self._noise(defect, batches) ** 2
        return float(leverages @ np.minimum(variances, _NOISIEST * np.median(variances)))

    def _paths(self, mean: float) -> np.ndarray:
        return BATCHES * np.maximum(np.round(mean * self._efforts / BATCHES), 1).astype(int)
