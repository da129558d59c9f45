import dataclasses
import gc
import re
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import tdkeras as td
from tdkeras.analysis.analyse import analyse
from tdkeras.analysis.plain_paths import path_points
from tdkeras.catalogue.exact_errors import field_error, relative_l2
from tests.helpers import idle_steps, model_of, pide, run_of, small_recipe, tfd, train


def test_merton_call_is_right_at_the_start_and_over_the_field(call):
    assert call.y0 == pytest.approx(0.1511799, rel=3e-3)
    assert field_error(call, call.problem) < 5e-3


def test_a_solve_leaves_no_graph_behind():
    def operations_after_a_solve():
        td.solve(td.catalogue.merton_call(), small_recipe(steps=2))
        gc.collect()
        return sum(type(each) is tf.Operation for each in gc.get_objects())

    before = operations_after_a_solve()
    assert operations_after_a_solve() <= before


def test_the_second_output_matches_quadrature(call, rng, anywhere):
    t, x = path_points(call.problem, 500, rng)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    landed = [call.problem.exact(t, x * np.exp(-0.1 + 0.2 * z)) for z in nodes]
    expected = weights @ np.array(landed) / weights.sum() - call.problem.exact(t, x).numpy()
    assert relative_l2(call.nonlocal_term(t, x), expected) < 0.04


def test_the_gradient_is_that_of_the_exact_solution(call, rng, anywhere):
    t, x = path_points(call.problem, 500, rng)
    expected = (call.problem.exact(t, x + 1e-6) - call.problem.exact(t, x - 1e-6)).numpy() / 2e-6
    assert relative_l2(call.gradient(t, x)[:, 0], expected) < 0.02


@pytest.mark.accuracy
def test_a_nonlinear_problem_in_float64_with_one_step_targets():
    problem = td.catalogue.wave(dim=4)
    solution = td.solve(problem, td.Recipe.quick(dtype="float64", td_steps=1, intervals=12))
    assert solution.value(0, problem.start).dtype == np.float64
    assert field_error(solution, problem) < 0.03


@pytest.mark.accuracy
def test_units_do_not_matter():
    def price(spot):
        problem = td.catalogue.merton_call(spot=spot, strike=spot)
        return td.solve(problem, small_recipe(steps=600)).y0 / spot

    np.testing.assert_allclose([price(0.01), price(10_000)], 0.1511799, rtol=0.02)


def test_a_jump_in_g_does_not_mislead_the_gradient_target():
    problem = pide(start=[0.3], diffusion=1, terminal=lambda x: tf.cast(x[:, 0] > 0, x.dtype))
    solution = td.solve(problem, small_recipe(steps=800))
    assert solution.y0 == pytest.approx(0.617911, rel=0.02)
    assert solution.gradient(0, [[0.3]])[0, 0] == pytest.approx(0.381388, rel=0.05)
    assert solution.value(1, [[-0.01], [0.01]]).tolist() == [0, 1]


def test_an_american_put_has_its_published_value_between_tight_bounds(anywhere):
    solution, reference = td.solve(td.catalogue.american_put(), td.Recipe.quick()), 3.241251
    assert solution.y0 == pytest.approx(reference, rel=5e-3)
    low, high = solution.verify(paths=1024, field=False).bounds
    assert reference * 0.98 < low < reference < high < reference * 1.02
    assert solution.should_exercise(0.125, [[80], [100], [115]]).tolist() == [True, False, False]


def test_an_american_basket_is_never_under_its_obstacle(basket, rng, anywhere):
    t, x = path_points(basket.problem, 2000, rng)
    obstacle = basket.problem.equation.obstacle(tf.constant(t), tf.constant(x)).numpy()
    assert (basket.value(t, x) >= obstacle - 1e-4).all()


