"""The benchmark's instances: families over size, skew, tiers, law, variant and literature."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from geocache_cvx import terms
from geocache_cvx.models.description import Description, Subject
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import Deployment, Tier
from geocache_cvx.network.joint import MOrNone
from geocache_cvx.network.laws import Lattice, Pmf, Poisson
from geocache_cvx.network.library import Library
from geocache_cvx.studies import literature

PAPER = (Poisson(density=1.8324e-5, radius=700), Poisson(density=3.6648e-5, radius=150))


class Suite(NamedTuple):
    time_limit: float
    sizes: tuple[int, ...]
    files: int  # in the other families
    skews: tuple[float, ...]
    tiers: tuple[int, ...]
    degrees: tuple[int, ...]


SUITES = {
    "quick": Suite(1, (30, 300, 3_000), 100, (0.4, 1.4), (4,), (8,)),
    "full": Suite(
        30, tuple(10**n for n in range(2, 7)), 1_000, (0.4, 0.8, 1.4), (1, 3, 8), (3, 10, 60)
    ),
}


class Instance(NamedTuple):
    name: str
    family: str
    subject: Subject


def instances_of(suite: Suite) -> Iterator[Instance]:
    files = suite.files
    for size in suite.sizes:
        yield Instance(f"{size} files", "size", _deployment(size, 1, *PAPER))
    for skew in suite.skews:
        laws = Poisson(mean=1.8), Poisson(mean=0.6)
        yield Instance(f"Zipf {skew}", "skew", _deployment(files, skew, *laws, share=0.1))
    for tiers in suite.tiers:
        halving = (Poisson(mean=8 / 2**tier) for tier in range(tiers))
        yield Instance(f"{tiers} tiers", "tiers", _deployment(files, 0.8, *halving))
    yield Instance("dense Poisson", "law", _deployment(files, 1, Poisson(mean=40), share=0.6))
    for degree in suite.degrees:
        law = Pmf(binom.pmf(range(degree + 1), degree, 0.5))
        yield Instance(f"pmf of degree {degree}", "law", _deployment(files, 0.8, law, share=0.05))
    grid = Lattice("hexagonal", spacing=500, radius=450)
    yield Instance("hexagonal", "law", _deployment(files, 0.8, grid, share=0.1))
    helped = _deployment(files, 1, PAPER[0], None, joint=MOrNone(5))
    yield Instance("M-or-None", "law", helped)
    city = _deployment(files, 0.8, Poisson(mean=3), Poisson(mean=1), share=0.03)
    sizes = np.random.default_rng(1).lognormal(0, 1, files)
    sized = Deployment(Library(city.library.popularity, sizes=sizes / sizes.mean()), city.tiers)
    yield Instance("sizes", "variant", sized)
    yield Instance(
        "floor", "variant", Description(city, None, {"floor": terms.HitFloor([files // 2], 0.5)})
    )
    yield Instance("proportional fairness", "variant", Description(city, terms.AlphaFair(1)))
    yield Instance("doubtful popularity", "variant", Description(city, terms.L1Ball(0.2)))
    for model in literature.MODELS:
        name = model.__name__.replace("_", " ")
        yield Instance(name, "literature", Description(literature.network(files), model))


def _deployment(
    files: int,
    skew: float,
    *laws: Coverage | None,
    share: float = 0.01,
    joint: MOrNone | None = None,
) -> Deployment:
    """Tier n has room for n times `share` of the library."""
    tiers = [Tier(f"tier {n}", n * share * files, law) for n, law in enumerate(laws, start=1)]
    return Deployment(Library.zipf(skew, files=files), tiers, coverage=joint)
