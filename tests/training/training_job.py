"""Training processes for the tests to start, kill and restart."""

import json
import os
import signal
import socket
import time

import numpy as np
import tensorflow as tf

import tdkeras as td
from tdkeras.catalogue.exact_errors import field_error
from tdkeras.storage.fingerprint import fingerprint
from tdkeras.support import devices
from tdkeras.training.loop import Loop
from tdkeras.training.trainer import Trainer
from tests.helpers import copying_checkpoints


def mirrored():
    halves = [tf.config.LogicalDeviceConfiguration()] * 2
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], halves)
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def loopback_cluster():
    with socket.socket() as first, socket.socket() as second:
        for probe in (first, second):
            probe.bind(("127.0.0.1", 0))
        return {"worker": [f"127.0.0.1:{probe.getsockname()[1]}" for probe in (first, second)]}


def worker(cluster, index):
    task = {"type": "worker", "index": index}
    os.environ["TF_CONFIG"] = json.dumps({"cluster": cluster, "task": task})
    return tf.distribute.MultiWorkerMirroredStrategy()


def devices_of_a_fingerprint():
    """Where the probes run when another device is the default, as a GPU would be."""
    seen = []

    def terminal(x):
        seen.append(tf.exp(x).device[-5:])
        return x[:, 0]

    probed = td.PIDE(start=[1.0], horizon=1.0, terminal=terminal, diffusion=0.2)
    seen.clear()
    with tf.device(tf.config.list_logical_devices("CPU")[-1].name):
        fingerprint(probed)
    return seen


def job(output, folder=None, die_at=None, make_strategy=None, callbacks=()):
    """Solves with checkpoints in `folder`, and writes what it saw to `output`."""
    strategy = make_strategy() if make_strategy else None
    run_block, repeat, blocks, homes, types = Trainer.run_block, Loop.repeat, [], set(), set()

    def watched_block(trainer):
        if trainer.done == die_at:
            time.sleep(0.5)  # the chief may still be writing
            os.kill(os.getpid(), signal.SIGKILL)
        first = trainer.done
        run_block(trainer)
        blocks.append((first, trainer.replicas.strategy.experimental_local_results(trainer.state)))

    def watched_repeat(self, state, random_inputs, count):
        """Notes each replica's number with every device that holds something of its own."""
        after, records = repeat(self, state, random_inputs, count)
        for values in (state, random_inputs, after):
            for replica, part in enumerate(self.strategy.experimental_local_results(values)):
                homes.update(f"{replica} on {t.backing_device[-5:]}" for t in tf.nest.flatten(part))
        return after, records

    def watched_variable(create, **options):
        variable = create(**options)
        types.add(variable.dtype.name)
        return variable

    Trainer.run_block, Loop.repeat = watched_block, watched_repeat
    problem, has_workers = td.catalogue.merton_call(), "TF_CONFIG" in os.environ
    recipe = td.Recipe(steps=300, paths=128, width=24, blocks=1, jit_compile=not has_workers)
    with tf.variable_creator_scope(watched_variable):
        solution = td.solve(
            problem, recipe, strategy=strategy, checkpoint_dir=folder, callbacks=callbacks
        )
    np.savez(
        output,
        weights=[np.concatenate([np.ravel(w) for w in state.weights]) for state in blocks[-1][1]],
        paths=[state.own.x for state in blocks[-1][1]],
        homes=sorted(homes),
        variable_types=sorted(types),
        description=devices.describe(strategy),
        probed_on=devices_of_a_fingerprint() if make_strategy is mirrored else [],
        first_step=blocks[0][0],
        history=solution.history["y0"],
        field_error=field_error(solution, problem),
    )


def job_that_leaves_a_copy(output, folder, copy):
    with copying_checkpoints(250, folder, copy) as callback:
        job(output, folder, callbacks=[callback])


def branching_on_replicas():
    tf.config.threading.set_inter_op_parallelism_threads(2)
    strategy = mirrored()
    problem = td.PIDE(
        start=[1.0],
        horizon=1.0,
        diffusion=0.2,
        terminal=lambda x: x[:, 0],
        drift=lambda t, x: tf.cond(tf.reduce_min(t) >= 0, lambda: 0.1 * x, lambda: x),
    )
    recipe = td.Recipe(steps=300, paths=64, width=16, blocks=1)
    return td.solve(problem, recipe, tolerance=0.05, strategy=strategy).y0
