import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import tensorflow_probability as tfp

import tdkeras as td
from tdkeras.training.replicas import Replicas
from tdkeras.training.run import Run
from tdkeras.training.stages import only_stage

tfd = tfp.distributions
ROOT = Path(__file__).parent.parent
FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "TF_CPP_MIN_LOG_LEVEL": "3"}


def small_recipe(**changes):
    settings = {"steps": 20, "paths": 64, "width": 16, "blocks": 1, "jit_compile": False}
    return td.Recipe(**{**settings, **changes})


def run_of(problem, recipe, seed=0):
    """A run that is ready for its first step."""
    run = Run(problem, recipe, {"seed": seed}, Replicas(None, recipe.paths), None)
    run.begin(only_stage(recipe, run.survey))
    return run


def covers(report, value):
    return report.interval[0] <= value <= report.interval[1]


def pide(**changes):
    """A problem with g(x) = x₁ and nothing else but what is given."""
    return td.PIDE(**{"start": [1.0], "horizon": 1.0, "terminal": lambda x: x[:, 0], **changes})


def python(*arguments, check=True, **options):
    """Runs a fresh interpreter."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=ENVIRONMENT, timeout=400, **options
    )
    assert done.returncode == 0 or not check, done.stderr[-3000:]
    return done


def assert_mean(samples, expected, slack=0.0):
    """The sample mean is within 4.5 standard errors, and any known bias, of what it should be."""
    samples = np.asarray(samples, np.float64)
    error = 4.5 * samples.std(axis=0) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), error + slack + 1e-12)
