"""Defect correction: from the network's best fit to that of the equation itself.

Near the present fit the network's error is taken to be linear, and the network with it added is
fitted within a trust region. A round keeps its random numbers, so its fits can be compared.
"""

from __future__ import annotations

import copy
import functools

import numpy as np
from tqdm import tqdm

from tdkeras.solution.calibration import EDGE, Fit
from tdkeras.solution.defect import Defect, Draws, Gauge
from tdkeras.solution.objective import Objective
from tdkeras.verification.estimator import Estimator

_ROUNDS, _STEPS = 8, 3  # at most; and in a round
_SEARCH = 1 / 6  # its paths at first, as a share of the closing estimate's
_MOST_PATHS = 4  # times those
_USUAL_WORK = 12  # of a whole fit, over the closing estimate's
_RADIUS = 0.25  # of the trust region at first, as a share of each range
# At an edge, such as a jump rate of zero, other parameters may lose their effect and trap the fit.
_REACH = 0.6  # so a step goes at most this share of the way to one
_FADING = 0.1  # and a pull to the middle keeps this share from round to round
_NEWS = 0.5, 2 / 3  # how far slopes go to those seen along a step, and to those of a later round
_ENOUGH = 0.9  # of the gain that the last step promises, for which a shorter one is preferred
_HALVINGS = 8  # of that step, at most
# Shares of the loss.
_SETTLED = 0.01  # is not worth a step
_SLOW = 0.25  # once a round gains less, the paths are doubled
_AT_REST = 0.05  # a later round is the last if it gains less, and noise alone could gain no more
# Against noise.
_NOISIEST = 10.0  # times the median: the most that one variance counts for against a step
_MOST_NOISE = 3.0  # times the usual misfit: what a transform may make of a standard error
_GENTLEST = 2.0  # times its slope at the target: it may always get so steep


