"""Move storage between stations: add the copies that gain most, and drop those that lose least."""

import math
import time
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array, Mask
from geocache_cvx.stations.best_lists import Lists
from geocache_cvx.stations.task import FREE, SPARE

_TRADES = (0.03, 0.01)  # shares of the budget that are lent and then taken back
_STRIDE = 0.5  # of what is left to do, before all gains are worked out anew
_MOST_AT_ONCE = 50_000
_MARGIN = 1e-12  # for the rounding of sums


def settled(lists: Lists, deadline: float) -> Lists:
    """Within the capacities and any budget, and as good as small changes make them."""
    lists.improve(deadline)
    if (budget := lists.task.budget) is None:
        return lists
    _fit(lists, budget, deadline)
    for share in _TRADES:
        if time.monotonic() > deadline:
            break
        value = lists.value
        before = lists.stored.copy()
        _grow(lists, deadline, room=share * budget)
        _fit(lists, budget, deadline)
        if lists.value <= value + _MARGIN:
            _restore(lists, before)
    return lists


def to_target(lists: Lists, target: float, deadline: float) -> Lists:
    """With as little storage as reaches the `target`, or else with as many hits as they can get."""
    while (lack := target - lists.hit_probability) > 0:
        if not _grow(lists, math.inf, gain=lack):
            return lists
    for _ in range(2):
        if time.monotonic() < deadline:
            lists.improve(deadline)
        before = lists.stored.copy()
        _shrink(lists, deadline, loss=lists.hit_probability - target)
        if lists.hit_probability < target:  # gains are in single precision
            _grow(lists, math.inf, gain=target - lists.hit_probability)
        if lists.storage > before.sum(axis=0) @ lists.sizes:
            _restore(lists, before)
    return lists


def drop_useless_fetches(lists: Lists) -> None:
    """A copy may have lost its use since it was chosen. Dropping one only raises others' gains."""
    for station, is_fetched in enumerate(lists.fetched):
        is_free = lists.rules[lists.task.tier_of[station]] == FREE
        if (is_fetched & is_free).any():
            lists.flip(station, np.flatnonzero(is_fetched & is_free & (lists.gains(station) <= 0)))


def _restore(lists: Lists, stored: Mask) -> None:
    for station, differs in enumerate(stored != lists.stored):
        lists.flip(station, np.flatnonzero(differs))


def _fit(lists: Lists, budget: float, deadline: float) -> None:
    _shrink(lists, deadline, room=lists.storage - budget * SPARE)
    if time.monotonic() < deadline:
        lists.improve(deadline)
    _grow(lists, deadline, room=budget * SPARE - lists.storage)


def _grow(lists: Lists, deadline: float, *, room: float = math.inf, gain: float = math.inf) -> bool:
    """Add copies until the `room` is used or that much is gained. Returns whether any was added."""
    task = lists.task
    has_grown = False
    is_free = (lists.rules == FREE)[task.tier_of]
    is_new = np.ones(is_free.shape, bool) if lists.previous is None else ~lists.previous
    while gain > 0 and time.monotonic() < deadline:
        left = task.free_room - (lists.stored & is_free) @ lists.sizes
        fetches = lists.changes - lists.fetched.sum(axis=1)
        gains = _all_gains(lists)
        is_offered = is_free & ~lists.stored & (gains > 0)
        is_offered &= lists.sizes <= np.minimum(left, room)[:, None]
        is_offered &= ~is_new | (fetches > 0)[:, None]
        if not is_offered.any():
            break
        for station, file in _first(gains, lists.sizes, is_offered, 1, room, gain):
            size = lists.sizes[file]
            fits = size <= min(left[station], room) and fetches[station] >= is_new[station, file]
            if fits and not lists.is_stale[station, file]:
                lists.flip(station, np.array([file]))
                left[station] -= size
                fetches[station] -= is_new[station, file]
                room -= size
                gain -= gains[station, file]
                has_grown = True
    return has_grown


def _shrink(
    lists: Lists, deadline: float, *, room: float = math.inf, loss: float = math.inf
) -> None:
    """Drop copies until that much `room` is free, or any more would pass that `loss`."""
    is_free = (lists.rules == FREE)[lists.task.tier_of]
    while room > 0:
        is_late = time.monotonic() > deadline
        gains = _all_gains(lists)
        is_offered = is_free & lists.stored & (gains <= loss)
        if not is_offered.any() or (is_late and math.isinf(room)):
            return
        hurry = 1 / _STRIDE if is_late else 1
        for station, file in _first(gains, lists.sizes, is_offered, -1, room * hurry, loss):
            if is_late or not lists.is_stale[station, file]:
                lists.flip(station, np.array([file]))
                room -= lists.sizes[file]
                loss -= gains[station, file]


def _all_gains(lists: Lists) -> Array:
    return np.array([lists.gains(station) for station in range(len(lists.stored))])


def _first(
    gains: Array, sizes: Array, is_offered: Mask, sign: int, room: float, gain: float
) -> list[Any]:
    """The offers with the most gain per size, or with a `sign` of -1 the least, for one stride."""
    stations, files = is_offered.nonzero()
    gains = gains[stations, files]
    sizes = sizes[files]
    scores = -sign * gains / sizes
    order = np.argpartition(scores, min(_MOST_AT_ONCE, len(scores)) - 1)[:_MOST_AT_ONCE]
    order = order[np.argsort(scores[order], kind="stable")]
    is_within = np.cumsum(sizes[order]) <= _STRIDE * room
    is_within &= np.cumsum(gains[order]) <= _STRIDE * gain
    order = order[: max(int(is_within.sum()), 1)]
    return list(zip(stations[order].tolist(), files[order].tolist(), strict=True))
