"""All of a description's sensitivities, beside one solve."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp

import geocache_cvx as geo
from benchmarks.measuring import Result, timed, within
from geocache_cvx import terms

VARIANTS = {
    "the paper's problem": {},
    "log": {"objective": lambda m: cp.Maximize(m.popularity @ cp.log(m.hit))},
    "`AlphaFair(2)`": {"objective": terms.AlphaFair(2)},
    "`Delay`": {"objective": terms.Delay({"small": 1, "macro": 3}, origin=10)},
    "`HitFloor`": {"constraints": [terms.HitFloor(range(100), 0.9)]},
    "`Budget`": {"constraints": [terms.Budget({"macro": 1, "small": 0.5}, limit=300)]},
}


def sensitivities() -> Iterator[Result]:
    tiers = [
        geo.Tier("macro", 100, geo.Poisson(density=1.8e-5, radius=700)),
        geo.Tier("small", 1000, geo.Poisson(density=3.6e-5, radius=150)),
    ]
    city = geo.Deployment(geo.Library.zipf(0.8, files=100_000), tiers)
    for name, variant in VARIANTS.items():
        once, _ = timed(partial(geo.solve, city, **variant))
        seconds, slopes = timed(partial(geo.sensitivity, city, **variant))
        case = f"{name}, {slopes.derivative.count()} slopes"
        yield within(case, "one solve", once, seconds, 3, slopes.proven.all())
