"""Solving, predicting, calibrating and plotting one briefly trained family."""

import csv
import io
import json

import numpy as np
import pytest

import tdkeras as td
from tdkeras.cli import main, origin
from tdkeras.cli.call_family import CallFamily
from tdkeras.cli.points import read_points
from tdkeras.finance.black_scholes import call_greeks
from tests.helpers import ENVIRONMENT, python, untrained

PROBLEM = """
import tdkeras as td

def calls(rate=0.0):
    box = {"K": (80, 120), "vol": (0.1, 0.4)}
    return td.finance.option(
        spots=100, strike="K", maturity=1, rate=rate, volatilities="vol", parameters=box
    )
"""


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The one solve of these tests, run as a user runs it, with TensorFlow free to talk."""
    folder = tmp_path_factory.mktemp("family")
    (folder / "mine.py").write_text(PROBLEM)
    flags = ["--param=rate=0.05", "--recipe=quick", "--steps=300", "--accuracy=1e-4", "--json"]
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(ENVIRONMENT, "TF_CPP_MIN_LOG_LEVEL")
        command = ["-m", "tdkeras_launcher", "solve", "mine.py:calls", "--output=out"]
        done = python(*command, *flags, cwd=folder)
    assert done.stderr == ""
    return folder / "out", json.loads(done.stdout)


def test_solve_prices_a_users_file_and_writes_everything(solved):
    folder, summary = solved
    exact = call_greeks(0.25, 100, 100, 1, 0.05)[0]
    assert summary["y0"] == pytest.approx(exact, rel=0.02)
    assert summary["verification"]["value"] == pytest.approx(exact, rel=2e-3)
    assert td.load(folder).report.value == summary["verification"]["value"]
    assert (folder / "serving" / "1" / "saved_model.pb").is_file()
    assert len({path.name for path in folder.glob("*.png")} - {"smiles.png"}) == 3


def test_the_summary_says_that_the_accuracy_was_missed(solved):
    assert "tolerance" in solved[1]["warnings"][0]
    assert solved[1]["parameters"] == {"K": 100, "vol": 0.25}
    assert solved[1]["device"] in (solved[0] / "manifest.json").read_text()


def test_verifying_can_be_skipped(solved, monkeypatch, capsys):
    monkeypatch.setattr("tdkeras.cli.commands.solve", lambda *_, **__: td.load(solved[0]))
    main(["solve", f"{solved[0].parent / 'mine.py'}:calls", "--noverify", "--json"])
    assert "verification" not in json.loads(capsys.readouterr().out)


def test_predict_has_a_column_for_each_parameter(solved, tmp_path, capsys):
    (tmp_path / "points.csv").write_text("Vol,t,x,k\n0.2,1,110,95\n0.9,0.5,100,100\n")
    main(["predict", str(solved[0]), f"--points={tmp_path / 'points.csv'}", "--gradient"])
    inside, outside = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert [float(inside[name]) for name in ("vol", "u", "du_dK")] == [0.2, 15, -1]
    assert outside["in_domain"] == "false"
    assert read_points(b"T,t,x1\n2,1,3\n", 1, parameters=["T"])[1].tolist() == [[3, 2]]


def test_calibrate_reads_the_family_in_the_markets_units(solved, tmp_path, capsys, anywhere):
    family = CallFamily(solved[0])
    assert (family.strike, family.rate) == ("K", pytest.approx(0.05))
    left, strikes = np.array([0.4, 0.4, 1.0]), np.array([98.0, 105.0, 110.0])
    calls = family.solution.value(1 - left, [[100]] * 3, parameters={"K": strikes, "vol": 0.3})
    # A market with forty times the prices, and a rate that is higher by as much as its yield.
    prices = 40 * calls * np.exp(-0.02 * left)
    dates = ["06/01/2027", "06/01/2027", "01/06/2028"]
    rows = [*zip(dates, 40 * strikes, prices - 1, prices + 1, strict=True)]
    rows += [("02/06/2028", 4000, 400, 402)]
    lines = ["expiry strike bid ask", *(" ".join(map(str, row)) for row in rows)]
    (tmp_path / "quotes.csv").write_text("\n".join(lines))
    market = ["--spot=4000", "--rate=0.07", "--dividend=0.02", "--json"]
    market += ["--today=2027-01-06", "--date_order=mdy", "--skip_bad"]
    main(["calibrate", str(solved[0]), f"--quotes={tmp_path / 'quotes.csv'}", *market])
    summary = json.loads(capsys.readouterr().out)
    assert summary["values"] == {"vol": pytest.approx(0.3, abs=0.01)}
    assert summary["errors_bp"]["worst"] < 1
    assert not summary["refined"]
    assert "add --problem=mine.py:calls --param=rate=0.05" in summary["warnings"][0]
    assert summary["rows"] == [2, 3, 4]
    assert "row 5, column expiry: '02/06/2028' is beyond" in summary["skipped"][0]
    assert (solved[0] / "smiles.png").read_bytes().startswith(b"\x89PNG")


def test_a_named_problem_gives_the_equations_own_prices(solved, tmp_path, capsys):
    named = [f"--problem={solved[0].parent / 'mine.py'}:calls", "--param=rate=0.05", "--paths=128"]
    (tmp_path / "points.csv").write_text("t,x1,K,vol\n0.5,100,105,0.3\n")
    main(["estimate", str(solved[0]), f"--points={tmp_path / 'points.csv'}", *named])
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    exact = call_greeks(0.3, 100, 105, 0.5, 0.05)[0]
    assert abs(float(row["u"]) - exact) < float(row["error"]) < 0.02 * exact
    (tmp_path / "quotes.csv").write_text("days,strike,iv\n73,95,0.3\n73,100,0.3\n146,105,0.3\n")
    market = [f"--quotes={tmp_path / 'quotes.csv'}", "--spot=100", "--json"]
    main(["calibrate", str(solved[0]), *market, *named])
    summary = json.loads(capsys.readouterr().out)
    assert summary["refined"]
    assert abs(summary["values"]["vol"] - 0.3) < 1e-4 * max(summary["pricing_error_bp"]) < 0.01


def test_only_a_catalogue_problem_is_rebuilt_unasked(solved, tmp_path):
    with pytest.raises(origin.NotRebuiltError, match="in a file"):
        origin.rebuild(solved[0], None, [])
    with pytest.raises(origin.NotRebuiltError, match="does not say"):
        origin.rebuild(tmp_path, None, [])
    untrained(td.catalogue.merton_call(horizon=2)).save(tmp_path)
    origin.remember(tmp_path, "merton_call", ["strike=1.1"])
    with pytest.raises(origin.NotRebuiltError, match="another problem"):
        origin.rebuild(tmp_path, None, [])
    origin.remember(tmp_path, "merton_call", ["horizon=2"])
    assert origin.rebuild(tmp_path, None, []).horizon == 2
