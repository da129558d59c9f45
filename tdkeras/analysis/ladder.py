"""The best simple policy, and the size of each action, from trials over all magnitudes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from tdkeras.analysis.rollout import ROWS, Chance, Trajectories
from tdkeras.decisions.first_policy import FirstPolicy
from tdkeras.equation.equation import Equation
from tdkeras.equation.point import Point
from tdkeras.support.derivatives import value_and_slope

_RUNGS = 4.0 ** np.arange(-32, 33)
_STRIDE = 5  # rungs that are climbed at once, until some action has gone too far

Roll = Callable[[FirstPolicy, Chance], Trajectories]


def blank_policy(equation: Equation, rng: np.random.Generator) -> FirstPolicy:
    """It has the right sides and stocks, and takes the middle of bounds that are finite."""
    control = equation.usual_control
    assert control
    side = _singular_sides(equation)
    stock, per_stock = _stocks(equation, side)
    width = control.high - control.low
    scale = np.where(np.isfinite(width) & (width > 0), width / 2, 1.0)
    with np.errstate(invalid="ignore"):
        centre = np.where(np.isfinite(width), control.low + width / 2, _idle(equation))
    centre = np.select([side > 0, side < 0], [control.low + scale, control.high - scale], centre)
    units = equation.state, np.ones(len(equation.state))
    return FirstPolicy(centre, scale, side, stock, per_stock, *units).initialised(rng)


def simple_policy(
    equation: Equation, blank: FirstPolicy, roll: Roll, chance: Chance, exploring: Chance
) -> FirstPolicy:
    """Each action is constant, or a constant share of its stock: whichever bears `exploring`."""
    control = equation.usual_control
    assert control and blank.per_stock is not None
    idle = np.where(blank.side == 0, _idle(equation), blank.centre)
    policies = [blank, blank._replace(centre=idle)][: 1 + (idle != blank.centre).any()]
    if blank.per_stock.any():
        policies += [each._replace(per_stock=0 * blank.per_stock) for each in policies]
    # Small scales keep an action on its bound, as a rollout moves it off by a share of them.
    tiny = np.where(blank.side == 0, _RUNGS[0], blank.scale)
    policies = [_with_levels(equation, p._replace(scale=tiny), roll, chance) for p in policies]
    best = max(policies, key=lambda each: rank(control.sign * roll(each, exploring).value[0]))
    if any(term.rate_changes for term in equation.jumps):
        best = _off_the_bounds(equation, best, roll, chance)
    best = _with_scales(equation, best, roll, chance.in_pairs())
    best = _with_boxes(equation, best, roll, chance.in_pairs())
    _check_bounded(equation, best, roll, chance)
    return best


def rank(values: np.ndarray) -> tuple[int, float]:
    """Ruin counts first."""
    is_finite = np.isfinite(values)
    return int(is_finite.sum()), float(values[is_finite].mean()) if is_finite.any() else -np.inf


def _idle(equation: Equation) -> np.ndarray:
    assert equation.usual_control
    return np.clip(0.0, equation.usual_control.low, equation.usual_control.high)


def _singular_sides(equation: Equation) -> np.ndarray:
    """1 or −1 where the reward or its slope is not finite at a fixed low or high bound."""
    control = equation.control
    assert control
    size, sides = len(control.low), []
    t, x = tf.zeros(size, tf.float64), tf.constant(np.tile(equation.state, (size, 1)))
    for end in (control.low, control.high):
        tried = np.where(np.diag(np.isfinite(end)), end, equation.trial_actions(1))
        f, slope = value_and_slope(
            lambda a: equation.flat_driver(Point(t, x, a), 0.0),
            tf.constant(tried),
        )
        sides.append(np.isfinite(end) & ~np.isfinite(f + np.diag(slope)))
    return np.select(sides, [1, -1]) * (control.low < control.high)


def _stocks(equation: Equation, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive coordinate that each such action drains fastest, if nothing refills it at 0."""
    control = equation.usual_control
    assert control
    stock, per_stock, dim = np.zeros(len(side), int), np.zeros(len(side)), equation.dim

    def drift(x: np.ndarray, action: np.ndarray) -> np.ndarray:
        point = Point(*(tf.constant(np.array([part], float)) for part in (0, x, action)))
        return equation.drift.at(point).numpy()[0, :dim]

    least = np.where(side > 0, control.low, equation.trial_actions(1)[0])
    for i in np.flatnonzero(side > 0):
        more = np.where(np.arange(len(side)) == i, equation.trial_actions(1)[0], least)
        change = drift(equation.state, more) - drift(equation.state, least)
        fall = np.nan_to_num(-change / np.where(equation.start > 0, equation.start, np.inf))
        j = int(fall.argmax())
        empty = np.where(np.arange(len(equation.state)) == j, 0.0, equation.state)
        if fall[j] > 0 and not drift(empty, least)[j] > 0:
            stock[i], per_stock[i] = j, 1 / equation.start[j]
    return stock, per_stock


