"""Two real processes on loopback. Their steps are idle, so all that passes between them is ours."""

import json
import os
import signal

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.network.spec import build_network
from tdkeras.training.trainer import Trainer
from tests.helpers import exit_code, idle_steps, pide, small_recipe, started
from tests.training.training_job import loopback_cluster, worker


def solves(cluster, index, folder):
    """What this worker gets from each of several solves that the two begin differently."""
    strategy, run_block, blocks = worker(cluster, index), Trainer.run_block, []

    def outcome(strike=110.0, steps=150, **options):
        def terminal(x):
            return tf.cast(x[:, 0] > strike, x.dtype)

        problem = pide(start=[100.0], diffusion=22.0, terminal=terminal)
        blocks.clear()
        try:
            solution = td.solve(problem, small_recipe(steps=steps), strategy=strategy, **options)
        except (ValueError, KeyboardInterrupt) as error:
            return f"{type(error).__name__} after {len(blocks)} blocks: {error}"
        weights = np.concatenate([each.ravel() for each in solution.model.get_weights()])
        return [weights.tolist(), solution.model.value_mean, len(solution.history["y0"])]

    def counted(trainer):
        blocks.append(run_block(trainer))
        if interrupts and index == 1 and len(blocks) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    def with_own_scales(*arguments):
        """As another kind of device would find them."""
        return build_network(*arguments).copy(value_mean=float(index))

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    td.solver.build_network = with_own_scales
    Trainer.run_block, interrupts = counted, False
    with idle_steps():
        found = {"seeds": outcome(seed=3 + index, tolerance=0.9)}
        found["problems"] = outcome(strike=110 + index / 100)
        found["recipes"] = outcome(steps=150 + index)
        found["folder"] = outcome(checkpoint_dir=__file__)  # which only the chief opens
        interrupts = True
        found["Ctrl-C"] = outcome()
    (folder / f"{index}.json").write_text(json.dumps(found))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    cluster = loopback_cluster()
    processes = [started(solves, cluster, index, folder) for index in range(2)]
    assert [exit_code(process) for process in processes] == [0, 0]
    return [json.loads((folder / f"{index}.json").read_text()) for index in range(2)]


def test_workers_with_unlike_seeds_and_scales_train_one_network_for_as_long(outcomes):
    chief, other = (each["seeds"] for each in outcomes)
    assert isinstance(chief, list)
    assert chief == other


@pytest.mark.parametrize(
    ("case", "start", "cause"),
    [
        ("problems", "ValueError after 0", "differs from the chief's in terminal"),
        ("recipes", "ValueError after 0", "`steps` is 150 on the chief and 151"),
        ("folder", "ValueError after 0", "must be a directory"),
        ("Ctrl-C", "KeyboardInterrupt after 2", ""),
    ],
)
def test_what_stops_one_worker_stops_both(outcomes, case, start, cause):
    for each in outcomes:
        assert each[case].startswith(start) and cause in each[case]
