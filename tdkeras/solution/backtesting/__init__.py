"""Plain Monte Carlo of a policy: on what times, under which rule, and on whose paths."""

from tdkeras.solution.backtesting.backtest import Backtest, backtest

__all__ = ["Backtest", "backtest"]