def _with_levels(
    equation: Equation, policy: FirstPolicy, roll: Roll, chance: Chance
) -> FirstPolicy:
    """An action with a side moves away from its bound while that pays, and ruins no more paths."""
    control = equation.usual_control
    assert control and policy.side is not None
    side, width = policy.side, control.high - control.low
    edge = np.select([side > 0, side < 0], [control.low, control.high])

    def at(level: np.ndarray) -> FirstPolicy:
        centre, scale = np.where(side != 0, (edge + side * level, level), policy[:2])
        return policy._replace(centre=centre, scale=scale)

    def tried(level: np.ndarray) -> tuple[tuple[int, float], np.ndarray]:
        """What it earns, and which actions should rise further."""
        paths = roll(at(level), chance)
        slope = (paths.slope * (paths.action - edge))[:, np.isfinite(paths.value[0])].sum((0, 1))
        has_room = level < np.minimum(width / 4, _RUNGS[-1])
        return rank(control.sign * paths.value[0]), ~(control.sign * slope < 0) & has_room

    level, rising = np.maximum(_RUNGS[0], 1e-12 * np.abs(edge)), side != 0
    earned = 0, -np.inf
    while rising.any():
        higher = np.where(rising, 4.0**_STRIDE * level, level)
        (count, value), pays = tried(higher)
        if (count, value + 1e-9 * abs(value)) < earned or not pays[rising].all():
            break
        level, earned = higher, (count, value)
    sound, before = 0, level
    while rising.any():
        (count, _), pays = tried(level)
        if count < sound:
            return at(before)
        sound, before, rising = count, level, rising & pays
        level = np.where(rising, 4 * level, level)
    return at(np.where(level < width / 4, level / 2, level))  # between the last two rungs


def _off_the_bounds(
    equation: Equation, policy: FirstPolicy, roll: Roll, chance: Chance
) -> FirstPolicy:
    """Where a rate is zero nothing jumps, so no slope shows what jumps would earn. Trials do."""
    control = equation.usual_control
    assert control
    way = (policy.centre == control.low).astype(int) - (policy.centre == control.high)
    best, most = policy, rank(control.sign * roll(policy, chance).value[0])
    widest = np.max((control.high - control.low)[way != 0], initial=0)
    for rung in _RUNGS[widest > _RUNGS]:
        tried = policy._replace(
            centre=np.clip(policy.centre + way * rung, control.low, control.high)
        )
        paths = roll(tried, chance)
        if not paths.rate_ratio.mean() < 1:
            break
        if (earned := rank(control.sign * paths.value[0])) > most:
            best, most = tried, earned
    return best


