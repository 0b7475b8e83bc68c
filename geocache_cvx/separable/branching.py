"""The least that each file can pay, by branch and bound over its box. All files go at once.

A box is closed when its floor is near the cheapest point seen. Whatever is cut away is either
against the file's local constraints, or no cheaper than that point. So the least of the floors and
of that point's cost is a bound, however poor the point, and wherever the work is stopped.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.separable.aggregated import AggregatedProblem, Boxes, Cost
from geocache_cvx.separable.enclosures import Enclosure
from geocache_cvx.separable.formulas import Applied, Coordinate, Node
from geocache_cvx.separable.functions import JointMiss
from geocache_cvx.separable.joint_miss import MissInBoxes
from geocache_cvx.separable.rounding import ROUNDING, whole_numbers_within

_BATCH = 4_096  # stand-ins at a time, so that their boxes stay in the processor's cache
_FEW_BOXES = 1_500  # fewer than these cost no less, so they are cut into more pieces
_MOST_PIECES = 6  # across one variable; after that another variable is more to blame
_ROUNDS_AHEAD = 8  # what is left of a budget must last for about so many rounds
_BOXES = 1_500_000  # for a final bound, and
_BOXES_PER_LEVEL = 100  # beside those
_SEARCH_SHARE = 0.2  # of the aim, which the search for responses may lose
_SHARE_OF_GAP = 0.02  # or of a gap that is there anyway
_NARROWEST = 1e-12  # of a variable's size: it is not cut any finer
_LEAST_WEIGHT = 1e-150  # on a miss, which is divided by
_FLAT = 1e-9  # of its parts: such a slope leaves a variable free to meet a local constraint


class Effort(NamedTuple):
    """A search ends within `slack` of each least cost, after so many `boxes`, or once `is_over`."""

    slack: Array
    boxes: float
    is_over: Callable[[], bool] = bool


def final_effort(aggregate: AggregatedProblem, aim: float, gap: float) -> Effort:
    """For a bound that should be within `aim` of the answer, or failing that near `gap`."""
    slack = max(_SEARCH_SHARE * aim, _SHARE_OF_GAP * gap)
    return Effort(slack * aggregate.importance, _BOXES + _BOXES_PER_LEVEL * aggregate.count)


class Least(NamedTuple):
    """Each stand-in pays at least `lower`. The cheapest point seen is `x`, which costs `upper`."""

    lower: Array
    upper: Array
    x: Array


def least_costs(
    aggregate: AggregatedProblem, cost: Cost, box: tuple[Array, Array], start: Array, effort: Effort
) -> Least:
    """Over the `box`, whose corners are variables x stand-ins, as is the point to `start` from."""
    with np.errstate(all="ignore"):
        x = np.clip(start, *box)
        upper = cost_at(aggregate, cost, x, slice(None))
        found = Least(np.full(aggregate.count, np.inf), upper, x)
        for first in range(0, aggregate.count, _BATCH):
            owner = np.arange(first, min(first + _BATCH, aggregate.count))
            share = effort._replace(boxes=effort.boxes * len(owner) / aggregate.count)
            _search(
                aggregate, cost, _OpenBoxes(owner, box[0][:, owner], box[1][:, owner]), share, found
            )
    return found._replace(lower=np.minimum(found.lower, found.upper))


def cost_at(aggregate: AggregatedProblem, cost: Cost, x: Array, owner: Integers | slice) -> Array:
    """What the points `x` cost, or infinity where one is not allowed."""
    values = aggregate.values(x, owner)
    paid = cost.of(values, owner)
    is_allowed = aggregate.allows(values) & ~(x[aggregate.is_integer] % 1).any(axis=0)
    return np.where(is_allowed & np.isfinite(paid), paid, np.inf)


class _OpenBoxes(NamedTuple):
    """The boxes that are still open.

    `low` and `high` are variables x boxes. Each box belongs to a stand-in in `owner`.
    """

    owner: Integers
    low: Array
    high: Array


class _Assessed(NamedTuple):
    """The `boxes` that are left, a `floor` under each, and each variable's `blame` for its gap."""

    boxes: _OpenBoxes
    floor: Array
    blame: Array
    may_narrow: Mask  # if it is assessed again


