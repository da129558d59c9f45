"""What studies 5 and 6 share: one cell for each dimension, and their flags."""

from __future__ import annotations

from collections.abc import Container

from absl import flags

from experiments.paper.study import Cell, run_study

_DIMS = flags.DEFINE_multi_integer("dim", None, "d; by default all of the paper's")
_PATHS = flags.DEFINE_integer("paths", 500, "M")
_INTERVALS = flags.DEFINE_integer("intervals", 50, "N")
_ITERATIONS = flags.DEFINE_integer("iterations", 600, "passes from 0 to T")


def run_by_dimension(
    name: str,
    problem: str,
    published: dict[int, float],
    seconds: dict[int, int],
    pictured: Container[int],
) -> None:
    cells = [
        Cell(
            name=f"d{dim}",
            place=("error, %", str(dim)),
            published=published.get(dim),
            published_seconds=seconds.get(dim),
            problem=problem,
            parameters={"dim": dim},
            paths=_PATHS.value,
            intervals=_INTERVALS.value,
            iterations=_ITERATIONS.value,
            pictured=dim in pictured,
        )
        for dim in _DIMS.value or published
    ]
    run_study(name, "d", cells)