def _tried_by_pairs(slope: np.ndarray) -> np.ndarray:
    """`[ROWS / 2, k]`: whether each pair of paths tries each action.

    The size of a jump shows only on a path that has one, so the rarest `slope` chooses first.
    """
    shows = np.count_nonzero(slope[:, : ROWS // 2], axis=0) > 0
    is_own, (pairs, size) = np.zeros_like(shows), shows.shape
    for action in np.resize(np.argsort(shows.sum(axis=0), kind="stable"), max(pairs, size)):
        is_own[np.argmin(is_own.sum(axis=1) + size * ~shows[:, action]), action] = True
    return is_own


def _with_scales(
    equation: Equation, policy: FirstPolicy, roll: Roll, chance: Chance
) -> FirstPolicy:
    """An action's scale is the shift that changes the slopes in it by as much as they are large.

    A pair of paths on the same noise tries each action, in both directions.
    """
    control = equation.usual_control
    assert control
    pairs, half_width = ROWS // 2, (control.high - control.low) / 2
    chance = chance._replace(until=np.full(ROWS, np.inf))
    base = np.abs(roll(policy, chance).slope[:, :pairs])
    is_own = _tried_by_pairs(base)
    usual = np.sum(base * is_own, axis=(0, 1))
    scale, rising = np.where(half_width > 0, policy.scale, 1.0), policy.side == 0
    rising &= half_width > 0

    def felt(scale: np.ndarray) -> np.ndarray:
        shift = np.vstack([is_own, -1 * is_own]) * rising
        paths = roll(policy._replace(scale=scale), chance._replace(shift=1.0 * shift))
        change = np.abs(np.subtract(*np.split(paths.slope, 2, axis=1))) / 2
        is_ruined = ~np.isfinite(paths.value[0]).reshape(2, pairs).all(axis=0)
        is_felt = np.sum(change * is_own, axis=(0, 1)) > usual
        return rising & (is_felt | (is_ruined[:, None] & is_own & base.any(axis=0)).any(axis=0))

    first = 0
    for rung in _RUNGS[_STRIDE::_STRIDE]:
        if not rung < half_width[rising].min(initial=np.inf) or not rising.any():
            break
        if felt(np.where(rising, rung, scale)).any():
            break
        first += _STRIDE
    for rung in _RUNGS[first:]:
        if not rising.any():
            break
        is_felt = felt(scale := np.where(rising, np.minimum(rung, half_width), scale))
        scale = np.where(is_felt, scale / 2, scale)
        rising &= ~is_felt & (rung < half_width)
    # An action with a linear effect shows no size, nor does one without a slope. They borrow that
    # of the others.
    rising |= (policy.side == 0) & (scale < _RUNGS[2])
    known = scale[~rising]
    return policy._replace(
        scale=np.where(
            rising, np.minimum(np.median(known) if len(known) else 1.0, half_width), scale
        )
    )


def _with_boxes(equation: Equation, policy: FirstPolicy, roll: Roll, chance: Chance) -> FirstPolicy:
    """Bounds give the scale if the earnings respond about linearly all the way across them."""
    control = equation.usual_control
    assert control
    half_width = (control.high - control.low) / 2
    is_wider = np.isfinite(half_width) & (policy.side == 0) & (half_width > policy.scale)
    if not is_wider.any():
        return policy
    wide = policy._replace(scale=np.where(is_wider, half_width, policy.scale))
    is_own = _tried_by_pairs((paths := roll(policy, chance)).slope)
    shift, base = np.vstack([is_own, -1 * is_own]) * is_wider, paths.value[0]
    near, far = (
        np.abs(
            roll(wide, chance._replace(shift=share * shift, until=np.full(ROWS, np.inf))).value[0]
            - base
        )
        for share in (0.25, 1.0)
    )
    near, far = (np.where(shift != 0, each[:, None], 0).sum(axis=0) for each in (near, far))
    return policy._replace(
        scale=np.where((near < far) & (far < 8 * near), wide.scale, policy.scale)
    )


def with_bands(equation: Equation, policy: FirstPolicy) -> FirstPolicy:
    """Under a cost κ|a| + c a²/2 the best action is shrunk by κ/c. Here by at most two scales.

    The search could not begin within a band, where nothing moves. So its policy is made steeper.
    """
    control = equation.usual_control
    assert control
    size = len(control.low)
    t, x = tf.zeros(size, tf.float64), tf.constant(np.tile(equation.state, (size, 1)))
    if control.total is not None or control.rows is not None:  # a band would hold it off the sum
        return policy
    reach = np.minimum(2 * policy.scale, np.minimum(control.high, -control.low)).clip(0)

    def terms(share: float) -> np.ndarray:
        actions = np.where(np.eye(size), share * reach, policy.centre)
        point = Point(t, x, tf.constant(actions))
        parts = equation.flat_driver(point, 0.0), equation.drift.at(point)
        return np.column_stack(parts)

    # Second differences over their step, 2κ + c × the step, at two steps that are too short for c.
    least, near, far = (np.abs(terms(s) + terms(-s) - 2 * terms(0)) / s for s in (1e-5, 1e-4, 1))
    is_bent = far > 1e-6 * np.abs(terms(0))
    ratios = np.where(least > near / 2, least / 2 / np.maximum(far - least, least / 4), 0)
    share = np.where(is_bent, ratios, np.inf).min(axis=1, initial=2) * is_bent.any(axis=1)
    # A cost that is a small share of the price leaves few states at rest.
    sloping = np.abs(terms(1e-4) - terms(-1e-4)) / 1e-4 + 1e-300
    share = np.minimum(share, 40 * np.where(is_bent, least / sloping, 0).max(axis=1))
    centre, scale = (1 + 2 * share) * np.array(policy[:2])
    return policy._replace(centre=centre, scale=scale, band=share * reach)


def _check_bounded(equation: Equation, policy: FirstPolicy, roll: Roll, chance: Chance) -> None:
    """Each row takes one action to a thousand scales, and then to a million."""
    control = equation.usual_control
    assert control
    size, rows = len(control.low), np.arange(ROWS)
    way = np.where(rows < ROWS // 2, 1, -1)[:, None] * (rows[:, None] % size == np.arange(size))
    way = way * np.isinf(np.where(way > 0, control.high, control.low)) * (policy.side == 0)
    if not way.any() or equation.limits:
        return
    chance = chance._replace(until=np.full(ROWS, np.inf))
    rolled = [roll(policy, chance._replace(shift=far * way)) for far in (0.0, 1e3, 1e6)]
    base, near, far = (control.sign * paths.value[0] for paths in rolled)
    grows = (near > base) & (far - base > 100 * (near - base)) & (rolled[-1].rate_ratio.max(0) < 1)
    # Noise that the action scales takes some paths up and some down.
    for side in (way > 0, way < 0):
        is_sure = side.sum(axis=0) > 8 * equation.has_controlled_noise
        if (bad := is_sure & (grows[:, None] | ~side).all(axis=0)).any():
            raise unbounded(int(bad.argmax()))


def unbounded(action: int) -> ValueError:
    return ValueError(
        f"The value grows without limit in action {action}. Give the `control` finite bounds or "
        "the action a cost, or check its `goal`."
    )