def _search(
    aggregate: AggregatedProblem, cost: Cost, root: _OpenBoxes, effort: Effort, found: Least
) -> None:
    """Bring `found` up to date for the stand-ins of the `root` boxes."""
    if (priced_miss := _PricedMiss.of(aggregate, cost, root)) is None:
        root = _with_direction(aggregate, root)
    is_integer = np.append(
        aggregate.is_integer, np.zeros(len(root.low) - len(aggregate.is_integer), bool)
    )
    budget = effort.boxes
    boxes = root
    while len(boxes.owner):
        budget -= len(boxes.owner)
        if priced_miss is None:
            assessed = _by_enclosures(aggregate, cost, boxes, is_integer, found)
        else:
            assessed = priced_miss.assessed(boxes, found)
        (owner, low, high), floor, blame, may_narrow = assessed

        shortfall = np.where(may_narrow, (found.upper[owner] - floor) / effort.slack[owner], 0)
        is_cut = _most_urgent(shortfall, 0 if effort.is_over() else budget / _ROUNDS_AHEAD)
        np.minimum.at(found.lower, owner[~is_cut], floor[~is_cut])
        cut = _OpenBoxes(owner[is_cut], low[:, is_cut], high[:, is_cut])
        boxes = _pieces(cut, _variable_to_cut(cut, blame[:, is_cut], is_integer), is_integer)


def _by_enclosures(
    aggregate: AggregatedProblem, cost: Cost, boxes: _OpenBoxes, is_integer: Mask, found: Least
) -> _Assessed:
    formulas = Boxes(aggregate, *boxes)
    paid = formulas.of_cost(cost)
    excesses = formulas.excesses()
    plane, multipliers = _with_local_constraints(paid, excesses)
    floor = np.fmax(paid.low, plane.under - np.abs(plane.slopes).sum(axis=0))
    floor = np.fmax(floor, -np.inf)
    _try_points(formulas, cost, _lowest_corner(plane, paid, excesses, multipliers), found)

    upper = found.upper[boxes.owner]
    limits = [(plane, upper), *((excess, np.zeros(1)) for excess in excesses)]
    low, high = _narrowed(boxes.low, boxes.high, limits, is_integer)
    is_left = (low <= high).all(axis=0) & (floor < upper)
    for excess in excesses:
        is_left &= ~(excess.low > 0)
    blame = _blame(plane, excesses, upper - floor) * (high - low) / (boxes.high - boxes.low)
    may_narrow = _has_wide_range(boxes.low, boxes.high)
    left = _OpenBoxes(boxes.owner[is_left], low[:, is_left], high[:, is_left])
    return _Assessed(left, floor[is_left], blame[:, is_left], may_narrow[is_left])


