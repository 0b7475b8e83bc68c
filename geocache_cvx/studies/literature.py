"""Convex models in the style of the caching literature, typed as a researcher first would.

None of them is the paper's problem with other weights. They have data for each file inside a
formula, variables of their own, or ties between files.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.models.variables import Variables
from geocache_cvx.network.deployment import Deployment, Tier
from geocache_cvx.network.laws import Poisson
from geocache_cvx.network.library import Library

MEANS = np.array([3.0, 1.5])
SHARES = np.array([0.05, 0.1])  # of the library, in each tier's caches


def network(files: int) -> Deployment:
    laws = [Poisson(mean=mean) for mean in MEANS]
    tiers = map(Tier, ["macro", "small"], SHARES * files, laws)
    return Deployment(Library.zipf(0.8, files=files), tiers)


def intensity_caps(files: int) -> Array:
    """An eavesdropper hears 40% of the stations, and must miss each file often enough."""
    return np.asarray(-np.log(np.random.default_rng(0).uniform(0.2, 0.9, files)) / 0.4)


def tastes(popularity: Array, count: int, spread: float, seed: int = 0) -> Array:
    """So many other popularities, a row each."""
    drawn = popularity * np.random.default_rng(seed).lognormal(0, spread, (count, len(popularity)))
    return np.asarray(drawn / drawn.sum(axis=1, keepdims=True))


def relations(files: int) -> sparse.csr_array:
    """Each file serves its own requests, and half of those for about four others."""
    pairs = np.repeat(np.arange(files), 4), np.random.default_rng(0).integers(0, files, 4 * files)
    others = sparse.csr_array((np.full(4 * files, 0.5), pairs), (files, files))
    return sparse.csr_array(sparse.eye_array(files) + others)


def secrecy(m: Variables) -> Any:
    return [cp.Minimize(m.total_miss), m.intensity <= intensity_caps(len(m.popularity))]


def tail_risk(m: Variables) -> Any:
    """The mean miss under the worst 4 of 20 popularities."""
    threshold = cp.Variable()
    misses = tastes(m.popularity, 20, 0.7) @ m.miss
    return cp.Minimize(threshold + cp.sum(cp.pos(misses - threshold)) / 4)


def soft_hits(m: Variables) -> Any:
    return cp.Minimize(m.popularity @ cp.exp(-relations(len(m.popularity)) @ m.intensity))


def layers(m: Variables) -> Any:
    """The second half of the library enhances the first, and is stored only with its base."""
    videos = len(m.popularity) // 2
    base = slice(videos)
    enhancement = slice(videos, None)
    quality = m.popularity[base] @ m.hit[base] + 0.5 * m.popularity[base] @ m.hit[enhancement]
    return [cp.Maximize(quality), m.placement[:, enhancement] <= m.placement[:, base]]


def periods(m: Variables) -> Any:
    """Three periods, with a cost for what is fetched between them."""
    files = len(m.popularity)
    placements = [m.placement, *(cp.Variable(m.placement.shape, nonneg=True) for _ in range(2))]
    cost = m.total_miss
    limits = []
    for period in (1, 2):
        b = placements[period]
        cost += tastes(m.popularity, 1, 0.5, seed=period)[0] @ cp.exp(-MEANS @ b)
        cost += 0.5 / files * cp.sum(cp.pos(b - placements[period - 1]))
        limits += [b <= 1, cp.sum(b, axis=1) <= SHARES * files]
    return [cp.Minimize(cost), *limits]


def freshness(m: Variables) -> Any:
    """Each file also has a rate at which it is refreshed."""
    files = len(m.popularity)
    rate = cp.Variable(files, nonneg=True)
    age = cp.multiply(np.random.default_rng(0).uniform(0.1, 2, files), cp.inv_pos(rate))
    return [cp.Maximize(m.popularity @ (cp.log(m.hit) - age)), cp.sum(rate) <= files]


def regions(m: Variables) -> Any:
    """A second district, with tastes of its own, is served by the first tier alone."""
    theirs = np.random.default_rng(0).permutation(m.popularity)
    return cp.Minimize(m.total_miss + theirs @ cp.exp(-MEANS[0] * m.placement[0]))


def promises(m: Variables) -> Any:
    """Up to 200 customers, each with a floor for its own files."""
    step = max(len(m.popularity) // 200, 1)
    firsts = range(0, min(200 * step, len(m.popularity)), step)
    floors = [m.hit[first : first + step // 2 + 1] >= 0.01 for first in firsts]
    return [cp.Minimize(m.total_miss), *floors]


def named_intensity(m: Variables) -> Any:
    d = cp.Variable(len(m.popularity))
    return [cp.Minimize(m.popularity @ cp.exp(-d)), d == m.intensity]


def worst_and_mean(m: Variables) -> Any:
    worth = np.random.default_rng(0).uniform(0.5, 2, len(m.popularity))
    return cp.Maximize(cp.min(cp.multiply(worth, m.hit)) + m.popularity @ m.hit)


MODELS = [secrecy, tail_risk, soft_hits, layers, periods]
MODELS += [freshness, regions, promises, named_intensity, worst_and_mean]
