"""Improves the policy by ascending the Hamiltonian of the present u."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tdkeras.decisions.action_map import ActionMap
from tdkeras.dynamics.hamiltonian import Hamiltonian
from tdkeras.dynamics.local import local_solution
from tdkeras.dynamics.nonlocal_term import MOST_CLOCKS
from tdkeras.dynamics.process import Dynamics, Noise, Tables
from tdkeras.equation.impulses import picked
from tdkeras.equation.point import Point, repeat
from tdkeras.methods.losses import tail_weight
from tdkeras.methods.n_step import Targets
from tdkeras.network.models import ResidualNetwork
from tdkeras.support.derivatives import finite, value_and_slope
from tdkeras.tuning import TUNING

Of = Callable[[tf.Tensor], tf.Tensor]  # a function of the action

_CLOCKS_A_POINT = 16  # with more, the policy learns from a share of the points


def policy_loss(
    dynamics: Dynamics,
    network: ResidualNetwork,
    targets: Targets,
    draws: tuple[tf.Tensor, Noise],
    tables: Tables,
    tape: tf.GradientTape,
) -> tf.Tensor:
    """Its gradient is that of the mean Hamiltonian; its value, the mean square of the slopes.

    The `draws` are a normal one for each action, and the Hamiltonian's noise.
    """
    # Where the action moves the jumps, each clock that is tried costs three calls of the network.
    clocks = sum(
        min(each.clocks, MOST_CLOCKS) for each in dynamics.jumps if each.effect_is_controlled
    )
    stride = 1 + clocks // _CLOCKS_A_POINT
    targets, shifts, noise = tf.nest.map_structure(lambda rows: rows[::stride], (targets, *draws))
    t, x = targets.t, targets.x
    head, control, raw = (
        network.policy_head,
        dynamics.equation.control,
        network.raw_action(t, x, shield=True),
    )
    assert head and control
    with tape.stop_recording():
        here = local_solution(dynamics, network.outputs_at, Point(t, x))
        hamiltonian = Hamiltonian(dynamics, network.outputs_at, t, x, here, noise, tables)

        def allowed(action: tf.Tensor) -> tf.Tensor:
            assert dynamics.actions
            return dynamics.actions.project(Point(t, x, action)).action

        def worth(action: tf.Tensor) -> tf.Tensor:
            return control.sign * hamiltonian(action)

        def unseen(action: tf.Tensor) -> tf.Tensor:
            """What the error of ∇u hides. Its target is free of that, but noisy."""
            drift = dynamics.equation.drift(t + dynamics.grid.margin, x, action=action)
            misfit = (targets.gradient - here.gradient) * targets.has_gradient
            return control.sign * tf.reduce_sum(drift * misfit, axis=1)

        unit = dynamics.equation.duration / network.value_scale
        if control.rows is None:
            slope = unit * _uphill(head.map, raw, shifts, allowed, worth, unseen)
        else:
            slope = unit * _to_the_best_row(head.map, raw, control.rows, allowed, worth)
        # Rare huge values must not drown the rest. A slope grows as u, and a squared error as u².
        slope *= tf.sqrt(tail_weight(network, here.u))[:, None]
    return _climbing(raw, slope)


def size_loss(
    network: ResidualNetwork, targets: Targets, normals: tf.Tensor, tape: tf.GradientTape
) -> tf.Tensor:
    """The same for u(move) + reward, of one intervention at each point. `normals` is [n, 1 + k]."""
    t, x, head, impulses = targets.t, targets.x, network.size_head, network.rules.interventions
    assert head and impulses
    raw, count = network.raw_sizes(t, x), len(impulses.members)
    with tape.stop_recording():
        which = (tf.range(t.shape[0]) + tf.cast(1e3 * tf.abs(normals[:, 0]), tf.int32)) % count
        own = tf.repeat(tf.one_hot(which, count, dtype=x.dtype), normals.shape[1] - 1, axis=1)
        shifts = tf.tile(normals[:, 1:], [1, count])
        impulses = impulses.undated()  # as few points lie on the dates

        def allowed(sizes: tf.Tensor) -> tf.Tensor:
            return tf.reshape(impulses.outcomes(t, x, head.by_intervention(sizes)).size, raw.shape)

        def worth(sizes: tf.Tensor, copies: int = 1) -> tf.Tensor:
            s, y, index = (repeat(part, copies) for part in (t, x, which))
            made = impulses.outcomes(s, y, head.by_intervention(sizes)).picked(index)
            return impulses.sign * (network.landing(s, made.state, y) + made.reward)

        slope = _uphill(head.map, raw, own * shifts, allowed, worth, lambda a: 0 * a[:, 0])
        # A slope would hold a size on a lower peak. So where any size is better, it has no say.
        tried = tf.stack([raw, *(tf.roll(shifts, i, 0) for i in range(TUNING.size_trials))], 1)
        values = worth(head.map.action(tf.concat(tf.unstack(tried, axis=1), 0)), tried.shape[1])
        values = tf.transpose(tf.reshape(values, [tried.shape[1], -1]))
        way = own * (picked(tried, tf.argmax(values, axis=1)) - raw)
        gain, length = tf.reduce_max(values, axis=1) - values[:, 0], tf.norm(way, axis=1)
        is_hidden = (gain > 0) & (tf.reduce_sum(slope * way, axis=1) < gain) & (length > 0.25)
        slope = tf.where(is_hidden[:, None], way * (2 * gain / length**2)[:, None], slope)
    return _climbing(raw, slope / network.value_scale)


def _climbing(raw: tf.Tensor, slope: tf.Tensor) -> tf.Tensor:
    slope = tf.stop_gradient(finite(slope))
    return tf.reduce_mean(tf.reduce_sum(slope * (slope - (raw - tf.stop_gradient(raw))), axis=1))


def _uphill(
    actions: ActionMap, raw: tf.Tensor, shifts: tf.Tensor, allowed: Of, worth: Of, unseen: Of
) -> tf.Tensor:
    action = allowed(actions.off_bounds(raw, shifts))
    value, slope = value_and_slope(worth, action)
    # A far action that is better than the slope foretells shows another peak to climb.
    far = allowed(actions.action(raw + TUNING.far_action * shifts))
    way, gain = far - action, worth(far) - value
    surprise = tf.nn.relu(gain - tf.nn.relu(tf.reduce_sum(slope * way, axis=1)))
    size = actions.size(action)
    way = tf.math.divide_no_nan(way, size)
    # Where both lie at a bound, the surprise is rounding, which would hold the action there.
    squared = tf.maximum(tf.reduce_sum(way**2, axis=1), TUNING.least_far_action**2)
    pull = way * (surprise / squared)[:, None]
    slope += tf.where(tf.math.is_finite(pull), tf.math.divide_no_nan(pull, size), 0)
    weight = _huber_weight(finite(slope * size))
    noisy = value_and_slope(unseen, action)[1]
    return weight[:, None] * actions.inward(raw, allowed, slope, noisy, shifts)


def _to_the_best_row(
    actions: ActionMap, raw: tf.Tensor, rows: np.ndarray, allowed: Of, worth: Of
) -> tf.Tensor:
    """A regression on it, weighted by its lead over the runner-up and over the present action."""
    table = tf.constant(rows, raw.dtype)

    def worth_of(row: tf.Tensor) -> tf.Tensor:
        value = worth(action := row + tf.zeros_like(raw))
        counts = tf.math.is_finite(value) & tf.reduce_all(allowed(action) == action, axis=1)
        return tf.where(counts, value, -np.inf)

    values = tf.transpose(tf.map_fn(worth_of, table))
    most, best = tf.reduce_max(values, axis=1), tf.argmax(values, axis=1)
    second = tf.reduce_max(tf.where(values < most[:, None], values, -np.inf), axis=1)
    lead = finite(most - second) + finite(most - worth(allowed(actions.action(raw))))
    slope = lead[:, None] * tf.clip_by_value(actions.raw(tf.gather(table, best)) - raw, -2, 2)
    return _huber_weight(lead[:, None])[:, None] * slope


def _huber_weight(slope: tf.Tensor) -> tf.Tensor:
    """Each point has its own best action, so any weights will do. These let none drown the rest."""
    size = tf.norm(slope, axis=1)
    usual = tf.sort(size)[size.shape[0] * 3 // 4]
    most = TUNING.outlying_slope * usual
    return tf.where((size > most) & (most > 0), most / size, 1)
