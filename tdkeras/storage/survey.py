"""What a problem computes on the states and times that training used, as digests.

Values on sampled states show a function that was rewritten. They can miss a threshold that has
moved a little, so where a function has the same operations, its constants are compared too.
"""

from __future__ import annotations

import base64
import dataclasses
import hashlib
import io
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.analyse import Analysis
from tdkeras.equation.point import Point
from tdkeras.equation.problem import PIDE
from tdkeras.equation.rules import Rules
from tdkeras.equation.user_function import UserFunction
from tdkeras.levy.size_law import Law
from tdkeras.support import devices, stored_functions
from tdkeras.support.numbers import NUMBERS_A_CALL, SAME_IN_FLOAT32

_ROWS, _FEWEST_ROWS = 4096, 16
_STORED_NUMBERS = 2**16  # of the states
_BUCKETS = 16  # the sums in a digest

# "states", as text; and by part of the problem, the "given" numbers, the "computed" digests, and
# the "constants" under a hash of the operations that read them.
Survey = dict[str, Any]


class Call(NamedTuple):
    part: str  # the argument of `PIDE`
    function: Callable[..., tf.Tensor]
    arguments: tuple[np.ndarray, ...]

    def values(self, dtype: str = "float64") -> np.ndarray:
        try:
            return np.asarray(self.function(*(tf.constant(a, dtype) for a in self.arguments)))
        except Exception:  # a user's table may end short of these states, and raise anything
            return np.array(np.nan)


def survey(problem: PIDE, analysis: Analysis) -> Survey:
    np.save(packed := io.BytesIO(), visited_states(problem, analysis))
    return survey_at(problem, base64.b64encode(packed.getvalue()).decode())


def visited_states(problem: PIDE, analysis: Analysis) -> np.ndarray:
    """Those of the pilot, in order of time, each followed by an action under control."""
    pilot, typical = analysis.pilot, analysis.plan.actions
    x = np.vstack([pilot.x[np.argsort(pilot.t)], pilot.final_x[::4]])
    if (control := problem.equation.control) and typical:
        noise = np.random.RandomState(0).normal(size=(len(x), len(control.low)))
        ends = control.low, control.high
        x = np.hstack([x, np.clip(typical.centre + 2 * typical.scale * noise, *ends)])
    return _evenly(x, min(_row_count(_STORED_NUMBERS, x.shape[1]), len(x)))


def survey_at(problem: PIDE, packed_states: str) -> Survey:
    """On the states of an earlier survey, of a problem with the same shapes."""
    states = np.load(io.BytesIO(base64.b64decode(packed_states))).astype(np.float64)
    # A boundary's value and a learned policy are also used beyond the pilot's states.
    beyond, dim = states.copy(), problem.dim
    beyond[:, :dim] += np.roll(states, 1, 0)[:, :dim] - np.roll(states, 2, 0)[:, :dim]
    computed: dict[str, list[float]] = {}
    constants: dict[str, dict[str, list[float]]] = {}
    with tf.device(devices.HOST):
        for part, numbers in _arrays(problem):
            computed.setdefault(part, []).extend(_digest(numbers))
        visited, far = list(_calls(problem, states, 0.0)), _calls(problem, beyond, 6.0)
        for call in (*visited, *far):
            computed.setdefault(call.part, []).extend(_digest(call.values()))
        for index, call in enumerate(visited):
            constants.setdefault(call.part, {}).update(_constants(call, index))
    given = _given(problem)
    return {"states": packed_states, "given": given, "computed": computed, "constants": constants}


def differing_parts(old: Survey, new: Survey) -> list[str]:
    """Of two surveys on unlike states, all but the computed values can be compared."""

    def same(first: Any, second: Any) -> bool:
        return len(first) == len(second) and np.allclose(
            first, second, rtol=0, atol=SAME_IN_FLOAT32
        )

    parts = [part for part, text in new["given"].items() if old["given"].get(part, text) != text]
    if old["states"] == new["states"]:
        found = new["computed"]
        parts += [
            part for part, then in old["computed"].items() if not same(then, found.get(part, ()))
        ]
    for part, graphs in new["constants"].items():
        then = old["constants"].get(part, {})
        parts += [part for key, now in graphs.items() if not same(then.get(key, now), now)]
    return list(dict.fromkeys(parts))


