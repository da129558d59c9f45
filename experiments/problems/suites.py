"""The benchmark's suites. A problem has the same name in each suite that holds it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

import tdkeras as td
from experiments.problems import (
    abrupt_coefficients,
    american_and_levy,
    approximations,
    contracts,
    control_held_out,
    control_of_regulators,
    control_of_stocks,
    control_of_wealth,
    decisions,
    delicate,
    drawn,
    endless,
    families,
    interventions,
    jump_drivers,
    many_assets,
    many_assets_held_out,
    models_held_out,
    ready_made,
    regimes,
    smooth,
    smooth_held_out,
    strong_drivers,
    textbook,
)
from experiments.problems.case import Case


def _with_exact_fields(builders: Iterable[Callable[[], td.PIDE]]) -> dict[str, Case]:
    return {build.__name__: Case(build) for build in builders}


SUITES = {
    "classic": ready_made.CLASSIC,
    "full_rank": ready_made.FULL_RANK,
    "many_assets": _with_exact_fields(many_assets.PROBLEMS),
    "many_assets_held_out": _with_exact_fields(many_assets_held_out.PROBLEMS),
    "strong_drivers": _with_exact_fields(strong_drivers.PROBLEMS),
    "abrupt_coefficients": abrupt_coefficients.CASES,
    "american_and_levy": american_and_levy.CASES,
    "contracts": contracts.CASES,
    "families": families.CASES,
    "models_held_out": _with_exact_fields(models_held_out.PROBLEMS),
    "delicate": delicate.CASES,
    "approximations": approximations.CASES,
    "smooth": _with_exact_fields(smooth.PROBLEMS),
    "smooth_held_out": _with_exact_fields(smooth_held_out.PROBLEMS),
    "jump_drivers": jump_drivers.CASES,
    "regimes": regimes.CASES,
    "control": control_of_wealth.CASES | control_of_regulators.CASES | control_of_stocks.CASES,
    "control_held_out": control_held_out.CASES,
    "endless": endless.CASES,
    "decisions": decisions.CASES,
    "interventions": interventions.CASES,
    "textbook": textbook.CASES,
    "scaling": ready_made.SCALING,
    "peers": ready_made.PEERS,
}


class _Cases(dict[str, Case]):
    """It also has `drawn_<seed>` and the like for every integer, though it does not list them."""

    def __missing__(self, name: str) -> Case:
        if found := re.fullmatch(f"({'|'.join(drawn.FAMILIES)})_(-?[0-9]+)", name):
            return drawn.case(int(found[2]), found[1])
        raise KeyError(name)


CASES = _Cases({name: case for suite in SUITES.values() for name, case in suite.items()})
