"""One station's cache that reacts to requests. Files are numbers here."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Protocol


class ReactiveCache(Protocol):
    """What `backtest` needs of your own cache. One is made for each station.

    A request hits if its item is `in` the cache of any station in reach. The nearest holder is then
    touched. A miss is offered to the nearest station. The cache must keep to its capacity.

    Parameters
    ----------
    capacity : float
        The station's, in files or in the unit of the sizes.
    """

    def __init__(self, capacity: float) -> None: ...

    def __contains__(self, item: str) -> bool: ...

    def touch(self, item: str) -> None:
        """Note a hit.

        Parameters
        ----------
        item : str
            A file that the cache holds.
        """

    def admit(self, item: str, size: float) -> None:
        """Store a file that missed, or decline to.

        Parameters
        ----------
        item : str
            A file that the cache lacks.
        size : float
            Its size; 1 if files have none.
        """


class Lru(OrderedDict[int, float]):
    """Each file's size, the least recently used first. A `listed` file is never evicted."""

    __slots__ = ("capacity", "free", "listed")
    touch = OrderedDict.move_to_end

    def __init__(self, capacity: float) -> None:
        self.capacity = self.free = capacity
        self.listed: Collection[int] = ()

    def admit(self, file: int, size: float) -> None:
        if size > self.capacity:
            return
        self[file] = size
        free = self.free - size
        while free < 0:
            oldest, freed = self.popitem(False)
            if oldest in self.listed:
                self[oldest] = freed
            else:
                free += freed
        self.free = free


class Lfu(dict[int, int]):
    """Each file's count since admission. Of the lowest counts, the first to reach it is evicted."""

    __slots__ = ("_sizes_by_count", "capacity", "free", "listed")

    def __init__(self, capacity: float) -> None:
        self.capacity = self.free = capacity
        self.listed: Collection[int] = ()
        self._sizes_by_count: dict[int, dict[int, float]] = defaultdict(OrderedDict)

    def touch(self, file: int) -> None:
        count = self[file]
        self._sizes_by_count[count + 1][file] = self._taken(file, count)
        self[file] = count + 1

    def admit(self, file: int, size: float) -> None:
        if size > self.capacity:
            return
        while self.free < size and self:  # sums of sizes round
            lowest = min(self._sizes_by_count)
            victim = next(iter(self._sizes_by_count[lowest]))
            self.free += self._taken(victim, lowest)
            del self[victim]
        self[file] = 1
        self._sizes_by_count[1][file] = size
        self.free -= size

    def _taken(self, file: int, count: int) -> float:
        peers = self._sizes_by_count[count]
        size = peers.pop(file)
        if not peers:
            del self._sizes_by_count[count]
        return size


class ByName:
    """A user's cache, which knows files by their names."""

    def __init__(
        self, make: Callable[[float], ReactiveCache], names: Sequence[str], capacity: float
    ) -> None:
        self._cache = make(capacity)
        self._names = names

    def __contains__(self, file: int) -> bool:
        return self._names[file] in self._cache

    def touch(self, file: int) -> None:
        self._cache.touch(self._names[file])

    def admit(self, file: int, size: float) -> None:
        self._cache.admit(self._names[file], size)
