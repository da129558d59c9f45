"""Errors of the default recipe on drawn problems; each solve in a fresh process.

Develop on some seeds, and report on fresh ones.
"""

from __future__ import annotations

import functools

from absl import flags

from experiments.harness import command, drawn_table, measuring
from experiments.harness.store import Result, Store
from experiments.problems.drawn import FAMILIES
from experiments.problems.suites import CASES

_KIND = flags.DEFINE_enum("kind", "drawn", list(FAMILIES), "`drawn` is control")
_FIRST = flags.DEFINE_integer("first", 0, "the seed of the first problem")
_COUNT = flags.DEFINE_integer("count", 40, "how many problems, with consecutive seeds", 1)
_SEED = flags.DEFINE_integer("seed", 0, "of each solve", 0)
_THREADS = flags.DEFINE_integer("threads", None, "of each solve; all cores by default", 1)
_BASELINE = flags.DEFINE_boolean("baseline", False, "also run a direct policy gradient")
_BASELINE_STEPS = flags.DEFINE_integer("baseline_steps", 600, "of that", 1)


def _run(store: Store, name: str) -> Result:
    changes = {"steps": 24, "jit_compile": False} if command.QUICK.value else {}
    settings = {"problem": name, "preset": "default", "changes": changes, "seed": _SEED.value}
    settings["threads"] = _THREADS.value
    work = functools.partial(measuring.or_error, measuring.measure, store, settings)
    result = {"description": CASES[name].description, **store.compute(settings, work)}
    if _BASELINE.value and not CASES[name].impulses:
        result["baseline"] = measuring.baseline(store, settings, _BASELINE_STEPS.value)
    return result


def main() -> None:
    store = Store("drawn")
    names = [f"{_KIND.value}_{_FIRST.value + offset}" for offset in range(_COUNT.value)]
    runs = {name: _run(store, name) for name in command.chosen(names)}
    store.report(runs, drawn_table.table(runs))


if __name__ == "__main__":
    command.run(main)