@pytest.mark.parametrize(
    "recipe", [small_recipe(), td.PaperRecipe(paths=16)], ids=["default", "paper"]
)
def test_the_step_is_traced_once(recipe):
    traces = []

    def driver(t, x, u, z):
        traces.append(tf.inside_function())
        return -u

    problem = pide(diffusion=0.2, driver=driver, region=tfd.Uniform(0.0, 2.0))
    counts = []
    run = run_of(problem, dataclasses.replace(recipe, steps=1))
    traces.clear()
    for steps in (1, 130):
        train(run, steps)
        counts.append(sum(traces))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize(
    "recipe", [small_recipe(), td.PaperRecipe(steps=1, paths=16)], ids=["default", "paper"]
)
def test_another_seed_begins_with_other_weights(recipe):
    problem = pide(diffusion=0.2)
    with idle_steps():
        first, other = (td.solve(problem, recipe, seed=seed).model.entry.kernel for seed in (3, 4))
    assert (first.numpy() != other.numpy()).any()


def test_history_callbacks_tensorboard_and_the_bar(tmp_path, capsys):
    seen, problem = [], pide(diffusion=0.2)
    options = {"recipe": small_recipe(steps=55), "checkpoint_dir": tmp_path / "run"}
    solution = td.solve(
        problem, callbacks=[seen.append, td.TensorBoard(tmp_path)], progress=True, **options
    )
    phases = "starting.*probing.*pilot paths.*tracing the step.*training.*checking.*done.*55/55"
    assert re.search(phases, capsys.readouterr().err, re.DOTALL)
    assert [event.step for event in seen] == solution.history["step"].tolist() == list(range(1, 56))
    assert [event.losses["td_loss"] for event in seen] == solution.history["td_loss"].tolist()
    assert seen[-1].y0 == pytest.approx(solution.y0, rel=1e-5)
    scalars = EventAccumulator(str(tmp_path)).Reload().Tensors("y0")
    assert [scalar.step for scalar in scalars] == [10, 20, 30, 40, 50, 55]
    td.solve(problem, **options)
    assert "step/s" not in capsys.readouterr().err


def test_a_run_that_blows_up_says_when_and_why():
    problem = pide(
        diffusion=0.2, terminal=lambda x: 5 + x[:, 0], driver=lambda t, x, u, z: tf.exp(u)
    )
    with pytest.raises(td.TrainingDiverged, match=r"at step \d+. Likely cause") as caught:
        td.solve(problem, small_recipe(steps=2000, intervals=24))
    assert f"step {caught.value.step}." in str(caught.value)


