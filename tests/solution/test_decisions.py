"""The rule for intervening, as users read it: from Python, an export, the command and a plot."""

import csv
import dataclasses
import io
import json

import numpy as np
import pytest
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

import tdkeras as td
from tdkeras.cli import main
from tdkeras.cli.call_family import CallFamily
from tdkeras.solution.invariances import Invariances
from tdkeras.storage import serving
from tests.helpers import idle_steps, pide, small_recipe, tfd, unchecked

pytestmark = pytest.mark.usefixtures("anywhere")

LOW, HIGH, ROOM = 0.7, 1.1, 0.3  # float32 rounds each outwards


def solved(problem):
    with pytest.MonkeyPatch.context() as patch, idle_steps():
        unchecked(patch)
        return td.solve(problem, small_recipe(steps=1, intervals=4))


def lot(step):
    return td.Intervention(lambda t, x: x + step, 0.5, goal="min")


@pytest.fixture(scope="module")
def lots():
    """Three interventions without a size, and a control. At T, u is built on g = |x|²."""
    problem = pide(
        start=[-2.0, 0.0],
        names=["nuts", "bolts"],
        diffusion=0.5,
        drift=lambda t, x, action: action * [1.0, 0.0],
        driver=lambda t, x, u, z, action: action[:, 0] ** 2,
        terminal=lambda x: tf.reduce_sum(x**2, axis=1),
        control=td.Control([-1], [1], "min"),
        interventions=[lot([1.0, 0.0]), lot([0.0, 1.0]), lot([-1.0, 0.0])],
    )
    return solved(problem)


@pytest.fixture(scope="module")
def orders():
    """On two dates an order pays so much that it is made wherever there is room for it."""
    order = td.Intervention(
        lambda t, x, size: x + size, 100.0, [LOW], [HIGH], goal="max", times=[0.5, 0.75]
    )
    problem = pide(
        start=[-2.0],
        drift=lambda t, x, use: -use[:, None],
        parameters={"use": (0.1, 0.2)},
        state_bounds=([-np.inf], [ROOM]),
        region=tfd.Uniform(-2.0, ROOM),
        interventions=[order],
    )
    return solved(problem)


POINTS = np.array([[-2.1, 0.1], [0.1, -1.6], [1.3, 0.1], [0.1, 0.2], [-1.2, -1.9]])
WHICH = [0, 1, 2, -1, 1]
STEPS = np.array([[1, 0], [0, 1], [-1, 0], [0, 0], [0, 1]])
STOCKS = np.append(np.linspace(-2, ROOM - LOW, 301), 0.1)[:, None]


def assert_keeps_bounds(which, state, size):
    which, state, size = (np.asarray(part, float) for part in (which, state, size))
    np.testing.assert_array_equal(which, [0] * (len(STOCKS) - 1) + [-1])
    assert size[:-1].min() >= LOW and size.max() <= HIGH and size[-1] == 0
    assert state.max() <= ROOM
    np.testing.assert_allclose(state, STOCKS + size, atol=1e-6)


def test_it_gives_the_one_best_and_leaves_the_rest_of_x_exact(lots):
    which, state, size = lots.intervention(1.0, POINTS)
    np.testing.assert_array_equal(which, WHICH)
    np.testing.assert_allclose(state, POINTS + STEPS, atol=1e-6)
    np.testing.assert_array_equal(state[STEPS == 0], POINTS[STEPS == 0])
    assert size.shape == (5, 0)
    assert lots.intervention(1.0, state[-1]).which == [0]


def test_bounds_and_dates_hold_exactly(orders):
    assert_keeps_bounds(*orders.intervention(0.5, STOCKS, parameters={"use": 0.15}))
    early = orders.intervention(0.4, [[-1.1]], parameters={"use": [0.1, 0.2]})
    assert (early.which.tolist(), early.state.tolist()) == ([-1, -1], [[-1.1], [-1.1]])


def test_an_export_decides_alike_and_spoils_only_bad_rows(lots, tmp_path):
    version = lots.export(tmp_path)
    loaded = tf.saved_model.load(str(version))
    t = tf.constant([1.0] * 6 + [2.0])
    x = tf.constant([*POINTS.tolist(), [np.nan, 0], [-3, 0]], tf.float32)
    reply = loaded.signatures["intervention"](t=t, x=x)
    np.testing.assert_array_equal(reply["which"], [*WHICH, -1, -1])
    np.testing.assert_allclose(reply["state"], [*POINTS + STEPS, *np.full((2, 2), np.nan)], 1e-6)
    np.testing.assert_array_equal(reply["in_domain"], lots.in_domain(t, x))
    assert reply["size"].shape == (7, 0)
    assert loaded.signatures["intervention"](t=t[:1], x=x[:1])["which"] == [0]
    for rows in (1, 5):
        reply = loaded.signatures["serving_default"](t=t[:rows], x=x[:rows])
        np.testing.assert_allclose(reply["u"], lots.value(1.0, POINTS[:rows]), rtol=1e-5)
        np.testing.assert_allclose(reply["grad"], lots.gradient(1.0, POINTS[:rows]), atol=1e-5)
    records = tf.data.TFRecordDataset(str(version / "assets.extra/tf_serving_warmup_requests"))
    logs = map(prediction_log_pb2.PredictionLog.FromString, records.as_numpy_iterator())
    warmed = {log.predict_log.request.model_spec.signature_name for log in logs}
    assert warmed == set(loaded.signatures) >= {"intervention", "checked_policy"}


