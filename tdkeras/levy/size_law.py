"""What the solver needs from a TensorFlow Probability distribution: draws and integrals."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special

from tdkeras.support import checks

tfd = tfp.distributions

_PROBE_DRAWS = 2**13
_FALLBACK_NUMBERS = 2**22
_MAX_ATOMS = 512


class Rule(NamedTuple):
    """A quadrature rule for each component of a law: `nodes` and `weights`, both `[q, k]`."""

    nodes: np.ndarray
    weights: np.ndarray
    from_draws: bool = False


class Law:
    """A checked distribution over scalars or vectors, flattened to `size` components."""

    def __init__(self, name: str, distribution: Any) -> None:
        if not isinstance(distribution, tfd.Distribution):
            raise TypeError(
                f"`{name}` must be a TensorFlow Probability distribution, such as "
                f"tfp.distributions.Normal(0.0, 0.1); got {checks.describe(distribution)}."
            )
        self.distribution = distribution
        shape = [*distribution.batch_shape, *distribution.event_shape]
        if len(shape) > 1:
            raise ValueError(f"`{name}` must draw scalars or vectors, but draws shape {shape}.")
        self.size: int = shape[0] if shape else 1
        if not np.isfinite(self.draw(np.random.default_rng(0), 256)).all():
            raise ValueError(f"`{name}` draws NaN or infinity; check the parameters of the law.")
        _check_scale(name, distribution)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent draws, `[count, size]`."""
        return _draw(self.distribution, rng, count)

    @property
    def can_balance(self) -> bool:
        """Whether `balanced_draws` is better than `draw`."""
        return self.size == 1 and not self.rule.from_draws

    def balanced_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws in random order that, for a scalar law, cover its quantiles evenly."""
        if not self.can_balance:
            return self.draw(rng, count)
        levels = (np.arange(count) + rng.random(count)) / count
        return rng.permutation(self.quantiles(levels)[:, 0])[:, None]

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Each component's quantiles, `[len(levels), size]`."""
        nodes, weights, _ = self.rule
        columns = [
            nodes[np.searchsorted(np.cumsum(weights[:, i])[:-1], levels), i]
            for i in range(self.size)
        ]
        return np.stack(columns, axis=1)

    @functools.cached_property
    def rule(self) -> Rule:
        """A fine rule with nodes in increasing order."""
        nodes, weights, from_draws = _marginal_rule(self.distribution)
        order = np.argsort(nodes, axis=0)
        return Rule(
            np.take_along_axis(nodes, order, 0), np.take_along_axis(weights, order, 0), from_draws
        )

    def mean(self) -> np.ndarray:
        """E z for each component; infinite where it does not exist."""
        return _expectation(self.distribution, exponential=False)

    def mean_growth(self) -> np.ndarray:
        """E[exp(z)] - 1 for each component; infinite where it does not exist."""
        return _expectation(self.distribution, exponential=True) - 1.0


