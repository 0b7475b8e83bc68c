"""More convex models in the style of the literature, written after the engine's methods were."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.studies.literature import tastes


def backhaul_queue(m):
    """Two backhaul links, each an M/M/1 queue for its own users' misses."""
    loads = tastes(m.popularity, 2, 0.6) @ m.miss
    return cp.Minimize(cp.sum(cp.inv_pos(np.array([0.9, 0.75]) - loads)))


def mobility(m):
    """A user passes 1 to 4 places before a deadline that differs from file to file."""
    visits = np.random.default_rng(1).integers(1, 5, len(m.popularity))
    return cp.Minimize(m.popularity @ cp.exp(-cp.multiply(visits, m.intensity)))


def provider_fairness(m):
    """Ten content providers share the caches, with proportional fairness among them."""
    files = len(m.popularity)
    owners = np.random.default_rng(2).integers(10, size=files), np.arange(files)
    return cp.Maximize(cp.sum(cp.log(sparse.csr_array((m.popularity, owners)) @ m.hit)))


def energy(m):
    """A miss costs energy by the file's size, and a copy costs some in each tier."""
    files = len(m.popularity)
    sizes = np.random.default_rng(3).lognormal(0, 0.8, files)
    idle = np.array([0.5, 0.2]) @ m.placement @ sizes / files
    return [cp.Minimize((m.popularity * sizes) @ m.miss + idle), m.total_miss <= 0.6]


def uncertain_demand(m):
    """The worst popularity in an ellipsoid, whose axes are the counts' standard errors."""
    errors = np.sqrt(m.popularity / len(m.popularity))
    return cp.Minimize(m.total_miss + 2 * cp.norm(cp.multiply(errors, m.miss)))


FURTHER = [backhaul_queue, mobility, provider_fairness, energy, uncertain_demand]
