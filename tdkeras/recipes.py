"""How to train: the settings of the default method and of the paper's."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from tdkeras.support import checks

LIMITS = {
    "steps": 10**8,
    "paths": 2**20,
    "intervals": 10_000,
    "td_steps": 64,
    "width": 16_384,
    "blocks": 64,
}


class Usual(int):
    """A count that the user has not chosen, so that the solver may change it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The default method: staggered paths and low-noise temporal-difference targets.

    Attributes:
        steps: parameter updates. Unless it is given, the error decides: an easy problem gets fewer,
            a hard one up to four times as many, and a `tolerance` up to 30 times.
        paths: paths in a batch, over all replicas together.
        intervals: time intervals of a path. `None` chooses by the problem's stiffness.
        td_steps: k of k-step TD: the most intervals that a target looks ahead. Under control or
            without a horizon, targets follow whole paths instead.
        width: units in a hidden layer.
        blocks: residual blocks.
        learning_rate: the peak rate, from which it decays. `None` chooses by the problem's grid.
        dtype: `"float32"` or `"float64"`.
        use_terminal: whether the network may build on g(x).
        jit_compile: whether to compile the step with XLA, if the problem allows.
    """

    steps: int = Usual(3500)
    paths: int = 192
    intervals: int | None = None
    td_steps: int = 8
    width: int = 48
    blocks: int = 2
    learning_rate: float | None = None
    dtype: str = "float32"
    use_terminal: bool = True
    jit_compile: bool = True

    def __post_init__(self) -> None:
        _check_fields(self, automatic=("intervals", "learning_rate"))

    @classmethod
    def quick(cls, **changes: Any) -> Recipe:
        """A seventh of the default's work, without the wait for XLA."""
        return dataclasses.replace(cls(steps=1000, paths=96, jit_compile=False), **changes)

    @classmethod
    def precise(cls, **changes: Any) -> Recipe:
        """It aims at a third of the default's error, with up to ten times its work."""
        return dataclasses.replace(cls(steps=Usual(17_500), paths=384), **changes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperRecipe:
    """Algorithm 1 of Lu, Guo, Yang and Zhu (arXiv 2307.02766), with its published settings.

    It finds u(0, start) on the paper's problems, but in general not u(t, x). The fields are those
    of `Recipe`. One of the paper's iterations is `intervals / td_steps` steps. `width=None` is 25
    in one dimension and d + 10 otherwise. The learning rate is divided by 5 every 5,000 steps.
    `jit_compile=None` uses XLA for a width above 64, where it is faster.
    """

    steps: int = 20_000
    paths: int = 1000
    intervals: int = 50
    td_steps: int = 1
    width: int | None = None
    blocks: int = 5
    learning_rate: float = 5e-5
    dtype: str = "float32"
    jit_compile: bool | None = None

    def __post_init__(self) -> None:
        _check_fields(self, automatic=("width", "jit_compile"))
        if self.intervals % self.td_steps:
            raise ValueError(
                f"`td_steps` must divide `intervals` in PaperRecipe; got {self.td_steps} and "
                f"{self.intervals}."
            )

    def width_for(self, dim: int) -> int:
        """The width of the network on a problem of this dimension."""
        return self.width or (25 if dim == 1 else dim + 10)


def _check_fields(recipe: Recipe | PaperRecipe, automatic: tuple[str, ...]) -> None:
    """Checks every field and stores it as a plain Python value."""
    for name, value in vars(recipe).items():
        if name in automatic and value is None:
            continue
        if name in LIMITS:
            number = checks.integer(name, value, high=LIMITS[name])
            value = value if isinstance(value, Usual) else number
        elif name == "learning_rate":
            value = checks.positive(name, value)
        elif name == "dtype":
            value = (
                np.dtype(value).name if isinstance(value, type) else getattr(value, "name", value)
            )
            value = checks.one_of(name, value, ("float32", "float64"))
        else:
            value = checks.boolean(name, value)
        object.__setattr__(recipe, name, value)
