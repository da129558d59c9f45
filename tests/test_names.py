import csv
import dataclasses
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdkeras as td
from tdkeras.cli import main
from tdkeras.cli.points import as_text, read_points
from tdkeras.storage.description import describe
from tdkeras.storage.fingerprint import fingerprint
from tests.helpers import pide, unchecked, untrained

pytestmark = pytest.mark.usefixtures("anywhere")

NAMES = ["=1+1", "007"]
CONTROL = td.Control([0.0, -np.inf], [1.0, 2.0], "min", names=["_$a$", "u"])
PROBLEM = pide(
    start=[1.0, 2.0],
    names=NAMES,
    control=CONTROL,
    drift=lambda t, x, action: action,
    diffusion=[0.3, 0.0],
    driver=lambda t, x, u, z, action: action[:, 0] ** 2 + action[:, 1] ** 2,
    terminal=lambda x: x[:, 0] * (0.5 - x[:, 1]),
)


@pytest.fixture(scope="module")
def solution():
    with pytest.MonkeyPatch.context() as patch:
        unchecked(patch)
        return untrained(PROBLEM)


def test_a_backtest_follows_a_solution_whose_names_fit(solution):
    found, by_rule = (
        td.backtest(PROBLEM, policy, paths=8, times=[0, 0.3, 0.6])
        for policy in (solution, solution.policy)
    )
    assert found.action.any()
    np.testing.assert_allclose(found.action, by_rule.action, atol=1e-5)
    np.testing.assert_allclose(found.total, by_rule.total, atol=1e-5)
    with pytest.raises(ValueError, match="coordinates' names"):
        td.backtest(dataclasses.replace(PROBLEM, names=NAMES[::-1]), solution)


def test_frames_are_matched_by_name(solution):
    expected = solution.value(1.0, [[1.1, 2.3]])
    assert solution.value(1.0, [[2.3, 1.1]]) != expected
    frame = pd.DataFrame({"007": [2.3], "note": ["a"], "=1+1": [1.1]})
    others = pd.DataFrame({"x2": [2.3], "x1": [1.1]}), pd.DataFrame([[1.1, 2.3]])
    for x in (frame, frame[NAMES[::-1]].iloc[0], *others):
        assert solution.value(1.0, x) == expected
    with pytest.raises(ValueError, match="no column `007`"):
        solution.policy(0.5, pd.DataFrame({"=1+1": [1.1], "7": [2.3]}))


def test_the_command_reads_and_writes_names_as_text(solution, tmp_path, capsys):
    saved, points = solution.save(tmp_path / "saved"), tmp_path / "points.csv"
    points.write_text("007,t,=1+1\n2.3,1,1.1\n")
    main(["predict", str(saved), f"--points={points}", "--gradient"])
    text = capsys.readouterr().out
    header, row = csv.reader(io.StringIO(text))
    assert " ".join(header) == "t '=1+1 '007 u in_domain _$a$ action2 du_d=1+1 du_d007"
    assert float(row[3]) == pytest.approx(solution.value(1.0, [1.1, 2.3])[0], rel=1e-5)
    assert read_points(text.encode(), 2, coordinates=NAMES)[1].tolist() == [[1.1, 2.3]]


@given(st.lists(st.text("ab1 ,\"'=+-_.é", min_size=1, max_size=5), min_size=2, max_size=2))
def test_any_names_come_back_from_our_own_header(parts):
    names = [(part + end).strip() for part, end in zip(parts, "12", strict=True)]
    text = io.StringIO()
    csv.writer(text).writerows([["t", *map(as_text, names[::-1])], [0, 2, 1]])
    assert read_points(text.getvalue().encode(), 2, coordinates=names)[1].tolist() == [[1, 2]]


def test_only_what_a_spreadsheet_would_convert_is_marked():
    for name in ("@sum", "-x", "1e5", "3/4", "50%", "Dec-27", "MAR1", "TRUE"):
        assert as_text(name) == "'" + name
    for name in ("price", "10y", "x1", "e1", "margin", "€/MWh"):
        assert as_text(name) == name


def test_the_export_has_names_and_bounds_and_keeps_their_order(solution, tmp_path):
    version = solution.export(tmp_path)
    stated = json.loads((path := version / "assets.extra" / "problem.json").read_text())
    control = stated["problem"]["control"]
    assert (stated["problem"]["names"], control["names"]) == (NAMES, ["_$a$", "u"])
    assert (control["low"], control["high"]) == ([0, None], [1, 2])
    stated["problem"]["names"].reverse()
    path.write_text(json.dumps(stated))
    with pytest.raises(ValueError, match=r"it has the coordinates \['007', '=1\+1'\]"):
        solution.export(tmp_path)


def test_bounds_that_move_are_said_to():
    control = td.Control([0.0], lambda t, x: x, "max")
    stated = describe(pide(control=control, drift=lambda t, x, action: action))["control"]
    assert (stated["high"], stated["moving_bounds"]) == ([None], ["high"])


def test_plots_show_names_literally(solution):
    legend = td.plots.policy_slice(solution).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [r"_\$a\$", "u"]


def test_names_are_no_part_of_the_fingerprint():
    control = dataclasses.replace(CONTROL, names=None)
    nameless = dataclasses.replace(PROBLEM, names=None, control=control)
    assert fingerprint(nameless) == fingerprint(PROBLEM)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pide(names="a"), "list of strings"),
        (lambda: pide(names=[7]), "list of strings"),
        (lambda: pide(names=["a", "b"]), "2 entries, but there are 1 coordinate"),
        (lambda: pide(names=["a\n"]), "printable"),
        (lambda: pide(names=["t"]), "'t' is used twice"),
        (lambda: pide(names=["k"], parameters={"k": (0, 1)}), "'k' is used twice"),
        (lambda: pide(names=["u"], control=CONTROL), "'u' is used twice"),
        (lambda: pide(names=["cash"], state_bounds=([2], [3])), "coordinate `cash` is 1"),
        (lambda: pide(names=["queue"], reflection=td.Reflection([2], [3])), "`queue` is 1"),
        (lambda: td.Control([1], [0], "max", names=["buy"]), "action `buy` has the bounds"),
        (lambda: td.Control.among([[0], [1]], "max", names=["a", "b"]), "1 action"),
        (lambda: pide(control=td.Control([0], lambda t, x: x, "max", names=[])), "1 action"),
    ],
)
def test_bad_names_are_refused_and_messages_use_good_ones(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
