"""Models as papers print them, which are outside cvxpy's rules."""

import cvxpy as cp
import numpy as np

import geocache_cvx as geo
from geocache_cvx.studies.literature import network


def one_tier(files):
    return geo.Deployment(geo.Library.zipf(0.8, files=files), [geo.Tier("cells", files / 10)])


def success(m):
    b = m.placement[0]
    return cp.Maximize(m.popularity @ (b / (0.4 * b + 0.9)))


def two_stations(m):
    b = m.placement[0]
    return cp.Minimize(m.popularity @ cp.multiply(1 + 4 * b, cp.exp(-4 * b)))


def two_thresholds(m):
    macro, small = m.placement[0], m.placement[1]
    x = 0.6 * macro + 0.4 * small
    success = 0.6 * macro / (0.4 * x + 0.9) + 0.4 * small / (0.2 * x + 1.6)
    return cp.Maximize(m.popularity @ success)


def load_cap(m):
    load = m.popularity @ (1 - cp.exp(-1.5 * m.placement[1]))
    return [cp.Minimize(m.total_miss), load <= 0.2]


def secrecy(m):
    level = np.random.default_rng(0).uniform(0.2, 0.9, len(m.popularity))
    return [cp.Minimize(m.total_miss), cp.exp(-0.4 * m.intensity) >= level]


def hits_per_watt(m):
    power = 1 + 20 * cp.sum(m.storage) / len(m.popularity)
    return cp.Maximize(m.popularity @ m.hit / power)


def density(m):
    t = cp.Variable(nonneg=True, name="density")
    cost = t * (1 + 20 * m.storage[0] / len(m.popularity))
    return [cp.Minimize(m.popularity @ cp.exp(-t * m.placement[0])), cost <= 6]


def whole_files(m):
    stored = cp.Variable(len(m.popularity), boolean=True)
    return [cp.Minimize(m.total_miss), m.placement[0] == stored]


# Each model with its network, and the best values known at 100, 10,000 and 1,000,000 files.
KNOWN = {
    success: (one_tier, ("0.3413476", "0.442116", "0.471407")),
    two_stations: (one_tier, ("0.5864802", "0.470130", "0.436235")),
    two_thresholds: (network, ("0.2471762", "0.348367", "0.378383")),
    load_cap: (network, ("0.5126023", "0.40090", "0.36826")),
    secrecy: (network, ("0.5537905", "0.498372", "0.476083")),
    hits_per_watt: (network, ("0.1838353", "0.277754", "0.316344")),
    density: (one_tier, ("0.5890159", "0.482552", "0.449700")),
    whole_files: (network, ("0.5240696", "0.406825", "0.371426")),
}
