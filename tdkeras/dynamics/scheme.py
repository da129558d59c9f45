"""How X is stepped. The analysis decides it, and `Dynamics` follows it."""

from __future__ import annotations

from typing import NamedTuple

from tdkeras.decisions.intervening import Sizes
from tdkeras.dynamics.cir import CirCoordinates
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.lattice import Lattice


class Scheme(NamedTuple):
    grid: Grid
    cir: CirCoordinates | None
    is_coupled: bool  # whether some σᵢ depends on another coordinate, which needs a dearer step
    compensator_rates: tuple[float, ...]  # how fast each measure's compensator changes the state
    least_jump_rate: float  # of each measure, on training paths
    lattice: Lattice | None = None  # under raw jumps, once a pilot has shown it
    jump_rates: tuple[float, ...] = ()  # typical ones on paths, if they change along those
    is_level: bool = False  # whether σ depends on no coordinate that moves between jumps
    is_rough: bool = False  # whether σ or b changes too much over an interval to trust the order
    may_be_stiff: bool = False  # whether an action sets the rate at which the drift acts
    is_bang_bang: bool = False  # whether the Hamiltonian is linear in the action, but for kinks
    lags_policy: bool = False  # whether the policy acts faster than the grid resolves
    limits_actions: bool = True  # by the state's bounds; training need not, if paths keep off them
    trial_rate: float = 0.0  # of interventions that training paths make at random
    sizes: Sizes | None = None  # of those
    highest_rates: tuple[float, ...] = ()  # of each measure, if paths outgrow the typical ones
