import contextlib
import gc
import io
import multiprocessing
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tensorflow_probability as tfp
from tqdm import tqdm

import tdkeras as td
from tdkeras.analysis.analyse import analyse
from tdkeras.analysis.stiffness import stiffness_of
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.process import Dynamics
from tdkeras.network.spec import build_network
from tdkeras.training.callbacks import Reporter
from tdkeras.training.loop import Loop
from tdkeras.training.replicas import Replicas
from tdkeras.training.run import Run

tfd = tfp.distributions
ROOT = Path(__file__).parent.parent
FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "TF_CPP_MIN_LOG_LEVEL": "3"}


def small_recipe(**changes):
    settings = {"steps": 20, "paths": 64, "width": 16, "blocks": 1, "jit_compile": False}
    return td.Recipe(**{**settings, **changes})


def run_of(problem, recipe, seed=0):
    """A run that is ready for its first step."""
    analysis = analyse(problem, recipe, seed)
    return Run(
        analysis, recipe, build_network(analysis, recipe), seed, Replicas(None, recipe.paths)
    )


def model_of(problem):
    """The network that a solve would begin with."""
    recipe = small_recipe()
    return build_network(analyse(problem, recipe), recipe)


def idle_steps():
    """In this context steps are counted, but neither traced nor taken, which is most of a solve.

    The weights stay as they were, and each new record is ½. All else in `solve` runs as usual.
    """
    return mock.patch.multiple(
        Loop,
        repeat=lambda self, state, random_inputs, count: (state, np.full((count, 1), 0.5)),
        _refresh=lambda self, state: state,
    )


def untrained(problem):
    """A whole solution, with the weights that a solve begins with."""
    with idle_steps():
        return td.solve(problem, small_recipe(steps=1))


def train(run, steps=None):
    return run.train(Reporter(tqdm(disable=True), ()), lambda _: steps or run.recipe.steps)


def unchecked(monkeypatch):
    """A solve then ends without its closing check."""
    monkeypatch.setattr("tdkeras.training.stopping.closing_check", lambda *_: (0.0, None))


def interrupt_at(step):
    """A callback that is Ctrl-C after this step."""

    def interrupt(progress):
        if progress.step == step:
            raise KeyboardInterrupt

    return interrupt


def solve_until(step, *arguments, **options):
    """A solve that Ctrl-C stops after this step."""
    with pytest.raises(KeyboardInterrupt):
        td.solve(*arguments, callbacks=[interrupt_at(step)], **options)


@contextlib.contextmanager
def copying_checkpoints(step, folder, copy):
    """Yields a callback that leaves in `copy` what a kill after this step would in `folder`."""

    def callback(progress):
        if progress.step == step:
            shutil.copytree(folder, copy)

    with mock.patch.multiple("tdkeras.storage.checkpoints", _MIN_GAP=0, _TIME_SHARE=np.inf):
        yield callback


def solve_and_resume(step, folder, *arguments, **options):
    """A whole solve, and one that carries on from its checkpoint of this step."""
    with copying_checkpoints(step, folder / "whole", folder / "part") as callback:
        kept = {"checkpoint_dir": folder / "whole", "callbacks": [callback]}
        whole = td.solve(*arguments, **kept, **options)
    solution, steps = resumed(*arguments, checkpoint_dir=folder / "part", **options)
    assert steps[0] == step + 1
    return whole, solution


def resumed(*arguments, **options):
    """A solution, and the steps that this call took."""
    steps = []
    return td.solve(*arguments, callbacks=[lambda p: steps.append(p.step)], **options), steps


def assert_carries_on(solution, steps, checkpoint, released):
    """From an older format. `released` is y0 after each step of the release's own whole run."""
    with np.load(checkpoint) as archive:
        records = archive["records"]
    done, y0 = len(records), solution.history["y0"]
    assert steps == list(range(done + 1, len(released) + 1))
    np.testing.assert_array_equal(y0[:done], records[:, -1])
    np.testing.assert_allclose(solution.history["loss"][:done], records[:, :-1].sum(1), rtol=1e-12)
    # The default algorithm's first step only makes targets, so shows the weights as they were kept.
    has_moved = "martingale_loss" in solution.history
    assert y0[done] == pytest.approx(y0[done - 1], rel=5e-3 if has_moved else 1e-5)
    np.testing.assert_allclose(y0[done + 1 :], y0[done:-1], rtol=0.02)  # nor does it jump later
    assert y0[-1] != y0[done] or len(steps) <= 3  # the first few hardly move the average


def assert_is_taken_up(checkpoint, folder, *arguments, **options):
    """A checkpoint of an older format gives its history and its weights. No step is traced."""
    shutil.copy(checkpoint, folder)
    with idle_steps():
        solution, steps = resumed(*arguments, checkpoint_dir=folder, **options)
    with np.load(checkpoint) as archive:
        y0 = archive["records"][:, -1]
    assert steps[0] == len(y0) + 1
    np.testing.assert_array_equal(solution.history["y0"][: len(y0)], y0)
    assert solution.y0 == pytest.approx(y0[-1], rel=1e-5)


def dynamics_of(problem, dtype, intervals=4):
    scheme = stiffness_of(problem.equation).scheme(Grid.plain(problem.horizon, intervals))
    return Dynamics(problem.equation, dtype, scheme)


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


def collect_rarely():
    """Tracing makes millions of objects, and Python would keep searching them for cycles."""
    gc.freeze()
    gc.set_threshold(100_000, 10, 10)


def _in_a_fork(function, *arguments):
    collect_rarely()
    return function and function(*arguments)


def forks():
    """Its processes are forks of one that has imported TensorFlow, but not started it."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tdkeras", "matplotlib.figure", "tests.helpers"])
    return context


def started(function, *arguments):
    process = forks().Process(target=_in_a_fork, args=(function, *arguments), daemon=True)
    process.start()
    return process


def exit_code(process):
    """`None` if it hangs."""
    process.join(400)
    code = process.exitcode
    process.kill()
    return code


@contextlib.contextmanager
def another_process(prepare=None, timeout=200):
    """Yields `call(function, *arguments)`, for what may hang or changes TensorFlow for good."""
    with forks().Pool(1, _in_a_fork, [prepare]) as pool:
        yield lambda function, *arguments: pool.apply_async(function, arguments).get(timeout)


def module(name, *arguments):
    """Runs `python -m` in a fork, and returns what it printed."""
    with another_process(timeout=400) as call:
        status, printed = call(_run_module, name, [*map(str, arguments)])
    assert not status, printed
    return printed


def _run_module(name, arguments):
    sys.argv[1:], status = arguments, None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module(name, run_name="__main__", alter_sys=True)
        except SystemExit as end:
            status = end.code
    return status, printed.getvalue()


def assert_mean(samples, expected, slack=0.0):
    """The sample mean is within 4.5 standard errors, and any known bias, of what it should be."""
    samples = np.asarray(samples, np.float64)
    error = 4.5 * samples.std(axis=0) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), error + slack + 1e-12)
