"""Drawn problems of control without a horizon, whose long-run average is sought."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import tdkeras as td
from experiments.problems.case import Case, answered
from experiments.problems.drawn import counts, linear
from experiments.problems.drawn.dice import Dice
from experiments.references.long_run import LongRun


def _averaged(family: Callable[[Dice], Case], stated: Callable[..., td.PIDE], dice: Dice) -> Case:
    dice.has_horizon = False
    case = family(dice)
    model: Any = case.known
    build = functools.partial(stated, dataclasses.replace(model, discount=0.0), average=True)
    parts = [part for part in case.description.split(", ") if not part.startswith("discount")]
    return answered(build, LongRun(model), description="average " + ", ".join(parts))


regulator = functools.partial(_averaged, linear.regulator, linear.stated)
queues = functools.partial(_averaged, counts.queues, counts.servers)
quotes = functools.partial(_averaged, counts.quotes, counts.dealer)
