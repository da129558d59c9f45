"""Pictures of a solution. Each function draws on `ax`, or on a new figure, and returns the figure.

They leave Matplotlib's backend and settings alone; save a figure with `figure.savefig(path)`.
`parameters` gives numbers for any of the solution's; the others are in the middle of their ranges.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plain_paths import simulate
from tdkeras.catalogue.exact_errors import exact_values
from tdkeras.equation.names import labels
from tdkeras.equation.problem import PIDE
from tdkeras.finance import Exposure
from tdkeras.solution import ExtrapolationWarning, Solution
from tdkeras.solution.backtesting import Backtest
from tdkeras.solution.points import Parameters
from tdkeras.solution.simulation import at_parameters
from tdkeras.support import checks
from tdkeras.verification.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "exposure",
    "interventions",
    "policy_slice",
    "sample_paths",
    "smiles",
    "totals",
    "value_slice",
]

_EXACT: dict[str, Any] = {"color": "black", "linestyle": (0, (2, 3)), "linewidth": 1.0}
_MOST_DATES, _MOST_LABELS = 24, 12  # more would crowd the picture
_SLICE_POINTS = 200  # a lattice has fewer, which are marked
_MOST_ACTIONS = 8  # that a legend can tell apart
_MARKED_PATHS, _DRAWN_PATHS = 128, 3


def convergence(solution: Solution, ax: Axes | None = None) -> Any:
    """The estimated error of u over the paths, and Y0, by step.

    The estimate joins u's distance from its final state to the error of that state in
    `solution.report`. Before `verify()` it is that distance alone.
    """
    above, below = (ax, ax.twinx()) if ax else _two_panels(3, 2)
    history, problem = solution.history, solution.problem
    steps, y0 = history["step"], history["y0"]
    if "distance" in history:
        _draw_error(above, steps, 100 * history["distance"], solution.report)
    else:  # an older history has no distances
        above.semilogy(steps, history["loss"], color="C1", linewidth=0.5, label="loss")
    below.plot(steps, y0, color="C0", linewidth=1, label="Y0")
    shown = [*y0[len(y0) // 10 :]]
    if problem and problem.exact:
        shown.append(exact_values(problem, np.zeros(1), problem.equation.state[None])[0])
        below.axhline(shown[-1], label="exact", **_EXACT)
    margin = 0.2 * np.ptp(shown) + 1e-4 * abs(y0[-1]) + 1e-12
    below.set(ylabel="Y0", ylim=(min(shown) - margin, max(shown) + margin))
    (ax or below).set(xlabel="step")
    above.legend(loc="upper right")
    below.legend(loc="lower right", ncols=2)
    return above.figure


def _draw_error(ax: Axes, steps: np.ndarray, distance: np.ndarray, report: Report | None) -> None:
    ax.set(yscale="log", ylabel="relative L2 error of u, %")
    if report is None or not report.field_error:
        label = "distance from the final u; verify() adds the rest"
        ax.plot(steps, np.where(distance > 0, distance, np.nan), color="C1", label=label)
        return
    final = 100 * report.field_error
    label = f"estimated error (as returned: {'below ' * report.field_is_bound}{final:.2g}%)"
    ax.plot(steps, np.hypot(distance, final), color="C1", linewidth=2, label=label)


def value_slice(
    solution: Solution,
    t: float | None = None,
    ax: Axes | None = None,
    *,
    parameters: Parameters = None,
) -> Any:
    """u(t, ·) along a line through the paths, with the exact curve where known; t = T/2 by default.

    With several coordinates the line passes through a typical path's state, along ∇u there.
    Shading shows where training did not go, where the contract ends, and what is beyond the
    boundary. On a new figure, a second panel shows the error where it is known.
    """
    problem, values = _at_parameters(solution, parameters)
    t = _time(solution, t)
    checks.points(t, solution.start, problem.dim, problem.horizon)
    rules = problem.equation.rules
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        position, x, label = _line(solution, problem, t, values)
        u = solution.value(t, x, parameters=values)
        shaded = {("not trained", "0.5"): ~solution.in_domain(t, x, parameters=values)}
        if rules.obstacle or any(event.value for event in rules.events):
            name = "exercise" if rules.obstacle else "exercised or ended"
            shaded[name, "C2"] = solution.should_exercise(t, x, parameters=values)
    times, states = np.full(len(x), t), _whole(x, values)
    if rules.boundary:
        distance = rules.boundary.distance(tf.constant(times), tf.constant(states))
        shaded["beyond the boundary", "C3"] = distance.numpy() <= 0
    panels = [_axes(ax)] if ax or not problem.exact else _two_panels(3, 1)
    ax = panels[0]
    ax.plot(
        position, u, color="C0", linewidth=2, marker="o" * (len(x) < _SLICE_POINTS), label="tdkeras"
    )
    if problem.exact:
        exact = exact_values(problem, times, states)
        ax.plot(position, exact, label="exact", **_EXACT)
        for below in panels[1:]:
            below.plot(position, u - exact, color="C0")
            below.axhline(0, **_EXACT)
            below.set(ylabel="error")
    for (name, colour), where in shaded.items():
        for panel in panels if where.any() else ():
            style: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0, "label": name}
            span = panel.get_xaxis_transform()
            panel.fill_between(position, 0, 1, where.tolist(), transform=span, **style)
    panels[-1].set(xlabel=label)
    ax.set(ylabel=f"u({t:g}, x)")
    ax.legend()
    return ax.figure


def policy_slice(
    solution: Solution,
    t: float | None = None,
    ax: Axes | None = None,
    *,
    parameters: Parameters = None,
) -> Any:
    """The learned action along the line of `value_slice`: its first few components."""
    ax, (problem, values) = _axes(ax), _at_parameters(solution, parameters)
    t = _time(solution, t)
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        position, x, label = _line(solution, problem, t, values)
        actions = solution.policy(t, x, parameters=values)[:, :_MOST_ACTIONS]
    names = labels(solution.action_names, "action ", actions.shape[1])
    lines = ax.plot(position, actions, marker="o" * (len(x) < _SLICE_POINTS))
    ax.set(xlabel=label, ylabel=f"policy({t:g}, x)")
    _legend(ax, lines, names)
    return ax.figure


def interventions(
    solution: Solution,
    coordinate: int | None = None,
    ax: Axes | None = None,
    *,
    parameters: Parameters = None,
) -> Any:
    """Where the rule acts on fresh paths, and where that takes X: one coordinate against time.

    `coordinate` is an index; by default that of the first with more than two values. If some
    interventions move it, the others are left out.
    """
    ax, (problem, values) = _axes(ax), _at_parameters(solution, parameters)
    if not solution.model.rules.interventions:
        raise ValueError("The problem has no `interventions`, so there are none to draw.")
    if coordinate is not None:
        checks.integer("coordinate", coordinate, low=0, high=problem.dim - 1)
    rng = np.random.default_rng(0)
    times, states, _ = simulate(problem, _MARKED_PATHS, 200, rng, solution.model.actor)
    is_alive = ~np.isnan(states[..., 0])
    t, x = times[np.nonzero(is_alive)[0]], states[is_alive][:, : problem.dim]
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        which, moved, _ = solution.intervention(t, x, parameters=values)
    column = int(_is_no_flag(x).argmax()) if coordinate is None else coordinate
    before, after = x[:, column], moved[:, column]
    shown = which[after != before] if (after != before).any() else which[which >= 0]
    drawn = ax.plot(times, states[:, :_DRAWN_PATHS, column], color="0.7", linewidth=0.8)[:1]
    names = ["paths"]
    for place, index in enumerate(np.unique(shown)[:_MOST_ACTIONS]):
        acts = which == index
        drawn += ax.plot(t[acts], before[acts], ".", color=f"C{place}")
        names.append(f"intervention {index}")
        if (lands := acts & (after != before)).any():
            drawn += ax.plot(t[lands], after[lands], "+", color=f"C{place}", alpha=0.5)
            names.append(f"after intervention {index}")
    ax.set(xlabel="t", ylabel=_literal(labels(solution.names, "x", problem.dim)[column]))
    ax.set(title="where the rule acts" if len(shown) else "the rule acts on none of these paths")
    _legend(ax, drawn, names)
    return ax.figure


def _is_no_flag(states: np.ndarray) -> np.ndarray:
    """Of each coordinate. A flag means nothing between its two values."""
    return np.array([len(np.unique(column)) > 2 for column in states.T])


def _time(solution: Solution, t: Any) -> float:
    middle = solution.horizon / 2 if np.isfinite(solution.horizon) else 0.0
    return middle if t is None else checks.real("t", t)


def _line(
    solution: Solution, problem: PIDE, t: float, values: dict[str, float]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Positions along the slice, the states there, and what the position means."""
    times, states, _ = simulate(problem, 512, 50, np.random.default_rng(0), solution.model.actor)
    states, is_alive = states[..., : problem.dim], ~np.isnan(states[..., 0])
    index = min(max(1, np.abs(times - t).argmin()), np.flatnonzero(is_alive.any(axis=1))[-1])
    early = slice(len(times) // 3)  # without a horizon, states of all ages belong to every t
    cloud = (
        states[early][is_alive[early]][::16]
        if problem.equation.time_scale
        else states[index, is_alive[index]]
    )
    anchor = cloud[np.argsort(solution.value(t, cloud, parameters=values))[len(cloud) // 2]]
    moves = _is_no_flag(cloud)
    direction = (moves | ~moves.any()).astype(float)
    if direction.sum() == 1:
        anchor = anchor * (1 - direction)
        name = _literal(labels(solution.names, "x", problem.dim)[direction.argmax()])
        label = name if solution.names or problem.dim > 1 else "x"
        label += ", in a typical state" if problem.dim > 1 else ""
    else:
        slope = solution.gradient(t, anchor, parameters=values)[0] * cloud.var(axis=0) * direction
        direction = slope if slope.any() else direction
        direction = direction / np.linalg.norm(direction)
        label = "distance from a typical state, along ∇u"
    low, high = np.quantile((cloud - anchor) @ direction, [0.005, 0.995])
    beyond = 0.08 * (high - low) * (problem.boundary is not None)
    position = np.linspace(low - beyond, high + beyond, _SLICE_POINTS)
    x = anchor + position[:, None] * direction
    if box := problem.reflection:
        x = np.clip(x, box.low, box.high)
    if lattice := solution.model.domain.lattice:
        x, first = np.unique(lattice.nearest(x), axis=0, return_index=True)
        order = np.argsort(first)
        x, position = x[order], (x[order] - anchor) @ direction
    return position, x, label


def sample_paths(
    solution: Solution,
    count: int = 8,
    seed: int = 0,
    ax: Axes | None = None,
    *,
    parameters: Parameters = None,
) -> Any:
    """Y = u(t, X_t) on fresh paths, with the intervals that hold a jump in red.

    A path ends where the boundary absorbs it.
    """
    ax = _axes(ax)
    problem, values = _at_parameters(solution, parameters)
    rng = np.random.default_rng(checks.integer("seed", seed, low=0))
    times, states, jumps = simulate(
        problem, checks.integer("count", count), 200, rng, solution.model.actor
    )
    is_alive = ~np.isnan(states[..., 0])
    t, x = times[np.nonzero(is_alive)[0]], states[is_alive][:, : problem.dim]
    y, exact = np.full((2, *is_alive.shape), np.nan)
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        y[is_alive] = solution.value(t, x, parameters=values)
    ax.plot(times, y, color="C0", linewidth=1, alpha=0.8)[0].set_label("tdkeras")
    if problem.exact:
        exact[is_alive] = exact_values(problem, t, _whole(x, values))
        ax.plot(times, exact, **_EXACT)[0].set_label("exact")
    if 0 < len(dates := problem.equation.rules.dates) <= _MOST_DATES:
        span = ax.get_xaxis_transform()
        ax.vlines(dates, 0, 1, transform=span, color="0.85", zorder=0, label="date")
    step, path = np.nonzero(jumps * is_alive)
    if len(step):
        ends = np.stack([step - 1, step])
        width = 2.5 if len(step) < 10 * count else 1.0
        ax.plot(times[ends], y[ends, path], color="C3", linewidth=width)[0].set_label("jump")
    ax.set(xlabel="t", ylabel="Y = u(t, X)")
    ax.legend()
    return ax.figure


def smiles(maturities: Any, strikes: Any, quoted: Any, fitted: Any, ax: Axes | None = None) -> Any:
    """Fitted implied volatilities as a line for each maturity, over the quoted ones; all `[n]`."""
    from matplotlib import colormaps  # noqa: PLC0415

    given = {"maturities": maturities, "strikes": strikes, "quoted": quoted, "fitted": fitted}
    columns = [checks.numbers_in(name, value, finite=False) for name, value in given.items()]
    if columns[0].ndim != 1 or any(column.shape != columns[0].shape for column in columns):
        shapes = ", ".join(str(list(column.shape)) for column in columns)
        raise ValueError(f"The four columns of `smiles` must all have shape [n], got {shapes}.")
    maturities, strikes, quoted, fitted = np.array(columns)[:, np.argsort(columns[1])]
    ax, distinct = _axes(ax), np.unique(maturities)
    for index, maturity in enumerate(distinct):
        own, colour = maturities == maturity, colormaps["viridis"](0.9 * index / len(distinct))
        label = f"{maturity:.3g}" if index % -(-len(distinct) // _MOST_LABELS) == 0 else None
        ax.plot(strikes[own], 100 * fitted[own], color=colour, linewidth=1.2, label=label)
        ax.plot(strikes[own], 100 * quoted[own], "o", color=colour, markersize=3)
    ax.set(xlabel="strike", ylabel="implied volatility, %", title="fitted (lines), quoted (dots)")
    ax.legend(title="years", ncols=2, fontsize="small")
    return ax.figure


def totals(backtests: Mapping[str, Backtest], ax: Axes | None = None) -> Any:
    """The distribution function of each policy's totals, with a line at their mean."""
    found = list(backtests.values()) if isinstance(backtests, Mapping) else []
    if not (found and all(isinstance(each, Backtest) for each in found)):
        raise TypeError(
            "`backtests` must map names to results of tdkeras.backtest, got "
            f"{checks.describe(backtests)}."
        )
    ax, lines, names = _axes(ax), [], []
    for name, each in backtests.items():
        shares = np.arange(len(each.total) + 1) / len(each.total)
        ordered = np.sort(each.total)
        lines += ax.step(np.append(ordered[0], ordered), 100 * shares, where="post")
        ax.axvline(each.mean, color=lines[-1].get_color(), linestyle=":", linewidth=1)
        names.append(f"{name}: {each.mean:,.6g} ± {float(f'{each.error:.2g}'):,g}")
    ax.set(xlabel="total of a path", ylabel="paths at or below it, %")
    _legend(ax, lines, names)
    return ax.figure


def exposure(profile: Exposure, ax: Axes | None = None) -> Any:
    """The three curves of `finance.exposure` against time."""
    if not isinstance(profile, Exposure):
        raise TypeError(
            f"`profile` must be a result of finance.exposure, got {checks.describe(profile)}."
        )
    ax, curves = _axes(ax), [profile.potential, profile.expected, profile.expected_negative]
    lines = ax.plot(profile.times, np.transpose(curves), marker=".")
    ax.set(xlabel="t", ylabel="exposure")
    _legend(ax, lines, [f"potential, {100 * profile.quantile:g}%", "expected", "expected negative"])
    return ax.figure


def _literal(name: str) -> str:
    """Matplotlib would read what lies between dollar signs as a formula."""
    return name.replace("$", r"\$")


def _legend(ax: Axes, drawn: list[Any], names: list[str]) -> None:
    """It is given its entries, or would leave out a name that begins with an underscore."""
    for artist, name in zip(drawn, names, strict=False):
        artist.set_label(_literal(name))
    ax.legend(drawn, [artist.get_label() for artist in drawn])


def _two_panels(*heights: int) -> list[Axes]:
    from matplotlib.figure import Figure  # noqa: PLC0415

    figure = Figure(figsize=(6.4, 5.2), dpi=110, layout="constrained")
    return list(figure.subplots(2, sharex=True, height_ratios=heights))


def _axes(ax: Axes | None) -> Axes:
    from matplotlib.figure import Figure  # noqa: PLC0415 (slow to import, and often not needed)

    return ax or Figure(figsize=(6.4, 4.0), dpi=110, layout="constrained").add_subplot()


def _whole(x: np.ndarray, values: dict[str, float]) -> np.ndarray:
    return np.hstack([x, np.tile(list(values.values()), (len(x), 1))])


def _at_parameters(solution: Solution, parameters: Parameters) -> tuple[PIDE, dict[str, float]]:
    """The values of all parameters, and the problem with its box shrunk around them."""
    if solution.problem is None:
        raise ValueError(
            "This plot simulates paths; set `solution.problem` to the loaded one's PIDE."
        )
    return at_parameters(solution.problem, solution.model, parameters)
