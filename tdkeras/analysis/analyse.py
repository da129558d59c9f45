"""The one pass over a problem before training."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.boundary import check_slope, exit_rate
from tdkeras.analysis.exploration import Exploring, exploration_of
from tdkeras.analysis.guide import Guide, first_guide
from tdkeras.analysis.integrability import check_nonlocal_term
from tdkeras.analysis.limits import check_size
from tdkeras.analysis.linearity import is_linear_in_action
from tdkeras.analysis.pilot import Pilot, run_pilot
from tdkeras.analysis.plan import Plan
from tdkeras.analysis.scales import ALL_REWARDS, scales_of
from tdkeras.analysis.search import Found, search
from tdkeras.analysis.smoothness import smoothness_of
from tdkeras.analysis.step_error import (
    check_early_exercise,
    check_stable,
    is_rough,
    order_of,
    refined_intervals,
)
from tdkeras.analysis.stiffness import Stiffness, stiffness_of
from tdkeras.analysis.time_scale import with_cycle, with_lifetime, with_time_scale
from tdkeras.analysis.volatility import is_level, is_separable
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.dynamics.feedback import Feedback
from tdkeras.dynamics.grid import Grid
from tdkeras.dynamics.process import Dynamics
from tdkeras.dynamics.scheme import Scheme
from tdkeras.equation.equation import Equation
from tdkeras.equation.jump_terms import JumpTerm, checked_rates
from tdkeras.equation.point import Point
from tdkeras.equation.probing import checked_rule
from tdkeras.equation.problem import PIDE
from tdkeras.equation.rules import Field
from tdkeras.recipes import PaperRecipe, Recipe
from tdkeras.tuning import TUNING


class Analysis(NamedTuple):
    """A plan, with the process and the sample of its paths that follow from it."""

    plan: Plan
    dynamics: Dynamics
    pilot: Pilot

    @classmethod
    def following(cls, equation: Equation, plan: Plan, dtype: str, seed: int) -> Analysis:
        dynamics = Dynamics(plan.applied_to(equation), tf.as_dtype(dtype), plan.scheme)
        policy = Exploring(dynamics, plan.exploration, plan.actions)
        return cls(
            plan, dynamics, run_pilot(dynamics, policy, np.random.default_rng(seed), plan.guide)
        )

    @property
    def first_policy(self) -> Feedback:
        return _following(self.dynamics, self.plan.actions)


def _following(dynamics: Dynamics, actions: FirstPolicy | None) -> Feedback:
    return Feedback(dynamics, actions.rule(dynamics.equation) if actions else None)


def analyse(
    problem: PIDE,
    recipe: Recipe | PaperRecipe,
    seed: int = 0,
    tolerance: float | None = None,
    replicas: int = 1,
    rule: Field | None = None,
    announce: Callable[[str], Any] = lambda phase: None,
    search: Callable[..., Found] = search,
    guide: Guide | None = None,
) -> Analysis:
    announce("probing the equation")
    equation, found, actions, dtype = with_time_scale(problem.equation), None, None, recipe.dtype
    impulses = equation.rules.interventions
    if equation.control or equation.state_bounds or (equation.time_scale and not impulses):
        # The grid is not known yet, so only what no grid would mend is refused.
        check_size(equation, recipe, recipe.paths // replicas, sys.maxsize)
        if equation.control and equation.control.initial and not rule:
            rule = checked_rule(equation, equation.control.initial, "initial")
        steps = min(recipe.steps, Recipe.steps) // TUNING.steps_per_search_step
        announce("searching for a first policy" if equation.control else "measuring paths")
        found = search(equation, steps, seed, bool(recipe.jit_compile), rule)
        equation = equation.measured(None, actions := found.policy)
        if equation.time_scale:
            equation = with_lifetime(equation, found.lifetime, found.rate, found.values.average)
        dtype = dtype if found.fits_float32 else "float64"
    check_nonlocal_term(equation)
    if impulses:
        guide = guide or _first_guide(equation, actions, seed)
        equation = with_cycle(equation, guide)
    stiffness, fewest = stiffness_of(equation), _fewest_intervals(equation, tolerance)
    if guide and not equation.time_scale:
        fewest = max(fewest, _intervals_for_cycles(equation, guide))
    if actions and found:
        stiffness = stiffness._replace(rates=stiffness.rates | {"control": found.rate})

    if not recipe.intervals:
        check_stable(stiffness.intervals())
    limits_actions = not found or found.meets_bounds

    def scheme_for(found: Stiffness, least: int) -> Scheme:
        if isinstance(recipe, PaperRecipe):
            scheme = found.scheme(Grid.plain(equation.duration, recipe.intervals))
            scheme = scheme._replace(least_jump_rate=0.0)
        else:
            scheme = found.scheme(found.grid(recipe.intervals or found.intervals(least)))
            scheme = scheme._replace(limits_actions=limits_actions)
            if guide:
                scheme = scheme._replace(trial_rate=guide.rate / 2, sizes=guide.sizes)
        check_size(equation, recipe, recipe.paths // replicas, scheme.grid.intervals)
        return scheme

    first, exploration = scheme_for(stiffness, fewest[0]), None

    def piloted(scheme: Scheme) -> tuple[Dynamics, Pilot, np.random.Generator]:
        dynamics, rng = (
            Dynamics(equation, tf.as_dtype(dtype), scheme),
            np.random.default_rng(seed),
        )
        policy = Exploring(dynamics, exploration, actions)
        return dynamics, run_pilot(dynamics, policy, rng, guide), rng

    announce("simulating pilot paths")
    dynamics, pilot, rng = piloted(first)
    if isinstance(recipe, Recipe):
        if dtype == "float32" and _is_too_still(pilot, may_stand=True):
            dtype = "float64"
            exact = piloted(first)
            dtype, (dynamics, pilot, rng) = (
                (dtype, exact) if _is_too_still(exact[1]) else ("float32", (dynamics, pilot, rng))
            )
        stiffness = stiffness._replace(
            rates=stiffness.rates | _rates_on_paths(dynamics, pilot, _following(dynamics, actions))
        )
        if (exploration := exploration_of(dynamics, pilot)) and exploration.follows_driver:
            fewest = max(fewest, (TUNING.intervals_at_low_order, "for paths with a Girsanov drift"))
    if exploration and exploration.tail and equation.obstacle and not recipe.intervals:
        check_early_exercise(dynamics)
    seen = seen_on_paths(equation, first, pilot, _following(dynamics, actions))
    if "is_bang_bang" in seen and not equation.time_scale:
        fewest = TUNING.intervals_for_switches, "for a bang-bang `control`"
    if isinstance(recipe, Recipe) and is_rough(dynamics, pilot, _following(dynamics, actions)):
        seen["is_rough"] = True
    # A rate that feeds itself is held back by what the pilot could draw, so is read again.
    while not equation.control and (higher := outgrown_rates(dynamics, pilot)):
        seen["highest_rates"] = higher
        dynamics, pilot, rng = piloted(scheme_for(stiffness, fewest[0])._replace(**seen))
    guess = stiffness.intervals(fewest[0])
    is_doubtful = seen.get("is_rough") or (
        guess > max(fewest[0], TUNING.usual_intervals) and not (actions or guide)
    )
    if recipe.intervals:  # only the checks then need to know
        is_doubtful = seen.get("is_rough") and guess <= TUNING.most_intervals
    if is_doubtful and isinstance(recipe, Recipe) and not equation.time_scale:
        announce("measuring the bias of the time step")
        needed = refined_intervals(
            equation,
            lambda count: stiffness.scheme(stiffness.grid(count))._replace(**seen),
            lambda stepping: _following(stepping, actions),
            guess := max(guess, TUNING.usual_intervals),
            max(tolerance, TUNING.most_step_error) / 2 if tolerance else TUNING.most_step_error,
            order_of(dynamics, pilot, "is_rough" in seen),
            bool(recipe.intervals),
        )
        fewest = (needed, "for the measured error of a step") if needed > guess else fewest
    scheme = scheme_for(stiffness, fewest[0])._replace(**seen)
    if exploration or seen or scheme.grid.intervals != first.grid.intervals:
        dynamics, pilot, rng = piloted(scheme)
    intervals = recipe.intervals or stiffness.intervals(fewest[0])
    fastest = max(stiffness.rates, key=stiffness.rates.__getitem__)
    reason = fewest[1] if intervals == fewest[0] else f"for the rate of `{fastest}`"
    # A check must see the bias of a grid that was chosen coarse.
    checked = stiffness.intervals(
        max(TUNING.usual_intervals * bool(dynamics.rules.obstacle), fewest[0])
    )
    plan = Plan(
        stiffness,
        intervals,
        "as `intervals` asks" if recipe.intervals else reason,
        scheme,
        stiffness.scheme(
            stiffness.grid(max(intervals, min(checked, TUNING.limit_of_intervals)))
        )._replace(**seen, sizes=scheme.sizes),
        exploration,
        actions,
        smoothness_of(dynamics, pilot),
        scales_of(
            dynamics,
            pilot,
            rng,
            exploration.rewards if exploration else ALL_REWARDS,
            guide.values if guide else found and found.values,
            # Through the action, only a singular reward is steep. Else a first policy's flaws are.
            _following(dynamics, actions if actions and np.any(actions.side) else None),
        ),
        equation.time_scale,
        dynamics.rules.outcomes > 1,
        guide,
    )
    return Analysis(plan, dynamics, pilot)


def _first_guide(equation: Equation, actions: FirstPolicy | None, seed: int) -> Guide:
    stiffness = stiffness_of(equation)
    scheme = stiffness.scheme(stiffness.grid(stiffness.intervals()))
    dynamics = Dynamics(equation, tf.float64, scheme._replace(least_jump_rate=0.0))
    return first_guide(dynamics, _following(dynamics, actions), np.random.default_rng(seed))


def _intervals_for_cycles(equation: Equation, guide: Guide) -> tuple[int, str]:
    assert equation.rules.interventions
    wanted = TUNING.intervals_per_cycle * equation.horizon / guide.cycle
    wanted = np.clip(wanted, TUNING.long_paths, TUNING.limit_of_intervals // 4)
    return round(wanted) * equation.rules.interventions.at_any_time, "for the `interventions`"


def seen_on_paths(
    equation: Equation, scheme: Scheme, pilot: Pilot, policy: Feedback
) -> dict[str, Any]:
    """The fields of the scheme that a pilot changes. A lattice stands still between jumps."""
    seen: dict[str, Any] = {"lattice": lattice} if (lattice := pilot.domain.lattice) else {}
    if is_linear_in_action(equation, pilot.t, pilot.x):
        seen["is_bang_bang"] = True
    if any(term.rate_changes for term in equation.jumps):
        point = policy.point(tf.constant(pilot.t), tf.constant(pilot.x))
        seen["jump_rates"] = tuple(_typical_rate(term, point) for term in equation.jumps)
    if (volatility := equation.volatility) and not scheme.cir:
        held = np.ones(pilot.x.shape[1], bool)
        held[: equation.dim] = lattice.spacing > 0 if lattice else False
        if not volatility.reads("x") or (lattice and is_level(equation, pilot.t, pilot.x, held)):
            seen |= {"is_level": True, "is_coupled": False}
        elif lattice:
            seen["is_coupled"] = not is_separable(equation, held)
    return seen


def _typical_rate(term: JumpTerm, point: Point) -> float:
    """As a jump sees it, so a rate that is often zero counts at its size when it is not."""
    if not term.rate_changes:
        return term.total_rate
    rates = term.clock_rates(point).numpy().sum(axis=1, dtype=float)
    if not rates.any():
        return term.total_rate
    # A rate that feeds itself is astronomical on a few paths, which would make up the whole mean.
    rates = np.minimum(rates, np.quantile(rates[rates > 0], 0.99))
    return float(rates @ rates / rates.sum())


def _fewest_intervals(equation: Equation, tolerance: float | None) -> tuple[int, str]:
    # Rounds of whole paths take no more steps on a finer grid, and a held action needs one.
    acting = TUNING.long_paths * bool(equation.control), "for the `control`"
    if scale := equation.time_scale:
        return max(
            acting, (round(scale.window / scale.interval), f"over a window of {scale.window:.3g}")
        )
    if equation.control:
        return acting
    if equation.obstacle:
        return TUNING.intervals_with_an_obstacle, "for the `obstacle`"
    if tolerance:
        wanted = TUNING.usual_intervals * (TUNING.usual_bias / tolerance) ** 0.5
        # No training removes the bias, so save on intervals only while it is half the tolerance.
        wanted = max(wanted, min(2**0.5 * wanted, TUNING.usual_intervals))
        return round(np.clip(wanted, *TUNING.intervals_for_a_tolerance)), "for the `tolerance`"
    return TUNING.usual_intervals, "by default"


def _is_too_still(pilot: Pilot, may_stand: bool = False) -> bool:
    """Whether a coordinate moves too little beside its size for float32 to follow."""
    spread, size = pilot.x.std(axis=0, dtype=float), np.abs(pilot.x).mean(axis=0, dtype=float)
    return bool(
        ((spread < TUNING.least_spread * size) & (may_stand | (spread > 1e-13 * size))).any()
    )


def outgrown_rates(dynamics: Dynamics, pilot: Pilot) -> tuple[float, ...]:
    """Room for each measure's rate, if one has come near the highest that can be drawn."""
    terms, point = dynamics.equation.jumps, Point(tf.constant(pilot.t), tf.constant(pilot.x))
    if not any(term.rate_changes for term in terms) or np.max(dynamics.rate_ratio(point)) <= 0.75:
        return ()
    highest = tuple(3 * float(np.max(np.sum(term.clock_rates(point), axis=1))) for term in terms)
    if (jumps := max(highest) * dynamics.grid.longest / 3) > TUNING.most_jumps:
        raise ValueError(
            f"The jumps' `rate` grows to {max(highest) / 3:.3g} on paths: {jumps:,.0f} jumps in "
            f"an interval, over the limit of {TUNING.most_jumps:,}. Cap the rate or shorten the "
            "`horizon`; or set `Recipe(intervals=...)` higher."
        )
    return highest


def _rates_on_paths(dynamics: Dynamics, pilot: Pilot, policy: Feedback) -> dict[str, float]:
    """An interval must not see many jumps of a clock whose rate varies, nor two faces at once."""
    rates, boundary = {}, dynamics.rules.boundary
    # Under control the search has measured that. The pilot's extremes are a first policy's flaws.
    terms = () if dynamics.equation.control else dynamics.equation.jumps
    if varying := [term.varying_rate for term in terms if term.varying_rate]:
        point = policy.point(tf.constant(pilot.t), tf.constant(pilot.x))
        most = max(np.quantile(checked_rates(rate, point), 0.999) for rate in varying)
        rates["rate"] = float(most) * TUNING.intervals_per_jump / TUNING.intervals_per_time_constant
    if boundary:
        check_slope(dynamics, pilot)
        rates["boundary"] = exit_rate(dynamics, pilot)
    return rates
