"""The linear relaxation of a plan, by a first-order method (PDHG), and the bound that it proves.

With a price nu for each station's room, no plan passes K . nu + sum_j phi(a_j), where phi is what a
file can earn beyond its rent. phi is convex, so a few *levels* of popularity bound every file by a
chord. And min(1, t) <= 1 - y + y t for any y in [0, 1], so each y bounds phi, however it was found.
A budget adds one price, which all stations share.
"""

import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers, distinct_rows
from geocache_cvx.proofs.check import judge
from geocache_cvx.proofs.verdict import notes_on
from geocache_cvx.separable.chords import Chords
from geocache_cvx.stations.task import BARRED, PINNED, Task

LEVELS = 36  # for each kind of file; the chords between them then cost the bound little
_ROUNDING = 1 + 1e-12  # raises a bound past the rounding of its sums
_HALVINGS = 30  # of an interval, to a billionth of it
Floats = Any  # in single precision, which is enough for the search; the bound is in double
_FIRST_LEVEL = 1 / 8  # of a cache: the files before it are stored nearly everywhere
_FAR_LEVELS = (1.5, 3)  # times all that a user can see
_CHECKS = (0.6, 0.2, 0.1, 0.1)  # shares of the steps between bounds, which do not fall steadily
# The guess at the answer, by which the steps are scaled. It changes the speed, and no bound.
_LEAST_SHARE = 0.03  # of the stations that store a rare file
_UNSERVED = 0.3  # of a station's users, for a file at the margin
_STEEPEST_FALL = 0.2  # in worth, from the last file stored to the margin
_NO_ROOM, _NEXT_TO_NOTHING = 1e-100, 1e-12  # keep divisors above 0


class Columns(NamedTuple):
    """A column stands for files of one `worth` and `rules` by tier, whose sizes sum to `mass`."""

    worth: Array
    mass: Array
    rules: Any

    def take(self, kept: Any) -> "Columns":
        return Columns(self.worth[kept], self.mass[kept], self.rules[:, kept])


class Iterate(NamedTuple):
    """A state of the method.

    `stored` is stations x columns, `unserved` (the y above) regions x columns.
    """

    stored: Floats
    unserved: Floats
    prices: Floats
    shared_price: float = 0.0


def kinds_of(rules: Any) -> Integers:
    """A number for each column, the same where the rules are."""
    return distinct_rows(rules)[1] if rules.any() else np.zeros(rules.shape[1], np.int64)


