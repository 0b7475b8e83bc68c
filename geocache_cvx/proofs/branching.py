"""The least that each file can pay, by branch and bound over its box. All files go at once.

A box is closed when its floor is near the cheapest point seen. Whatever is cut away is either
against the file's rules, or no cheaper than that point. So the least of the floors and of that
point's cost is a bound, however poor the point, and wherever the work is stopped.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.proofs.checker import ROUNDING
from geocache_cvx.proofs.enclosures import Enclosure
from geocache_cvx.proofs.sketch import Boxes, Cost, Sketch

_BATCH = 4_096  # stand-ins at a time, so that their boxes stay in the processor's cache
_FEW_BOXES = 1_500  # fewer than these cost no less, so they are cut into more pieces
_MOST_PIECES = 6
_ROUNDS_AHEAD = 8  # what is left of a budget must last for about so many rounds
_NARROWEST = 1e-12  # of a side's size: it is not cut any finer
_NEARLY_WHOLE = 1e-9
_FLAT = 1e-9  # of its parts: such a slope leaves a side free to meet a rule


class Effort(NamedTuple):
    """A search ends within `slack` of each least cost, after so many `boxes`, or once `is_over`."""

    slack: Array
    boxes: float
    is_over: Callable[[], bool] = bool


class Least(NamedTuple):
    """Each stand-in pays at least `lower`. The cheapest point seen is `x`, which costs `upper`."""

    lower: Array
    upper: Array
    x: Array


def least_costs(
    sketch: Sketch, cost: Cost, box: tuple[Array, Array], start: Array, effort: Effort
) -> Least:
    """Over the `box`, whose corners are sides x stand-ins, as is the point to `start` from."""
    with np.errstate(all="ignore"):
        x = np.clip(start, *box)
        upper = cost_at(sketch, cost, x, slice(None))
        found = Least(np.full(sketch.count, np.inf), upper, x)
        for first in range(0, sketch.count, _BATCH):
            owner = np.arange(first, min(first + _BATCH, sketch.count))
            share = effort._replace(boxes=effort.boxes * len(owner) / sketch.count)
            _search(sketch, cost, owner, (box[0][:, owner], box[1][:, owner]), share, found)
    return found._replace(lower=np.minimum(found.lower, found.upper))


def cost_at(sketch: Sketch, cost: Cost, x: Array, owner: Integers | slice) -> Array:
    """What the points `x` cost, or infinity where one is not allowed."""
    values = sketch.values(x, owner)
    paid = cost.of(values, owner)
    is_allowed = sketch.allows(values) & ~(x[sketch.whole] % 1).any(axis=0)
    return np.where(is_allowed & np.isfinite(paid), paid, np.inf)


def _search(
    sketch: Sketch,
    cost: Cost,
    owner: Integers,
    box: tuple[Array, Array],
    effort: Effort,
    found: Least,
) -> None:
    """Bring `found` up to date for the stand-ins in `owner`."""
    low, high = _with_direction(sketch, *box)
    whole = np.append(sketch.whole, np.zeros(len(low) - len(sketch.whole), bool))
    budget = effort.boxes
    while len(owner):
        boxes = Boxes(sketch, owner, low, high)
        paid = boxes.of_cost(cost)
        excesses = boxes.excesses()
        plane, multipliers = _with_rules(paid, excesses)
        floor = np.fmax(paid.low, plane.under - np.abs(plane.slopes).sum(axis=0))
        floor = np.fmax(floor, -np.inf)
        _try_points(boxes, cost, _lowest_corner(plane, paid, excesses, multipliers), found)

        upper = found.upper[owner]
        limits = [(plane, upper), *((excess, np.zeros(1)) for excess in excesses)]
        new_low, new_high = _narrowed(low, high, limits, whole)
        is_open = (new_low <= new_high).all(axis=0) & (floor < upper)
        for excess in excesses:
            is_open &= ~(excess.low > 0)
        blame = _blame(plane, excesses, upper - floor)
        blame *= (new_high - new_low) / (high - low)
        side = _side_to_cut(new_low, new_high, blame, whole)

        budget -= len(owner)
        shortfall = np.where(is_open & _is_wide(low, high).any(axis=0), (upper - floor) / effort.slack[owner], 0)
        is_cut = _most_urgent(shortfall, 0 if effort.is_over() else budget / _ROUNDS_AHEAD)
        is_left = is_open & ~is_cut
        np.minimum.at(found.lower, owner[is_left], floor[is_left])
        cut = owner[is_cut], new_low[:, is_cut], new_high[:, is_cut]
        owner, low, high = _pieces(*cut, side[is_cut], whole)


def _with_direction(sketch: Sketch, low: Array, high: Array) -> tuple[Array, Array]:
    if (direction := sketch.direction) is None:
        return low, high
    ends = direction[:, None] * np.array([low[: len(direction)], high[: len(direction)]])
    return np.vstack([low, ends.min(0).sum(0)]), np.vstack([high, ends.max(0).sum(0)])


def _with_rules(paid: Enclosure, excesses: Sequence[Enclosure]) -> tuple[Enclosure, list[Array]]:
    """A plane below the cost wherever the rules hold: its own, plus a multiple of each rule's.

    The best multiple is one that levels the plane along some side.
    """
    multipliers = []
    for excess in excesses:
        levelling = np.nan_to_num(-paid.slopes / excess.slopes, posinf=0, neginf=0)
        tried = np.maximum(levelling, 0)
        reach = np.abs(paid.slopes + tried[:, None] * excess.slopes).sum(axis=1)
        gains = tried * excess.under + np.abs(paid.slopes).sum(axis=0) - reach
        gains = np.where(gains > 0, gains, 0)
        best = np.take_along_axis(tried * (gains > 0), gains.argmax(axis=0)[None], 0)[0]
        lift = np.where(best > 0, best * excess.under, 0)
        tilt = best * excess.slopes
        size = np.abs(paid.under) + np.abs(lift) + (np.abs(paid.slopes) + np.abs(tilt)).sum(axis=0)
        paid = paid._replace(
            under=paid.under + lift - ROUNDING * size,
            slopes=paid.slopes + tilt,
            blame=paid.blame + best * excess.blame,
        )
        multipliers.append(best)
    return paid, multipliers


def _narrowed(
    low: Array, high: Array, limits: Sequence[tuple[Enclosure, Array]], whole: Mask
) -> tuple[Array, Array]:
    """The boxes, less the parts where a lower plane is above its limit."""
    middle = (low + high) / 2
    half = (high - low) / 2
    margin = ROUNDING * (np.abs(low) + np.abs(high))
    for plane, limit in limits:
        steepness = np.abs(plane.slopes)
        room = limit - plane.under + steepness.sum(axis=0)
        room += ROUNDING * (np.abs(limit) + np.abs(plane.under) + steepness.sum(axis=0))
        reach = (room / steepness - 1) * half + margin
        high = np.where(plane.slopes > 0, np.fmin(high, middle + reach), high)
        low = np.where(plane.slopes < 0, np.fmax(low, middle - reach), low)
    return _in_whole_numbers(low, high, whole)


def _in_whole_numbers(low: Array, high: Array, whole: Mask) -> tuple[Array, Array]:
    if not whole.any():
        return low, high
    low = np.where(whole[:, None], np.ceil(low - _NEARLY_WHOLE), low)
    high = np.where(whole[:, None], np.floor(high + _NEARLY_WHOLE), high)
    return low, high


def _pieces(
    owner: Integers, low: Array, high: Array, side: Integers, whole: Mask
) -> tuple[Integers, Array, Array]:
    """Each box, cut across its `side`."""
    count = int(np.clip(_FEW_BOXES // max(len(owner), 1), 2, _MOST_PIECES))
    is_cut = np.arange(len(low))[:, None] == side
    cuts = [low, *(low + (high - low) * (piece / count) for piece in range(1, count)), high]
    lows = np.hstack([np.where(is_cut, cut, low) for cut in cuts[:-1]])
    highs = np.hstack([np.where(is_cut, cut, high) for cut in cuts[1:]])
    lows, highs = _in_whole_numbers(lows, highs, whole)
    is_kept = (lows <= highs).all(axis=0)
    return np.tile(owner, count)[is_kept], lows[:, is_kept], highs[:, is_kept]


# What follows only steers the search. No bound depends on it.


def _lowest_corner(
    plane: Enclosure, paid: Enclosure, excesses: Sequence[Enclosure], multipliers: Sequence[Array]
) -> Array:
    """Where the `plane` is lowest, from -1 to 1 along each side. Level sides meet the rules."""
    is_level = np.abs(plane.slopes) <= _FLAT * np.abs(paid.slopes)
    corner = np.where(is_level, 0, -np.sign(plane.slopes))
    for excess, multiplier in zip(excesses, multipliers, strict=True):
        above = excess.over + (excess.slopes * corner).sum(axis=0)
        above = np.where(multiplier > 0, above, np.maximum(above, 0))
        free = excess.slopes * is_level
        step = np.nan_to_num(above / np.abs(free).sum(axis=0), posinf=0, neginf=0)
        corner = np.clip(corner - step * np.sign(free), -1, 1)
    return corner


def _try_points(boxes: Boxes, cost: Cost, corner: Array, found: Least) -> None:
    """Try each box's centre and its `corner`."""
    sketch = boxes.sketch
    sides = slice(len(sketch.low))
    low, high = boxes.low[sides], boxes.high[sides]
    shares = (1 + corner[sides]) / 2
    x = np.hstack([(low + high) / 2, low * (1 - shares) + high * shares])
    x[sketch.whole] = np.round(x[sketch.whole])
    owner = np.tile(boxes.owner, 2)
    paid = cost_at(sketch, cost, x, owner)
    better = np.flatnonzero(paid < found.upper[owner])
    better = better[np.argsort(-paid[better])]  # so that the best is written last
    found.upper[owner[better]] = paid[better]
    found.x[:, owner[better]] = x[:, better]


