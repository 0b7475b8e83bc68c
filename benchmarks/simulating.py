"""A user's metric, beside a direct NumPy script for the same one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import geocache_cvx as geo
from benchmarks.measuring import Result, peak_megabytes, timed, within

REQUESTS, STATIONS, AT_ONCE = 1_000_000, 100, 2_000
FAR = 20.0  # radii: the distance that counts where no station has the file


def city(mean):
    tier = geo.Tier("cells", 10, geo.Poisson(mean=mean))
    return geo.Deployment(geo.Library.zipf(0.8, files=100), [tier])


def nearest_holder(scene):
    return np.where(scene.holds, scene.distance, FAR).min(axis=1)


def ours(mean):
    even = np.full((1, 100), 0.1)
    how = {"requests": REQUESTS, "stations": STATIONS, "progress": False}
    run = geo.simulate(city(mean), even, metrics={"distance": nearest_holder}, **how)
    return run.metrics["distance"].mean


def direct(mean):
    random = np.random.default_rng(0)
    popularity = city(mean).library.popularity
    b = np.full(100, 0.1)
    total = 0.0
    for _ in range(REQUESTS // AT_ONCE):
        files = random.choice(100, AT_ONCE, p=popularity)
        distance = np.sqrt(random.exponential(size=(AT_ONCE, STATIONS)).cumsum(axis=1) / mean)
        holds = random.random(distance.shape) < b[files, None]
        total += np.where(holds, distance, FAR).min(axis=1).sum()
    return total / REQUESTS


def metrics() -> Iterator[Result]:
    for mean in (3, 30):
        (theirs, known), (seconds, found) = (timed(partial(f, mean), 3) for f in (direct, ours))
        case = f"1,000,000 requests, {mean} stations in reach"
        yield within(case, "a NumPy script", theirs, seconds, 2, abs(found / known - 1) < 0.005)
    peak = peak_megabytes("from benchmarks.simulating import ours; ours(3)")
    yield Result("the first, memory", "", f"{peak:,.0f} MB", "under 500 MB", peak < 500)