class Refinement:
    def __init__(self, objective: Objective, estimator: Estimator, bar: tqdm) -> None:
        self._objective, self._estimator, self._bar = copy.copy(objective), estimator, bar
        self._misfit = objective.misfit  # the user's; that of the search is eased
        self._gauge = Gauge(self._objective, estimator, bar.update)
        self._pull = 0.0  # the weight in the loss of the squared distance from the box's middle

    def run(self, fit: Fit, paths: int, seed: int) -> Fit:
        objective, misfit = self._objective, self._misfit
        first, *seeds, last = np.random.SeedSequence(seed).generate_state(_ROUNDS + 2).tolist()
        self._estimator.expect(_USUAL_WORK * paths * len(objective.t))
        defect = self._beginning(fit, self._gauge.draws(_SEARCH * paths, first))
        defect, radius, gain = self._search(defect, _SEARCH * paths, seeds)
        self._bar.set_description("pricing")
        given = objective.t, objective.states(defect.shares), *self._gauge.draws(paths, last)
        (value, error), doubt = self._estimator.estimates(*given, self._bar.update)
        value = value - objective.network(defect.shares)[:, 0]
        defect = defect._replace(value=value, error=error / 3)  # the rest is the time step's
        self._pull, doubts = 0.0, [doubt] if doubt else []
        self._ease(defect)
        shares = self._last_step(defect, radius)
        error = error + np.abs(defect.at(shares) - defect.value)  # as if the slopes were all wrong
        prices = defect.prices(objective, shares)
        # A fit that meets every target has only noise left to gain from.
        is_missed = (np.abs(prices[:, 0] - misfit.targets) > error) & misfit.has_weight
        if gain > 2 * _AT_REST and is_missed.any():
            doubts.append(
                f"The fit was still improving after {_ROUNDS} rounds of refining, by {gain:.0%} in "
                "the last. Give more `paths`, train longer, or narrow the box."
            )
        if len(rows := np.flatnonzero(misfit.is_beyond(prices[:, 0]))):
            doubts.append(
                f"The fit misses {len(rows)} target(s), first that of row {rows[0]}, by so much "
                "that `transform` gives the search no way to them. A better fit may lie elsewhere: "
                "try another `seed` or more `paths`."
            )
        return Fit(shares, prices, error, tuple(doubts))

    def _beginning(self, fit: Fit, draws: Draws) -> Defect:
        """The network's fit, held towards the middle as far as it truly misses the targets.

        Its best fit goes wherever its errors help, and that is often a corner of the box.
        """
        objective = self._objective
        seen = self._gauge.measured(fit.shares, np.zeros_like(fit.prices[:, 1:]), draws)
        self._ease(seen)
        self._gauge.allocate(seen, draws)
        self._pull = self._loss(seen) / self._misfit.has_weight.sum()
        start = objective.minimise(objective.network, fit.shares, pull=self._pull)
        return seen._replace(shares=np.clip(start, 10 * EDGE, 1 - 10 * EDGE))

    def _search(
        self, defect: Defect, paths: float, seeds: list[int]
    ) -> tuple[Defect, float, float]:
        """Rounds, until one gains little. Also the radius and the gain of the last."""
        before, radius, more = defect.shares, _RADIUS, 1
        for index, seed in enumerate(seeds):
            self._bar.set_description(f"round {index + 1}")
            self._pull *= _FADING
            draws = self._gauge.draws(paths * more, seed)
            defect, was_misled = self._better(defect, before, draws)
            before, slopes = defect.shares, self._gauge.slopes(defect, draws)
            slopes += (more > 1) * (1 - _NEWS[1]) * (defect.slopes - slopes)
            defect = defect._replace(slopes=slopes)
            is_noisy = self._gain_from_noise(defect, np.inf) > _AT_REST * self._loss(defect)
            needs_more = (was_misled or is_noisy) and more < _MOST_PATHS
            defect, radius, gain = self._round(defect, radius / (1 + was_misled), draws)
            self._gauge.allocate(defect, draws)
            if more > 1 and gain < _AT_REST and not needs_more:
                break
            if needs_more or (more == 1 and index and gain < _SLOW):
                more *= 2
        return defect, radius, gain

    def _better(self, defect: Defect, before: np.ndarray, draws: Draws) -> tuple[Defect, bool]:
        """On fresh draws, the last round's end or its beginning; and whether it is the latter.

        A round can follow one rare path, which all of its own steps confirm.
        """
        defect = self._gauge.measured(defect.shares, defect.slopes, draws)
        self._ease(defect)
        if (before != defect.shares).any():
            earlier = self._gauge.measured(before, defect.slopes, draws)
            if self._loss(earlier) < (1 - _AT_REST) * self._loss(defect):
                return earlier, True
        return defect, False

    def _round(self, defect: Defect, radius: float, draws: Draws) -> tuple[Defect, float, float]:
        """Also the next radius, and the share of the loss that it gained beyond the noise."""
        first = loss = self._loss(defect)
        noise = self._gain_from_noise(defect)
        for _ in range(_STEPS):
            self._bar.set_postfix(loss=f"{loss:.3g}")
            shares = self._step(defect, radius, _REACH)
            promised = loss - self._loss(defect, shares)
            if promised <= _SETTLED * loss + self._gain_from_noise(defect):
                break
            found, move = self._gauge.measured(shares, defect.slopes, draws), shares - defect.shares
            # Broyden's update, of the slopes along the move.
            update = _NEWS[0] * np.outer(found.value - defect.at(shares), move) / (move @ move)
            defect = defect._replace(slopes=defect.slopes + update)
            # The slopes and the step are both noisy, so the step is judged by their mean.
            if (gained := loss - self._loss(defect, shares)) > 0:
                defect, loss = found._replace(slopes=defect.slopes), loss - gained
            if gained < promised / 4:
                radius = np.abs(move).max() / 2
            elif gained > 3 * promised / 4:
                radius = max(radius, 2 * np.abs(move).max())
        return defect, max(radius, _RADIUS / 2), (first - loss - noise) / (first or 1.0)

    def _ease(self, defect: Defect) -> None:
        """Keeps the transform from magnifying the noise far beyond the usual misfit.

        Else the search would chase the noise of a few prices that are nearly worthless.
        """
        misfit, u = self._misfit, defect.prices(self._objective)[:, 0]
        slopes = np.abs(misfit.slopes_at_targets)
        usual = np.sqrt(np.mean((slopes * (u - misfit.targets))[misfit.has_weight] ** 2))
        steepest = _MOST_NOISE * usual / (slopes * defect.error + 1e-300)
        self._objective.misfit = misfit.gentler(np.maximum(steepest, _GENTLEST))

    def _loss(self, defect: Defect, shares: np.ndarray | None = None) -> float:
        shares = defect.shares if shares is None else shares
        loss = self._objective.misfit.loss(defect.prices(self._objective, shares)[:, 0])
        return loss + self._pull * float(np.square(shares - 0.5).sum())

    def _step(self, defect: Defect, radius: float, reach: float = 1.0) -> np.ndarray:
        here, prices = defect.shares, functools.partial(defect.prices, self._objective)
        down, up = np.minimum(reach * np.array([here, 1 - here]), radius)
        return self._objective.minimise(prices, here, (here - down, here + up), self._pull)

    def _last_step(self, defect: Defect, radius: float) -> np.ndarray:
        """On the best prices so far. Nothing checks it, so it is no longer than it need be."""
        loss, shares = self._loss(defect), self._step(defect, radius)
        least = self._loss(defect, shares)
        for _ in range(_HALVINGS):
            radius /= 2
            shorter = self._step(defect, radius)
            if self._loss(defect, shorter) > least + (1 - _ENOUGH) * (loss - least):
                break
            shares = shorter
        return shares

    def _gain_from_noise(self, defect: Defect, cap: float = _NOISIEST) -> float:
        """What a fit would gain from that alone: each variance, times its leverage.

        A few far observations can have most of the noise, so a `cap` keeps them from halting all.
        """
        objective = self._objective
        prices = defect.prices(objective)
        leverages = np.square(np.linalg.qr(objective.misfits(prices)[:, 1:])[0]).sum(axis=1)
        rounding = np.finfo(objective.model.dtype).eps * np.abs(prices[:, 0])
        variances = np.square(objective.misfit(prices[:, 0])[1] * (defect.error + rounding))
        usual = np.median(variances[self._misfit.has_weight]) + 1e-300
        return float(leverages @ np.minimum(variances, cap * usual))