class _PricedMiss(NamedTuple):
    """A cost that is weights * (miss + prices . b), for which the law gives sharper floors.

    All arrays have an entry for every stand-in, and `ends` has both corners of its root box.
    """

    law: JointMiss
    weights: Array
    prices: Array
    ends: Array

    @classmethod
    def of(cls, aggregate: AggregatedProblem, cost: Cost, root: _OpenBoxes) -> "_PricedMiss | None":
        tiers: list[Node] = [Coordinate(variable) for variable in range(len(aggregate.low))]
        terms = {node: own for node, own in cost.formula.terms.items() if np.any(own)}
        curved = [node for node in terms if node not in tiers]
        if aggregate.separable.local_constraints or len(curved) != 1 or np.any(cost.formula.offset):
            return None
        (miss,) = curved
        if not (isinstance(miss, Applied) and isinstance(miss.function, JointMiss)):
            return None
        if [list(arg.terms) for arg in miss.args] != [[tier] for tier in tiers]:
            return None
        weights, *storage_costs = (
            terms.get(node, 0.0) + np.zeros(aggregate.count) for node in curved + tiers
        )
        if np.min([weights, *storage_costs]) < 0:
            return None
        ends = np.zeros((2, len(tiers), aggregate.count))
        ends[:, :, root.owner] = root.low, root.high
        weights = np.maximum(weights, _LEAST_WEIGHT)
        return cls(miss.function, weights, np.array(storage_costs) / weights, ends)

    def assessed(self, boxes: _OpenBoxes, found: Least) -> _Assessed:
        """A cost that is monotone in a variable is least at one end of the root box."""
        owner, low, high = boxes
        trend = MissInBoxes(self.law, low, high).one_way(self.prices[:, owner])
        least, most = self.ends[:, :, owner]
        is_left = ~(((trend > 0) & (low > least)) | ((trend < 0) & (high < most))).any(axis=0)
        low, high = (
            np.where(trend < 0, high, low)[:, is_left],
            np.where(trend > 0, low, high)[:, is_left],
        )
        owner = owner[is_left]

        miss = MissInBoxes(self.law, low, high)
        weights = self.weights[owner]
        prices = self.prices[:, owner]
        paid = weights * (miss.at_centre[0] + (prices * miss.centre).sum(axis=0))
        _keep_cheapest(owner, miss.centre, paid, found)
        floor = weights * miss.floor(prices) - _LEAST_WEIGHT
        may_narrow = _has_wide_range(low, high)
        return _Assessed(_OpenBoxes(owner, low, high), floor, miss.blame(), may_narrow)


def _with_direction(aggregate: AggregatedProblem, boxes: _OpenBoxes) -> _OpenBoxes:
    if (direction := aggregate.direction) is None:
        return boxes
    owner, low, high = boxes
    ends = direction[:, None] * np.array([low[: len(direction)], high[: len(direction)]])
    least, most = ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)
    margin = ROUNDING * np.abs(ends).sum(axis=(0, 1))
    return _OpenBoxes(owner, np.vstack([low, least - margin]), np.vstack([high, most + margin]))


def _with_local_constraints(
    paid: Enclosure, excesses: Sequence[Enclosure]
) -> tuple[Enclosure, list[Array]]:
    """The cost's lower plane, plus a multiple of each local constraint's.

    It lies below the cost wherever they hold. The best multiple levels the plane along some
    variable. One that gains next to nothing is left out, since it would hinder the next
    constraint's.
    """
    multipliers = []
    for excess in excesses:
        levelling = np.nan_to_num(-paid.slopes / excess.slopes, posinf=0, neginf=0)
        tried = np.maximum(levelling, 0)
        reach = np.abs(paid.slopes + tried[:, None] * excess.slopes).sum(axis=1)
        gains = tried * excess.under + np.abs(paid.slopes).sum(axis=0) - reach
        gains = np.where(gains > _FLAT * np.abs(paid.slopes).sum(axis=0), gains, 0)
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
    low: Array, high: Array, limits: Sequence[tuple[Enclosure, Array]], is_integer: Mask
) -> tuple[Array, Array]:
    """The boxes, less the parts where a lower plane is above its limit."""
    middle = (low + high) / 2
    half = (high - low) / 2
    margin = ROUNDING * (np.abs(low) + np.abs(high))
    for plane, limit in limits:
        steepness = np.abs(plane.slopes)
        slack_left = limit - plane.under + steepness.sum(axis=0)
        slack_left += ROUNDING * (np.abs(limit) + np.abs(plane.under) + steepness.sum(axis=0))
        reach = (slack_left / steepness - 1) * half + margin
        high = np.where(plane.slopes > 0, np.fmin(high, middle + reach), high)
        low = np.where(plane.slopes < 0, np.fmax(low, middle - reach), low)
    return _in_integers(low, high, is_integer)


