"""The Keras models. They map (t, x), in the user's units, to (u, nonlocal)."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tdkeras.analysis.domain import Domain
from tdkeras.analysis.plain_paths import Actor
from tdkeras.decisions.intervening import Decision, Intervener, at_best, decided
from tdkeras.decisions.policy import Policy
from tdkeras.equation.calendar import MARGIN
from tdkeras.equation.point import Point
from tdkeras.equation.rules import Field, Rules
from tdkeras.network.coordinates import Coordinates
from tdkeras.network.fields import Spec
from tdkeras.network.inputs import Inputs
from tdkeras.network.policy_head import PolicyHead
from tdkeras.network.size_head import SizeHead
from tdkeras.network.soft_operations import ramp
from tdkeras.network.stored_rules import rules_from_json
from tdkeras.support.checks import within_horizon
from tdkeras.support.derivatives import finite, input_gradient

# A u that cannot be negative passes through a softplus as wide as this share of its spread.
_FLOOR_WIDTH = 0.1
_USUAL_INPUT = 2.0  # the policy's inputs may exceed the furthest standardised coordinate by this


class SolutionModel(keras.Model):
    """`u, nonlocal_term = model((t, x))`, with `t [n]`, `x [n, d]` and both outputs `[n]`.

    With `parameters` it takes `(t, x, p)`, with `p [n, k]` in their order. Its other methods take
    whole states, in which p follows x.

    Args:
        spec: JSON text that holds all that the model needs besides its weights.
    """

    entry: keras.layers.Dense
    policy_head: PolicyHead | None = None
    size_head: SizeHead | None = None  # under interventions
    window: float | None = None  # without a horizon: for how long paths are followed
    never_negative = False

    def __init__(self, spec: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._spec = spec
        fields: Spec = json.loads(spec)
        self.domain = Domain.from_json(fields["domain"])
        self.horizon = self.domain.horizon
        self.dim = len(self.domain.floor)
        # Keras would wrap a tuple or a dict that is an attribute, and search it for weights.
        rules = rules_from_json(self.horizon, fields)
        self._rules = lambda: rules
        self._construct(fields)
        self.built = True

    @property
    def rules(self) -> Rules:
        return self._rules()

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter."""
        return self.domain.box

    def _construct(self, fields: Spec) -> None:
        raise NotImplementedError

    def _dense(self, name: str, inputs: int, outputs: int) -> keras.layers.Dense:
        # Zeros, because Keras's random initialisers would draw on global state.
        layer = keras.layers.Dense(
            outputs,
            kernel_initializer="zeros",
            dtype=self.dtype,
            name=name,
            trainable=self.trainable,
        )
        layer.build((None, inputs))
        return layer

    def outputs_at(
        self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The raw outputs, just after t: the value of not stopping, and the non-local term.

        With `shield_trunk`, no gradient of the second reaches the layers that both share.
        """
        raise NotImplementedError

    def continuation(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.outputs_at(t, x)[0]

    def raw_action(self, t: tf.Tensor, x: tf.Tensor, shield: bool = False) -> tf.Tensor:
        """Before its scale and bounds. With `shield`, no gradient reaches the weights of u."""
        raise NotImplementedError

    def action_at(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The action just after t, in any float type, before the state's bounds limit it."""
        assert self.policy_head
        raw = self.raw_action(*(tf.cast(part, self.dtype) for part in (t, x)))
        return self.policy_head.map.action(tf.cast(raw, x.dtype))

    def raw_sizes(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Of all interventions in one row, before their scales and bounds."""
        raise NotImplementedError

    def staying(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The value just after t, if no further intervention is made then."""
        rules = self.rules._replace(events=())
        states = rules.states(t, x)
        return rules.settle(t, states, rules.carrying_on(t, states, self.outputs_at)[0])

    def landing(self, t: tf.Tensor, x: tf.Tensor, origin: tf.Tensor) -> tf.Tensor:
        assert self.size_head
        return self.staying(t, x) + self.size_head.penalty(x, origin)

    def decided(
        self, t: tf.Tensor, x: tf.Tensor, staying: Any = None, in_turn: bool = True
    ) -> Decision:
        """The interventions at t, once its events have happened; in any float type."""
        rules, head = self.rules, self.size_head
        assert rules.interventions and head
        s, y = (tf.cast(part, self.dtype) for part in (t, x))
        sizes = head.by_intervention(head.map.action(self.raw_sizes(s, y)))
        own = self.staying(s, y) if staying is None else tf.cast(staying, self.dtype)
        made = decided(
            rules.interventions, self.landing, s, y, sizes, rules.between_dates(s, y, own), in_turn
        )
        # No intervention saves a path that has left, and rounding must not move one that stays.
        acts = (made.which >= 0) & ~rules.is_absorbed(s, y)
        state, size, reward, value = (tf.cast(part, x.dtype) for part in made[1:])
        return Decision(
            tf.where(acts, made.which, -1),
            tf.where(acts[:, None], state, x),
            tf.where(acts[:, None], size, 0),
            tf.where(acts, reward, 0),
            tf.where(acts, value, tf.cast(own, x.dtype)),
        )

    @property
    def intervener(self) -> Intervener | None:
        return self.decided if self.size_head else None

    def after_events(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        chooser = Policy(chooser=self.outputs_at, intervener=self.intervener)
        return chooser.chosen(self.rules, t, self.rules.states(t, x), t)

    def intervention_at(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The best one after the events at t, or −1; the coordinates then; and its size."""
        assert self.rules.interventions
        which, state, size, *_ = self.decided(t, self.after_events(t, x), in_turn=False)
        return which, state[:, : self.dim], size[:, : self.rules.interventions.width]

    def policy_at(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The action from t on, once the events at t have happened."""
        x = self.after_events(t, x)
        assert self.policy_head
        return self.policy_head.actions.project(Point(t, x, self.action_at(t, x))).action

    @property
    def rule(self) -> Field | None:
        return self.action_at if self.policy_head else None

    @property
    def actor(self) -> Actor:
        def chooser(t: tf.Tensor, x: tf.Tensor) -> Any:
            outputs = self.outputs_at(tf.cast(t, self.dtype), tf.cast(x, self.dtype))
            return [tf.cast(part, x.dtype) for part in outputs]

        head = self.policy_head
        typical = (head.centre, head.scale) if head else None
        return Actor(self.rule, typical, chooser, self.window, self.intervener)

    def solution_at(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """u, just before t, and the non-local term."""
        rules = self.rules
        states = rules.states(t, x)
        continuation, nonlocal_term = rules.carrying_on(t, states, self.outputs_at)
        continuation = at_best(rules, t, states, continuation, self.intervener)
        if rules.outcomes > 1:
            nonlocal_term = rules.picked(rules.followed(t, states, continuation), nonlocal_term)
        return rules.settle(t, states, continuation), nonlocal_term

    def should_stop(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Where u would be the same if carrying on were worth a little less."""
        rules = self.rules
        states = rules.states(t, x)
        continuation = rules.carrying_on(t, states, self.outputs_at)[0]
        continuation = at_best(rules, t, states, continuation, self.intervener)
        u = rules.settle(t, states, continuation)
        less = continuation - 1e-5 * (tf.abs(continuation) + rules.at_outcomes(tf.abs(u))) - 1e-30
        stops = u == rules.settle(t, states, less)
        # Far out of the money both values are zero, and rounding must not decide.
        return stops & ~rules.is_absorbed(t, x) & ((u > 0) | (not self.never_negative))

    def covers(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Where training went, and beyond a boundary, where u is given."""
        is_given = self.rules.is_absorbed(t, x) & within_horizon(t, self.horizon)
        is_covered = self.domain.contains(t, x) | (is_given & self.domain.in_box(x))
        return is_covered & box.contains(x) if (box := self.rules.reflection) else is_covered

    def call(self, inputs: tuple[Any, ...]) -> tuple[tf.Tensor, tf.Tensor]:
        return self.solution_at(*self.points(inputs))

    def points(self, inputs: tuple[Any, ...]) -> tuple[tf.Tensor, tf.Tensor]:
        """The times and whole states of a call's inputs."""
        widths = self._widths
        if len(inputs) != 1 + len(widths):
            raise ValueError(f"The model takes (t, {', '.join(widths)}), got {len(inputs)} inputs.")
        t, *parts = (tf.cast(part, self.dtype) for part in inputs)
        for (name, width), part in zip(widths.items(), parts, strict=True):
            if part.shape.rank != 2 or part.shape[1] not in (None, width):
                raise ValueError(
                    f"`{name}` must have shape [n, {width}], got {part.shape.as_list()}."
                )
        x = tf.concat(parts, axis=1)
        return tf.broadcast_to(tf.reshape(t, [-1]), tf.shape(x)[:1]), x

    def export(
        self,
        filepath: Any,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: Any = None,
        **kwargs: Any,
    ) -> None:
        """Keras's own export, which could not otherwise tell the shapes of the inputs."""
        super().export(filepath, format, verbose, input_signature or self.signature, **kwargs)

    @property
    def signature(self) -> list[tuple[tf.TensorSpec, ...]]:
        shapes = {"t": [None], **{name: [None, width] for name, width in self._widths.items()}}
        return [tuple(tf.TensorSpec(shape, self.dtype, name) for name, shape in shapes.items())]

    @property
    def _widths(self) -> dict[str, int]:
        return {"x": self.dim, **({"p": len(self.parameters)} if self.parameters else {})}

    def compute_output_shape(self, input_shape: Any) -> tuple[tuple[int | None], ...]:
        return (input_shape[1][0],), (input_shape[1][0],)

    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        """One matrix for each dense layer, with the bias as its last row."""
        raise NotImplementedError

    def set_matrices(self, weights: Sequence[np.ndarray]) -> None:
        self.set_weights([part for matrix in weights for part in (matrix[:-1], matrix[-1])])

    def copy(self, weights: Sequence[np.ndarray] = (), **changes: Any) -> SolutionModel:
        """A model with these matrices, if any, and these fields of the spec changed."""
        spec = json.dumps(json.loads(self._spec) | changes) if changes else self._spec
        model = self.from_config({**self.get_config(), "spec": spec})
        if weights:
            model.set_matrices(weights)
        return model

    def get_config(self) -> dict[str, Any]:
        return {
            "spec": self._spec,
            "name": self.name,
            "trainable": self.trainable,
            "dtype": self.dtype,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> SolutionModel:
        return cls(**config)

    def get_build_config(self) -> None:
        """None: the constructor builds every layer."""


def _affine(layer: keras.layers.Dense, inputs: tf.Tensor) -> tf.Tensor:
    """The layer's arithmetic without Keras's dispatch, which would double the tracing time."""
    return tf.matmul(inputs, layer.kernel) + layer.bias


class ResidualNetwork(SolutionModel):
    """The layers that the default method trains: residual blocks and two heads."""

    coordinates: Coordinates
    has_additive_part = False
    is_exponential = False  # whether the output is log(u / value_mean)
    acting: Sequence[keras.layers.Dense] = ()  # the policy's layers, which come last
    sizing: Sequence[keras.layers.Dense] = ()  # those of the sizes, which come before them

    def _add_layers(self, fields: Spec, inputs: int, gates: int = 0) -> None:
        self.value_mean, self.value_scale = fields["value_mean"], fields["value_scale"]
        self._residual_scale = fields["departure_from_terminal"]
        self.nonlocal_scale = fields["nonlocal_scale"]
        width = fields["width"]
        self.entry = self._dense("entry", inputs, width)
        self.inner = [self._dense(f"inner_{i}", width, width) for i in range(fields["blocks"])]
        self.outer = [self._dense(f"outer_{i}", width, width) for i in range(fields["blocks"])]
        self.value_head = self._dense("value_head", width, 1 + gates)
        self.nonlocal_hidden = self._dense("nonlocal_hidden", width, width)
        self.nonlocal_head = self._dense("nonlocal_head", 2 * width, 1)

    def learning_outputs(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The shielded outputs, and the first as it is before its softplus."""
        value, nonlocal_term = self.outputs_at(t, x, shield_trunk=True)
        return value, nonlocal_term, value

    def response(self, t: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        """The slope of the value in the last layer's output, as a share of the usual one."""
        return tf.ones_like(value)

    def _trunk(
        self,
        inputs: tf.Tensor,
        sharpness: tf.Tensor,
        shield: bool,
        additive: tuple[tf.Tensor, tf.Tensor] | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The value head's output with any additive part, and the non-local term."""
        # A kink is rounded over a width of √(time left), and so is that of half of the units.
        # As a product, since XLA does not vectorise the activations around a `where`.
        is_sharp = tf.cast(np.arange(self.entry.units) < self.entry.units / 2, inputs.dtype)
        sharpness = sharpness[:, None] * is_sharp + (1 - is_sharp)

        def unit(layer: keras.layers.Dense, inputs: tf.Tensor, by: Any = sharpness) -> tf.Tensor:
            level = _affine(layer, inputs)
            return level * tf.sigmoid(by * level)

        hidden = first = unit(self.entry, inputs)
        for inner, outer in zip(self.inner, self.outer, strict=True):
            hidden += _affine(outer, unit(inner, hidden))
        head = _affine(self.value_head, hidden)
        output = head[:, 0]
        if additive:
            columns, polynomials = additive
            output += tf.reduce_sum((polynomials + head[:, 1:]) * columns, axis=1)
        if not self.nonlocal_scale:
            return output, tf.zeros_like(output)
        if shield:
            first, hidden = tf.stop_gradient(first), tf.stop_gradient(hidden)
        # The branch starts at the first layer, as long training strips the last of all but u. The
        # non-local term contains −rate × u, so its head also sees what u is linear in.
        branch = tf.concat([unit(self.nonlocal_hidden, first, 1), hidden], axis=1)
        return output, self.nonlocal_scale * _affine(self.nonlocal_head, branch)[:, 0]


@keras.saving.register_keras_serializable(package="tdkeras")
class FieldNetwork(ResidualNetwork):
    """The default recipe's network. It builds on a smoothed g, and keeps what is known of u."""

    def _construct(self, fields: Spec) -> None:
        self.features = Inputs(fields["inputs"])
        self.coordinates = self.features.coordinates
        self.window = float(self.features.time.knots[-1]) if np.isinf(self.horizon) else None
        self.has_additive_part = bool(self.features.additive)
        self.never_negative = fields["never_negative"]
        self.is_exponential = fields.get("is_exponential", False)
        self._fixed_floor_width = fields.get("floor_width")
        self._builds_on_terminal = fields["builds_on_terminal"]
        self._boundary_layer = fields["boundary_layer"]
        self._saturation = lambda: fields.get("saturation")  # Keras would wrap a list
        gates = self.features.additive.size if self.features.additive else 0
        self._steepness = fields.get("steepness")
        self._add_layers(fields, self.features.size, gates + bool(self._steepness))
        self.soft = [self._dense(name, *shape) for name, shape in self.features.shapes.items()]
        self.acting, self.sizing = [], []
        if impulses := self.rules.interventions:
            inputs = self.features.time.size + 2 * self.features.width
            self.size_head = SizeHead(impulses, fields, inputs)
            self.sizing = [self._dense(n, *shape) for n, shape in self.size_head.shapes.items()]
        if control := fields.get("control"):
            self.policy_head = PolicyHead(control, self.features.size + self.features.width + 1)
            self.acting = [self._dense(n, *shape) for n, shape in self.policy_head.shapes.items()]

    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        weights = []
        for layer in self.layers:
            inputs, outputs = layer.kernel.shape
            matrix = rng.normal(size=(inputs + 1, outputs))
            if layer is self.entry:
                matrix *= np.append(self.features.initial_gains(), 0.5)[:, None]
            else:
                # u starts as its base, and the action at its centre.
                last = self.value_head, *self.soft, *self.sizing[2:], *self.acting[1:]
                is_last = outputs == 1 or layer in last
                matrix[-1] = 0.0
                matrix *= 0.0 if is_last else inputs**-0.5
            weights.append(matrix)
        return weights

    def outputs_at(
        self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        value, nonlocal_term, *_ = self._outputs(t, x, shield_trunk)
        return value, nonlocal_term

    def learning_outputs(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return self._outputs(t, x, shield_trunk=True)[:3]

    def with_first_policy(
        self, weights: Sequence[np.ndarray], layers: Sequence[Any]
    ) -> list[np.ndarray]:
        """The same u, with these layers of the first policy and no correction to it."""
        hidden, *correction = weights[-len(self.acting) :][:3]
        own = hidden, *(0 * matrix for matrix in correction), *map(np.array, layers)
        return [*weights[: -len(own)], *own]

    def raw_action(self, t: tf.Tensor, x: tf.Tensor, shield: bool = False) -> tf.Tensor:
        assert self.policy_head
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            value, _, _, columns = self._outputs(t, x, shield_trunk=True)
        slopes = input_gradient(tape, value, x) * self.coordinates.lengths(x) * self.dim**0.25
        # Without a horizon, u's level says nothing and can lie many spreads from its first guess.
        level = (value - self.value_mean) * float(np.isfinite(self.horizon))
        unit = tf.abs(value)[:, None] if self.is_exponential else self.value_scale
        seen = tf.concat([columns, tf.concat([slopes, level[:, None]], 1) / unit], 1)
        # An exponential u would make the action astronomical where few paths go to correct it.
        most = _USUAL_INPUT + tf.reduce_max(tf.abs(self.coordinates(x)[0]), axis=1, keepdims=True)
        seen = tf.maximum(tf.minimum(seen, most), -most)
        seen = finite(seen)
        seen = tf.stop_gradient(seen) if shield else seen
        return self.policy_head.raw(t / self.horizon, x, seen, self.acting)

    def raw_sizes(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        assert self.size_head
        if not self.sizing:
            return tf.zeros_like(x[:, :1]) + tf.zeros(self.size_head.typical.centre.size, x.dtype)
        seen = tf.concat([self.features.time(t).columns, *self.coordinates(x)], axis=1)
        return self.size_head.raw(seen, self.sizing)

    def _outputs(self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool) -> tuple[tf.Tensor, ...]:
        weights = {layer.name: tf.convert_to_tensor(layer.kernel) for layer in self.soft}
        # Beyond a face, u is that on it plus what the push earns.
        x, pushed = box.landed(x) if (box := self.rules.reflection) else (x, None)
        bounded = x / (1 + tf.abs(x) * tf.constant(s, x.dtype)) if (s := self._saturation()) else x
        seen = self.features(t, bounded, weights)
        additive = seen.additive
        if self._steepness:  # control takes a steep g down as 1/(1 + K(T − t)) does
            left = tf.maximum(1 - t / self.horizon, 0)
            faded = (seen.terminal / (1 + self._steepness * left) / self.value_scale)[:, None]
            more = faded, tf.ones_like(faded)
            if additive:  # else no empty part is joined, on which XLA can abort
                more = tuple(tf.concat(each, axis=1) for each in zip(additive, more, strict=True))
            additive = more
        output, nonlocal_term = self._trunk(seen.columns, 1 / seen.root, shield_trunk, additive)
        scale = self._residual_scale or self.value_scale
        raw = (seen.terminal if self._builds_on_terminal else self.value_mean) + scale * output
        value = ramp(raw, self._floor_width(seen.root)) if self.never_negative else raw
        if self.is_exponential:
            value = self.value_mean * tf.exp(tf.clip_by_value(output, -30, 30))
        if self._boundary_layer and (boundary := self.rules.boundary):
            # Where the diffusion reaches the boundary, u meets its value.
            steep, widest = self._boundary_layer
            inside = t + MARGIN * self.horizon if np.isfinite(self.horizon) else t
            depth = boundary.distance(inside, x) * (1 / (steep * seen.root) + 1 / widest)
            edge = self.rules.on_boundary(inside, x)
            value = edge + tf.math.erf(tf.nn.relu(depth)) * (value - edge)
        return value + pushed if box else value, nonlocal_term, raw, seen.columns

    def response(self, t: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        if not self.never_negative:
            return tf.ones_like(value)
        return -tf.math.expm1(-value / self._floor_width(self.features.root(self.features.time(t))))

    def _floor_width(self, root: tf.Tensor) -> tf.Tensor:
        if self._fixed_floor_width:
            return self._fixed_floor_width + 0 * root
        return _FLOOR_WIDTH * (self._residual_scale or self.value_scale) * root


@keras.saving.register_keras_serializable(package="tdkeras")
class PaperNetwork(SolutionModel):
    """The network of Lu, Guo, Yang and Zhu: a linear layer, tanh residual blocks, two outputs."""

    def _construct(self, fields: Spec) -> None:
        width = fields["width"]
        self.entry = self._dense("entry", self.dim + 1, width)
        self.inner = [self._dense(f"inner_{i}", width, width) for i in range(fields["blocks"])]
        self.outer = [self._dense(f"outer_{i}", width, width) for i in range(fields["blocks"])]
        self.head = self._dense("head", width, 2)

    def initial_weights(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Open in the paper. Here the network starts linear in x and constant in t."""
        weights = []
        for layer in self.layers:
            inputs, outputs = layer.kernel.shape
            matrix = rng.uniform(-1, 1, (inputs + 1, outputs)) / np.sqrt(inputs)
            matrix[-1] = 0.0
            if layer is self.entry:
                matrix[0] = 0.0
            weights.append(0.0 * matrix if layer in self.outer else matrix)
        return weights

    def outputs_at(
        self, t: tf.Tensor, x: tf.Tensor, shield_trunk: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        hidden = _affine(self.entry, tf.concat([t[:, None], x], axis=1))
        for inner, outer in zip(self.inner, self.outer, strict=True):
            hidden += tf.tanh(_affine(outer, tf.tanh(_affine(inner, hidden))))
        shared = tf.stop_gradient(hidden) if shield_trunk else hidden
        return _affine(self.head, hidden)[:, 0], _affine(self.head, shared)[:, 1]
