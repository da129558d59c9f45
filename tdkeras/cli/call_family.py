"""Fits a saved family of call prices to quotes of any spot, strike, rate and maturity.

A call's implied volatility depends on those only through the maturity and the forward over the
strike, so each quote is one point of the family, at t = T − maturity. That holds if the equation
does not depend on t, nor its returns on the level of the price.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tdkeras.cli.expiries import DAYS_A_YEAR
from tdkeras.cli.quotes import Quotes
from tdkeras.equation.problem import PIDE
from tdkeras.finance.black_scholes import call_greeks, implied_volatility
from tdkeras.solution import ExtrapolationWarning, Solution
from tdkeras.solution.invariances import Invariances
from tdkeras.storage import saved_solution
from tdkeras.storage.fingerprint import fingerprint
from tdkeras.storage.identity import Identity, check_solved
from tdkeras.support import checks

_LEAST_VEGA = 1e-3  # of the strike; a quote with less would drown the others in the network's error


class ChainFit(NamedTuple):
    values: dict[str, float]  # of the parameters, and of x2 … xd
    volatilities: np.ndarray  # zero where the fitted price has none
    in_domain: np.ndarray
    uncertainty: dict[str, float]  # of those values that were fitted
    pricing_error: np.ndarray | None  # as volatilities, if the fit was refined


class CallFamily:
    """A solution whose g is (x1 − K)⁺ and whose f is −r u.

    Attributes:
        strike: K, or the name of the parameter that it is.
        rate: r, likewise.
        invariances: of the equation; `None` if the solution does not record them.
    """

    def __init__(self, directory: str, dividend: float = 0.0, problem: PIDE | None = None) -> None:
        """A `dividend` is for a solution that does not record its own, and has no `problem`."""
        model, history, description = saved_solution.load(directory)
        self.solution, self.dividend = Solution(model, history, description), dividend
        rules = model.rules
        if any((rules.obstacle, rules.boundary, rules.events, rules.interventions, model.rule)):
            raise ValueError(
                "calibrate needs European calls, but the solution has an obstacle, a boundary, "
                "events, interventions or a control. Use Solution.calibrate."
            )
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            self.strike = self._find_strike()
        self.rate = self._find_rate(description["fingerprint"]["driver"])
        stored = description.get("invariances")
        self.invariances = Invariances.from_json(stored) if stored else None
        if problem:
            check_solved(Identity.of(description).differences(problem))
            self.invariances = self.invariances or Invariances.of(problem.equation)

    def fit(
        self,
        quotes: Quotes,
        spot: float,
        fixed: Mapping[str, Any],
        hidden: Sequence[str] | None = None,
        **simulation: Any,
    ) -> ChainFit:
        """By default, every coordinate after the price is hidden unless it is fixed.

        The fit is refined if the solution has its `problem`.
        """
        solution, left, box = self.solution, quotes.maturities, self.solution.parameters
        others = {f"x{i + 1}": i for i in range(1, solution.model.dim)}
        free = [name for name in box if name not in (self.strike, self.rate)]
        hidden = [name for name in others if name not in fixed] if hidden is None else hidden
        _check_names("--fix", fixed, [*others, *free])
        _check_names("--hidden", hidden, [name for name in others if name not in fixed])
        fixed = {name: checks.real(name, value) for name, value in fixed.items()}
        given: dict[str, Any] = {name: fixed[name] for name in free if name in fixed}
        for name, value in given.items():
            if not box[name][0] <= value <= box[name][1]:
                raise ValueError(f"--fix={name}={value:g} is outside its range, {box[name]}.")
        rate, strike = self.rate, self.strike
        if isinstance(rate, str):
            given[self.rate] = rate = np.clip(quotes.rates, *box[rate])
        dividend = rate - self._growth(rate, given)
        spot_to_strike = quotes.forwards / quotes.strikes * np.exp((dividend - rate) * left)
        if isinstance(strike, str):
            given[self.strike] = strike = np.clip(solution.start[0] / spot_to_strike, *box[strike])
        t, x = np.maximum(solution.horizon - left, 0), np.tile(solution.start, (len(left), 1))
        x[:, 0] = spot_to_strike * strike
        self._check_invariances(t, x[:, 0] / spot)
        for name in others.keys() & fixed.keys():
            x[:, others[name]] = fixed[name]
        spots, columns = x[:, 0] * np.exp(-dividend * left), [others[n] for n in hidden]
        calls, _, vegas = call_greeks(quotes.volatilities, spots, strike, left, rate)
        market = {"spot": spots, "strike": strike, "maturity": left, "rate": rate}
        least = _LEAST_VEGA * strike
        fit = solution.calibrate(
            t,
            x,
            calls,
            parameters=given,
            hidden=columns,
            transform=lambda u: np.where(vegas > least, implied_volatility(u, **market), u / least),
            refine=solution.problem is not None,
            **simulation,
        )
        x[:, columns] = fit.hidden
        found = implied_volatility(calls + fit.residuals, **market)
        values = {name: fit.parameters[name] for name in free}
        values |= {name: float(x[0, column]) for name, column in others.items()}
        covered = solution.in_domain(t, x, parameters=fit.parameters)
        labels = {f"x[{column}]": name for name, column in others.items()}
        widths = {labels.get(name, name): width for name, width in fit.uncertainty.items()}
        error = None if fit.pricing_error is None else fit.pricing_error / np.maximum(vegas, least)
        return ChainFit(values, np.nan_to_num(found), covered, widths, error)

    def _growth(self, rate: Any, given: dict[str, Any]) -> Any:
        """That of the family's forward. A parameter that it depends on is added to `given`.

        The quotes cannot tell such a one, as their forwards are matched whatever it is.
        """
        if not self.invariances:
            return rate - self.dividend
        if not self.invariances.growth:
            raise ValueError(
                "calibrate needs the forward of x1 to grow at a constant rate, or at a sum of "
                "parameters, but its `drift` is not of that form. Use Solution.calibrate."
            )
        growth, *slopes = self.invariances.growth
        for (name, ends), slope in zip(self.solution.parameters.items(), slopes, strict=True):
            if slope:
                growth = growth + slope * given.setdefault(name, float(np.mean(ends)))
        if self.dividend and not np.allclose(rate - growth, self.dividend, atol=1e-6):
            raise ValueError(
                f"--family_dividend is {self.dividend:g}, but the family's own yield is "
                f"{np.mean(rate - growth):.4g}. Leave the flag out."
            )
        return growth

    def _check_invariances(self, t: np.ndarray, scales: np.ndarray) -> None:
        """Of those that the quotes need, which are moved to these times and scaled so."""
        if not (found := self.invariances):
            return
        if found.vary_in_time and t.max() > 1 / DAYS_A_YEAR:
            raise ValueError(
                f"the family's `{found.vary_in_time[0]}` depends on t, so it prices today's "
                f"options only at its own maturity, {self.solution.horizon:g} years. Solve a "
                "family for each expiry."
            )
        if found.vary_with_level and not np.allclose(scales, 1, atol=1e-3):
            raise ValueError(
                f"the family's returns depend on the level of x1, in `{found.vary_with_level[0]}`, "
                "so quotes cannot be scaled to its strike and rate. Solve it from the market's "
                "spot and rate with the strike as a parameter, or use Solution.calibrate."
            )

    def _find_strike(self) -> Any:
        solution, rng = self.solution, np.random.default_rng(0)
        x = np.tile(solution.start, (64, 1))
        x[:, 0] *= np.geomspace(0.05, 20, len(x))
        values = {name: rng.uniform(*ends, len(x)) for name, ends in solution.parameters.items()}
        payoffs = solution.value(solution.horizon, x, parameters=values)
        first = (payoffs > 0).argmax()  # nearest the strike, where rounding is least
        constant = x[first, 0] - payoffs[first]
        for name, strike in {constant: constant, **values}.items():
            call = np.maximum(x[:, 0] - strike, 0)
            if (
                np.all(strike > 0)
                and call.any()
                and np.allclose(payoffs, call, atol=1e-4 * x[0, 0], rtol=1e-4)
            ):
                return name
        raise ValueError("calibrate needs a call on x1, but u at the horizon is not (x1 − K)⁺.")

    def _find_rate(self, stored: list[float]) -> Any:
        """The model does not hold f, but the fingerprint holds its values at known points."""
        solution = self.solution

        def discounting_by(name: str | None) -> np.ndarray:
            problem = PIDE(
                start=solution.start,
                horizon=solution.horizon,
                parameters=solution.parameters,
                terminal=0.0,
                driver=lambda t, x, u, z, **values: -values.get(name, 1.0) * u,
            )
            return np.array(fingerprint(problem)["driver"])

        rates = stored / discounting_by(None)
        if np.ptp(rates) < 1e-6:
            return float(rates[0])
        for name in solution.parameters:
            if np.allclose(stored, discounting_by(name)):
                return name
        raise ValueError("calibrate needs f = −r u, with r a number or a parameter.")


def _check_names(flag: str, given: Any, known: Sequence[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{flag} has {unknown[0]}, but can take {', '.join(known) or 'nothing'}.")