def test_a_constant_terminal_without_noise_under_an_operation_that_xla_lacks(always_xla):
    def driver(t, x, u, z):
        return tf.reshape(tf.numpy_function(np.cos, [t], t.dtype), tf.shape(t)) - 0.5 * u

    problem = pide(start=[0, 3], terminal=2, driver=driver)
    with pytest.warns(UserWarning, match="Training without XLA.*lacks PyFunc"):
        solution = td.solve(problem, small_recipe(steps=500, jit_compile=True))
    source = np.real(np.expm1(1j - 0.5) / (1j - 0.5))
    assert solution.y0 == pytest.approx(2 * np.exp(-0.5) + source, rel=5e-3)
    assert solution.nonlocal_term(0.5, [[0, 3]]) == [0]


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: td.solve("merton_call"), "`problem`"),
        (lambda: td.solve(pide(), td.Recipe), "`recipe`"),
        (lambda: td.solve(pide(), seed=-1), "`seed`"),
        (lambda: td.solve(pide(), callbacks=print), "`callbacks`"),
        (lambda: td.solve(pide(), strategy="mirrored"), "`strategy`"),
        (lambda: td.solve(pide(), checkpoint_dir=__file__), "`checkpoint_dir`"),
        (lambda: td.solve(pide(start=np.ones(1000)), td.Recipe(paths=10**6)), "over the limit"),
        (
            lambda: td.solve(pide(diffusion=lambda t, x: tf.sqrt(tf.sqrt(x)))),
            r"tf.sqrt\(tf.maximum",
        ),
        (
            lambda: td.solve(pide(diffusion=1, terminal=lambda x: tf.math.log(x[:, 0]))),
            "`terminal` is NaN",
        ),
        (lambda: td.Recipe(steps=0), "`steps`"),
        (lambda: td.Recipe(paths=1.5), "`paths`"),
        (lambda: td.Recipe(width=10**6), "`width`.*limit"),
        (lambda: td.Recipe(dtype="float16"), "`dtype`"),
        (lambda: td.Recipe(learning_rate=np.nan), "`learning_rate`"),
    ],
)
def test_bad_arguments_are_refused_before_training(run, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run()


def test_exercise_between_dates_is_credited_only_under_an_obstacle_continuous_in_time():
    def is_credited(obstacle):
        plan = analyse(pide(diffusion=0.2, obstacle=obstacle), small_recipe()).plan
        return plan.smoothness.obstacle_in_time

    assert is_credited(lambda t, x: tf.nn.relu(1 - x[:, 0]) * tf.exp(-t))
    assert not is_credited(lambda t, x: tf.nn.relu(1 - x[:, 0]) * tf.cast(t < 0.5, t.dtype))


def test_the_scale_of_u_comes_from_the_driver_and_the_obstacle_too():
    bond = pide(terminal=1, driver=lambda t, x, u, z: -u)
    bonus = pide(start=[100], diffusion=20, terminal=100, obstacle=lambda t, x: x[:, 0])
    scales = [model_of(p).value_scale for p in (bond, bonus)]
    np.testing.assert_allclose(scales, [0.19, 12], rtol=0.2)


@pytest.mark.accuracy
def test_where_g_nearly_solves_the_equation_the_rest_is_still_learned():
    """With heavy-tailed jumps, which a network that had to learn u ≈ x would extrapolate badly."""
    jumps = td.CompoundPoisson(1.8, tfd.Exponential(3.0), "exponential")
    problem = pide(jumps=jumps, driver=lambda t, x, u, z: -0.02 * u)
    assert td.solve(problem, td.Recipe.quick()).y0 == pytest.approx(np.exp(-0.02), rel=1e-3)


@pytest.mark.accuracy
def test_heavy_tailed_jumps_of_a_state_that_changes_sign():
    """Such a state has a square among its inputs, whose variance under these jumps is infinite."""
    problem = td.catalogue.paper_robustness(epsilon=0.0, jump_rate=1.5, law="exponential")
    solution = td.solve(problem, td.Recipe.quick(paths=192, use_terminal=False))
    assert solution.y0 == pytest.approx(1.0, rel=3e-3)


@pytest.mark.parametrize(
    ("sizes", "count"), [([0.0], 7), ([0.0, 0.0], 35)], ids=["scalar", "vector"]
)
def test_tables_with_sampling_error_are_renewed_often(sizes, count):
    problem = pide(start=[1.0, 1.0], jumps=td.CompoundPoisson(1.0, tfd.Normal(sizes, 0.1)))
    recipe = small_recipe(steps=350)
    with idle_steps():
        run = run_of(problem, recipe)
        dynamics = run.analysis.dynamics
        with mock.patch.object(dynamics, "tables", wraps=dynamics.tables) as tables:
            train(run)
    assert tables.call_count == count


@pytest.mark.accuracy
def test_a_price_that_is_thrown_far_under_its_floor_comes_back():
    run = run_of(td.catalogue.merton_call(), small_recipe(steps=1000))
    state, head = run.trainer.state, run.model.layers.index(run.model.value_head)
    for weights in (state.weights, state.average):
        weights[head] = tf.concat([weights[head][:-1], [[-6.0]]], axis=0)
    train(run)
    assert run.records[0, -1] < 1e-20
    assert run.records[-1, -1] == pytest.approx(0.1511799, rel=0.1)


@pytest.mark.accuracy
def test_a_short_run_on_a_few_long_paths_is_stable():
    problem = td.catalogue.paper_robustness(theta=0.0)
    recipe = td.Recipe.quick(steps=300, paths=125, intervals=40)
    # On this seed a learning rate of 0.01 diverges.
    assert td.solve(problem, recipe, seed=2023).y0 == pytest.approx(1.0, rel=1e-3)
