"""Che's approximation of a cache that evicts the least recently used file."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from geocache_cvx.common import checks
from geocache_cvx.common.values import Array, Value
from geocache_cvx.network.library import Library


@dataclass(frozen=True, eq=False)
class LruOccupancy(Value):
    """What `che` returns.

    Attributes
    ----------
    probabilities : array
        The chance that each file is in the cache.
    characteristic_time : float
        In requests.
    hit_probability : float
        Of that cache alone.
    """

    probabilities: Array
    characteristic_time: float
    hit_probability: float


def che(library: Library, capacity: float) -> LruOccupancy:
    """Che's approximation of LRU: file j is stored with probability 1 - exp(-a_j T).

    T is chosen so that those probabilities fill the cache.

    Parameters
    ----------
    library : Library
        The files.
    capacity : float
        In files, or in the unit of the sizes.

    Returns
    -------
    LruOccupancy
    """
    capacity = checks.number("capacity", capacity)
    popularity = library.popularity
    sizes = np.ones(len(library)) if library.sizes is None else library.sizes

    def surplus(log_time: float) -> float:
        return float(sizes @ -np.expm1(-popularity * math.exp(log_time))) - capacity

    if surplus(700) <= 0:  # room for everything that is ever asked for
        return LruOccupancy((popularity > 0).astype(float), math.inf, 1.0)
    time = math.exp(brentq(surplus, -700, 700, xtol=1e-14)) if surplus(-700) < 0 else 0.0
    stored = -np.expm1(-popularity * time)
    return LruOccupancy(stored, time, float(popularity @ stored))
