"""Solves high-dimensional partial integro-differential equations with jumps."""

# ruff: noqa: F405

import importlib
import os
import sys
from typing import TYPE_CHECKING

from tdkeras.version import __version__

__all__ = [
    "CGMY",
    "PIDE",
    "AccuracyWarning",
    "Boundary",
    "Calibration",
    "CompoundPoisson",
    "Event",
    "ExtrapolationWarning",
    "NormalInverseGaussian",
    "PaperRecipe",
    "Progress",
    "Recipe",
    "Report",
    "Solution",
    "TensorBoard",
    "TrainingDiverged",
    "VarianceGamma",
    "__version__",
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


def _import_api() -> None:
    _check_backend()
    api = importlib.import_module("tdkeras.api")
    globals().update({name: getattr(api, name) for name in __all__ if name != "__version__"})


def _started_as_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module, whose name precedes the arguments
        program = sys.orig_argv[-len(sys.argv)]
    return os.path.basename(program) in ("tdkeras", "tdkeras.exe")


# Importing the API registers the models with Keras, which `load_model` relies on. The command
# alone puts that off, so that `--help` and usage errors need not wait for TensorFlow.
if TYPE_CHECKING:
    from tdkeras.api import *  # noqa: F403
elif not _started_as_command():
    _import_api()
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'tdkeras' has no attribute {name!r}")
        del globals()["__getattr__"]
        _import_api()
        return globals()[name]