def levels_of(task: Task, count: int = LEVELS) -> Columns:
    """For each kind of file, levels evenly spaced in the logarithm of the room before them."""
    parts = []
    kinds = kinds_of(task.rules)[task.ranked]
    in_sight = (task.regions.covers @ task.capacities).max(initial=1)
    for kind in range(kinds.max() + 1):
        files = task.ranked[kinds == kind]
        worth = task.worth[files]
        ends = np.cumsum(task.sizes[files])
        # Past what any user can see in all, files hardly count, and a few chords are enough.
        last = min(ends[-1], max(min(in_sight, task.budget or np.inf), 1))
        first = min(max(np.median(task.even_room) * _FIRST_LEVEL, ends[0]), last)
        wanted = np.geomspace(first, last, count if 4 * len(files) > len(kinds) else count // 4 + 1)
        chosen = np.searchsorted(ends[:-1], [*wanted, *last * np.array(_FAR_LEVELS)])
        after_last = np.searchsorted(ends[:-1], last, "right")
        if len(levels := np.unique(worth)) > len(wanted):
            levels = np.unique(worth[[0, *chosen, after_last, -1]])
        mass = Chords.on_rising(levels, worth).masses(task.sizes[files])
        parts.append((levels, mass, np.repeat(task.rules[:, files[:1]], len(levels), axis=1)))
    return Columns(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


class Pdhg:
    """The primal-dual hybrid gradient method.

    It steps on the relaxation over `columns`. A higher `pace` moves the placement faster.
    """

    def __init__(self, task: Task, columns: Columns, pace: float) -> None:
        regions = task.regions
        single = np.float32
        self.task = task
        self.mass = columns.mass.astype(single)
        self.low = (columns.rules == PINNED)[task.tier_of].astype(single)
        self.high = (
            (columns.rules != BARRED)[task.tier_of].astype(single) if columns.rules.any() else 1
        )
        # The steps are diagonal (Pock and Chambolle), scaled by a guess at the answer's size.
        self.unit = float(columns.worth.max() or 1.0)
        usual = max(task.even_room.mean(), _NO_ROOM)
        worth = columns.worth / self.unit
        before = (worth[:, None] <= worth) @ columns.mass
        size = pace * np.clip(usual / np.maximum(before, _NO_ROOM), _LEAST_SHARE, 1)
        reach = np.maximum(regions.served.sum(axis=1), _NEXT_TO_NOTHING)
        last_stored = worth[before <= max(usual, before.min())].min()
        first_left_out = worth[np.abs(before - 2 * usual).argmin()]
        marginal = max(first_left_out, _STEEPEST_FALL * last_stored, _NEXT_TO_NOTHING)
        price = _UNSERVED * reach * marginal
        shared = 0.0 if task.budget is None else float(price.mean())
        step = size / (reach[:, None] * worth + price[:, None] + shared)
        self._shared_step = float(shared / (len(price) * size @ columns.mass))
        self._step = step.astype(single)
        self._pull = (step * worth).astype(single)
        self._price_step = (price / (size @ columns.mass)).astype(single)
        self._products = regions.products
        self._dual_step = (1 / (regions.covers.sum(axis=1)[:, None] * size)).astype(single)

    def start(self) -> Iterate:
        unserved = np.ones_like(self._dual_step)
        return Iterate(self.low.copy(), unserved, np.zeros(len(self.low), np.float32))

    def advanced(self, state: Iterate, steps: int, deadline: float, low: Floats = None) -> Iterate:
        """After so many `steps`, with `stored` at least `low`. Prices are in the user's units."""
        x, y, prices, shared = state
        low = self.low if low is None else low
        room = np.maximum(self.task.capacities, low @ self.mass).astype(np.float32)
        budget = max(self.task.budget or 0, float((low @ self.mass).sum()))
        prices = prices / self.unit
        shared = shared / self.unit
        for _ in range(steps):
            if time.monotonic() > deadline:
                break
            new = self._products.over_regions(y)
            new *= self._pull
            new -= self._step * (prices + shared)[:, None]
            new += x
            np.minimum(np.maximum(new, low, out=new), self.high, out=new)
            x, beyond = new, new + new - x
            used = beyond @ self.mass
            prices = np.maximum(prices + self._price_step * (used - room), 0)
            shared = max(shared + self._shared_step * (float(used.sum()) - budget), 0.0)
            surplus = self._products.over_stations(beyond)
            surplus -= 1
            surplus *= self._dual_step
            y -= surplus
            y.clip(0, 1, out=y)
        return Iterate(x, y, prices * self.unit, shared * self.unit)


def upper_bound(task: Task, columns: Columns, unserved: Floats) -> float:
    """The bound that `unserved` gives, at the best price for each station."""
    y = unserved.astype(float)
    rules = columns.rules[task.tier_of]
    gains = columns.worth * (task.regions.served @ y)
    free = np.where(rules == 0, gains, 0)
    pinned = np.where(rules == PINNED, gains, 0)
    order = np.argsort(-free, axis=1)
    room = np.maximum(task.free_room, 0)
    filled = np.take_along_axis(columns.mass * (rules == 0), order, 1).cumsum(axis=1)
    offers = np.pad(np.take_along_axis(free, order, 1), ((0, 0), (0, 1)))
    prices = offers[np.arange(len(room)), (filled < room[:, None]).sum(axis=1)]
    rent = room @ prices
    if task.budget is not None:
        taken = np.diff(np.minimum(filled, room[:, None]), prepend=0)
        shared = _clearing_price(offers[:, :-1], taken, task.free_budget)
        prices = np.maximum(prices, shared)
        rent = room @ (prices - shared) + task.free_budget * shared
    earned = columns.worth * (task.regions.weights @ (1 - y))
    earned += (np.maximum(free - prices[:, None], 0) + pinned).sum(axis=0)
    covered = task.regions.weights.sum()
    return float(min(rent + columns.mass @ earned, covered)) * _ROUNDING


def _clearing_price(offers: Array, amounts: Array, supply: float) -> float:
    """The offer at which the highest ones together take up the `supply`."""
    order = np.argsort(-offers, axis=None)
    last = np.searchsorted(np.cumsum(amounts.ravel()[order]), supply)
    return float(np.append(offers.ravel()[order], 0)[last])


def relaxed(task: Task, deadline: float, steps: int = 500) -> tuple[float, Columns, Iterate]:
    """A proven limit on the hit probability of any lists, and the relaxation's levels and state."""
    columns = levels_of(task)
    method = Pdhg(task, columns, pace=2)
    state = method.start()
    bound = upper_bound(task, columns, state.unserved)
    for share in _CHECKS:
        state = method.advanced(state, int(share * steps), deadline)
        bound = min(bound, upper_bound(task, columns, state.unserved))
    return bound, columns, state


def least_storage(task: Task, target: float, deadline: float) -> float:
    """No lists reach the `target` with less, given that some do within the budget of `task`."""
    assert task.budget is not None
    too_little = float(task.pinned_room.sum())
    guess = task.budget
    is_excluded = False
    for _ in range(2):  # the second relaxation is at the first one's limit, where it is tightest
        _, columns, state = relaxed(replace(task, budget=guess), (time.monotonic() + deadline) / 2)
        enough = task.budget
        for _ in range(_HALVINGS):
            middle = (too_little + enough) / 2
            bound = upper_bound(replace(task, budget=middle), columns, state.unserved)
            if is_out_of_reach(target, bound):
                too_little = middle
                is_excluded = True
            else:
                enough = middle
        guess = too_little
    if task.deployment.library.sizes is None:
        return float(np.floor(too_little) + is_excluded)
    return too_little


def is_out_of_reach(target: float, bound: float) -> bool:
    """Whether lists with a hit of `target` would contradict the `bound`."""
    return bool(judge(-target, -bound, tolerance=0).overshoot)


def checked_limit(hit: float, bound: float) -> float:
    """`bound`, beside feasible lists with that `hit`. If they pass it, all that is known is 1."""
    verdict = judge(-hit, -bound, tolerance=0)
    for note in notes_on(verdict):
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return 1.0 if verdict.overshoot else -verdict.lower
