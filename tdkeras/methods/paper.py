"""Algorithm 1 of Lu, Guo, Yang and Zhu (arXiv 2307.02766)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tdkeras.analysis.plan import Plan
from tdkeras.dynamics.jump_tables import count_limit, poisson_counts
from tdkeras.dynamics.process import Noise, Tables, draw_noise
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.methods.algorithm import Algorithm, RandomInputs, State
from tdkeras.support.derivatives import value_and_slope
from tdkeras.support.optimizers import Adam, Matrices

_DECAY, _DECAY_STEPS = 0.2, 5000  # the published schedule


class PaperPaths(NamedTuple):
    interval: tf.Tensor  # n, the same in every row
    x: tf.Tensor
    final_x: tf.Tensor  # the terminal states of the previous iteration


class EulerStep(NamedTuple):
    """One Euler step of every path. The jumps of all paths are listed together."""

    t: tf.Tensor
    x: tf.Tensor
    next_x: tf.Tensor
    brownian: tf.Tensor  # ΔW
    owners: tf.Tensor  # the path of each jump
    moves: tf.Tensor  # G of each jump; zero in unused rows


class Outputs(NamedTuple):
    u: tf.Tensor
    nonlocal_term: tf.Tensor
    shielded: tf.Tensor  # the same, with no gradient in the shared layers
    slope: tf.Tensor


def td_error(
    u: tf.Tensor,
    next_u: tf.Tensor,
    f_dt: tf.Tensor,
    z_dw: tf.Tensor,
    compensated_jumps: tf.Tensor,
) -> tf.Tensor:
    """The reward of an interval, less the change in value. Its mean square is Loss 1."""
    return -f_dt + z_dw + compensated_jumps + u - next_u


def terminal_loss(u: tf.Tensor, g: tf.Tensor, intervals: int) -> tf.Tensor:
    """Loss 2."""
    return tf.reduce_mean(tf.square(u - g)) / intervals


def terminal_gradient_loss(u_x: tf.Tensor, g_x: tf.Tensor, intervals: int) -> tf.Tensor:
    """Loss 3."""
    return tf.reduce_mean(tf.reduce_sum(tf.square(u_x - g_x), axis=1)) / intervals


def martingale_loss(compensated_jumps: tf.Tensor) -> tf.Tensor:
    """Loss 4."""
    return tf.abs(tf.reduce_mean(compensated_jumps))


def check_covered(equation: Equation) -> None:
    """Refuses what the paper's algorithm cannot do."""
    if equation.obstacle:
        raise ValueError(
            "PaperRecipe cannot take an `obstacle`: the paper's losses hold only where the "
            "equation does, and have no term for stopping. Use Recipe()."
        )
    if any(term.small_variance for term in equation.jumps):
        raise ValueError(
            "PaperRecipe needs `jumps` of finite rate, as the paper simulates every jump. "
            "Use Recipe()."
        )
    beyond = {
        "`interventions`": equation.rules.interventions,
        "`events`": equation.rules.events,
        "a `boundary`": equation.rules.boundary,
        "a `driver` that names `nonlocal_term`": equation.driver.reads("nonlocal_term"),
        "a `nonlocal_integrand`": equation.integrand,
        "a `reflection`": equation.reflection,
        "an infinite `horizon`": equation.time_scale,
        "a `control`": equation.control,
        "`state_bounds`": equation.state_bounds,
        "`parameters`": equation.parameters,
        "a jump `rate` that varies": any(term.varying_rate for term in equation.jumps),
    }
    for name, is_given in beyond.items():
        if is_given:
            raise ValueError(
                f"PaperRecipe cannot take {name}: the paper's algorithm has no place for that. "
                "Use Recipe()."
            )


