"""Whether to intervene, and how: by the value of carrying on from each outcome."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_map import ActionMap
from tdkeras.equation.impulses import Impulses, Outcome, picked
from tdkeras.equation.rules import Rules


class Decision(NamedTuple):
    which: tf.Tensor  # the first that is made, or −1
    state: tf.Tensor  # after all that are
    size: tf.Tensor
    reward: tf.Tensor
    value: tf.Tensor  # u


# (t, x, and the value of staying there if that is known) → what is decided.
Intervener = Callable[..., Decision]
# (t, where X lands, where it came from) → the value of carrying on.
Worth = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tf.Tensor]


class Sizes(NamedTuple):
    """Typical ones, `[m, k]`."""

    centre: np.ndarray
    scale: np.ndarray

    def map(self, impulses: Impulses) -> ActionMap:
        """For all sizes in one row."""
        low, high, centre, scale = (np.ravel(part) for part in (*impulses.ends, *self))
        return ActionMap(low, high, centre, scale, np.zeros(len(low), int))


def at_best(
    rules: Rules,
    t: tf.Tensor,
    states: list[tf.Tensor],
    staying: tf.Tensor,
    intervener: Intervener | None,
) -> tf.Tensor:
    """The value of carrying on from the last of the `states`, after any interventions."""
    return intervener(rules.at_outcomes(t), states[-1], staying).value if intervener else staying


def decided(
    impulses: Impulses,
    worth: Worth,
    t: tf.Tensor,
    x: tf.Tensor,
    sizes: tf.Tensor,
    staying: tf.Tensor,
    in_turn: bool = True,
) -> Decision:
    """The best one; and `in_turn` the next best after it, for as long as those gain too."""
    sign, count = impulses.sign, len(impulses.members)
    outcomes = impulses.outcomes(t, x, sizes)
    each = tf.repeat(t, count), tf.reshape(outcomes.state, [-1, x.shape[1]]), tf.repeat(x, count, 0)
    # Only the best one's slopes are needed, and they cost more than the values.
    ahead = worth(*(map(tf.stop_gradient, each) if count > 2 else each))
    values = tf.reshape(ahead, [-1, count]) + outcomes.reward
    gains = tf.stop_gradient(sign * (values - staying[:, None]))
    gains = tf.where(outcomes.is_allowed & ~tf.math.is_nan(gains), gains, -np.inf)
    which, most = tf.argmax(gains, axis=1, output_type=tf.int32), tf.reduce_max(gains, axis=1)
    (state, reward, size, _), value = outcomes.picked(which), picked(values, which)
    acts, value = most > 0, worth(t, state, x) + reward if count > 2 else value
    if in_turn and count > 1:
        # Their slopes are left out: where another is due, carrying on has nearly its slope.
        first = tf.nest.map_structure(tf.stop_gradient, (state, reward, value))
        last = _in_turn(impulses, worth, tf.stop_gradient(t), tf.stop_gradient(sizes), gains, first)
        state, reward, value = (
            own + tf.stop_gradient(then - own)
            for own, then in zip((state, reward, value), last, strict=True)
        )
    return Decision(
        tf.where(acts, which, -1),
        tf.where(acts[:, None], state, x),
        tf.where(acts[:, None], size, 0),
        tf.where(acts, reward, 0),
        tf.where(acts, value, staying),
    )


def _in_turn(
    impulses: Impulses, worth: Worth, t: tf.Tensor, sizes: tf.Tensor, gains: tf.Tensor, first: Any
) -> Any:
    """With many items, several fall due in one interval. Each turn costs one value, and not m."""

    def without_best(gains: tf.Tensor) -> tf.Tensor:
        return tf.where(
            tf.one_hot(tf.argmax(gains, 1), gains.shape[1], True, False), -np.inf, gains
        )

    def turn(gains: tf.Tensor, so_far: Any) -> Any:
        (x, paid, value), which = so_far, tf.argmax(gains, axis=1)
        state, reward, _, is_allowed = impulses.outcomes(t, x, sizes).picked(which)
        after = worth(t, state, x) + paid + reward
        acts = (
            is_allowed & (tf.reduce_max(gains, axis=1) > 0) & (impulses.sign * (after - value) > 0)
        )
        x, paid = tf.where(acts[:, None], state, x), paid + tf.where(acts, reward, 0)
        now = x, paid, tf.where(acts, after, value)
        left = tf.where(acts[:, None], without_best(gains), tf.constant(-np.inf, gains.dtype))
        return tf.nest.map_structure(
            lambda new, old: tf.ensure_shape(new, old.shape), [left, now], [gains, so_far]
        )

    return tf.while_loop(
        lambda gains, _: tf.reduce_any(gains > 0), turn, [without_best(gains), first]
    )[1]


def at_random(
    impulses: Impulses, typical: Sizes, t: tf.Tensor, x: tf.Tensor, uniform: tf.Tensor
) -> Outcome:
    """Any one, with a size around its typical one. `uniform` is `[n, 1 + k]`."""
    count, actions = len(impulses.members), typical.map(impulses)
    which = tf.minimum(tf.cast(uniform[:, 0] * count, tf.int32), count - 1)
    sizes = actions.action(tf.tile(4 * uniform[:, 1:] - 2, [1, count]))
    return impulses.outcomes(t, x, tf.reshape(sizes, [-1, *typical.centre.shape])).picked(which)
