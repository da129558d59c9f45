"""Scores of stand-in solutions, and the commands' tables when solves are right, wrong or fail."""

from types import SimpleNamespace

import numpy as np
import pytest

import tdkeras as td
from experiments import internals
from experiments.harness import benchmark_tables, job, measuring, sources
from experiments.harness.timed_baseline import timed_baseline
from experiments.harness.timed_solve import timed_solve
from experiments.problems.suites import CASES
from experiments.scoring.cache import Cache
from experiments.scoring.errors import errors
from experiments.scoring.rules import traced_rule


def test_each_block_of_actions_has_its_own_error(tmp_path):
    """Consumption is far smaller than the share in stocks, and must not hide behind it."""
    case = CASES["merton_share"]
    solution = SimpleNamespace(
        problem=case.build(),
        value=lambda t, x, parameters=None: 1.02 * case.known.value(t, x),
        policy=lambda t, x: np.tile([0.033, 0.5], (len(x), 1)),
    )
    found = errors("merton_share", solution, Cache(tmp_path))
    assert [found[key] for key in ("start", "u", "action")] == pytest.approx([0.02, 0.02, 0.1])
    earned = -1 / (0.033 * (0.06 - 0.033))  # 1/X, discounted, decays at the rate .06 − c
    assert found["earned"] == pytest.approx(earned, abs=4 * found["earned_error"])


def test_the_traced_rule_is_the_policy():
    solution = td.load(
        sources.EXPERIMENTS.parent / "tests/fixtures/release_3/served_queue/solution"
    )
    middle = {name: np.mean(ends) for name, ends in solution.parameters.items()}
    t, x = np.zeros(2), np.tile(solution.start, (2, 1))
    assert traced_rule(solution)(t, x) == pytest.approx(solution.policy(t, x, parameters=middle))


@pytest.mark.parametrize(
    ("raises", "error"), [(True, "KeyError: 'none_such'"), (False, "exit status -9")]
)
def test_a_fresh_process_that_raises_or_is_killed(raises, error, monkeypatch):
    def process(line, **_):
        monkeypatch.setattr("sys.argv", line[2:])
        if raises:
            with pytest.raises(KeyError):
                job.serve(timed_solve)
        return SimpleNamespace(returncode=1 if raises else -9)

    monkeypatch.setattr("subprocess.run", process)
    arguments = sources.PACKAGE, {"problem": "none_such"}, False, ""
    assert measuring.or_error(measuring.in_fresh_process, *arguments) == {"error": error}


@pytest.fixture
def outcomes(monkeypatch):
    """Each problem's scores, in place of a solve; one that has none fails. The baseline idles."""
    given = {}

    def measure(store, settings, *_):
        if settings["problem"] not in given:
            raise measuring.SolveError("TrainingDiverged: at |step| 51\nof 100")
        return {"seconds": 3.0, "warning": None, **given[settings["problem"]]}

    def idle(problem, steps, seed):
        return lambda t, x: np.zeros((len(x), len(problem.control.low)))

    monkeypatch.setattr(measuring, "measure", measure)
    monkeypatch.setattr(measuring, "run", lambda module, package, own: timed_baseline(own))
    monkeypatch.setattr(internals, "direct_policy", idle)
    return given


def test_drawn_problems_are_tallied(outcomes, run):
    outcomes["drawn_7"] = {"start": 0.002, "lost": 0.001}
    outcomes["drawn_8"] = {"start": 0.002, "lost": 0.02}
    outcomes["drawn_9"] = {"start": 0.5, "lost": 0.001, "warning": "u is off"}
    outcomes["drawn_10"] = {"start": np.nan, "lost": 0.0}
    cells = ",".join(f"drawn_{seed}" for seed in range(7, 12))
    _, results, table = run("drawn", "--first=7", "--count=5", f"--cells={cells}")
    assert len(results) == 5 and CASES["drawn_9"].description in table
    assert "| failed: TrainingDiverged: at ¦step¦ 51 of 100 |" in table
    assert table.endswith(
        "1 of 5 are within 1% at the start, with a policy that loses under 1%; "
        "2 wrong in silence.\n"
    )


def test_drawn_decisions_show_thresholds_and_have_a_baseline_only_under_control(outcomes, run):
    outcomes["decision_0"] = {"start": 0.002, "threshold": 0.0123, "lost": 0.001}
    cells = "--cells=decision_0,decision_2"
    _, results, table = run("drawn", "--kind=decision", cells, "--baseline")
    assert "| threshold | lost |" in table and "| 1.23% | 0.100% |" in table
    assert "baseline" not in results["decision_0"] and "on 0 of 1." in table


def test_the_baseline_of_drawn_problems(outcomes, run):
    _, results, table = run("drawn", "--first=12", "--baseline")
    assert results["drawn_12"]["baseline"]["lost"] > 0.01
    assert "The baseline's policy loses under 1% on 0 of 1." in table


def test_the_baseline_stands_beside_solves_that_fail_or_have_no_reference(outcomes, run):
    outcomes["costly_hedge"] = {"reference": None, "earned": 4e7, "earned_error": 5e4}
    outcomes["costly_hedge"]["mebibytes"] = 1
    cells = "--cells=firm,disasters,costly_hedge"
    _, results, table = run("benchmark", "--suite=textbook", cells, "--baseline")
    assert results["costly_hedge"][0]["baseline"]["earned"] > 4e7
    assert "| 1.333333 ± 0 | 45.45% |" in table  # a firm that never invests
    assert "| disasters | 0 | TrainingDiverged" in table


@pytest.mark.parametrize(("lost", "ratio"), [(0.01, "0.5"), (0.0005, "")])
def test_the_policy_gap_is_compared_with_a_loss_that_matters(lost, ratio):
    report = {"interval": (-11, -9), "verdict": "Good: so", "variance_reduction": 1.0}
    report |= {"field_is_bound": False, "field_error": None, "policy_gap": 0.05}
    run = {"reference": -10.0, "y0": -10.0, "earned": -10.1, "earned_error": 0.0, "lost": lost}
    run |= {"report": report, "seconds": 1, "mebibytes": 1, "verify_seconds": 1}
    assert benchmark_tables.tables({"lake": {"default": [run]}}, "default").endswith(f"| {ratio} |")
