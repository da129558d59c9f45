"""Study 6: coupled drift and diffusion."""

from __future__ import annotations

from absl import flags

from experiments import harness
from experiments.paper.study import Cell, run_study

_PUBLISHED = {25: 0.743, 50: 1.910, 75: 2.412, 100: 2.387}

_DIMS = flags.DEFINE_multi_integer("dim", list(_PUBLISHED), "d")
_PATHS = flags.DEFINE_integer("paths", 500, "M")
_INTERVALS = flags.DEFINE_integer("intervals", 50, "N")
_ITERATIONS = flags.DEFINE_integer("iterations", 600, "passes from 0 to T")


def main() -> None:
    cells = [
        Cell(
            name=f"d{dim}",
            published=_PUBLISHED.get(dim),
            problem="paper_coupled",
            parameters={"dim": dim},
            paths=_PATHS.value,
            intervals=_INTERVALS.value,
            iterations=_ITERATIONS.value,
            pictured=True,
        )
        for dim in _DIMS.value
    ]
    run_study("coupled", cells)


if __name__ == "__main__":
    harness.run(main)
