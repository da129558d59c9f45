import copy
import pickle
import tracemalloc
from concurrent import futures

import numpy as np
import pytest
import tensorflow as tf

import tdkeras as td
from tdkeras.analysis.plain_paths import path_points
from tests.helpers import FORMAT_1, forks, model_of, pide


def test_lists_arrays_and_tensors_give_the_same(call):
    expected = call.value(np.array([0.5, 0.5]), np.array([[0.9], [1.0]]))
    assert expected.shape == (2,)
    np.testing.assert_array_equal(call.value(0.5, [[0.9], [1]]), expected)
    np.testing.assert_array_equal(
        call.value(tf.constant(0.5), tf.constant([[0.9], [1.0]])), expected
    )
    assert call.gradient(0, np.empty((0, 1))).shape == (0, 1)
    np.testing.assert_allclose(call.value(1, [[0.9], [1.25]]), [0, 0.25])


@pytest.mark.parametrize(
    ("t", "x", "message"),
    [
        (1.1, [[1]], r"`t` must lie in \[0, 1\], got 1.1"),
        (-0.1, [[1]], "`t` must lie"),
        (np.nan, [[1]], "`t` must be finite"),
        (0, [[np.inf]], "`x` must be finite"),
        (0, [1, 2], r"`x` must have shape \[n, 1\]"),
        ([[0], [0]], [[1], [1]], "`t` must be one number or have shape"),
        (0, [[1], [1, 2]], "equal length"),
    ],
)
def test_bad_points_are_refused(call, t, x, message):
    with pytest.raises(ValueError, match=message):
        call.value(t, x)


@pytest.mark.parametrize("name", ["merton_put", "arithmetic_basket", "hjb", "paper_pure_jump"])
def test_the_domain_holds_fresh_paths_and_nothing_far(name, rng):
    problem = td.catalogue.get(name)
    solution = td.Solution(model_of(problem), {}, {"problem": {}})
    t, x = path_points(problem, 4000, rng)
    assert solution.in_domain(t, x).mean() >= 0.99
    assert solution.in_domain(0, problem.start).all()
    assert not solution.in_domain(t, x + 5 * np.ptp(x, axis=0)).any()
    assert not solution.in_domain([-0.1, 9, np.nan], x[:3]).any()
    assert not solution.in_domain(0, problem.start * np.nan).any()


def test_the_domain_knows_the_correlation(basket):
    together, apart = basket.start * 1.2, basket.start * [1.2, 0.8, 1.2, 0.8]
    assert basket.in_domain(0.4, [together, apart]).tolist() == [True, False]
    with pytest.warns(td.ExtrapolationWarning, match=r"1 of 2 points \(first: row 1\)"):
        basket.value(0.4, [together, apart])


def test_a_million_rows_need_little_memory_beyond_the_result(call):
    x = np.linspace(0.9, 1.1, 10**6)[:, None]
    tracemalloc.start()
    u = call.value(0.5, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * u.nbytes
    np.testing.assert_allclose(u[::100_001], call.value(0.5, x[::100_001]), rtol=1e-5)


def test_exercise_needs_an_obstacle(call):
    with pytest.raises(ValueError, match="no `obstacle`"):
        call.should_exercise(0, [[1]])


def test_plots_draw_the_solution(call, basket):
    ours, exact = td.plots.value_slice(call).axes[0].get_lines()
    np.testing.assert_allclose(ours.get_ydata(), exact.get_ydata(), atol=5e-3)
    assert np.ptp(td.plots.value_slice(basket).axes[0].get_lines()[0].get_ydata()) > 10
    assert td.plots.sample_paths(call).axes[0].get_legend_handles_labels()[1] == [
        "tdkeras",
        "exact",
        "jump",
    ]
    np.testing.assert_array_equal(
        td.plots.convergence(call).axes[1].get_lines()[0].get_ydata(), call.history["y0"]
    )


def assert_alike(twin, solution):
    assert twin.y0 == solution.y0
    assert twin.report == solution.report
    assert twin._description == solution._description
    assert twin.model is not solution.model and not twin.model.trainable_weights
    np.testing.assert_equal(twin.history, solution.history)


def test_it_goes_to_a_process_pool_and_back_without_a_problem_that_cannot(call):
    sent = copy.copy(call)
    sent.report = td.load(FORMAT_1).report
    with futures.ProcessPoolExecutor(1, forks()) as pool:
        twin = pool.submit(copy.copy, sent).result()
    assert_alike(twin, sent)
    with pytest.raises(ValueError, match="does not hold its equation"):
        twin.verify()


def test_a_deep_copy_keeps_the_problem_and_shares_no_weights(call):
    twin = copy.deepcopy(call)
    assert_alike(twin, call)
    assert twin.problem is call.problem
    twin.model.set_weights([0 * weight for weight in twin.model.get_weights()])
    assert twin.y0 != call.y0


def test_a_problem_of_named_functions_is_pickled_along(call, monkeypatch):
    sent = copy.copy(call)
    sent.problem = pide(terminal=first_squared, diffusion=0.3)
    data = pickle.dumps(sent)
    assert pickle.loads(data).problem.terminal is first_squared
    monkeypatch.delitem(globals(), "first_squared")
    assert pickle.loads(data).problem is None


def first_squared(x):
    return x[:, 0] ** 2
