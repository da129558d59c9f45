"""Fits Bates's and Heston's models to DAX quotes of 5 July 2002, beside the best by Fourier."""

from __future__ import annotations

import dataclasses
import functools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import flags
from scipy import optimize

import tdkeras as td
from experiments.harness import command
from experiments.harness.store import Result, Store, key
from experiments.harness.tables import markdown
from experiments.internals import call_greeks, read_quotes
from experiments.references.bates import Bates, bates_calls
from experiments.scoring.families import volatilities

_QUOTES = flags.DEFINE_string("quotes", None, "columns days, rate, strike, implied_volatility")
_SPOT = flags.DEFINE_float("spot", 4468.17, "the index")
_STEPS = flags.DEFINE_integer("steps", 20_000, "of training")
_WIDTH = flags.DEFINE_integer("width", 64, "of the network")
_INTERVALS = flags.DEFINE_integer("intervals", 64, "the fast reversion would ask for 200")
_SEED = flags.DEFINE_integer("seed", 0, "of training")
_TRIALS = flags.DEFINE_integer("trials", 3, "seeds of the paths in a cell, from 0")

# As wide as one would make it for an index in a crisis. One family serves both models.
BOX: dict[str, Any] = {
    "variance": (0.01, 0.3),
    "speed": (0.5, 20.0),
    "level": (0.01, 0.2),
    "vol_of_vol": (0.1, 4.0),
    "correlation": (-0.95, 0.0),
    "jump_rate": (0.0, 2.0),
    "jump_mean": (-0.5, 0.0),
    "jump_std": (0.05, 0.4),
}
_NO_JUMPS = {"jump_rate": 0.0, "jump_mean": -0.1, "jump_std": 0.1}
_FITS = {  # the quotes, and the parameters that are fixed
    "all": ("all", {}),
    "heston": ("all", _NO_JUMPS),
    "over_two_weeks": ("over_two_weeks", {}),
}
_ESTIMATE_PATHS = 256
_LIMITS = np.array(  # of the search for the best fit
    [(0.01, 0.5), (0.1, 30), (0.01, 0.5), (0.05, 6), (-0.95, 0.5), (0, 5), (-1, 0.3), (0.01, 0.8)]
).T


class Surface(NamedTuple):
    left: np.ndarray
    moneyness: np.ndarray  # the forward over the strike
    quoted: np.ndarray

    def calls(self, values: np.ndarray) -> np.ndarray:
        """By Fourier. Without its last three values, the model is Heston's."""
        return bates_calls(Bates(*values[1:]), self.moneyness, values[0], self.left)

    def misses(self, values: np.ndarray) -> np.ndarray:
        """In volatility points."""
        return 100 * (volatilities(self.calls(values), self.moneyness, self.left) - self.quoted)

    def best_fit(self, starts: int, size: int = len(BOX)) -> np.ndarray:
        low, high = _LIMITS[:, :size]
        shares = np.random.default_rng(0).uniform(0.15, 0.6, (starts, len(low)))
        fits = [
            optimize.least_squares(
                self.misses, start, bounds=(low, high), x_scale=high - low, ftol=1e-5, max_nfev=60
            )
            for start in low + shares * (high - low)
        ]
        return min(fits, key=lambda fit: fit.cost).x


def read_surfaces(path: Path, spot: float) -> dict[str, Surface]:
    """With maturities rounded to weeks."""
    quotes = read_quotes(path.read_bytes(), spot)
    weeks = np.maximum(np.round(quotes.maturities * 365 / 7), 1)
    left, order = weeks * 7 / 365, np.argsort(quotes.maturities)
    rates = np.interp(left, quotes.maturities[order], quotes.rates[order])
    whole = Surface(left, spot * np.exp(rates * left) / quotes.strikes, quotes.volatilities)
    return {"all": whole, "over_two_weeks": Surface(*(column[weeks > 2] for column in whole))}


def family(surface: Surface) -> td.PIDE:
    spots = 0.97 * float(surface.moneyness.min()), 1.03 * float(surface.moneyness.max())
    return td.catalogue.bates_family(horizon=float(surface.left.max()), spot=spots, **BOX)


def calibrated(
    solution: td.Solution, surface: Surface, fixed: dict[str, float], **options: Any
) -> Result:
    calls, _, vegas = call_greeks(surface.quoted, surface.moneyness, 1.0, surface.left)
    t, x = solution.horizon - surface.left, np.outer(surface.moneyness, [1, 0])
    implied = functools.partial(
        td.finance.implied_volatility, spot=surface.moneyness, strike=1, maturity=surface.left
    )
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=td.AccuracyWarning) as said:
        fit = solution.calibrate(
            t, x, calls, parameters=fixed, hidden=[1], transform=implied, **options
        )
    seconds, values = time.process_time() - began, [*fit.hidden.tolist(), *fit.parameters.values()]
    error = fit.pricing_error
    return {
        "squares": float(np.sum(surface.misses(np.array(values)) ** 2)),
        "values": dict(zip(BOX, values, strict=True)),
        "uncertainty": {name: w if w < np.inf else None for name, w in fit.uncertainty.items()},
        "error_bp": None if error is None else float(1e4 * np.median(error / vegas)),
        "warnings": [str(w.message) for w in said or () if w.category is td.AccuracyWarning],
        "seconds": seconds,
    }