def _in_integers(low: Array, high: Array, is_integer: Mask) -> tuple[Array, Array]:
    if not is_integer.any():
        return low, high
    first, last = whole_numbers_within(low, high)
    return np.where(is_integer[:, None], first, low), np.where(is_integer[:, None], last, high)


def _pieces(boxes: _OpenBoxes, variable: Integers, is_integer: Mask) -> _OpenBoxes:
    """Each box, cut across its `variable`."""
    owner, low, high = boxes
    count = int(np.clip(_FEW_BOXES // max(len(owner), 1), 2, _MOST_PIECES))
    is_cut = np.arange(len(low))[:, None] == variable
    cuts = [low, *(low + (high - low) * (piece / count) for piece in range(1, count)), high]
    lows = np.hstack([np.where(is_cut, cut, low) for cut in cuts[:-1]])
    highs = np.hstack([np.where(is_cut, cut, high) for cut in cuts[1:]])
    lows, highs = _in_integers(lows, highs, is_integer)
    is_kept = (lows <= highs).all(axis=0)
    return _OpenBoxes(np.tile(owner, count)[is_kept], lows[:, is_kept], highs[:, is_kept])


# What follows only steers the search. No bound depends on it.


def _lowest_corner(
    plane: Enclosure, paid: Enclosure, excesses: Sequence[Enclosure], multipliers: Sequence[Array]
) -> Array:
    """Where the `plane` is lowest, from -1 to 1 along each variable.

    A variable without a slope is used to meet the local constraints.
    """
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
    aggregate = boxes.aggregate
    variables = slice(len(aggregate.low))
    low, high = boxes.low[variables], boxes.high[variables]
    shares = (1 + corner[variables]) / 2
    x = np.hstack([(low + high) / 2, low * (1 - shares) + high * shares])
    x[aggregate.is_integer] = np.round(x[aggregate.is_integer])
    owner = np.tile(boxes.owner, 2)
    _keep_cheapest(owner, x, cost_at(aggregate, cost, x, owner), found)


def _keep_cheapest(owner: Integers, x: Array, paid: Array, found: Least) -> None:
    better = np.flatnonzero(paid < found.upper[owner])
    better = better[np.argsort(-paid[better])]  # so that the best is written last
    found.upper[owner[better]] = paid[better]
    found.x[:, owner[better]] = x[:, better]


def _blame(plane: Enclosure, excesses: Sequence[Enclosure], doubt: Array) -> Array:
    """Each variable's share in the `doubt` about the cost and about the local constraints."""
    blame = np.nan_to_num(plane.blame / np.fmin(doubt, plane.high - plane.low), posinf=1)
    for excess in excesses:
        share = np.nan_to_num(excess.blame / (excess.high - excess.low))
        blame += share * (excess.high > 0)
    return np.asarray(blame)


def _is_wide(low: Array, high: Array) -> Mask:
    size = np.maximum(np.abs(low), np.abs(high))
    return np.asarray(high - low > _NARROWEST * np.maximum(size, _NARROWEST))


def _has_wide_range(low: Array, high: Array) -> Mask:
    return np.asarray(_is_wide(low, high).any(axis=0))


def _variable_to_cut(boxes: _OpenBoxes, blame: Array, is_integer: Mask) -> Integers:
    """Whole numbers first, then the variable most to blame, and then the widest."""
    _, low, high = boxes
    is_wide = _is_wide(low, high)
    blame = np.nan_to_num(blame) * is_wide
    score = np.where(blame.any(axis=0), blame, high - low)
    return np.asarray(np.where(is_wide & is_integer[:, None], np.inf, score).argmax(axis=0))


def _most_urgent(shortfall: Array, affordable: float) -> Mask:
    """The boxes whose `shortfall` is over 1, or as many of the worst as are `affordable`."""
    is_short = shortfall > 1
    if is_short.sum() <= affordable:
        return is_short
    is_urgent = np.zeros(len(shortfall), bool)
    is_urgent[np.argsort(-shortfall)[: max(int(affordable), 0)]] = True
    return is_urgent & is_short
