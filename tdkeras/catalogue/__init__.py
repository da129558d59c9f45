"""Ready-made problems. Each name is a function of keyword parameters that returns a `PIDE`.

It may import `finance`, `solution` and the folders below them.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from tdkeras.catalogue.contracts import (
    autocallable,
    bermudan_put,
    daily_barrier,
    double_barrier,
    kou_barrier,
    max_call,
    monthly_barrier,
    ruin,
)
from tdkeras.catalogue.families import basket_family, bates_family, merton_family
from tdkeras.catalogue.full_rank import best_call, coupled_quadratic, option_book, worst_put
from tdkeras.catalogue.nonlinear import allen_cahn, different_rates, hjb, merton_default, wave
from tdkeras.catalogue.options import (
    american_put,
    arithmetic_basket,
    cgmy_call,
    geometric_basket,
    kou_call,
    merton_call,
    merton_put,
    nig_call,
    variance_gamma_call,
)
from tdkeras.catalogue.paper import paper_coupled, paper_high_dim, paper_pure_jump, paper_robustness
from tdkeras.equation.problem import PIDE

__all__ = [
    "allen_cahn",
    "american_put",
    "arithmetic_basket",
    "autocallable",
    "basket_family",
    "bates_family",
    "bermudan_put",
    "best_call",
    "cgmy_call",
    "coupled_quadratic",
    "daily_barrier",
    "different_rates",
    "double_barrier",
    "geometric_basket",
    "get",
    "hjb",
    "kou_barrier",
    "kou_call",
    "max_call",
    "merton_call",
    "merton_default",
    "merton_family",
    "merton_put",
    "monthly_barrier",
    "names",
    "nig_call",
    "option_book",
    "paper_coupled",
    "paper_high_dim",
    "paper_pure_jump",
    "paper_robustness",
    "ruin",
    "variance_gamma_call",
    "wave",
    "worst_put",
]


def names() -> list[str]:
    """The names that `get` takes."""
    return [name for name in __all__ if name not in ("get", "names")]


def builder(name: str) -> Callable[..., PIDE]:
    if name not in names():
        raise ValueError(f"The catalogue has no problem {name!r}; it has {', '.join(names())}.")
    return globals()[name]


def get(name: str, **parameters: Any) -> PIDE:
    """The problem of this name, with any of its parameters changed."""
    known = inspect.signature(builder(name)).parameters
    if unknown := sorted(set(parameters) - set(known)):
        raise TypeError(f"{name} has no parameter `{unknown[0]}`; it has {', '.join(known)}.")
    return builder(name)(**parameters)
