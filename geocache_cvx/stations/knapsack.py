"""One station's best list, given each file's gain and size."""

import numpy as np

from geocache_cvx.common.values import Array, Integers, Mask

_CORE = 10  # files around the last to fit, among which every choice is tried
_CORE_BEFORE = 4
_SUBSETS = (np.arange(2**_CORE)[:, None] >> np.arange(_CORE) & 1).astype(float)


def largest(gains: Array, among: Integers, count: int) -> Integers:
    """So many of the files `among`, with the largest gains."""
    if count >= len(among):
        return among
    return among[np.argpartition(-gains[among], count)[:count]]


def packed(gains: Array, sizes: Array, among: Integers, room: float) -> Integers:
    """Of the files `among`, by gain per size, with the best choice near the last that fits."""
    order = among[np.argsort(-gains[among] / sizes[among], kind="stable")]
    order = order[sizes[order] <= room]
    edge = int(np.searchsorted(np.cumsum(sizes[order]), room, "right"))
    start = max(edge - _CORE_BEFORE, 0)
    sure, core, rest = np.split(order, [start, start + _CORE])
    room -= sizes[sure].sum()

    choices = _SUBSETS[: 2 ** len(core), : len(core)]
    values = np.where(choices @ sizes[core] <= room, choices @ gains[core], -1)
    chosen = core[choices[values.argmax()] > 0]
    room -= sizes[chosen].sum()

    last = []
    while len(rest := rest[sizes[rest] <= room]):
        last.append(rest[0])
        room -= sizes[rest[0]]
        rest = rest[1:]
    return np.concatenate([sure, chosen, np.array(last, np.int64)])


def swapped(
    gains: Array, sizes: Array, held: Integers, new: Integers, room: float, swaps: int
) -> Integers:
    """The files `held` after so many greedy swaps.

    Each takes the `new` file that gains most, once those with the least gain per size make way.
    """
    is_kept: Mask = np.zeros(len(gains), bool)
    is_kept[held] = True
    new = new[sizes[new] <= room]
    for _ in range(min(swaps, len(new))):
        held = np.flatnonzero(is_kept)
        held = held[np.argsort(gains[held] / sizes[held], kind="stable")]
        freed = room - sizes[held].sum() + np.append(0, np.cumsum(sizes[held]))
        evicted = np.minimum(np.searchsorted(freed, sizes[new]), len(held))
        net = gains[new] - np.append(0, np.cumsum(gains[held]))[evicted]
        if net[best := net.argmax()] <= 0:
            break
        is_kept[held[: evicted[best]]] = False
        is_kept[new[best]] = True
        new = np.delete(new, best)
    return np.flatnonzero(is_kept)
