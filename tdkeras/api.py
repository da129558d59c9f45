"""The public names, which `tdkeras/__init__.py` hands on."""

# ruff: noqa: F401
from tdkeras import catalogue, finance, plots
from tdkeras.callbacks import Progress, TensorBoard
from tdkeras.infinite_activity import CGMY, NormalInverseGaussian, VarianceGamma
from tdkeras.measures import CompoundPoisson
from tdkeras.problem import PIDE
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.report import Report
from tdkeras.solution import ExtrapolationWarning, Solution, load
from tdkeras.solver import solve
from tdkeras.training import TrainingDiverged
