"""Moves of X that may be made at once, for a reward: as the user states them, and their checks."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.conditions import Event, checked_move
from tdkeras.equation.control import MAX_ACTIONS
from tdkeras.equation.impulses import Impulse, Impulses, some_sizes
from tdkeras.equation.probe import Probe
from tdkeras.equation.rules import Rules
from tdkeras.equation.setting import Setting
from tdkeras.support import checks

MAX_INTERVENTIONS = 256
_TRIED_CYCLES = 400


@dataclasses.dataclass(frozen=True, eq=False)
class Intervention:
    """X may be moved to `move(t, x)` at once. For `goal="max"`, u(t, x) ≥ u(t, move) + reward.

    Attributes:
        move: (t, x) → `[batch, d]`.
        reward: a number, or (t, x) → `[batch]`. It is added to u, so under `"min"` is the cost.
        low: the lower bounds of a size that is chosen too, `[k]`, which may be −∞. Both
            functions then get `size [batch, k]` after x.
        high: its upper bounds, likewise.
        goal: `"max"` or `"min"`, as for all other decisions of the problem.
        times: the only dates on which it may be made, in [0, T]. By default, any time.
    """

    move: Callable[..., Any]
    reward: Any
    low: Any = None
    high: Any = None
    _: dataclasses.KW_ONLY
    goal: str
    times: Any = None

    def __post_init__(self) -> None:
        checks.one_of("goal", self.goal, ("max", "min"))
        if (self.low is None) != (self.high is None):
            raise TypeError("An intervention's size needs both `low` and `high`; one may be inf.")
        if self.low is not None:
            low, high = (
                np.atleast_1d(checks.numbers_in(name, getattr(self, name), finite=False)) * 1.0
                for name in ("low", "high")
            )
            if low.shape != high.shape or low.ndim != 1 or not 1 <= len(low) <= MAX_ACTIONS:
                raise ValueError(
                    "An intervention's `low` and `high` must both have shape [k], with k from 1 to "
                    f"{MAX_ACTIONS:,}; got {list(low.shape)} and {list(high.shape)}."
                )
            if (bad := np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))).size:
                raise ValueError(
                    f"An intervention's `low` must not exceed its `high`, but size {bad[0]} has "
                    f"the bounds {low[bad[0]]:g} and {high[bad[0]]:g}."
                )
            vars(self).update(low=low, high=high)
        if self.times is not None:
            vars(self).update(times=Event(self.times).times)


def listed(given: Any, setting: Setting) -> list[Intervention]:
    found = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    checks.integer("the number of `interventions`", len(found), low=0, high=MAX_INTERVENTIONS)
    for index, each in enumerate(found):
        if not isinstance(each, Intervention):
            raise TypeError(
                "`interventions` must be a list of tdkeras.Intervention, got "
                f"{checks.describe(each)}."
            )
        if each.times is None:
            continue
        if setting.time_scale:
            raise ValueError(f"`interventions[{index}].times` need a finite `horizon`.")
        if each.times[0] < 0 or each.times[-1] > setting.horizon * (1 + 1e-6):
            raise ValueError(
                f"`interventions[{index}].times` must lie in [0, {setting.horizon:g}]; they run "
                f"from {each.times[0]:g} to {each.times[-1]:g}."
            )
    return found


def dates_of(given: list[Intervention], horizon: float) -> list[Event]:
    """An event that does nothing, so that the grid and the network know the dates."""
    times = np.concatenate([[], *(each.times for each in given if each.times is not None)])
    return [Event(later)] if len(later := times[times > 1e-6 * horizon]) else []


def check_interventions(
    given: list[Intervention], setting: Setting, rules: Rules, probe: Probe
) -> Impulses | None:
    if not given:
        return None
    goals = {f"`interventions[{i}]`": each.goal for i, each in enumerate(given)}
    goals |= {"the `control`": setting.control.goal} if setting.control else {}
    goals |= {"an `obstacle`": "max"} if rules.obstacle else {}
    if other := next((name for name, goal in goals.items() if goal != given[0].goal), None):
        raise ValueError(
            f"All goals of a problem must agree, but that of `interventions[0]` is "
            f'"{given[0].goal}", and that of {other} is "{goals[other]}". Negate one\'s rewards.'
        )
    dates, bounds = np.append(0.0, rules.dates), setting.state_bounds
    found = Impulses(
        tuple(_impulse(f"interventions[{i}]", each, dates, probe) for i, each in enumerate(given)),
        1 if given[0].goal == "max" else -1,
        bounds,
    )
    _check_costs(found, probe)
    _check_cycles(found, probe)
    return found


def _impulse(name: str, given: Intervention, dates: np.ndarray, probe: Probe) -> Impulse:
    low, high = (np.zeros(0), np.zeros(0)) if given.low is None else (given.low, given.high)
    takes, own = ("t", "x", "size") if len(low) else ("t", "x"), None
    if given.times is not None:
        own = np.unique(dates[np.abs(dates[:, None] - given.times).argmin(axis=0)])
        probe = probe._replace(t=np.resize(own, len(probe.t)))
    probe = probe._replace(size=some_sizes(low, high, len(probe.t)))
    move = checked_move(f"{name}.move", given.move, probe, takes)
    return Impulse(move, probe.function(f"{name}.reward", given.reward, takes), low, high, own)


def _check_costs(impulses: Impulses, probe: Probe) -> None:
    t, x = tf.constant(probe.t), tf.constant(probe.x)
    for index, each in enumerate(impulses.members):
        if each.dates is not None or not np.any(each.low < each.high):
            continue
        # A size may also name where X goes.
        for size in (np.clip(0, each.low, each.high), *probe.x[0, :, None], probe.x[0]):
            if size.shape not in (each.low.shape, (1,)):
                continue
            size = tf.constant(np.clip(size + 0 * probe.t[:, None], each.low, each.high))
            moved, reward = each.outcome(t, x, size)
            if np.array_equal(moved[0], x[0]) and reward[0] == 0:
                raise ValueError(
                    f"The cost of `interventions[{index}]` vanishes with its size, and it may be "
                    "made at any time: that is singular control. Add a fixed cost, give `times`, "
                    "or state it as a `Control` with a high rate: Control([0], [1000], goal), with "
                    "the move for each unit of size times `action` in the `drift`, and its reward "
                    "times `action` in the `driver`."
                )


def _check_cycles(impulses: Impulses, probe: Probe) -> None:
    """Short ones, near the start. Training finds the others."""
    t, x, members = tf.constant(probe.t[:1]), tf.constant(probe.x[:1]), impulses.members
    free = [i for i, each in enumerate(members) if each.dates is None]
    cycles = (cycle for n in (1, 2, 3) for cycle in itertools.product(free, repeat=n))
    for cycle in itertools.islice(cycles, _TRIED_CYCLES):
        y, rewards = x, []
        for each in (members[i] for i in cycle):
            y, reward = each.outcome(t, y, tf.constant(each.some_sizes(1)))
            rewards.append(float(reward[0]))
        earns = impulses.sign * sum(rewards) > 1e-6 * np.abs(rewards).sum()
        if earns and np.allclose(y, x, rtol=1e-9, atol=0):
            raise ValueError(
                f"The `interventions` {list(cycle)}, made in turn at the start, lead back there "
                f"with a reward of {sum(rewards):g}. That cycle would earn without limit in no "
                'time. Under goal="max" a cost is a negative reward.'
            )
