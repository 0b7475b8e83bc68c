"""How often each solver, by name, proves its answer and matches the closed form."""

from collections.abc import Iterator

import numpy as np

import geocache_cvx as geo
from benchmarks.measuring import Result
from geocache_cvx.solvers.backends import installed


def random_poisson(seed: int) -> geo.Deployment:
    """1 to 4 tiers, 30 to 1,000 files, Zipf 0.4 to 1.4, and t from 0.05 to 40."""
    rng = np.random.default_rng(seed)
    count, files = rng.integers(1, 5), int(rng.integers(30, 1001))
    means = np.exp(rng.uniform(np.log(0.05), np.log(40), count))
    capacities = np.ceil(files * np.exp(rng.uniform(np.log(0.003), np.log(0.4), count)))
    tiers = [geo.Tier(f"t{n}", capacities[n], geo.Poisson(mean=means[n])) for n in range(count)]
    return geo.Deployment(geo.Library.zipf(rng.uniform(0.4, 1.4), files=files), tiers)


def random_pmf(degree: int, seed: int) -> geo.Deployment:
    """One tier and 1,000 files, with room for 0.3% to 60% of them."""
    rng = np.random.default_rng(seed)
    law, capacity = geo.Pmf(rng.dirichlet(np.ones(degree + 1))), 3 * 200 ** rng.random()
    library = geo.Library.zipf(rng.uniform(0.4, 1.4), files=1000)
    return geo.Deployment(library, [geo.Tier("only", round(capacity), law)])


def _tally(cities: list[geo.Deployment], solver: str) -> tuple[int, float]:
    """How many are optimal, and the worst error in the miss probability, relative."""
    optimal, worst = 0, 0.0
    for city in cities:
        best = geo.solve(city, solver=solver, time_limit=20)
        exact = geo.solve(city, method="analytic").miss_probability
        assert best.miss_probability - best.gap <= exact * (1 + 1e-9), "a gap is not honest"
        optimal += best.status == "optimal"
        worst = max(worst, abs(best.miss_probability / exact - 1))
    return optimal, worst


def _rows(case: str, cities: list[geo.Deployment], must: list[str]) -> Iterator[Result]:
    for solver in installed():
        optimal, worst = _tally(cities, solver)
        measured = f"{optimal} optimal, worst error {worst:.1e}"
        target = "all, 1e-6" if solver in must else "a gap that covers the error"
        met = solver not in must or (optimal == len(cities) and worst <= 1e-6)
        yield Result(f"{len(cities)} {case}, {solver}", "closed form", measured, target, met)


def random_deployments() -> Iterator[Result]:
    yield from _rows("Poisson deployments", [*map(random_poisson, range(300))], installed())


def high_degrees() -> Iterator[Result]:
    for degree, must in ((10, installed()), (30, ["clarabel"]), (60, ["clarabel"])):
        yield from _rows(
            f"pmfs of degree {degree}", [random_pmf(degree, n) for n in range(10)], must
        )


def random_interference(seed: int, attempts: int | None = None) -> geo.Deployment:
    """-20 to 30 dB, path loss 2.5 to 6, 1 to 4 tiers and attempts, and 30 to 1,000 files."""
    rng = np.random.default_rng(seed)
    count, files = rng.integers(1, 5), int(rng.integers(30, 1001))
    channel = geo.Interference(
        rng.uniform(-20, 30), rng.uniform(2.5, 6), attempts or int(rng.integers(1, 5))
    )
    capacities = np.ceil(files * np.exp(rng.uniform(np.log(0.003), np.log(0.4), count)))
    laws = [geo.Transmitters(*np.exp(rng.uniform(0, 4, 2))) for _ in range(count)]
    tiers = [geo.Tier(f"t{n}", capacities[n], laws[n]) for n in range(count)]
    return geo.Deployment(
        geo.Library.zipf(rng.uniform(0.4, 1.4), files=files), tiers, coverage=channel
    )


def interference() -> Iterator[Result]:
    yield from _rows(
        "interfering deployments", [*map(random_interference, range(200))], ["clarabel"]
    )
