"""Chooses the default network's inputs and scales from what the analysis found."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.analysis.analyse import Analysis
from tdkeras.analysis.scales import residual_scale
from tdkeras.analysis.stiffness import half_turns
from tdkeras.equation.point import Point
from tdkeras.network import kinks
from tdkeras.network.additive import Additive
from tdkeras.network.coordinates import Coordinates, moments
from tdkeras.network.fields import ControlSpec, Spec
from tdkeras.network.inputs import Inputs
from tdkeras.network.models import FieldNetwork, PaperNetwork, SolutionModel
from tdkeras.network.soft_function import MANY
from tdkeras.network.stored_rules import as_text, impulses_to_json, rules_to_json, stored
from tdkeras.network.time_features import TimeFeatures
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.support import stored_functions
from tdkeras.support.derivatives import value_and_slope

_SMOOTHED_EVENTS = 2
# Beyond so many coordinates the additive part adds much to a step's cost, so must be needed: the
# slopes of the rewards must span more than so many directions.
_DEAR, _FEW_DIRECTIONS = 16, 3
_SATURATED_FROM, _FAR = 0.99, 1e3  # a quantile of a price; times that, where rewards are tried
# The layer at a boundary, in deviations of the distance's noise, and at most in its own range.
_LAYER_DEVIATIONS, _LAYER_SHARE = 1.0, 0.6


def build_network(found: Analysis, recipe: Recipe | PaperRecipe) -> SolutionModel:
    plan, dynamics, pilot = found
    width = (
        recipe.width_for(dynamics.equation.dim) if isinstance(recipe, PaperRecipe) else recipe.width
    )
    layers: Spec = {"domain": pilot.domain.to_json(), "width": width, "blocks": recipe.blocks}
    if isinstance(recipe, PaperRecipe):
        return PaperNetwork(json.dumps(layers), dtype=recipe.dtype, name="paper_network")
    rules, width = dynamics.rules, pilot.x.shape[1]
    mean, scale, nonlocal_scale, never_negative, terminal_is_finite, is_exponential = plan.scales
    t, x = pilot.t[: kinks.ROWS], pilot.x[: kinks.ROWS]
    u = mean + scale * np.linspace(-1, 1, len(t))
    spec: Spec = {**layers, **rules_to_json(rules, width, dynamics.dtype, t, x, u)}
    try:
        state, ends = tf.TensorSpec([None, width], dynamics.dtype), pilot.final_x[: kinks.ROWS]
        terminal = (
            stored_functions.freeze(rules.terminal, [state], [ends]) if rules.terminal else None
        )
    except stored_functions.NotFreezableError as error:
        terminal = None
        warnings.warn(
            f"`terminal` cannot be stored with the model, as {error}. The network must do without "
            "it, so is less accurate, and stands in for it at the horizon.",
            stacklevel=3,
        )
    is_usable = recipe.use_terminal and terminal_is_finite
    if terminal and recipe.use_terminal and not is_usable:
        _warn_not_smoothed("it or its gradient is not finite on some paths", stacklevel=4)
    # Inside an exponential, a steep g would be a far steeper input.
    inputs = _inputs(found, terminal if is_usable and not is_exponential else None, mean)
    is_rough = inputs["has_terminal"] and kinks.is_rough(inputs["functions"][0])
    is_plain = inputs["has_terminal"] and not (rules.events or rules.boundary or plan.guide)
    rng = np.random.default_rng(0)
    residual = (
        residual_scale(dynamics, pilot, scale, rng, found.first_policy)
        if is_plain and not (is_rough or rules.reflection)
        else None
    )
    # A smoothed g already gives each coordinate its role, unless a policy changes that.
    dim = dynamics.equation.dim
    is_needless = is_rough or (dim > _DEAR and (residual or _has_few_directions(found)))
    if dim >= MANY and (plan.has_policy or not is_needless):
        inputs["additive"] = Additive.of_size(dim)._asdict()
    spec |= {
        "inputs": inputs,
        "terminal": terminal,
        "builds_on_terminal": bool(residual or (is_plain and is_rough)),
        "value_mean": mean,
        "value_scale": scale,
        "nonlocal_scale": nonlocal_scale,
        "departure_from_terminal": residual,
        "never_negative": never_negative,
        "saturation": _saturation(found),
        "boundary_layer": _boundary_layer(found),
    }
    if plan.actions and inputs["has_terminal"] and not spec["builds_on_terminal"]:
        steepness = np.std(dynamics.equation.terminal(tf.constant(pilot.x))) / scale
        if steepness > MANY:
            spec["steepness"] = float(steepness)
    if is_exponential:
        spec["is_exponential"] = True
    if plan.tail and plan.tail.growth > 0:
        # Growth lifts the tail's errors, and under so wide a softplus the network learns log u.
        spec["floor_width"] = scale
    if plan.actions:
        spec["control"] = _policy_head(found)
    if plan.guide and rules.interventions:
        spec["sizes"] = np.array(plan.guide.sizes).tolist()
        spec["known"] = np.quantile(pilot.x, [0, 1], axis=0).tolist()
        spec["interventions"] = impulses_to_json(rules.interventions, t, x, plan.guide.sizes.centre)
    return FieldNetwork(json.dumps(spec), dtype=dynamics.dtype.name, name="field_network")


def _policy_head(found: Analysis) -> ControlSpec:
    (plan, dynamics, pilot), control = found, found.dynamics.equation.control
    assert plan.actions and control
    rows = control.low, control.high, *plan.actions[:2]
    head: ControlSpec = {
        "bounds": as_text(*rows),
        "first": [np.asarray(part).tolist() for part in plan.actions[2:8]],
    }
    if control.total is not None:
        head["total"] = as_text(control.total)[0]
    if control.rows is not None:
        head["rows"] = control.rows.tolist()
    t, x = (tf.constant(part[: kinks.ROWS]) for part in (pilot.t, pilot.x))
    if limits := dynamics.equation.limits:
        head["limits"] = stored("A callable `low` or `high`", limits, (t, x))
    if dynamics.equation.state_bounds and (actions := dynamics.actions):
        head["slack"] = stored(
            "Under `state_bounds` the `drift`",
            lambda t, *rest: dynamics.equation.slack(Point(t, *rest), actions.moment + 0 * t),
            found.first_policy.point(t, x),
        )
    return head


def _has_few_directions(found: Analysis) -> bool:
    """Whether g and f change along so few that the first layer finds them by itself."""
    equation, pilot = found.dynamics.equation, found.pilot
    if not found.plan.smoothness.dynamics:  # so their slopes cannot tell
        return False
    t, x = (tf.constant(part[: kinks.ROWS]) for part in (pilot.t, pilot.x))
    u, spreads = found.plan.scales.value_mean, pilot.x.std(axis=0)
    for reward in (equation.terminal, lambda y: equation.flat_driver(Point(t, y), u)):
        slopes = np.nan_to_num(value_and_slope(reward, x)[1] * spreads, posinf=0, neginf=0)
        squares = np.linalg.svd(slopes.astype(float), compute_uv=False) ** 2
        if squares[_FEW_DIRECTIONS:].sum() > 1e-3 * squares.sum():
            return False
    return True


def _saturation(found: Analysis) -> list[float] | None:
    """Without a horizon, bounded rewards give a bounded u. The network then sees x / (1 + s x).

    A discounted price is a martingale, so u plus any multiple of it would solve the equation too.
    """
    plan, dynamics, pilot = found
    is_price = np.append(pilot.domain.floor > 0, np.zeros(len(pilot.domain.box), bool))
    if not (plan.time_scale and is_price.any()) or plan.scales.is_exponential:
        return None
    x, high = pilot.x[: kinks.ROWS], np.quantile(pilot.x, _SATURATED_FROM, axis=0)
    is_far = is_price & (
        np.random.default_rng(0).random(x.shape) < np.linspace(0, 2, len(x))[:, None]
    )

    def rewards(states: np.ndarray) -> np.ndarray:
        y, t = tf.constant(states), tf.zeros(len(states), dynamics.dtype)
        income = dynamics.equation.flat_driver(found.first_policy.point(t, y), 0.0)
        return np.abs(dynamics.equation.duration * income) + np.abs(dynamics.equation.terminal(y))

    near, far = (rewards(each).max() for each in (pilot.x, np.where(is_far, _FAR * high, x)))
    return np.where(is_price, 1 / np.maximum(high, 1e-30), 0).tolist() if far <= 2 * near else None


def _inputs(found: Analysis, terminal: dict[str, Any] | None, typical_u: float) -> dict[str, Any]:
    dynamics, pilot, stiffness = found.dynamics, found.pilot, found.plan.stiffness
    equation, rules = dynamics.equation, dynamics.rules
    coordinates = Coordinates.fit(
        pilot.x, pilot.domain.whole_floor, found.plan.scales.is_exponential, pilot.t
    )
    if any(not (term.effect or term.has_known_mean) for term in equation.jumps):
        # Jumps without a mean would give a u that went on linearly no mean either.
        ends = np.quantile(pilot.x, [0, 1], axis=0) + np.outer([-1, 1], np.ptp(pilot.x, axis=0))
        coordinates = dataclasses.replace(coordinates, box=ends)
    dates = np.append(stiffness.knots[1:][stiffness.is_date][:-1], equation.horizon)
    time_features = TimeFeatures.fit(stiffness.knots, dates, stiffness.time_columns)
    parts = dynamics.equation.driver, dynamics.equation.drift
    if equation.control and not equation.time_scale and any(part.reads("t") for part in parts):
        time_features = dataclasses.replace(time_features, waves=8)
    if not equation.time_scale and (turns := half_turns(equation)) > 2:
        time_features = dataclasses.replace(time_features, waves=min(round(turns) + 8, 128))
    fields: dict[str, Any] = {
        "clock": time_features.to_json(),
        "coordinates": coordinates.to_json(),
        "dim": equation.dim,
        "has_terminal": False,
        "functions": [],
        "summary_mean": [],
        "summary_deviation": [],
    }
    t, x = tf.constant(pilot.t[: kinks.ROWS]), tf.constant(pilot.x[: kinks.ROWS])
    final_x = pilot.final_x
    if found.plan.tail:  # its furthest ends would set widths that no kink near the start has
        g = np.abs(equation.terminal(tf.constant(final_x)))
        final_x = final_x[g <= max(10 * found.plan.scales.value_scale, np.median(g))]
    final_x = tf.constant(np.resize(final_x, x.shape))

    def add(copy: dict[str, Any] | None, only_if_rough: bool = False) -> bool:
        if not copy:
            return False
        try:
            function, fault = kinks.find_sites(copy, t, final_x)
            if only_if_rough and not kinks.is_rough(function):
                return False
            if is_sound := _is_sound(Inputs({**fields, "functions": [function]}), t, x):
                fields["functions"].append(function)
            else:
                fault = kinks.why_unsound(function)
        except kinks.NotSmoothableError as error:
            is_sound, fault = False, str(error)
        if fault and copy is terminal and rules.terminal:
            _warn_not_smoothed(fault, stacklevel=6)
        return is_sound

    def frozen(function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]) -> dict[str, Any]:
        specs = [tf.TensorSpec([None, *part.shape[1:]], part.dtype) for part in (t, x)]
        return stored_functions.freeze(function, specs)

    fields["has_terminal"] = add(terminal)
    is_unread = rules.terminal and not (fields["has_terminal"] or found.plan.scales.is_exponential)
    if is_unread and (terminal or equation.dim >= MANY):
        add(frozen(lambda _, y: _stand_in(y[:, : equation.dim], pilot.final_x[:, : equation.dim])))
    if rules.boundary:
        add(frozen(rules.boundary.distance))
    if rules.obstacle and not (
        rules.terminal and np.allclose(rules.obstacle(t, x), rules.terminal(x))
    ):
        add(frozen(rules.obstacle), only_if_rough=True)
    for event in sorted(rules.events, key=lambda event: -len(event.dates))[:_SMOOTHED_EVENTS]:
        date = float(event.dates[len(event.dates) // 2])

        def effect(s: tf.Tensor, y: tf.Tensor, event: Any = event, date: float = date) -> tf.Tensor:
            s = 0 * s + date
            value = event.flat_value(s, y, 0 * s + typical_u) if event.value else 0 * s
            moves = event.moves[0](s, y) - y if len(event.moves) == 1 else None
            return (
                value
                if moves is None
                else value + (moves @ tf.ones([y.shape[1], 1], y.dtype))[:, 0]
            )

        add(frozen(effect), only_if_rough=True)
    if summaries := _summaries(Inputs(fields), t, x):
        mean, deviation = moments(np.hstack(summaries))
        fields |= {"summary_mean": mean.tolist(), "summary_deviation": deviation.tolist()}
    return fields


def _warn_not_smoothed(reason: str, stacklevel: int) -> None:
    warnings.warn(
        f"`terminal` cannot be smoothed, as {reason}. The network is less accurate without that; "
        "verify() tells by how much.",
        stacklevel=stacklevel,
    )


def _stand_in(x: tf.Tensor, sample: np.ndarray) -> tf.Tensor:
    """Where g cannot be read: each coordinate bent at its middle, and the two extremes."""
    bent = tf.reduce_mean(tf.nn.relu(x - np.median(sample, axis=0)), axis=1)
    return bent + tf.reduce_max(x, axis=1) - tf.reduce_min(x, axis=1)


def _summaries(inputs: Inputs, t: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
    weights = {name: tf.zeros(shape, x.dtype) for name, shape in inputs.shapes.items()}
    return inputs.summaries(t, x, weights)[1]


def _is_sound(inputs: Inputs, t: tf.Tensor, x: tf.Tensor) -> bool:
    """A smoothed test can let in the NaN that it was there to keep out, or meet an integer."""
    try:
        parts = value_and_slope(lambda y: tf.concat(_summaries(inputs, t, y), axis=1), x)
    except (tf.errors.OpError, KeyError, LookupError, TypeError, ValueError):
        return False
    return all(np.isfinite(part).all() for part in parts)


def _boundary_layer(found: Analysis) -> list[float] | None:
    rules, pilot = found.dynamics.rules, found.pilot
    if not (rules.boundary and rules.absorbs and found.plan.smoothness.boundary_noise):
        return None
    distance = rules.boundary.distance(tf.constant(pilot.t), tf.constant(pilot.x))
    steep = (
        _LAYER_DEVIATIONS
        * found.plan.smoothness.boundary_noise
        * found.dynamics.equation.duration**0.5
    )
    return [float(steep), _LAYER_SHARE * float(np.quantile(distance, 0.98))]
