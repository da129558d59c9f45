"""Study 5: error and time from 2 to 100 dimensions."""

from __future__ import annotations

from absl import flags

from experiments import harness
from experiments.paper.study import Cell, run_study

_PUBLISHED = {
    2: 0.954, 4: 0.251, 6: 0.025, 8: 0.671, 10: 1.895, 20: 0.702, 30: 1.221, 40: 0.956, 50: 0.219,
    60: 0.944, 70: 0.044, 80: 0.277, 90: 0.460, 100: 0.548,
}  # fmt: skip

_DIMS = flags.DEFINE_multi_integer("dim", list(_PUBLISHED), "d")
_PATHS = flags.DEFINE_integer("paths", 500, "M")
_INTERVALS = flags.DEFINE_integer("intervals", 50, "N")
_ITERATIONS = flags.DEFINE_integer("iterations", 600, "passes from 0 to T")


def main() -> None:
    cells = [
        Cell(
            name=f"d{dim}",
            published=_PUBLISHED.get(dim),
            problem="paper_high_dim",
            parameters={"dim": dim},
            paths=_PATHS.value,
            intervals=_INTERVALS.value,
            iterations=_ITERATIONS.value,
            pictured=dim == 100,
        )
        for dim in _DIMS.value
    ]
    run_study("dimensions", cells)


if __name__ == "__main__":
    harness.run(main)