def estimated(solution: td.Solution, surface: Surface, values: np.ndarray, seed: int) -> Result:
    """The error bars of the quotes' prices under these parameters, and how many hold."""
    exact = surface.calls(values)
    implied = volatilities(exact, surface.moneyness, surface.left)
    vegas = call_greeks(implied, surface.moneyness, 1.0, surface.left)[2]
    t, x = solution.horizon - surface.left, np.column_stack([surface.moneyness, 0 * exact])
    x[:, 1], given = values[0], dict(zip(Bates._fields, values[1:], strict=True))
    began = time.process_time()
    found = solution.estimate(t, x, parameters=given, paths=_ESTIMATE_PATHS, seed=seed)
    return {
        "error_bp": float(1e4 * np.median(found.error / vegas)),
        "miss_bp": float(1e4 * np.median(np.abs(found.value - exact) / vegas)),
        "covered": int((np.abs(found.value - exact) <= found.error).sum()),
        "seconds": time.process_time() - began,
    }


def _measure(cell: str, surfaces: dict[str, Surface], solution: Any) -> Result:
    name, fixed = _FITS.get(cell, _FITS["all"])
    surface, seeds = surfaces[name], range(1 if command.QUICK.value else _TRIALS.value)
    best = surface.best_fit(1 if command.QUICK.value else 6, len(BOX) - len(fixed))
    found = {
        "quotes": len(surface.left),
        "best": float(np.sum(surface.misses(best) ** 2)),
        "best_values": dict(zip(BOX, best.tolist(), strict=False)),
    }
    if cell not in _FITS:
        return found | {"trials": [estimated(solution(), surface, best, seed) for seed in seeds]}
    fit = functools.partial(calibrated, solution(), surface, fixed)
    return found | {
        "network": fit(refine=False),
        "trials": [fit(refine=True, seed=seed) for seed in seeds],
    }


def _row(cell: str, result: Result) -> list[str]:
    def each(name: str, form: str, unit: float = 1.0) -> str:
        return ", ".join(format(trial[name] / unit, form) for trial in result["trials"])

    best, fits = result["best"], ["", "", "", each("covered", ".0f") if cell not in _FITS else ""]
    if cell in _FITS:
        network = result["network"]["squares"]
        fits[:3] = f"{network:.1f}", each("squares", ".1f"), each("squares", ".3g", best)
    label = f"{cell} ({result['quotes']})"
    return [label, f"{best:.1f}", *fits, each("error_bp", ".0f"), each("seconds", ".0f")]


def main() -> None:
    store, surfaces = Store("dax"), read_surfaces(Path(str(_QUOTES.value)), _SPOT.value)
    recipe = td.Recipe(steps=_STEPS.value, width=_WIDTH.value, intervals=_INTERVALS.value)
    if command.QUICK.value:
        recipe = td.Recipe(steps=5, paths=32, width=8, jit_compile=False)
    quotes = key(np.array(surfaces["all"]).tolist())
    training = {"quotes": quotes, "recipe": dataclasses.asdict(recipe), "seed": _SEED.value}
    problem, folder = family(surfaces["all"]), store.folder / "solutions" / key(training)

    def train() -> Result:
        began = time.process_time()
        td.solve(problem, recipe, seed=_SEED.value).save(folder)
        return {"seconds": time.process_time() - began}

    @functools.cache
    def solution() -> td.Solution:
        loaded = td.load(folder)
        loaded.problem = problem
        return loaded

    seconds, results = store.compute(training, train)["seconds"], {}
    for cell in command.chosen([*_FITS, "estimate"]):
        settings = training | {"cell": cell, "trials": _TRIALS.value}
        results[cell] = store.compute(
            settings, functools.partial(_measure, cell, surfaces, solution)
        )
    header = ["quotes", "least", "network's fit", "refined", "ratio", "covered"]
    header += ["median error bar, bp", "CPU seconds"]
    table = markdown(header, [_row(*each) for each in results.items()])
    note = "Sums of squared errors in volatility points, by Fourier prices."
    store.report(results, f"{table}\n\n{note} Training took {seconds:.0f} CPU seconds.")


if __name__ == "__main__":
    flags.mark_flag_as_required("quotes")
    command.run(main)
