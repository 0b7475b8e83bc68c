"""Plain functions and built-in terms at scale beside plain cvxpy, and the bound's truth."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.forms import FORMS, random_variant
from benchmarks.measuring import Result, faster, peak_megabytes, shown, timed, within
from benchmarks.units import Model
from geocache_cvx import terms

_TIERS = ("macro", 1, 3), ("small", 3, 1)  # name, room in percent, mean
PATIENCE = 60  # seconds that plain cvxpy's solver is given
OPTIMA = {  # at 100,000 and at 1,000,000 files, from a separate implementation
    "sizes": (0.504407, 0.488934),
    "floor": (0.575452, 0.556143),
    "log": (-1.810086, -1.748137),
    "log with sizes": (-1.491724, -1.445679),
}


def city(files: int, *, sized: bool = False) -> tuple[geo.Deployment, int]:
    """Zipf(0.8) shuffled, means 3 and 1, room for 1% and 3%; and the file of the middle rank."""
    order = np.random.default_rng(0).permutation(files)
    sizes = np.random.default_rng(1).lognormal(0, 1, files)
    library = geo.Library(
        (order + 1.0) ** -0.8, sizes=sizes[order] / sizes.mean() if sized else None
    )
    tiers = [geo.Tier(name, k * files / 100, geo.Poisson(mean=t)) for name, k, t in _TIERS]
    return geo.Deployment(library, tiers), int(np.flatnonzero(order == files // 2)[0])


def row(name: str, files: int) -> dict:
    subject, middle = city(files, sized="sizes" in name)
    fair = (lambda m: cp.Maximize(m.popularity @ cp.log(m.hit))) if "log" in name else None
    floors = [lambda m: m.hit[middle] >= 0.5] if name == "floor" else []
    return {"subject": subject, "objective": fair, "constraints": floors}


def _by_hand(subject: geo.Deployment, objective, constraints) -> tuple[str, float]:
    def run() -> float | None:
        return by_hand.solved(by_hand.problem(subject, objective, constraints), time_limit=PATIENCE)

    seconds, value = timed(run, 1)
    return "plain cvxpy" if value is not None else "plain cvxpy, failing", seconds


def plain_functions() -> Iterator[Result]:
    paper, _ = timed(partial(geo.solve, city(10**6)[0]))
    for name, optima in OPTIMA.items():
        times, right = [], []
        for files, optimum in zip((10**5, 10**6), optima, strict=True):
            seconds, best = timed(partial(geo.solve, **row(name, files)))
            times.append(seconds)
            right.append(best.proven and abs(best.objective - optimum) <= 2e-6)
        least, most = (15, 30) if "log" in name else (30, 10)
        baseline = _by_hand(**row(name, 10**5))
        yield faster(f"{name}, 100,000 files", *baseline, times[0], least, right[0])
        yield within(f"{name}, 1,000,000 files", "no variant", paper, times[1], most, right[1])
        yield within(f"{name}, 1,000,000 files", "100,000 files", *times, 15, right[1])
    solve = "from benchmarks.variants import *; geo.solve(**row('log with sizes', 10**6))"
    peak = peak_megabytes(solve)
    yield Result(
        "log with sizes, 1,000,000 files, memory", "", f"{peak:,.0f} MB", "under 2 GB", peak < 2000
    )


def built_in(files: int) -> dict[str, tuple]:
    """Each term as (objective, constraint), and the same typed by hand."""
    subject, rng = city(files)[0], np.random.default_rng(2)
    a, few = subject.library.popularity, rng.choice(files, 10, replace=False)
    tastes = a * rng.lognormal(0, 0.5, (3, files))
    tastes /= tastes.sum(axis=1, keepdims=True)
    old = geo.solve(geo.Deployment(geo.Library(tastes[0]), subject.tiers)).placement
    far = geo.terms.UserClass(
        "far", share=0.3, popularity=tastes[1], coverage={"macro": geo.Poisson(mean=1)}
    )
    classes, rent = [terms.UserClass("near", share=0.7), far], 10 / files

    def fetched(m):
        return cp.sum(cp.pos(m.placement - old), axis=1)

    def by_class(m):
        return cp.hstack([m.total_miss, tastes[1] @ cp.exp(-cp.sum(m.placement, axis=0))])

    def ball(m):
        z = cp.Variable(nonneg=True)
        return 0.1 * (cp.max(m.miss) - z) + a @ cp.maximum(m.miss, z)

    def coded(m):  # only the 25 likeliest outcomes, which flatters the baseline
        counts, chances = subject.law.table
        likeliest = np.argsort(-chances)[:25]
        return chances[likeliest] @ cp.pos(1 - counts[likeliest] @ m.placement) @ a

    losses = {
        "Miss": (terms.Miss(), lambda m: m.total_miss),
        "Delay": (
            terms.Delay({"small": 1, "macro": 2}, origin=10),
            lambda m: 1 + a @ cp.exp(-m.placement[1]) + 8 * m.total_miss,
        ),
        "AlphaFair(2)": (terms.AlphaFair(2), lambda m: a @ cp.inv_pos(m.hit)),
        "MaxMin": (terms.MaxMin(), lambda m: cp.max(m.miss)),
        "ChangeCost": (
            terms.Miss() + terms.ChangeCost(old, costs=rent / 10),
            lambda m: m.total_miss + rent / 10 * cp.sum(fetched(m)),
        ),
        "Scenarios": (terms.Scenarios(tastes), lambda m: cp.max(tastes @ m.miss)),
        "L1Ball": (terms.L1Ball(0.2), ball),
        "UserClasses": (terms.UserClasses(classes), lambda m: np.array([0.7, 0.3]) @ by_class(m)),
        "UserClasses, worst": (
            terms.UserClasses(classes, worst=True),
            lambda m: cp.max(by_class(m)),
        ),
        "StorageCost": (
            terms.Miss() + rent * terms.StorageCost(),
            lambda m: m.total_miss + rent * cp.sum(m.storage),
        ),
        "Coded": (terms.Coded(), coded),
    }
    limits = {
        "HitFloor": (terms.HitFloor(few, 0.5), lambda m: m.miss[few] <= 0.5),
        "Pinned": (terms.Pinned("small", few), lambda m: m.placement[1, few] >= 1),
        "Barred": (terms.Barred("macro", few), lambda m: m.placement[0, few] <= 0),
        "ChangeLimit": (
            terms.ChangeLimit(old, limit=files / 1e3),
            lambda m: fetched(m) <= files / 1e3,
        ),
        "Budget": (terms.Budget(limit=files / 50), lambda m: cp.sum(m.storage) <= files / 50),
    }
    return {
        **{
            name: ((ours, []), (lambda m, loss=loss: cp.Minimize(loss(m)), []))
            for name, (ours, loss) in losses.items()
        },
        **{name: ((None, [ours]), (None, [typed])) for name, (ours, typed) in limits.items()},
        "HitTarget": (
            (terms.StorageCost(), [terms.HitTarget(0.3)]),
            (lambda m: cp.Minimize(cp.sum(m.storage)), [lambda m: m.total_miss <= 0.7]),
        ),
    }


def built_in_terms() -> Iterator[Result]:
    subject = city(10**5)[0]
    for name, ((objective, constraints), typed) in built_in(10**5).items():
        ours, best = timed(
            partial(geo.solve, subject, objective=objective, constraints=constraints), 1
        )
        yield faster(f"`{name}`, 100,000 files", *_by_hand(subject, *typed), ours, 10, best.proven)


def bounds() -> Iterator[Result]:
    """The bound beside the optimum of the model typed by hand, which is good to about 2e-7."""
    variants = [*map(random_variant, range(12 * len(FORMS)))]
    optima = [variant.by_hand() for variant in variants]
    baseline = f"{sum(optimum is not None for optimum, _ in optima)} optima by plain cvxpy"
    for case, time_limit in (
        (f"{len(variants)} random variants", 30),
        ("the same, with a time limit of 10 ms", 0.01),
    ):
        proven, passed, answered = 0, 0, 0
        for variant, (optimum, sense) in zip(variants, optima, strict=True):
            try:
                best = variant.solved(time_limit=time_limit)
            except geo.SolverFailure:
                continue
            answered, proven = answered + 1, proven + best.proven
            if optimum is not None and best.bound is not None:
                passed += sense * (best.bound - optimum) > 2e-7 * abs(optimum)
        measured = (
            f"{answered} answered, {proven} proven in {shown(time_limit)}, {passed} false bounds"
        )
        least = 0.98 * len(variants) if time_limit > 1 else 0
        target = "98% proven, none false" if least else "none false"
        yield Result(case, baseline, measured, target, proven >= least and not passed)


def random_units(seeds: int = 1000) -> Iterator[Result]:
    """Random variants with a random unit on every number, each solved and then checked."""
    yield _tally("in units from 1e-9 to 1e9", [Model(seed) for seed in range(seeds)], 0.98)


def random_edges(seeds: int = 1000) -> Iterator[Result]:
    """The same, each with a step at a domain's edge, an extreme exponent or uneven weights."""
    models = [Model(seed, edges=True) for seed in range(seeds)]
    yield _tally("at the edges, in such units", models, 0.9)


def _tally(kind: str, models: list[Model], least_share: float) -> Result:
    faults = Counter(fault for model in models for fault in model.faults(time_limit=3))
    proven = len(models) - faults.pop("unproven", 0) - faults.pop("unanswered", 0)
    direct = proven - faults.pop("not confirmed", 0) - faults.pop("by the conic form", 0)
    measured = f"{proven} proven in 3 s, {direct} confirmed by `check.py`, "
    measured += f"{faults.total()} false claims"
    is_met = direct >= least_share * len(models) and not faults
    case = f"{len(models):,} random variants {kind}"
    target = f"{least_share:.0%} proven, none false"
    return Result(case, "plain cvxpy, in units of 1", measured, target, is_met)