def _draw(distribution: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    seed = tf.constant(rng.integers(2**31, size=2), tf.int32)
    return np.asarray(distribution.sample(count, seed=seed), np.float64).reshape(count, -1)


def _flat(value: Any) -> np.ndarray:
    return np.asarray(tf.convert_to_tensor(value), np.float64).reshape(-1)


def _check_scale(name: str, distribution: Any) -> None:
    """TFP accepts these unless asked to validate, and then draws from some other law."""
    for part, _ in _mixture_parts(distribution) or []:
        _check_scale(name, part)
    if isinstance(distribution, tfd.Normal | tfd.Laplace) and (_flat(distribution.scale) < 0).any():
        raise ValueError(f"`{name}` has a negative scale; give a positive one.")
    if isinstance(distribution, tfd.Exponential) and (_flat(distribution.rate) <= 0).any():
        raise ValueError(
            f"`{name}` has a rate that is not positive. For downward jumps, wrap the law in "
            "TransformedDistribution(law, tfp.bijectors.Scale(-1.0))."
        )


def _mixture_parts(distribution: Any) -> list[tuple[Any, np.ndarray]] | None:
    """A mixture's components with their probabilities.

    Mixtures are integrated part by part: TFP does not zero a density outside its support, so the
    density of a mixture of one-sided laws, such as Kou's, is wrong.
    """
    if isinstance(distribution, tfd.Mixture):
        probabilities = np.asarray(distribution.cat.probs_parameter(), np.float64)
        parts = list(distribution.components)
    elif isinstance(distribution, tfd.MixtureSameFamily):
        probabilities = np.asarray(distribution.mixture_distribution.probs_parameter(), np.float64)
        family = distribution.components_distribution
        try:
            parts = [family[..., i] for i in range(probabilities.shape[-1])]
        except (NotImplementedError, ValueError):
            return None
    else:
        return None
    probabilities = probabilities / probabilities.sum(-1, keepdims=True)
    return [(part, probabilities[..., i].reshape(-1)) for i, part in enumerate(parts)]


def _componentwise(distribution: Any) -> Any:
    """A batch of scalar laws with the same marginals, where one is known."""
    if isinstance(distribution, tfd.Independent):
        return _componentwise(distribution.distribution)
    if isinstance(distribution, tfd.MultivariateNormalLinearOperator):
        return tfd.Normal(distribution.mean(), distribution.stddev())
    return distribution


def _copies(distribution: Any) -> int:
    """How many independent copies of a scalar law a `Sample` holds; zero for any other law."""
    is_sample = (
        isinstance(distribution, tfd.Sample) and distribution.distribution.event_shape.rank == 0
    )
    return distribution.event_shape.num_elements() if is_sample else 0


def _expectation(distribution: Any, exponential: bool) -> np.ndarray:
    law = _componentwise(distribution)
    if copies := _copies(law):
        return np.tile(_expectation(law.distribution, exponential), copies)
    if parts := _mixture_parts(law):
        terms = [p * np.where(p > 0, _expectation(part, exponential), 0.0) for part, p in parts]
        return np.sum(terms, axis=0)
    if isinstance(law, tfd.Normal):
        mean, variance = _flat(law.mean()), _flat(law.stddev()) ** 2
        return np.exp(mean + variance / 2) if exponential else mean
    if isinstance(law, tfd.Uniform):
        low, high = _flat(law.low), _flat(law.high)
        return np.exp(low) * special.exprel(high - low) if exponential else (low + high) / 2
    if isinstance(law, tfd.Exponential | tfd.Gamma):
        mean = _flat(law.mean())
        scale = _flat(law.variance()) / mean
        with np.errstate(divide="ignore"):
            return np.maximum(1 - scale, 0.0) ** (-mean / scale) if exponential else mean
    return _integrate(_marginal_rule(law), exponential)


def _integrate(rule: Rule, exponential: bool) -> np.ndarray:
    nodes, weights, from_draws = rule
    with np.errstate(over="ignore", divide="ignore"):
        terms = np.exp(nodes + np.log(weights)) if exponential else nodes * weights
    size = np.abs(terms)
    # An integral that does not converge is carried by the far tail, or by a single draw.
    if from_draws:
        diverges = size.max(0) > 0.02 * size.sum(0)
    else:
        diverges = np.where(weights < 1e-14, size, 0.0).sum(0) > 1e-2 * size.sum(0)
    return np.where(diverges, np.inf, terms.sum(0))


def _marginal_rule(distribution: Any) -> Rule:
    law = _componentwise(distribution)
    if copies := _copies(law):
        nodes, weights, from_draws = _marginal_rule(law.distribution)
        return Rule(np.tile(nodes, copies), np.tile(weights, copies), from_draws)
    if parts := _mixture_parts(law):
        rules = [(_marginal_rule(part), probability) for part, probability in parts]
        return Rule(
            np.concatenate([rule.nodes for rule, _ in rules]),
            np.concatenate([rule.weights * probability for rule, probability in rules]),
            any(rule.from_draws for rule, _ in rules),
        )
    rng = np.random.default_rng(0)
    draws = _draw(law, rng, _PROBE_DRAWS)
    if law.event_shape.rank == 0:
        for build in (_atom_rule, _density_rule):
            try:
                rule = build(law, draws)
            except (NotImplementedError, ValueError, TypeError, tf.errors.OpError):
                continue
            if rule is not None and _agrees_with(rule, draws):
                return Rule(rule.nodes, rule.weights / rule.weights.sum(0))
    draws = _draw(law, rng, max(_FALLBACK_NUMBERS // draws.shape[1], 2**14))
    return Rule(draws, np.full_like(draws, 1 / len(draws)), from_draws=True)


def _atom_rule(law: Any, draws: np.ndarray) -> Rule | None:
    if isinstance(law, tfd.FiniteDiscrete):
        atoms = _flat(law.outcomes)
        weights = np.asarray(law.probs_parameter(), np.float64).reshape(-1, len(atoms)).T
        return Rule(np.broadcast_to(atoms[:, None], weights.shape), weights)
    atoms = np.unique(draws)
    if len(atoms) > _MAX_ATOMS:
        return None
    if isinstance(law, tfd.Poisson | tfd.Geometric | tfd.NegativeBinomial):
        atoms = np.arange(8 * atoms[-1] + 8)  # counts go on beyond the largest that was drawn
    elif isinstance(law, tfd.Bernoulli):
        atoms = np.arange(2.0)
    elif isinstance(law, tfd.Categorical):
        atoms = np.arange(float(law.probs_parameter().shape[-1]))
    elif isinstance(law, tfd.Binomial):
        atoms = np.arange(_flat(law.total_count).max() + 1)
    weights = np.asarray(law.prob(tf.cast(atoms[:, None], law.dtype)), np.float64)
    weights = weights.reshape(len(atoms), -1)
    return Rule(np.broadcast_to(atoms[:, None], weights.shape), weights)


def _density_rule(law: Any, draws: np.ndarray) -> Rule | None:
    """The trapezoid rule on a sinh grid, after mapping the support onto the whole line."""
    onto_support = law.experimental_default_event_space_bijector()
    if onto_support is None:
        return None
    quartiles = tf.constant(np.quantile(draws, [0.25, 0.5, 0.75], axis=0), law.dtype)
    low, middle, high = np.asarray(onto_support.inverse(quartiles), np.float64)
    grid, spacing = np.linspace(-26.0, 26.0, 40001 if draws.shape[1] == 1 else 4001, retstep=True)
    width = np.abs(high - low) / 2
    line = tf.constant(middle + width * np.sinh(grid)[:, None], law.dtype)
    nodes = onto_support.forward(line)
    log_density = law.log_prob(nodes) + onto_support.forward_log_det_jacobian(line, event_ndims=0)
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.exp(np.asarray(log_density, np.float64)) * width * spacing
        weights *= np.cosh(grid)[:, None]
    usable = np.isfinite(weights) & np.isfinite(nodes) & (weights > 0)
    keep = usable.any(axis=1)
    nodes = np.where(usable, np.asarray(nodes, np.float64), 0.0)
    return Rule(nodes[keep], np.where(usable, weights, 0.0)[keep])


def _agrees_with(rule: Rule, draws: np.ndarray) -> bool:
    """Whether the rule has all the mass, and puts it where the draws are."""
    if np.abs(rule.weights.sum(0) - 1).max() > 2e-3:
        return False
    median = np.median(draws, axis=0)
    mass_below = (rule.weights * (rule.nodes <= median)).sum(0)
    return bool(np.abs(mass_below - (draws <= median).mean(0)).max() < 0.05)
