import re
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

import tdkeras as td
from tdkeras.analysis.analyse import analyse
from tdkeras.catalogue.exact_errors import field_error
from tdkeras.training.probes import next_mark
from tdkeras.training.stopping import Goal, trained
from tdkeras.verification.verifier import Verifier
from tests.helpers import interrupt_at, pide, resumed, run_of, small_recipe


@pytest.mark.filterwarnings("error::tdkeras.AccuracyWarning")
def test_a_tolerance_is_reached_and_the_error_is_kept(tmp_path):
    problem, seen = td.catalogue.wave(dim=1, jump_rate=0), []
    recipe = td.Recipe(paths=64, width=16, blocks=1, jit_compile=False)
    solution = td.solve(problem, recipe, tolerance=0.003, callbacks=[seen.append])
    assert [progress.step for progress in seen] == list(range(1, seen[-1].steps + 1))
    assert seen[-1].steps < recipe.steps
    assert solution.error <= 0.003
    assert solution.error / 3 < field_error(solution, problem) < 1.5 * 0.003
    assert td.load(solution.save(tmp_path)).error == solution.error
    solution.model.set_weights([2 * each for each in solution.model.get_weights()])
    assert solution.error is None


def test_a_cap_or_ctrl_c_returns_with_a_warning_and_resumes_to_the_same(tmp_path, capsys):
    problem, recipe = td.catalogue.wave(dim=1, jump_rate=0), small_recipe(steps=600, width=4)
    options = {"tolerance": 1.5e-3, "checkpoint_dir": tmp_path}
    with pytest.warns(td.AccuracyWarning, match=r"0.150% is not met.*cap of 600.*about \d"):
        whole = td.solve(problem, recipe, tolerance=1.5e-3, progress=True)
    assert re.search(r"/600 \[\d\d:\d\d<\d\d:\d\d.* Y0=.* of 0.150%", capsys.readouterr().err)
    with pytest.warns(td.AccuracyWarning, match=r"not met, as the run was interrupted.*about \d"):
        kept = td.solve(problem, recipe, callbacks=[interrupt_at(400)], **options)
    assert len(kept.history["y0"]) == 400
    assert kept.y0 == pytest.approx(whole.history["y0"][399], rel=1e-5)
    solution, steps = resumed(problem, recipe, **options)
    assert steps[0] == 401
    np.testing.assert_equal(solution.history, whole.history)
    assert (solution.y0, solution.error) == (whole.y0, whole.error)
    with pytest.raises(ValueError, match="`tolerance` was 0.0015 and is None"):
        td.solve(problem, recipe, checkpoint_dir=tmp_path)


def test_ctrl_c_before_the_error_is_known_has_nothing_to_return():
    run = run_of(pide(diffusion=0.2), small_recipe(intervals=2))
    run.train = Mock(side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        trained(run, Mock(), 0.01)


def steps_of(error, tolerance=None, recipe=None):
    """Where a run ends whose probes read this function of the steps, and its `Goal`."""
    probes = SimpleNamespace(error=error)
    analysis = SimpleNamespace(plan=SimpleNamespace(has_policy=False))
    run = SimpleNamespace(recipe=recipe or td.Recipe(), probes=probes, checks=[], analysis=analysis)
    goal, done = Goal(run, tolerance), 50
    while done < goal.end(done):
        done = min(next_mark(done), goal.most)
    return done, goal


@pytest.mark.parametrize("order", [0.3, 0.5, 1.0])
@pytest.mark.parametrize("needed", [400, 2000, 30_000])
def test_a_tolerance_ends_at_the_first_mark_that_meets_it(needed, order):
    done, _ = steps_of(lambda step: 1e-3 * (needed / step) ** order, 1e-3)
    assert done == next_mark(needed - 1)


def test_the_default_gives_a_larger_error_more_steps_up_to_a_limit():
    ends = [steps_of(lambda step, e=e: e * (3500 / step) ** 0.5)[0] for e in (2e-4, 2e-3, 0.02, 9)]
    assert ends[0] < 1000 < 3500 < ends[1] < ends[2] < ends[3] == 14_000


def test_steps_that_are_given_are_all_taken():
    assert steps_of(lambda step: 0.0, recipe=td.Recipe(steps=777))[0] == 777


def test_a_run_that_stalls_stops_long_before_its_cap():
    done, goal = steps_of(lambda step: 2e-3, 1e-3)
    assert done < goal.most / 10
    assert "stalled" in goal.why_it_ends(done, 2e-3)


def test_a_check_that_finds_more_than_the_probes_lengthens_the_run():
    done, goal = steps_of(lambda step: 1e-3 * (1000 / step) ** 0.5, 1e-3)
    assert goal.why_it_ends(done, 2e-3) is None
    goal._run.checks.append((done, 2e-3))
    assert goal.end(done) == next_mark(4 * done - 1)


def test_a_tolerance_counts_a_wrong_exercise_rule(rng, monkeypatch):
    """u = g + (1 − t) / 4 never stops. A network that always does agrees with its own rule."""
    problem = pide(diffusion=0.2, drift=0.25, obstacle=lambda t, x: x[:, 0])
    run = run_of(problem, small_recipe(steps=1, intervals=4))
    verifier = Verifier(problem.equation, run.model, run.analysis.plan, may_jit=False)

    def carrying_on_for(premium):
        def outputs_at(self, t, x, shield_trunk=False):
            return x[:, 0] + premium(t), 0 * t

        monkeypatch.setattr(type(run.model), "outputs_at", outputs_at)

    carrying_on_for(lambda t: (1 - t) / 4)
    assert verifier.exercise_gap(rng, 0.0) < 1e-5
    carrying_on_for(lambda t: 0 * t - 1)
    assert verifier.exercise_gap(rng, 0.0) == pytest.approx(1 / 8, rel=0.01)
    run.train, run.trainer.done = lambda reporter, end: run.trainer.weights(), 250
    assert re.search(r"not met.*error of about 1[01]\.\d*%", trained(run, Mock(), 0.01).warning)


def test_a_tolerance_may_be_as_small_as_any():
    assert steps_of(lambda step: 1 / step, 5e-324)[0] == 30 * 3500
    assert analyse(pide(), td.Recipe(), tolerance=5e-324).plan.intervals == 40


@pytest.mark.parametrize(("noise", "spread"), [(16, 0.35), (16, 0.9), (4, 0.9)])
def test_the_upper_end_of_a_fields_error_holds(noise, spread, rng):
    """Errors of root mean square 0.1%. They and the paths' noise have a lognormal size."""

    def points(count, *_):
        size = 1e-3 * np.exp(spread * rng.normal(size=count) - spread**2)
        return size * rng.normal(size=count), noise * size[:, None]

    verifier = SimpleNamespace(
        dynamics=Mock(),
        points=points,
        served=lambda t, x: 1 + t,
        restarted=lambda t, x, *_: rng.normal(1, x[:, 0]),
    )
    found = [Verifier.field(verifier, rng, 2048, 14) for _ in range(200)]
    assert sum(each.at_most >= 1e-3 for each in found) >= 185
