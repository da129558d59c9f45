"""Whether a checkpoint or a solution belongs to a problem."""

from __future__ import annotations

from typing import Any, NamedTuple

from tdkeras.analysis.analyse import Analysis
from tdkeras.equation.problem import PIDE
from tdkeras.network.models import SolutionModel
from tdkeras.storage import survey
from tdkeras.storage.fingerprint import Fingerprint, differing_parts, fingerprint


class Identity(NamedTuple):
    """The fingerprint needs no paths, and settles the shapes. Formats 1 to 3 have only that."""

    fingerprint: Fingerprint
    survey: survey.Survey | None = None

    @classmethod
    def of(cls, description: dict[str, Any]) -> Identity:
        return cls(description.get("fingerprint", {}), description.get("survey"))

    def differences(self, other: PIDE | Identity) -> list[str]:
        """The arguments of `PIDE` in which the two differ."""
        probed = fingerprint(other) if isinstance(other, PIDE) else other.fingerprint
        if (parts := differing_parts(self.fingerprint, probed)) or not self.survey:
            return parts
        if isinstance(other, PIDE):
            other = Identity(probed, survey.survey_at(other, self.survey["states"]))
        return survey.differing_parts(self.survey, other.survey) if other.survey else []


def check_solved(differences: list[str]) -> None:
    if differences:
        raise ValueError(
            f"`problem` is not the one that was solved: it differs in {', '.join(differences)}."
        )


def differences_from_model(model: SolutionModel, problem: PIDE, analysis: Analysis) -> list[str]:
    """For want of a survey: between the problem and the functions that the model stores."""
    states = survey.visited_states(problem, analysis)
    return survey.differing_rules(model.rules, model.dtype, problem, states)
