"""A problem that has changed never gets the checkpoint or the checks of the one before."""

import copy
import shutil

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tests.helpers import FORMAT_1, idle_steps, pide, small_recipe, solve_until, tfd, untrained
from tests.storage.released_problems import note, recipe

RECIPE, NOTE = small_recipe(steps=100), FORMAT_1.with_name("release_3") / "note"


def digital(strike=110.0, window=0.22, spike=False, start=100.0):
    def diffusion(t, x):
        level = tf.where((t > 0.17) & (t < 0.42), window + 0 * t, 0.22 + 0 * t)
        level += tf.cast(abs(t - 0.6) < 1e-3, t.dtype) if spike else 0  # other operations
        return level[:, None] * x

    return pide(
        start=[start], diffusion=diffusion, terminal=lambda x: tf.cast(x[:, 0] > strike, x.dtype)
    )


def store(room=6):
    def trade(t, x, u):
        price, stock = tf.exp(x[:, 0]), x[:, 1]
        buy = tf.where(stock < room - 0.5, u[:, 1] - price, u[:, 0])
        return tf.maximum(u[:, 0], tf.maximum(buy, tf.where(stock > 0.5, u[:, 2] + price, u[:, 0])))

    moves = [lambda t, x, units=units: x + [0.0, units] for units in (0.0, 1.0, -1.0)]
    events = td.Event(np.arange(1, 13) / 12, trade, moves)
    return pide(start=[0.0, 0.0], diffusion=[0.6, 0.0], events=events, terminal=0.0)


def queue(cap=5, rewritten=False):
    def rate(t, x):
        return 4 * tf.cast(x[:, 0] <= cap - 0.5 if rewritten else x[:, 0] < cap - 0.5, x.dtype)

    jumps = td.CompoundPoisson(rate, tfd.Deterministic(1.0), compensated=False)
    return pide(start=[0.0], jumps=jumps)


def band(strike=10.0, reward=-2000.0, high=20_000.0):
    box = td.Reflection([-50.0], [high], reward)
    return pide(
        start=[0.0], diffusion=20.0, terminal=lambda x: tf.nn.relu(x[:, 0] - strike), reflection=box
    )


@pytest.fixture(scope="module")
def checkpoints_of(tmp_path_factory):
    folders = {}

    def of(build):
        if build not in folders:
            folders[build] = tmp_path_factory.mktemp(build.__name__)
            with idle_steps():
                solve_until(50, build(), RECIPE, checkpoint_dir=folders[build])
        return folders[build]

    return of


@pytest.mark.parametrize(
    ("build", "changes", "part"),
    [
        (digital, {"window": 0.25}, "diffusion"),
        (digital, {"spike": True}, "diffusion"),
        (digital, {"strike": 112.0}, "terminal"),
        (digital, {"strike": 110.01}, "terminal"),
        (digital, {"start": 100.0001}, "start"),
        (store, {"room": 4}, "events"),
        (queue, {"cap": 6}, "jumps"),
        (queue, {"cap": 6, "rewritten": True}, "jumps"),
        (band, {"strike": 20.0}, "terminal"),
        (band, {"reward": -2050.0}, "reflection"),
        (band, {"high": 25_000.0}, "reflection"),
    ],
)
@idle_steps()
def test_a_changed_problem_is_refused_its_checkpoint(checkpoints_of, build, changes, part):
    with pytest.raises(ValueError, match=f"another run: the problem's `{part}` differs. Use"):
        td.solve(build(**changes), RECIPE, checkpoint_dir=checkpoints_of(build))


@idle_steps()
def test_the_same_function_written_in_another_way_resumes(checkpoints_of, tmp_path):
    def stop(progress):
        raise RuntimeError(f"step {progress.step}")

    folder = shutil.copytree(checkpoints_of(queue), tmp_path / "run")
    with pytest.raises(RuntimeError, match="step 51"):
        td.solve(queue(rewritten=True), RECIPE, checkpoint_dir=folder, callbacks=[stop])


def test_a_changed_problem_is_neither_checked_nor_saved_over(tmp_path):
    strike = tf.Variable(110.0, dtype=tf.float64)
    solution = untrained(digital(strike))
    loaded = td.load(solution.save(tmp_path))
    with pytest.raises(ValueError, match="differs in diffusion"):
        loaded.verify(digital(window=0.25), paths=2, field=False)
    assert len(solution.estimate(0, np.empty((0, 1))).value) == 0
    strike.assign(112.0)  # under the solution's own problem, which was found right just now
    with pytest.raises(ValueError, match="differs in terminal"):
        solution.estimate(0, [100.0], paths=2)
    other = copy.copy(loaded)
    other._description = copy.deepcopy(loaded._description)
    other._description["survey"]["given"]["reflection"] = "other"  # which no fingerprint shows
    with pytest.raises(ValueError, match="another problem, which differs in reflection"):
        other.save(tmp_path)


@idle_steps()
def test_an_older_format_is_compared_with_the_functions_in_its_model(tmp_path):
    changed = note(coupon_level=0.68)
    shutil.copy(NOTE / "checkpoint-000000050.npz", tmp_path)
    with pytest.raises(ValueError, match="`events` differs"):
        td.solve(changed, recipe("note"), checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="differs in events"):
        td.load(NOTE / "solution").verify(changed, paths=2, field=False)
