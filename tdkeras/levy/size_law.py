"""What the solver needs from a TensorFlow Probability distribution: draws and integrals."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tdkeras.levy.atoms import UnknownAtomsError
from tdkeras.levy.law_structure import components, draw, flat
from tdkeras.levy.quadrature import Rule, expectation, marginal_rule
from tdkeras.support import checks, devices

tfd = tfp.distributions


class Law:
    """A checked distribution over scalars or vectors, flattened to `size` components."""

    def __init__(self, name: str, distribution: Any) -> None:
        if not isinstance(distribution, tfd.Distribution):
            raise TypeError(
                f"`{name}` must be a TensorFlow Probability distribution, such as "
                f"tfp.distributions.Normal(0.0, 0.1); got {checks.describe(distribution)}."
            )
        if not isinstance(distribution.dtype, tf.DType):
            raise TypeError(
                f"`{name}` is a {type(distribution).__name__}, which draws a structure of tensors. "
                "Pass tfp.distributions.Blockwise(joint), which joins them into one vector."
            )
        self._name = name
        self.distribution = distribution
        shape = [*distribution.batch_shape, *distribution.event_shape]
        if len(shape) > 1:
            raise ValueError(f"`{name}` must draw scalars or vectors, but draws shape {shape}.")
        self.size: int = shape[0] if shape else 1
        self.is_fixed = isinstance(distribution, tfd.Deterministic | tfd.VectorDeterministic)
        # Draws and compensator must not part ways when a variable is set.
        if _reads_variables(distribution):
            self.distribution = _snapshot(name, distribution)
        _check_probabilities(name, self.distribution)
        if not np.isfinite(self.draw(np.random.default_rng(0), 256)).all():
            raise ValueError(f"`{name}` draws NaN or infinity; check the parameters of the law.")
        for part, _ in components(self.distribution):
            _check_scale(name, part)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent draws, `[count, size]`."""
        return draw(self.distribution, rng, count)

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
        with self.integrating():
            nodes, weights, from_draws = marginal_rule(self.distribution)
        order = np.argsort(nodes, axis=0)
        return Rule(
            np.take_along_axis(nodes, order, 0), np.take_along_axis(weights, order, 0), from_draws
        )

    def mean(self) -> np.ndarray:
        """E z for each component; infinite where it does not exist."""
        with self.integrating():
            return expectation(self.distribution, exponential=False)

    def mean_growth(self) -> np.ndarray:
        """E[exp(z)] - 1 for each component; infinite where it does not exist."""
        with self.integrating():
            return expectation(self.distribution, exponential=True) - 1.0

    @contextlib.contextmanager
    def integrating(self) -> Iterator[None]:
        """Work on the CPU, so that rules are the same on every machine, and name the law."""
        try:
            with tf.device(devices.HOST):
                yield
        except UnknownAtomsError as error:
            kind = type(self.distribution).__name__
            raise ValueError(f"`{self._name}` ({kind}) {error}") from None


def _reads_variables(distribution: Any) -> bool:
    with tf.GradientTape() as tape:  # it also sees those that a function closes over
        draw(distribution, np.random.default_rng(0), 1)
    return bool(tape.watched_variables() or distribution.variables)


def _snapshot(name: str, distribution: Any) -> Any:
    """The same law, built again from the values that its variables have now."""

    def frozen(part: Any) -> Any:
        if isinstance(part, tf.Variable | tfp.util.DeferredTensor):
            return tf.constant(tf.convert_to_tensor(part).numpy())
        if isinstance(part, tfd.Distribution | tfp.bijectors.Bijector | tf.linalg.LinearOperator):
            return type(part)(**tf.nest.map_structure(frozen, dict(part.parameters)))
        return part

    with tf.device(devices.HOST), contextlib.suppress(TypeError, ValueError):
        if not _reads_variables(snapshot := frozen(distribution)):
            return snapshot
    raise ValueError(
        f"`{name}` reads a tf.Variable that cannot be copied, so it could change during the "
        "solve. Build the law from the variable's value, `variable.numpy()`."
    )


def _check_probabilities(name: str, distribution: Any) -> None:
    """TFP would drop a negative one from its draws, and keep it in the compensator."""
    given = dict(distribution.parameters)
    if given.get("probs") is not None and (flat(given["probs"]) < 0).any():
        raise ValueError(f"`{name}` has a negative probability in its `probs`.")
    for part in tf.nest.flatten(given):
        if isinstance(part, tfd.Distribution):
            _check_probabilities(name, part)


def _check_scale(name: str, distribution: Any) -> None:
    """TFP accepts these unless asked to validate, and then draws from some other law."""
    if isinstance(distribution, tfd.Normal | tfd.Laplace) and (flat(distribution.scale) < 0).any():
        raise ValueError(f"`{name}` has a negative scale; give a positive one.")
    if isinstance(distribution, tfd.Exponential) and (flat(distribution.rate) <= 0).any():
        raise ValueError(
            f"`{name}` has a rate that is not positive. For downward jumps, wrap the law in "
            "TransformedDistribution(law, tfp.bijectors.Scale(-1.0))."
        )