def test_an_export_keeps_the_bounds_and_guards_its_interface(orders, tmp_path):
    orders.save(tmp_path / "saved")
    version = td.load(tmp_path / "saved").export(tmp_path)
    loaded, ones = tf.saved_model.load(str(version)), tf.ones(len(STOCKS))
    request = {"t": ones / 2, "x": tf.constant(STOCKS, tf.float32), "use": 0.15 * ones}
    reply = loaded.signatures["intervention"](**request)
    assert_keeps_bounds(reply["which"], reply["state"], reply["size"])
    assert np.isnan(loaded.signatures["intervention"](**request | {"t": -ones})["size"]).all()
    description = json.loads((version / "assets.extra/problem.json").read_text())
    assert description["problem"].pop("interventions") == [
        {"goal": "max", "size": 1, "low": [LOW], "high": [HIGH], "times": [0.5, 0.75]}
    ]
    with pytest.raises(ValueError, match=r"interventions with sizes \[1\], not \[\]"):
        serving.export(tmp_path, orders.model, description)


def test_predict_writes_the_decision(orders, tmp_path, capsys):
    (tmp_path / "points.csv").write_text("t,x1,use\n0.5,-2,0.15\n0.4,-2.1,0.15\n")
    main(["predict", str(orders.save(tmp_path / "saved")), f"--points={tmp_path}/points.csv"])
    acts, waits = (
        [float(row[f"intervention_{name}"]) for name in ("which", "to_x1", "size1")]
        for row in csv.DictReader(io.StringIO(capsys.readouterr().out))
    )
    assert acts == pytest.approx([0, acts[2] - 2, np.clip(acts[2], LOW, HIGH)])
    assert waits == [-1, -2.1, 0]


def test_paths_follow_the_rule_and_the_plot_marks_where_it_acts(orders):
    t, x, _ = orders.simulate(2)
    np.testing.assert_allclose(t[:-1][np.diff(x[0, :, 0]) > 0.5], [0.5, 0.75])
    lines = {line.get_label(): line for line in td.plots.interventions(orders).axes[0].lines}
    before, after = lines["intervention 0"], lines["after intervention 0"]
    np.testing.assert_allclose(np.unique(before.get_xdata()), [0.5, 0.75])
    assert np.min(after.get_ydata() - before.get_ydata()) > LOW - 1e-5


def test_a_path_takes_its_action_where_the_interventions_leave_it(lots):
    twin = td.Solution(lots.model.copy(), {}, lots._description, lots.problem)
    twin.model.set_weights(lots.model.get_weights())
    for layer in twin.model.acting[1:3]:  # so that the action depends on x
        layer.kernel.assign(np.random.default_rng(0).normal(0, 0.03, layer.kernel.shape))
    t, x, action = twin.simulate(16)
    t, x = np.tile(t, 16), x.reshape(-1, 2)
    moved = twin.model.decided(tf.constant(t), tf.constant(x)).state
    assert np.abs(twin.policy(t, moved) - twin.policy(t, x)).max() > 1e-3
    np.testing.assert_allclose(action.reshape(-1, 1), twin.policy(t, moved), atol=1e-5)


def test_it_is_not_taken_for_a_problem_without_interventions(orders, tmp_path):
    plain = dataclasses.replace(orders.problem, interventions=None, state_bounds=None)
    with pytest.raises(ValueError, match=r"its interventions are 1, and those .* are 0"):
        td.solve(plain, small_recipe(), initial=orders)
    sale = td.Intervention(lambda t, x: x / 2, -1.0, goal="max")
    family = {"diffusion": 0.2, "parameters": {"use": (0.1, 0.2)}}
    assert Invariances.of(pide(**family).equation)
    assert Invariances.of(pide(**family, interventions=sale).equation) is None
    with pytest.raises(ValueError, match="needs European calls"):
        CallFamily(str(solved(pide(**family, interventions=sale)).save(tmp_path)))


def test_a_solution_without_interventions_says_so():
    solution = solved(pide(diffusion=0.2))
    with pytest.raises(ValueError, match="no `interventions`"):
        solution.intervention(0.0, [[1.0]])
    with pytest.raises(ValueError, match="no `interventions`"):
        td.plots.interventions(solution)
