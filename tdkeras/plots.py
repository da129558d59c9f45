"""Pictures of a solution. Each function draws on `ax`, or on a new figure, and returns the figure.

They leave Matplotlib's backend and settings alone; save a figure with `figure.savefig(path)`.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from tdkeras.catalogue.exact_errors import exact_values
from tdkeras.dynamics.plain_paths import simulate
from tdkeras.equation.problem import PIDE
from tdkeras.solution import ExtrapolationWarning, Solution
from tdkeras.support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "sample_paths", "value_slice"]

_EXACT: dict[str, Any] = {"color": "black", "linestyle": (0, (2, 3)), "linewidth": 1.0}


def convergence(solution: Solution, ax: Axes | None = None) -> Any:
    """Y0 and the loss by step."""
    ax = _axes(ax)
    history = solution.history
    steps, y0 = history["step"], history["y0"]
    ax.plot(steps, y0, color="C0", linewidth=1, label="Y0")
    shown = [*y0[len(y0) // 10 :]]
    if solution.problem and solution.problem.exact:
        shown.append(exact_values(solution.problem, np.zeros(1), solution.start[None])[0])
        ax.axhline(shown[-1], label="exact", **_EXACT)
    margin = 0.5 * np.ptp(shown) + 1e-4 * abs(y0[-1]) + 1e-12
    ax.set(xlabel="step", ylabel="Y0", ylim=(min(shown) - margin, max(shown) + margin))
    twin = ax.twinx()
    groups = np.array_split(np.arange(len(steps)), min(len(steps), 200))
    losses = [history["loss"][group].mean() for group in groups]
    twin.plot([steps[group[-1]] for group in groups], losses, color="C1", label="loss")
    twin.set(ylabel="loss", yscale="log" if max(losses) > 0 else "linear")
    twin.legend(handles=[*ax.get_lines(), *twin.get_lines()], loc="upper right")
    return ax.figure


def value_slice(solution: Solution, t: float | None = None, ax: Axes | None = None) -> Any:
    """u(t, ·) along a line through the paths, with the exact curve where known; t = T/2 by default.

    With several coordinates the line passes through a typical path's state, along ∇u there.
    """
    ax = _axes(ax)
    problem = _problem(solution)
    t = solution.horizon / 2 if t is None else checks.real("t", t)
    checks.points(t, solution.start, problem.dim, problem.horizon)
    times, states, _ = simulate(problem, 512, 50, np.random.default_rng(0))
    cloud = states[max(1, np.abs(times - t).argmin())]
    anchor, direction = np.zeros(1), np.ones(1)
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        if problem.dim > 1:
            anchor = cloud[np.argsort(solution.value(t, cloud))[len(cloud) // 2]]
            direction = solution.gradient(t, anchor)[0] * cloud.var(axis=0)
            direction = direction if direction.any() else np.ones(problem.dim)
            direction = direction / np.linalg.norm(direction)
        low, high = np.quantile((cloud - anchor) @ direction, [0.005, 0.995])
        position = np.linspace(low, high, 200)
        x = anchor + position[:, None] * direction
        ax.plot(position, solution.value(t, x), color="C0", linewidth=2, label="tdkeras")
    if problem.exact:
        ax.plot(position, exact_values(problem, np.full(len(x), t), x), label="exact", **_EXACT)
    if (outside := ~solution.in_domain(t, x)).any():
        span = ax.get_xaxis_transform()
        ax.fill_between(
            position, 0, 1, outside.tolist(), transform=span, color="0.9", label="not trained"
        )
    label = "x" if problem.dim == 1 else "distance from a typical state, along ∇u"
    ax.set(xlabel=label, ylabel=f"u({t:g}, x)")
    ax.legend()
    return ax.figure


def sample_paths(solution: Solution, count: int = 8, seed: int = 0, ax: Axes | None = None) -> Any:
    """Y = u(t, X_t) on fresh paths, with the intervals that hold a jump in red."""
    ax = _axes(ax)
    problem = _problem(solution)
    rng = np.random.default_rng(checks.integer("seed", seed, low=0))
    times, states, jumps = simulate(problem, checks.integer("count", count), 200, rng)
    t, x = np.repeat(times, count), states.reshape(-1, problem.dim)
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        y = solution.value(t, x).reshape(-1, count)
    ax.plot(times, y, color="C0", linewidth=1, alpha=0.8)[0].set_label("tdkeras")
    if problem.exact:
        ax.plot(times, exact_values(problem, t, x).reshape(-1, count), **_EXACT)[0].set_label(
            "exact"
        )
    step, path = np.nonzero(jumps)
    if len(step):
        ends = np.stack([step - 1, step])
        width = 2.5 if len(step) < 10 * count else 1.0
        ax.plot(times[ends], y[ends, path], color="C3", linewidth=width)[0].set_label("jump")
    ax.set(xlabel="t", ylabel="Y = u(t, X)")
    ax.legend()
    return ax.figure


def _axes(ax: Axes | None) -> Axes:
    from matplotlib.figure import Figure  # noqa: PLC0415 (slow to import, and often not needed)

    return ax or Figure(figsize=(6.4, 4.0), dpi=110, layout="constrained").add_subplot()


def _problem(solution: Solution) -> PIDE:
    if solution.problem is None:
        raise ValueError(
            "This plot simulates paths; set `solution.problem` to the loaded one's PIDE."
        )
    return solution.problem
