"""Finds the sizes of a law that are too rare to be drawn often, and too large to be left out."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow_probability as tfp

from tdkeras.levy.atoms import is_discrete
from tdkeras.levy.law_structure import components
from tdkeras.levy.quadrature import unmixed_rule
from tdkeras.levy.size_law import Law

_RARE = 2e-3  # the most probability in all: 65 rows of a table
_FAR = 8.0  # in root mean squares of the common sizes, from the median
_MATTERS = 0.01  # a share of the fourth moment


def by_rarity(law: Law) -> list[tuple[Any, float]]:
    """Ever rarer laws with their probabilities, or none if no atom or component is rare."""
    if law.size > 1:
        return []
    (first, _), *others = components(law.distribution)
    if not others and not is_discrete(first):
        return []
    nodes, weights, items = _items(law)
    squares = (nodes - law.quantiles(np.array([0.5]))[0, 0]) ** 2
    masses = np.bincount(items, weights)
    squares = np.bincount(items, weights * squares) / masses
    tiers, most = np.zeros(len(masses), int), _RARE
    while len(rare := _rare_items(masses, squares, most)):  # rare sizes may hide rarer ones
        tiers[rare] = tiers.max() + 1
        most = _RARE * masses[rare].sum()
    sides = [tiers[items] == tier for tier in np.unique(tiers)]
    return [_as_law(nodes[side], weights[side]) for side in sides] if tiers.any() else []


def _items(law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and a number for each that an atom has alone and a continuous part shares."""
    nodes, weights, labels = [], [], []
    with law.integrating():
        for index, (part, probability) in enumerate(components(law.distribution)):
            rule = unmixed_rule(part)
            z = rule.nodes[:, 0]
            nodes.append(z)
            weights.append(rule.weights[:, 0] * probability)
            # Equal atoms are one item, also across components; no atom has an imaginary label.
            labels.append(z if is_discrete(part) else np.full(len(z), 1j * (index + 1)))
    keep = np.concatenate(weights) > 0
    items = np.unique(np.concatenate(labels)[keep], return_inverse=True)[1]
    return np.concatenate(nodes)[keep], np.concatenate(weights)[keep], items


def _rare_items(masses: np.ndarray, squares: np.ndarray, most: float) -> np.ndarray:
    """The outermost items, down to the last that is rare and far, and stands out from a tail."""
    order = np.argsort(-squares)
    order = order[masses[order] <= most]
    mass, square = masses[order], squares[order]
    rest = masses @ squares - np.cumsum(mass * square)
    share = mass * square**2 / max(masses @ squares**2, 1e-300)
    follows_a_gap = square >= 4 * np.append(square[1:], 0.0)
    stands_out = np.where(follows_a_gap, np.cumsum(share), share) >= _MATTERS
    ends = np.flatnonzero((np.cumsum(mass) <= most) & (square >= _FAR**2 * rest) & stands_out)
    return order[: ends.max(initial=-1) + 1]


def _as_law(nodes: np.ndarray, weights: np.ndarray) -> tuple[Any, float]:
    places, index = np.unique(nodes, return_inverse=True)
    mass = float(weights.sum())
    probabilities = np.bincount(index, weights) / mass
    return tfp.distributions.FiniteDiscrete(places, probs=probabilities, atol=0, rtol=0), mass