class PaperAlgorithm(Algorithm):
    optimizer = Adam()

    @classmethod
    def names_of_losses(cls, plan: Plan) -> tuple[str, ...]:
        return "td_loss", "terminal_loss", "terminal_gradient_loss", "martingale_loss"

    @property
    def dt(self) -> float:
        return self.dynamics.equation.horizon / self.recipe.intervals

    def _initial_paths(self, rng: np.random.Generator) -> PaperPaths:
        final_x = tf.constant(rng.choice(self.pilot.final_x, self.rows))
        return PaperPaths(tf.zeros(self.rows, tf.int32), final_x, final_x)

    def step(self, state: State, random_inputs: RandomInputs) -> tuple[State, tf.Tensor]:
        noise = self.noise(self._seed(state, random_inputs))
        found, paths = self._part(self._gradients)(state.weights, state.own, noise, random_inputs)
        done, age = (tf.cast(count, self.dynamics.dtype) for count in (state.count, state.age))
        weights, optimizer, losses = self._descend(
            state.weights, state.optimizer, found, self.learning_rate(done), age + 1
        )
        record = tf.concat([losses, self._part(self._start_value)(weights)], axis=0)
        return State(state.count + 1, state.age + 1, weights, weights, optimizer, paths), record

    def learning_rate(self, step: tf.Tensor) -> tf.Tensor:
        return self.recipe.learning_rate * _DECAY ** tf.floor(step / _DECAY_STEPS)

    def noise(self, seed: tf.Tensor) -> list[list[Noise]]:
        """For each interval: the noise of the paths, then that of each measure's jumps."""
        dynamics, rows = self.dynamics, self.rows
        sizes = [(rows, dynamics.diffusion.size, 1)]
        sizes += [(count_limit(rate * self.dt * rows), 0, 3) for rate in dynamics.rates]
        seeds = iter(tf.unstack(tf.random.split(seed, len(sizes) * self.recipe.td_steps)))
        return [
            [draw_noise(next(seeds), *size, dynamics.dtype) for size in sizes]
            for _ in range(self.recipe.td_steps)
        ]

    def euler_step(
        self, t: tf.Tensor, x: tf.Tensor, noise: list[Noise], tables: Tables
    ) -> EulerStep:
        """The paper's Euler step: every jump of the interval acts on the state at its start."""
        dynamics, rows = self.dynamics, x.shape[0]
        brownian = noise[0].normal * self.dt**0.5
        next_x = x + self.dt * dynamics.equation.drift(t, x)
        next_x += dynamics.diffusion.displacement(Point(t, x), dynamics.diffusion.mix(brownian))
        owners, moves = [tf.zeros(1, tf.int32)], [tf.zeros_like(x[:1])]
        for process, table, (_, uniform) in zip(dynamics.jumps, tables, noise[1:], strict=True):
            # A Poisson total shared out at random gives each path its own Poisson count.
            room = uniform.shape[0]
            total = poisson_counts([process.rate * self.dt * rows], uniform[:1, 0], room)
            owner = tf.minimum(tf.cast(uniform[:, 1] * rows, tf.int32), rows - 1)
            row = process.row_at(table, uniform[:, 2])
            move = process.single(Point(tf.gather(t, owner), tf.gather(x, owner)), table, row)
            owners.append(owner)
            moves.append(tf.where((tf.range(room) < total)[:, None], move, tf.zeros_like(move)))
            if process.is_compensated:
                next_x -= self.dt * process.mean_drift(Point(t, x))
        owner, move = tf.concat(owners, 0), tf.concat(moves, 0)
        next_x += tf.math.unsorted_segment_sum(move, owner, rows)
        return EulerStep(t, x, next_x, brownian, owner, move)

    def _gradients(
        self, weights: Matrices, paths: PaperPaths, noise: Any, random_inputs: RandomInputs
    ) -> tuple[Any, PaperPaths]:
        starts = random_inputs.starts.x
        chosen = tf.cast(noise[0][0].uniform[:, 0] * starts.shape[0], tf.int32) % starts.shape[0]
        x = tf.where((paths.interval == 0)[:, None], tf.gather(starts, chosen), paths.x)
        steps = []
        for offset, draws in enumerate(noise):
            t = tf.cast(paths.interval + offset, x.dtype) * self.dt
            steps.append(self.euler_step(t, x, draws, random_inputs.tables))
            x = steps[-1].next_x
        interval = (paths.interval + len(noise)) % self.recipe.intervals
        final_x = tf.where((interval == 0)[:, None], x, paths.final_x)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(weights)
            with self.using(weights):
                losses = tf.stack(self.four_losses(steps, final_x))
        gradients = tape.gradient(losses, weights, unconnected_gradients="zero")
        return (gradients, losses), PaperPaths(interval, x, final_x)

    def four_losses(self, steps: list[EulerStep], final_x: tf.Tensor) -> list[tf.Tensor]:
        """The points of all k intervals pass through the network together, which is quicker."""
        equation, diffusion = self.dynamics.equation, self.dynamics.diffusion
        is_pure_jump = not equation.has_diffusion
        rows, last = final_x.shape[0], steps[-1]
        shifted = [each._replace(owners=each.owners + i * rows) for i, each in enumerate(steps)]
        t, x, _, brownian, owners, moves = (tf.concat(a, 0) for a in zip(*shifted, strict=True))
        landings = tf.gather(t, owners), tf.gather(x, owners) + moves
        ends = last.t + self.dt, last.next_x
        groups = [(equation.horizon + 0 * last.t, final_x), (t, x), ends, landings]
        count = 1 if is_pure_jump else 2  # of the groups whose slopes are needed
        sloped, plain = groups[:count], groups[count:]
        final, here, ahead, landed = [*self._outputs(sloped, True), *self._outputs(plain, False)]
        z = (
            tf.zeros_like(brownian)
            if is_pure_jump
            else diffusion.transposed(Point(t, x), here.slope)
        )
        jumps = tf.math.unsorted_segment_sum(
            landed.u - tf.gather(here.u, owners), owners, x.shape[0]
        )
        by_interval = (
            equation.driver(t, x, here.u, z) * self.dt,
            tf.reduce_sum(z * brownian, axis=1),
            jumps - self.dt * here.nonlocal_term,
            # Open in the paper: Loss 4 trains the second output's own weights alone, or it drags u.
            tf.stop_gradient(jumps) - self.dt * here.shielded,
        )
        *rewards, constraint = (tf.reduce_sum(tf.reshape(a, [-1, rows]), 0) for a in by_interval)
        g, g_x = value_and_slope(equation.terminal, final_x)
        return [
            tf.reduce_mean(tf.square(td_error(here.u[:rows], ahead.u, *rewards))),
            terminal_loss(final.u, g, self.recipe.intervals),
            terminal_gradient_loss(final.slope, g_x, self.recipe.intervals),
            martingale_loss(constraint),
        ]

    def _outputs(self, groups: list[tuple[tf.Tensor, tf.Tensor]], has_slope: bool) -> list[Outputs]:
        t, x = (tf.concat(part, 0) for part in zip(*groups, strict=True))
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            u, nonlocal_term = self.model.outputs_at(t, x)
        shielded = self.model.outputs_at(t, x, shield_trunk=True)[1]
        whole = u, nonlocal_term, shielded, tape.gradient(u, x) if has_slope else x
        sizes = [times.shape[0] for times, _ in groups]
        return [Outputs(*parts) for parts in zip(*(tf.split(a, sizes) for a in whole), strict=True)]
