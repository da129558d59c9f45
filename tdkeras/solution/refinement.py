"""Defect correction: from the network's best fit to that of the equation itself.

The defect is the simulated u less the network's. Near the present fit it is taken to be linear, and
the network with it added is fitted within a trust region. A round keeps its random numbers, so its
fits can be compared, and the defect's slopes found by differences.
"""

from __future__ import annotations

import copy
import functools
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from tdkeras.solution.calibration import EDGE, Fit
from tdkeras.solution.objective import Objective
from tdkeras.verification.estimator import BATCHES, Estimator

_ROUNDS, _STEPS = 8, 3  # at most; and in a round
_SEARCH = 1 / 6  # its paths at first, as a share of the closing estimate's
_USUAL_WORK = 12  # of a whole fit, likewise
_RADIUS = 0.25  # of the trust region at first, as a share of each range
_DIFFERENCE = 0.04  # likewise; a shorter one would make much of a path that gains a jump
_BEND, _HALVINGS = 0.1, 8  # how far a slope may change over it, or it is halved; and how often
# At an edge, such as a jump rate of zero, other parameters may lose their effect and trap the fit.
# So a step goes at most this share of the way to one, and a pull to the middle fades by the second.
_REACH, _FADING = 0.6, 0.1
_NEWS = 0.5, 2 / 3  # how far slopes go to those seen along a step, and to those of a later round
_ENOUGH = 0.9  # of the gain that the last step promises, for which a shorter one is preferred
# Shares of the loss.
_SETTLED = 0.01  # is not worth a step
_SLOW = 0.25  # once a round gains less, the paths are doubled
_AT_REST = 0.05  # a later round is the last if it gains less, and noise alone could gain no more
_MOST_PATHS = 4  # times the first round's; they are doubled while noise could gain more
_NOISIEST = 10.0  # times the median: the most that one variance counts for against a step
_MOST_MISSED = 4.0  # times the mean: the most that a squared misfit counts for in its paths
_MOST_NOISE, _GENTLEST = 3.0, 2.0  # times the usual misfit; times the slope at a target
_EFFORTS = 0.5, 64.0  # the least and the most paths of an observation, over the mean


class _Defect(NamedTuple):
    shares: np.ndarray
    value: np.ndarray  # [n]
    slopes: np.ndarray  # [n, k]