def _blame(plane: Enclosure, excesses: Sequence[Enclosure], doubt: Array) -> Array:
    """Each side's share in the `doubt` about the cost, and in that about the rules."""
    blame = np.nan_to_num(plane.blame / np.fmin(doubt, plane.high - plane.low), posinf=1)
    for excess in excesses:
        share = np.nan_to_num(excess.blame / (excess.high - excess.low))
        blame += share * (excess.high > 0)
    return np.asarray(blame)


def _is_wide(low: Array, high: Array) -> Mask:
    size = np.maximum(np.abs(low), np.abs(high))
    return np.asarray(high - low > _NARROWEST * np.maximum(size, _NARROWEST))


def _side_to_cut(low: Array, high: Array, blame: Array, whole: Mask) -> Integers:
    """Whole numbers first, then the side most to blame, and then the widest."""
    is_wide = _is_wide(low, high)
    blame = np.nan_to_num(blame) * is_wide
    score = np.where(blame.any(axis=0), blame, high - low)
    return np.asarray(np.where(is_wide & whole[:, None], np.inf, score).argmax(axis=0))


def _most_urgent(shortfall: Array, affordable: float) -> Mask:
    """The boxes whose `shortfall` is over 1, or as many of the worst as are `affordable`."""
    is_short = shortfall > 1
    if is_short.sum() <= affordable:
        return is_short
    is_urgent = np.zeros(len(shortfall), bool)
    is_urgent[np.argsort(-shortfall)[: max(int(affordable), 0)]] = True
    return is_urgent & is_short