def differing_rules(stored: Rules, dtype: str, problem: PIDE, states: np.ndarray) -> list[str]:
    """Formats 1 to 3 have no survey, but their model holds copies of g and the other rules."""
    rules, x = problem.equation.rules, states[:, : len(problem.equation.state)]
    rules = rules._replace(terminal=stored.terminal and rules.terminal)
    copies, calls = (
        _rule_calls(each, problem.equation.duration, x, 0.0) for each in (stored, rules)
    )
    parts = []
    for copy, call in zip(copies, calls, strict=False):
        then, now = copy.values(dtype), call.values(dtype)
        slack = SAME_IN_FLOAT32 * np.abs(now[np.isfinite(now)]).max(initial=0)
        # A copy clips an index that the function itself refuses.
        if now.ndim and not np.allclose(then, now, rtol=0, atol=slack, equal_nan=True):
            parts.append(call.part)
    if stored.reflection and rules.reflection:
        old, new = (dataclasses.astuple(box) for box in (stored.reflection, rules.reflection))
        parts += [] if np.array_equal(old, new) else ["reflection"]
    return list(dict.fromkeys(parts))


def _given(problem: PIDE) -> dict[str, str]:
    """Numbers that the user typed, to twelve digits."""
    box, control = problem.reflection, problem.equation.control
    parts = {
        "start": [problem.start],
        "horizon": [problem.horizon],
        "parameters": list(problem.parameters.values()),
        "events": [event.dates for event in problem.equation.rules.events],
        "reflection": [box.low, box.high, box.reward] if box else [],
        "control": [control.low, control.high, *control.others] if control else [],
        "state_bounds": list(problem.state_bounds or ()),
    }
    if impulses := problem.equation.rules.interventions:
        dates = (each.dates for each in impulses.members)
        parts["interventions"] = [impulses.ends, *([-1] if a is None else a for a in dates)]
    return {
        part: _hashed([f"{number + 0.0:.12g}" for each in arrays for number in np.ravel(each)])
        for part, arrays in parts.items()
    }


def _arrays(problem: PIDE) -> Iterator[tuple[str, Any]]:
    def draws(law: Law) -> tf.Tensor:
        rows = _row_count(NUMBERS_A_CALL, law.size)
        return law.distribution.sample(rows, seed=tf.constant([0, 0]))

    equation = problem.equation
    if equation.mixing is not None:
        yield "diffusion" if problem.correlation is None else "correlation", equation.mixing
    if equation.region:
        yield "region", draws(equation.region)
    for term in equation.undivided_jumps:
        yield "jumps", draws(term.law)
        yield "jumps", term.shares
        if term.family:
            yield "jumps", term.family.coefficients((np.arange(_ROWS) + 0.5) / _ROWS)


