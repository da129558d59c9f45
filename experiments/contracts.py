"""The benchmark's contracts with dates and boundaries."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import tdkeras as td
from experiments.case import Cache, Case, Published, fresh_points
from experiments.references import one_asset
from experiments.references.autocallable import Autocallable
from tdkeras import catalogue
from tdkeras.catalogue.exact_errors import relative_l2


def _grid_values(name: str, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    u = one_asset.FIELDS[name]()(t, x[:, 0])
    if name == "kou_barrier":
        is_in = x[:, 1] > 0.5
        u[is_in] = one_asset.kou_barrier(knocked_in=True)(t[is_in], x[is_in, 0])
    return u


def _one_asset(
    name: str, build: Callable[..., td.PIDE], value: float, **changes: Any
) -> tuple[str, Case]:
    def field_error(solution: td.Solution, cache: Cache) -> dict[str, float]:
        def field() -> tuple[np.ndarray, ...]:
            t, x = fresh_points(solution.problem)
            return t, x, _grid_values(name, t, x)

        t, x, u = cache.get("grid", field)
        return {"u": relative_l2(solution.value(t, x), u)}

    problem = functools.partial(build, **changes)
    return name, Case(problem, references=lambda: [value], further_errors=field_error)


def _max_call(dim: int, published: Published) -> tuple[str, Case]:
    low, high, _ = published

    def beyond(solution: td.Solution, cache: Cache) -> dict[str, float]:
        return {"beyond_published": max(1 - solution.y0 / low, solution.y0 / high - 1, 0.0)}

    return f"max_call_{dim}", Case(
        functools.partial(catalogue.max_call, dim=dim),
        references=lambda: [(low + high) / 2],
        further_errors=beyond,
        published=published,
        reference_error=(high - low) / 2,
    )


def _autocallable_errors(solution: td.Solution, cache: Cache) -> dict[str, float]:
    note = Autocallable()

    def field() -> tuple[Any, ...]:
        t, x = fresh_points(solution.problem, 48)
        points = enumerate(zip(t, x, strict=True))
        return (
            t,
            x,
            [note.value(s, y[:-1], y[-1] > 0.5, paths=10**5, seed=i)[0] for i, (s, y) in points],
        )

    t, x, u = cache.get("monte_carlo", field)
    (value,) = cache.get("start", _autocallable_value)
    found = solution.value(t, x)
    return {
        "u": relative_l2(found, u),
        "start_of_par": float(abs(solution.y0 - value) / note.par),
        "u_of_par": float(np.sqrt(np.mean((found - u) ** 2)) / note.par),
    }


@functools.cache
def _autocallable_value() -> list[float]:
    return [Autocallable().value()[0]]


CASES = dict(
    [
        _one_asset("bermudan_put", catalogue.bermudan_put, 10.479520),
        _one_asset("bermudan_put_cgmy", catalogue.bermudan_put, 28.829782, model="cgmy", strike=80),
        _one_asset("bermudan_put_vg", catalogue.bermudan_put, 9.040646, model="variance_gamma"),
        _one_asset("monthly_down_put", catalogue.monthly_barrier, 2.13993),
        _one_asset("monthly_down_call", catalogue.monthly_barrier, 8.98311, kind="call"),
        _one_asset("monthly_up_put", catalogue.monthly_barrier, 5.99534, barrier=120),
        _one_asset("monthly_up_call", catalogue.monthly_barrier, 2.27786, kind="call", barrier=120),
        _one_asset("daily_barrier", catalogue.daily_barrier, 4.90680),
        _one_asset("kou_barrier", catalogue.kou_barrier, 10.053066),
        _one_asset("double_barrier", catalogue.double_barrier, 2.6387),
        _one_asset("ruin", catalogue.ruin, 0.031903),
        # Becker, Cheridito and Jentzen's bounds, and their times on a GTX 1080.
        _max_call(2, Published(13.895, 13.903, 54)),
        _max_call(5, Published(26.156, 26.162, 56)),
        _max_call(50, Published(69.582, 69.889, 138)),
        _max_call(100, Published(83.380, 83.787, 244)),
    ]
)
CASES["autocallable"] = Case(
    catalogue.autocallable,
    references=_autocallable_value,
    further_errors=_autocallable_errors,
    reference_error=0.03,  # two standard errors
)
