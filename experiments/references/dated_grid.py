"""u(t, S) for one exponential Lévy asset with events on dates, by Fourier time-stepping."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.references.exponents import Exponent

Profile = Callable[[np.ndarray], np.ndarray]  # u at one time, of spots [n]

_DECIMALS = 9  # times that agree to this many places are one date


class Event(NamedTuple):
    """At each of `times`, u(t, S) = value(t, S, u(t+, move(t, S))), with S and u of shape [n]."""

    times: Any
    value: Callable[[float, np.ndarray, np.ndarray], np.ndarray] = lambda t, spots, u: u
    move: Callable[[float, np.ndarray], np.ndarray] = lambda t, spots: spots


def exercise(times: Any, payoff: Profile) -> Event:
    return Event(times, lambda t, spots, u: np.maximum(u, payoff(spots)))


def knock_out(times: Any, low: float = 0.0, high: float = np.inf, rebate: float = 0.0) -> Event:
    return Event(times, lambda t, spots, u: np.where((low < spots) & (spots < high), u, rebate))


def cash_dividend(times: Any, amount: float) -> Event:
    """The asset pays `amount`, or half of its price if that is less."""
    return Event(times, move=lambda t, spots: np.maximum(spots - amount, spots / 2))


def _before(event: Event, date: float, after: Profile, spots: np.ndarray) -> np.ndarray:
    return event.value(date, spots, after(event.move(date, spots)))


def _between_nodes(nodes: np.ndarray, values: np.ndarray, spots: np.ndarray) -> np.ndarray:
    return np.interp(spots, nodes, values)


class DatedGrid:
    """Call it with t and S, numbers or `[n]`. On a date it gives u just before the events.

    Args:
        levels: one or two spots. The grid is centred on the first, and both lie midway between
            nodes, so name the barriers here: a jump in u elsewhere costs an order of accuracy.
        reach: how far the grid goes either way in ln S. Its inner 60% can be evaluated, and the
            asset should hardly ever move by the rest.
    """

    def __init__(
        self,
        exponent: Exponent,
        payoff: Profile,
        horizon: float,
        events: Sequence[Event] = (),
        *,
        rate: float,
        dividend: float = 0.0,
        levels: Sequence[float] = (100.0,),
        reach: float = 6.0,
        nodes: int = 2**15,
    ) -> None:
        spacing, self._reach, self._centre = 2 * reach / nodes, reach, np.log(levels[0])
        if gap := abs(np.log(levels[-1] / levels[0])):
            spacing = gap / np.floor(gap / spacing)
        offsets = spacing * (np.arange(nodes) - nodes / 2 + 0.5)
        spots, self._origin = np.exp(self._centre + offsets), self._centre + offsets[0]
        # The transform wraps the grid around, so u is faded out smoothly at both ends.
        fade = np.exp(-((offsets / (0.9 * reach)) ** 40))
        self._omega = 2 * np.pi * np.fft.rfftfreq(nodes, spacing)
        growth = rate - dividend - exponent(np.array(-1j)).real
        self._symbol = exponent(self._omega) + 1j * self._omega * growth - rate

        schedule = [np.round(np.atleast_1d(event.times), _DECIMALS) for event in events]
        horizon = np.round(horizon, _DECIMALS)
        self._dates = np.unique(np.concatenate([[horizon], *schedule]))
        if self._dates[0] <= 0 or self._dates[-1] > horizon:
            raise ValueError(f"The events' `times` must lie in (0, {horizon:g}].")
        self._on_date: dict[float, tuple[Profile, np.ndarray]] = {}
        profile = payoff
        for date, span in zip(
            self._dates[::-1], np.diff(self._dates, prepend=0)[::-1], strict=True
        ):
            for event, times in zip(events[::-1], schedule[::-1], strict=True):
                if date in times:
                    profile = functools.partial(_before, event, date, profile)
            spectrum = np.fft.rfft(profile(spots) * fade, norm="forward")
            self._on_date[date] = profile, spectrum
            earlier = np.fft.irfft(spectrum * np.exp(span * self._symbol), norm="forward")
            profile = functools.partial(_between_nodes, spots, earlier)

    def __call__(self, t: Any, spots: Any) -> np.ndarray:
        t, spots = np.broadcast_arrays(np.round(t, _DECIMALS), np.atleast_1d(spots).astype(float))
        if not ((t >= 0) & (t <= self._dates[-1])).all():
            raise ValueError(f"`t` must lie in [0, {self._dates[-1]:g}].")
        if not (np.abs(np.log(spots) - self._centre) <= 0.6 * self._reach).all():
            raise ValueError("Some spots are too near the ends of the grid; raise `reach`.")
        return np.array([self._value(*point) for point in zip(t, spots, strict=True)])

    def _value(self, t: float, spot: float) -> float:
        date = self._dates[np.searchsorted(self._dates, t)]
        profile, spectrum = self._on_date[date]
        if t == date:
            return profile(np.array([spot]))[0]
        alive = (date - t) * self._symbol.real > -25
        phase = 1j * self._omega[alive] * (np.log(spot) - self._origin)
        modes = (spectrum[alive] * np.exp((date - t) * self._symbol[alive] + phase)).real
        return 2 * modes.sum() - modes[0]