def _calls(problem: PIDE, states: np.ndarray, decades: float) -> Iterator[Call]:
    """Each function, with arguments. Those that stand for u have sizes up to 10^`decades`."""
    equation, volatility = problem.equation, problem.equation.volatility
    size = math.prod(volatility.row_shape) if volatility else states.shape[1]
    x, action = np.hsplit(_evenly(states, _row_count(NUMBERS_A_CALL, size)), [len(equation.state)])
    t = _times(equation.duration, len(x))

    def acting(part: str, function: UserFunction, *more: np.ndarray) -> Call:
        return Call(
            part, lambda t, x, a, *rest: function.at(Point(t, x, a), *rest), (t, x, action, *more)
        )

    values = _values(len(x), 2 + equation.noise_size, decades)
    u, nonlocal_term, z = values[:, 0], values[:, 1], values[:, 2:]
    yield acting("drift", equation.drift)
    yield acting("driver", equation.driver, u, z, nonlocal_term)
    if volatility:
        yield acting("diffusion", volatility)
    if equation.limits:
        yield Call("control", equation.limits, (t, x))
    if equation.integrand:
        yield Call("nonlocal_integrand", equation.phi, (t, x, u, np.roll(x, 1, 0) - x))
    for term in equation.undivided_jumps:
        if term.varying_rate:
            yield acting("jumps", term.varying_rate)
        if term.effect:
            sizes = term.law.distribution.sample(len(x), seed=tf.constant([0, 0]))
            yield acting("jumps", term.effect, np.reshape(sizes, (len(x), -1)))
    yield from _rule_calls(equation.rules, problem.equation.duration, x, decades)


def _rule_calls(rules: Rules, duration: float, x: np.ndarray, decades: float) -> Iterator[Call]:
    t = _times(duration, len(x))
    if rules.terminal:
        yield Call("terminal", rules.terminal, (x,))
    if rules.obstacle:
        yield Call("obstacle", rules.obstacle, (t, x))
    for function in filter(None, rules.boundary or ()):
        yield Call("boundary", function, (t, x))
    for event in rules.events:
        dates, u = _evenly(event.dates, len(x)), _values(len(x), event.choices, decades)
        if event.value:
            yield Call("events", event.value, (dates, x, u if event.choices > 1 else u[:, 0]))
        yield from (Call("events", move, (dates, x)) for move in event.moves)
    for each in rules.interventions.members if rules.interventions else ():
        times = t if each.dates is None else _evenly(each.dates, len(x))
        sizes = np.clip(_values(len(x), len(each.low), 6.0), each.low, each.high)
        yield from (Call("interventions", f, each.arguments(times, x, sizes)) for f in each[:2])


def _constants(call: Call, index: int) -> dict[str, list[float]]:
    """Nothing, for a function whose graph cannot be read."""
    specs = [tf.TensorSpec([None, *a.shape[1:]], tf.float64) for a in call.arguments]
    try:
        steps = stored_functions.operations(stored_functions.freeze(call.function, specs))
    except stored_functions.NotFreezableError:
        return {}
    constants = [tf.make_ndarray(step.attr("value")) for step in steps if step.type == "Const"]
    digests = [n for each in constants if each.dtype.kind in "biuf" for n in _digest(each)]
    return {
        _hashed([index, [(step.type, step.inputs) for step in steps]]): _sums(np.array(digests))
    }


def _digest(values: Any) -> list[float]:
    """A relative change of one value changes these few numbers by a like amount."""
    values = np.asarray(values, np.float64).ravel()
    scale = np.abs(values[np.abs(values) < 1e300]).sum() / max(len(values), 1) or 1.0
    levels = np.nan_to_num(np.arcsinh(values / scale), nan=30, posinf=40, neginf=-40)
    return [math.log(scale), *_sums(levels)]


def _sums(numbers: np.ndarray) -> list[float]:
    """With uneven weights, so that changes do not cancel. Rounding errors do not grow."""
    places = np.arange(len(numbers))
    sums = np.bincount(places % _BUCKETS, numbers * (1.5 + np.sin(places)))
    return (sums / math.sqrt(max(len(numbers) / _BUCKETS, 1))).tolist()


def _times(duration: float, rows: int) -> np.ndarray:
    return duration * (np.arange(rows) + 0.5) / rows


def _values(rows: int, columns: int, decades: float) -> np.ndarray:
    random = np.random.RandomState(0)  # whose stream NumPy keeps fixed
    return random.normal(size=(rows, columns)) * 10 ** random.uniform(-4, decades, (rows, 1))


def _row_count(numbers: int, width: int) -> int:
    return min(max(numbers // width, _FEWEST_ROWS), _ROWS)


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.arange(count) * len(rows) // count]


def _hashed(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
