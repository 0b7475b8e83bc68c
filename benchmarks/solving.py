"""`solve` and `sweep` against what users would do without them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.stats import binom

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.measuring import Result, faster, peak_megabytes, timed, within
from geocache_cvx.studies import plain
from geocache_cvx.studies.suites import PAPER


def paper_tiers(weights: np.ndarray) -> geo.Deployment:
    """With room for 1% and 2% of the files."""
    tiers = [geo.Tier(f"tier {n}", n * len(weights) // 100, PAPER[n - 1]) for n in (1, 2)]
    return geo.Deployment(geo.Library(weights), tiers)


def zipf(files: int) -> np.ndarray:
    return 1 / np.arange(1, files + 1)


def shuffled(files: int, *, whole: bool = False) -> np.ndarray:
    """Zipf counts in random order: all different or, as `whole` numbers, mostly ties."""
    counts = np.random.default_rng(0).permutation(zipf(files) * files * 10)
    return counts.round() if whole else counts


def solved(weights: np.ndarray) -> geo.Solution:
    return geo.solve(paper_tiers(weights))


def _formula(counts: np.ndarray) -> float:
    files, t = len(counts), np.array([law.mean for law in PAPER])
    log_a = np.log(counts[np.argsort(-counts)] / counts.sum())
    w = t @ np.clip(np.array([[files // 100], [files // 50]]) - np.arange(files), 0, 1)
    return float(np.exp(isotonic_regression(log_a - w, increasing=False).x).sum())


def poisson() -> Iterator[Result]:
    for files, repeats, judge, target in ((100, 51, within, 2), (100_000, 1, faster, 100)):
        weights = zipf(files)
        theirs, _ = timed(lambda w=weights: by_hand.solved(plain.joint(paper_tiers(w))[0]), repeats)
        ours, best = timed(partial(solved, weights), max(repeats, 5))
        case, ok = f"2 Poisson tiers, {files:,} files", best.status == "optimal"
        yield judge(case, "plain cvxpy", theirs, ours, target, ok)


def millions() -> Iterator[Result]:
    for whole, kind in ((True, "whole counts"), (False, "counts, all different")):
        counts = shuffled(10**6, whole=whole)
        theirs, miss = timed(partial(_formula, counts), 9)
        ours, best = timed(partial(solved, counts), 9)
        ok = best.status == "optimal" and abs(best.miss_probability / miss - 1) <= 1e-6
        yield within(f"1,000,000 shuffled {kind}", "sort and formula", theirs, ours, 5, ok)
        more, best = timed(partial(solved, shuffled(10**7, whole=whole)), 3)
        ok = best.status == "optimal"
        yield within(f"10,000,000 shuffled {kind}", "the run above", ours, more, 15, ok)
    peak = peak_megabytes("from benchmarks.solving import *; solved(shuffled(10**7))")
    yield Result("10,000,000 files, memory", "", f"{peak:,.0f} MB", "under 2 GB", peak < 2000)


def other_laws() -> Iterator[Result]:
    law = geo.Pmf(binom.pmf(range(61), 60, 0.5))
    city = geo.Deployment(geo.Library.zipf(0.8, files=1000), [geo.Tier("only", 10, law)])
    theirs, _ = timed(lambda: by_hand.solved(plain.last_tier(city, np.zeros(city.shape))[0]), 1)
    ours, best = timed(partial(geo.solve, city))
    case, ok = "pmf of degree 60, 1,000 files", best.status == "optimal"
    yield faster(case, "a sum of `cp.power`", theirs, ours, 10, ok)

    def helped(files: int) -> geo.Solution:
        tiers = [geo.Tier("macro", files // 100, PAPER[0]), geo.Tier("helper", files // 20)]
        library = geo.Library.zipf(1, files=files)
        return geo.solve(geo.Deployment(library, tiers, coverage=geo.MOrNone(5)))

    (small, _), (large, best) = timed(partial(helped, 1000), 3), timed(partial(helped, 10**5), 3)
    yield within("M-or-None, 100,000 files", "1,000 files", small, large, 10, best.gap < 2e-3)


def sweeps() -> Iterator[Result]:
    vary = {"coverage.helpers": range(1, 11), "library.zipf": np.linspace(0.6, 1.3, 5)}
    run = partial(geo.sweep, geo.example("m-or-none"), vary, progress=False)
    (one, alone), (two, shared) = (timed(partial(run, jobs=jobs), 1) for jobs in (1, 2))
    case = f"a sweep of {len(alone)} points on two workers"
    yield faster(case, "one worker", one, two, 1.6, alone.equals(shared))


def interference_at_scale() -> Iterator[Result]:
    poisson_tiers = paper_tiers(shuffled(10**6))
    theirs, _ = timed(partial(geo.solve, poisson_tiers))
    laws = geo.Transmitters(1, 40), geo.Transmitters(10)
    tiers = [
        geo.Tier(t.name, t.capacity, law) for t, law in zip(poisson_tiers.tiers, laws, strict=True)
    ]
    for attempts, tries in ((1, "one attempt"), (3, "three attempts")):
        city = geo.Deployment(
            poisson_tiers.library, tiers, coverage=geo.Interference(-10, attempts=attempts)
        )
        ours, best = timed(partial(geo.solve, city))
        case = f"interference, {tries}, 1,000,000 files"
        yield within(case, "Poisson tiers", theirs, ours, 3, best.status == "optimal")
