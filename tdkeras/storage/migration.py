"""Brings what older formats stored up to date. Formats 1 and 2 hold no plan, so one is made."""

from __future__ import annotations

import dataclasses
from typing import Any

import keras
import numpy as np

from tdkeras.analysis.analyse import analyse
from tdkeras.analysis.plan import Plan
from tdkeras.equation.problem import PIDE
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.storage import format_1
from tdkeras.storage.checkpoints import Header


def upgraded_checkpoint(
    problem: PIDE, recipe: Recipe | PaperRecipe, header: Header, arrays: dict[str, np.ndarray]
) -> tuple[Header, dict[str, np.ndarray]]:
    """It keeps its network, weights, steps and history. Optimiser and paths start afresh."""
    settings, records = header["settings"], arrays["records"]
    tolerance, replicas = settings.get("tolerance"), settings["replicas"]
    version, run = header["format_version"], header.get("plan")
    if version == 3:
        run, weights = header, [a for name, a in arrays.items() if name.startswith("weights")]
    else:
        # Format 2 has its best stage first. Then both have the count of steps, and the weights.
        flat = [arrays[f"array_{i}"] for i in range(header["arrays"])]
        if run:
            model = keras.saving.get_registered_object(run["class"]).from_config(run["config"])
            weights = flat[run["best"] + 1 :][: len(model.layers)]
        else:
            model = format_1.refitted_model(problem, settings)
            weights = flat[1:][: len(model.layers)]
            format_1.check_refitted(model.copy(weights), problem.start, records[-1, -1])
            run = {"class": keras.saving.get_registered_name(type(model))}
            run["config"] = model.get_config()
    if version < 3 or problem.control or problem.equation.time_scale:  # else its plan still serves
        plan = analyse(problem, recipe, settings["seed"], tolerance, replicas).plan
        run = {**run, "plan": plan.to_json()}
    return run, {**{f"weights_{i}": a for i, a in enumerate(weights)}, "records": records}


def plan_of_solution(problem: PIDE, training: dict[str, Any], dtype: str) -> Plan:
    """For checking a saved solution. It counts as explored only if its own training was."""
    plan = analyse(problem, Recipe(intervals=training["intervals"], dtype=dtype, paths=1)).plan
    return plan if training.get("scouted") else dataclasses.replace(plan, exploration=None)
