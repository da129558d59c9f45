"""The commands, flags and suites of earlier releases."""

import sys

import pytest
from absl import flags

from experiments.problems.suites import CASES, SUITES

STUDY = "recipe seed default_steps use_terminal paths intervals iterations"
FLAGS = {
    "benchmark": "suite preset learning_rate steps paths intervals td_steps width blocks seed "
    "verify tolerance threads",
    "coverage": "trials paths seed",
    "dax": "quotes spot steps width intervals seed",
    "drawn": "first count seed threads baseline baseline_steps",
    "error_against_time": "tolerance release peer seed",
    "monte_carlo": "tolerance seconds seed",
    "speed": "",
    "paper.coupled": f"{STUDY} dim",
    "paper.dimensions": f"{STUDY} dim",
    "paper.jump_laws": f"{STUDY} jump_rate",
    "paper.paths_and_intervals": STUDY,
    "paper.pure_jump": STUDY,
    "paper.td_steps": f"{STUDY} td_steps",
    "paper.whole_field": "seed",
}


@pytest.fixture
def parse_only(monkeypatch):
    """A command reads its flags, which raises for a wrong one, and does no work."""
    monkeypatch.setattr("experiments.harness.command.run", lambda main: flags.FLAGS(sys.argv))


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(name, command, parse_only):
    shared = "--output=x", "--quick", "--cells=x", *["--quotes=x"] * (name == "dax")
    _, own = command(name, *shared)
    assert own >= set(FLAGS[name].split())


def test_the_reference_commands(command, capsys, monkeypatch):
    monkeypatch.setattr("experiments.references.different_rates.bracket", lambda samples: (1, 2))
    command("different_rates_reference")
    command("american_reference")
    printed = capsys.readouterr().out
    assert "lies in [1.000, 2.000]" in printed
    assert "worth 9.2" in printed


@pytest.mark.parametrize(
    ("suite", "size", "first", "last"),
    [
        ("core", 10, "merton_call", "merton_default"),
        ("full_rank", 6, "worst_put_50", "coupled_quadratic"),
        ("general", 5, "third_worst_put", "kinked_control"),
        ("held_out", 5, "best_five_calls", "ambiguous_strangle"),
        ("hard", 9, "steered_step", "heston_near_zero"),
        ("traded", 6, "american_put", "nig_call"),
        ("contracts", 16, "bermudan_put", "autocallable"),
        ("families", 3, "merton_family", "basket_family"),
        ("unseen", 5, "bates_call", "mean_reverting_cosine"),
        ("scaling", 6, "geometric_basket_10", "wave_1000"),
        ("peers", 2, "hjb", "gnoatto_call"),
    ],
)
def test_a_suite_keeps_its_problems(suite, size, first, last, command, parse_only):
    names = list(SUITES[suite])[:size]  # newer problems come after them
    assert (len(names), names[0], names[-1]) == (size, first, last)
    command("benchmark", f"--suite={suite}")


def test_a_name_means_one_problem():
    assert all(CASES[name] is case for suite in SUITES.values() for name, case in suite.items())
