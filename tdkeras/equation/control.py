"""The action of a control problem, as the user states it."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from tdkeras.equation.names import check_names, mention
from tdkeras.support import checks

MAX_ACTIONS, MAX_ROWS = 10_000, 256


@dataclasses.dataclass(frozen=True, eq=False)
class Control:
    """All of the equation after u_t is maximised or minimised over an action.

    `drift`, `diffusion`, `driver`, and a measure's `rate` and `effect` get it by keyword, as
    `[batch, k]`, if they name `action`. The running reward or cost is the driver.

    Attributes:
        low: the lower bounds, `[k]`, which may be −∞; or a callable (t, x) → `[batch, k]`.
        high: the upper bounds, likewise.
        goal: `"max"` or `"min"`.
        initial: a first policy, (t, x) → `[batch, k]`, for the search to begin from.
        total: what the actions sum to; or a pair, between whose ends their sum lies.
        rows: the only actions that are allowed, `[m, k]`. `among` sets them.
        names: of the k actions, for files, plots and messages.
    """

    low: Any
    high: Any
    goal: str
    initial: Any = None
    total: Any = None
    rows: Any = None
    names: Any = None

    @classmethod
    def among(cls, actions: Any, goal: str, initial: Any = None, names: Any = None) -> Control:
        """The action is one of the rows of `actions [m, k]`."""
        rows = checks.real_array("actions", actions)
        if rows.ndim != 2 or not 1 <= len(rows) <= MAX_ROWS or not rows.size:
            raise ValueError(
                f"`actions` must have shape [m, k], with a row for each of 1 to {MAX_ROWS} "
                f"choices; got {list(rows.shape)}. Write single numbers as [[0], [1]]."
            )
        ends = rows.min(axis=0), rows.max(axis=0)
        return cls(*ends, goal, initial, rows=np.unique(rows, axis=0), names=names)

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            if not callable(given := getattr(self, name)):
                ends = np.atleast_1d(checks.numbers_in(name, given, finite=False)).astype(float)
                object.__setattr__(self, name, ends)
        checks.one_of("goal", self.goal, ("max", "min"))
        if self.initial is not None and not callable(self.initial):
            raise TypeError(
                "A control's `initial` must be a callable (t, x) → [batch, k], got "
                f"{checks.describe(self.initial)}."
            )
        if self.total is not None:
            total = checks.numbers_in("total", self.total, finite=False).astype(float)
            ends = np.resize(total, 2) if total.shape in ((), (2,)) else np.full(2, np.nan)
            if not (ends[0] <= ends[1] and ends[0] < np.inf and ends[1] > -np.inf):
                raise ValueError(
                    "A control's `total` must be a number, or a pair (least, most); got "
                    f"{checks.describe(self.total)}."
                )
            object.__setattr__(self, "total", ends)
        is_fixed = not (callable(self.low) or callable(self.high))
        if is_fixed:
            check_shapes(self.low.shape, self.high.shape)
        size = len(self.low) if is_fixed else None
        object.__setattr__(self, "names", check_names(self.names, "action", size))
        if is_fixed:
            self.check_not_empty(self.low[None], self.high[None])

    @property
    def sign(self) -> int:
        """+1 if more is better."""
        return 1 if self.goal == "max" else -1

    @property
    def others(self) -> list[np.ndarray]:
        """The numbers of its constraints besides the bounds."""
        return [part.ravel() for part in (self.total, self.rows) if part is not None]

    def check_not_empty(self, low: np.ndarray, high: np.ndarray, x: Any = None) -> None:
        """With these bounds `[n, k]`, which may be those at the states x."""

        def place(row: int) -> str:
            return "" if x is None else f" at x = {np.asarray(x)[row, :4]}"

        check_names(self.names, "action", low.shape[1])  # bounds that move show k only now
        if (bad := np.argwhere(~(low <= high) | (low == np.inf) | (high == -np.inf))).size:
            row, i = bad[0]
            raise ValueError(
                f"A control's `low` must not exceed its `high`, but "
                f"{mention(self.names, 'action', i)} has the bounds "
                f"{low[row, i]:g} and {high[row, i]:g}{place(row)}."
            )
        if self.total is None:
            return
        least, most = low.sum(axis=1), high.sum(axis=1)
        slack = 1e-6 * np.abs(self.total[np.isfinite(self.total)]).max(initial=0)
        if (
            bad := np.argwhere((least > self.total[1] + slack) | (most < self.total[0] - slack))
        ).size:
            row = bad[0, 0]
            raise ValueError(
                f"No action is allowed{place(row)}: within `low` and `high` the actions sum to "
                f"{least[row]:g} to {most[row]:g}, but `total` asks for {self.total[0]:g} to "
                f"{self.total[1]:g}."
            )


def check_shapes(low: tuple[int, ...], high: tuple[int, ...]) -> None:
    if low != high or len(low) != 1 or not 1 <= low[0] <= MAX_ACTIONS:
        raise ValueError(
            f"A control's `low` and `high` must both have shape [k], with k from 1 to "
            f"{MAX_ACTIONS:,}; got {list(low)} and {list(high)}."
        )
