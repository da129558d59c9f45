"""Solves high-dimensional partial integro-differential equations with jumps."""

# ruff: noqa: E402 (the backend is checked before anything imports Keras)

import importlib
import os

from tdkeras.version import __version__

__all__ = [
    "CGMY",
    "PIDE",
    "AccuracyWarning",
    "Backtest",
    "Boundary",
    "Calibration",
    "CompoundPoisson",
    "Control",
    "Event",
    "ExtrapolationWarning",
    "Intervention",
    "NormalInverseGaussian",
    "PaperRecipe",
    "Progress",
    "Recipe",
    "Reflection",
    "Report",
    "Solution",
    "TensorBoard",
    "TrainingDiverged",
    "VarianceGamma",
    "__version__",
    "backtest",
    "catalogue",
    "finance",
    "load",
    "plots",
    "solve",
]


def _check_backend() -> None:
    # Keras would fail on a backend that is not installed, without saying who chose it.
    backend = os.environ.get("KERAS_BACKEND") or "tensorflow"
    cause = "KERAS_BACKEND"
    if backend == "tensorflow":
        backend = importlib.import_module("keras").backend.backend()
        cause = "keras.json, or chosen before this import"
    if backend != "tensorflow":
        raise ImportError(
            f"tdkeras needs Keras's TensorFlow backend, but it is {backend!r} (from {cause}). "
            "Set KERAS_BACKEND=tensorflow before Keras is first imported."
        )


_check_backend()

# This also registers the models with Keras, which `load_model` relies on.
from tdkeras import catalogue, finance, plots
from tdkeras.equation.conditions import Boundary, Event
from tdkeras.equation.control import Control
from tdkeras.equation.interventions import Intervention
from tdkeras.equation.problem import PIDE
from tdkeras.equation.reflection import Reflection
from tdkeras.levy.compound_poisson import CompoundPoisson
from tdkeras.levy.infinite_activity import CGMY, NormalInverseGaussian, VarianceGamma
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.solution import Calibration, ExtrapolationWarning, Solution, load
from tdkeras.solution.backtesting import Backtest, backtest
from tdkeras.solver import solve
from tdkeras.support import devices as _devices
from tdkeras.training.callbacks import Progress, TensorBoard
from tdkeras.training.trainer import TrainingDiverged
from tdkeras.verification.closing_check import AccuracyWarning
from tdkeras.verification.report import Report

_devices.take_memory_as_needed()  # now, since to state a problem already starts TensorFlow