class Refinement:
    def __init__(self, objective: Objective, estimator: Estimator, bar: tqdm) -> None:
        self._objective, self._estimator, self._bar = copy.copy(objective), estimator, bar
        self._misfit = objective.misfit  # the search's own is eased
        self._lengths = np.array([len(estimator.marks(t)) for t in objective.t])
        self._efforts, self._has_weight = np.ones(len(objective.t)), objective.misfit.weights > 0
        self._pull = 0.0  # the weight in the loss of the squared distance from the box's middle

    def run(self, fit: Fit, paths: int, seed: int) -> Fit:
        objective, radius, doubts, more = self._objective, _RADIUS, [], 1
        first, *seeds, last = np.random.SeedSequence(seed).generate_state(_ROUNDS + 2).tolist()
        self._estimator.expect(_USUAL_WORK * paths * len(objective.t))
        defect = self._beginning(fit, self._paths(_SEARCH * paths), first)
        before = defect.shares
        for index, own in enumerate(seeds):
            self._bar.set_description(f"round {index + 1}")
            self._pull *= _FADING
            counts = self._paths(_SEARCH * paths * more)
            defect, batches, was_misled = self._better(defect, before, counts, own)
            before, radius = defect.shares, radius / (1 + was_misled)
            slopes = self._slopes(defect.shares, batches, counts, own)
            slopes += (more > 1) * (1 - _NEWS[1]) * (defect.slopes - slopes)
            defect = _Defect(defect.shares, batches.mean(axis=0), slopes)
            noise = self._gain_from_noise(defect, batches, np.inf)
            is_noisy = was_misled or noise > _AT_REST * self._loss(defect, defect.shares)
            is_noisy &= more < _MOST_PATHS
            defect, radius, gain = self._round(defect, batches, radius, counts, own)
            if more > 1 and gain < _AT_REST and not is_noisy:
                break
            if is_noisy or (more == 1 and index and gain < _SLOW):
                more *= 2
        self._pull = 0.0
        self._bar.set_description("pricing")
        given = objective.t, objective.states(defect.shares), self._paths(paths)
        (value, error), doubt = self._estimator.estimates(*given, last, self._bar.update)
        defect = defect._replace(value=value - objective.network(defect.shares)[:, 0])
        self._ease(defect, error / 3)
        shares = self._last_step(defect, radius)
        error = error + np.abs(defect.slopes @ (shares - defect.shares))  # as if wholly wrong
        doubts += [doubt] if doubt else []
        prices = self._prices(defect, shares)
        # A fit that meets every target has only noise left to gain from.
        is_missed = (np.abs(prices[:, 0] - objective.misfit.targets) > error) & self._has_weight
        if gain > 2 * _AT_REST and is_missed.any():
            doubts.append(
                f"The fit was still improving after {_ROUNDS} rounds of refining, by {gain:.0%} in "
                "the last. Give more `paths`, train longer, or narrow the box."
            )
        if len(rows := np.flatnonzero(self._misfit.is_beyond(prices[:, 0]))):
            doubts.append(
                f"The fit misses {len(rows)} target(s), first that of row {rows[0]}, by so much "
                "that `transform` gives the search no way to them. A better fit may lie elsewhere: "
                "try another `seed` or more `paths`."
            )
        return Fit(shares, prices, error, tuple(doubts))

    def _beginning(self, fit: Fit, counts: np.ndarray, seed: int) -> _Defect:
        """The network's fit, held towards the middle as far as it truly misses the targets.

        Its best fit goes wherever its errors help, and that is often a corner of the box.
        """
        objective, nothing = self._objective, np.zeros_like(fit.prices)
        batches = self._defects(fit.shares, counts, seed)
        seen = _Defect(fit.shares, batches.mean(axis=0), nothing[:, 1:])
        self._ease(seen, batches.std(axis=0, ddof=1) / BATCHES**0.5)
        self._allocate(seen, batches, counts)
        self._pull = self._loss(seen, fit.shares) / self._has_weight.sum()
        start = objective.minimise(objective.network, fit.shares, pull=self._pull)
        return seen._replace(shares=np.clip(start, 10 * EDGE, 1 - 10 * EDGE))

    def _better(
        self, defect: _Defect, before: np.ndarray, counts: np.ndarray, seed: int
    ) -> tuple[_Defect, np.ndarray, bool]:
        """The last round's end or its beginning, with fresh batches; and whether the latter.

        A round can follow one rare path, which all of its own steps confirm.
        """
        batches = self._defects(defect.shares, counts, seed)
        defect = defect._replace(value=batches.mean(axis=0))
        self._ease(defect, batches.std(axis=0, ddof=1) / BATCHES**0.5)
        if (before != defect.shares).any():
            earlier = self._defects(before, counts, seed)
            other = defect._replace(shares=before, value=earlier.mean(axis=0))
            if self._loss(other, before) < (1 - _AT_REST) * self._loss(defect, defect.shares):
                return other, earlier, True
        return defect, batches, False

    def _round(
        self, defect: _Defect, batches: np.ndarray, radius: float, counts: np.ndarray, seed: int
    ) -> tuple[_Defect, float, float]:
        """Also the next radius, and the share of the loss that it gained beyond the noise."""
        first = loss = self._loss(defect, defect.shares)
        noise = self._gain_from_noise(defect, batches)
        for _ in range(_STEPS):
            self._bar.set_postfix(loss=f"{loss:.3g}")
            shares = self._step(defect, radius, _REACH)
            promised = loss - self._loss(defect, shares)
            if promised <= _SETTLED * loss + self._gain_from_noise(defect, batches):
                break
            found, move = self._defects(shares, counts, seed), shares - defect.shares
            # Broyden's update: the slopes along the move become those that were seen.
            surprise = found.mean(axis=0) - defect.value - defect.slopes @ move
            update = _NEWS[0] * np.outer(surprise, move) / (move @ move)
            defect = defect._replace(slopes=defect.slopes + update)
            gained = loss - self._loss(defect, shares)
            if gained > 0:
                defect = defect._replace(shares=shares, value=found.mean(axis=0))
                batches, loss = found, loss - gained
            if gained < promised / 4:
                radius = np.abs(move).max() / 2
            elif gained > 3 * promised / 4:
                radius = max(radius, 2 * np.abs(move).max())
        self._allocate(defect, batches, counts)
        return defect, max(radius, _RADIUS / 2), (first - loss - noise) / (first or 1.0)

    def _ease(self, defect: _Defect, errors: np.ndarray) -> None:
        """Keeps the transform from magnifying these standard errors far beyond the usual misfit.

        Else the search would chase the noise of a few prices that are nearly worthless.
        """
        misfit, u = self._misfit, self._prices(defect, defect.shares)[:, 0]
        slopes = np.abs(misfit(misfit.targets)[1])
        usual = np.sqrt(np.mean((slopes * (u - misfit.targets))[self._has_weight] ** 2))
        steepest = _MOST_NOISE * usual / (slopes * errors + 1e-300)
        self._objective.misfit = misfit.gentler(np.maximum(steepest, _GENTLEST))

    def _allocate(self, defect: _Defect, batches: np.ndarray, counts: np.ndarray) -> None:
        """Neyman's allocation: paths in proportion to the noise, over the root of their cost.

        The noise of a slope turns the search by as much as its observation is missed.
        """
        misfit = self._objective.misfit
        misfits, slopes = misfit(self._prices(defect, defect.shares)[:, 0])
        # Noise that takes u to where the transform is steep must not draw all paths to itself.
        steepness = np.sqrt(np.abs(slopes * misfit(misfit.targets)[1]))
        missed = np.minimum(
            misfits**2 / (np.mean(misfits[self._has_weight] ** 2) or 1.0), _MOST_MISSED
        )
        shares = counts / self._lengths * (1 + missed)
        efforts = steepness * batches.std(axis=0) * np.sqrt(shares) + 1e-300
        efforts *= self._lengths.sum() / (efforts @ self._lengths)
        # A few paths may all miss what makes the noise, so an effort is given up only slowly.
        self._efforts = np.clip(np.maximum(efforts, self._efforts / 2), *_EFFORTS)

    def _slopes(
        self, shares: np.ndarray, here: np.ndarray, counts: np.ndarray, seed: int
    ) -> np.ndarray:
        columns = []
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
        loss = self._objective.misfit.loss(self._prices(defect, shares)[:, 0])
        return loss + self._pull * float(np.square(shares - 0.5).sum())

    def _step(self, defect: _Defect, radius: float, reach: float = 1.0) -> np.ndarray:
        here, prices = defect.shares, functools.partial(self._prices, defect)
        down, up = np.minimum(reach * np.array([here, 1 - here]), radius)
        return self._objective.minimise(prices, here, (here - down, here + up), self._pull)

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

    def _gain_from_noise(
        self, defect: _Defect, batches: np.ndarray, cap: float = _NOISIEST
    ) -> float:
        """What a fit would gain from that alone: each variance, times its leverage.

        A few far observations can have most of the noise, and must not halt the others.
        """
        slopes = self._objective.misfits(self._prices(defect, defect.shares))[:, 1:]
        leverages = np.square(np.linalg.qr(slopes)[0]).sum(axis=1)
        variances = self._noise(defect, batches) ** 2
        return float(
            leverages
            @ np.minimum(variances, cap * (np.median(variances[self._has_weight]) + 1e-300))
        )

    def _paths(self, mean: float) -> np.ndarray:
        return BATCHES * np.maximum(np.round(mean * self._efforts / BATCHES), 1).astype(int)
