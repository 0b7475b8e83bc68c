"""Plans for real stations."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import geocache_cvx as geo
from benchmarks.measuring import Result, timed, within


def town(stations: int) -> geo.Deployment:
    """40 stations to the square kilometre, and 100,000 Zipf(1) files."""
    side = 5000 * (stations / 1000) ** 0.5
    masts = geo.Points(*np.random.default_rng(0).uniform(0, side, (2, stations)))
    tier = geo.Tier("only", 100, geo.Stations(masts, radius=150))
    square = geo.Sites(area=(0, 0, side, side), crs="local")
    return geo.Deployment(geo.Library.zipf(1, files=100_000), [tier], coverage=square)


def plans() -> Iterator[Result]:
    (few, small), (many, large) = (timed(partial(geo.plan, town(n)), 1) for n in (1000, 10_000))
    for case, plan in (("1,000", small), ("10,000", large)):
        baseline, share = f"random: {plan.baselines['random placement']:.4f}", plan.gap / plan.bound
        measured = f"{plan.hit_probability:.4f}, gap {share:.2%}"
        yield Result(
            f"a plan for {case} stations", baseline, measured, "gap under 1%", share < 0.01
        )
    yield within("a plan for 10,000 stations", "1,000 stations", few, many, 15, True)
