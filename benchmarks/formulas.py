"""Formulas that are not convex: the best known values, and no false bound."""

from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from functools import partial

import geocache_cvx as geo
from benchmarks.edges import EdgeFormula
from benchmarks.measuring import Result, shown, timed
from benchmarks.printed import KNOWN
from benchmarks.random_formulas import Formula


def printed_models() -> Iterator[Result]:
    geo.solve(geo.example("fair"))  # so that no row pays for imports
    for model, (network, values) in KNOWN.items():
        for files, known in zip((100, 10_000, 1_000_000), values, strict=True):
            seconds, best = timed(
                partial(geo.solve, network(files), objective=geo.nonconvex(model)), 1
            )
            sense = 1 if best.bound <= best.objective else -1
            is_as_good = (
                sense * (best.objective - float(known)) < 10.0 ** Decimal(known).as_tuple().exponent
            )
            gap = best.objective_gap / best.objective
            yield Result(
                f"{model.__name__.replace('_', ' ')}, {files:,} files",
                f"known: {known}",
                f"{best.objective:.7f}, gap {gap:.0e}, {shown(seconds)}",
                "as good, gap 1e-4",
                is_as_good and gap <= 1e-4,
            )


def random_formulas(count: int = 200) -> Iterator[Result]:
    near = proven = false = unanswered = 0
    for formula in map(Formula, range(count)):
        try:
            marked = geo.nonconvex(formula.objective)
            best = geo.solve(formula.city, objective=marked, time_limit=20)
        except geo.GeocacheError:
            unanswered += 1
            continue
        rival = formula.by_scipy(starts=12)
        proven += best.proven
        near += best.objective <= rival + 1e-4 * abs(rival)
        false += best.bound is not None and best.bound > rival + 1e-7
    measured = f"{near} within 1e-4 or better, {proven} proven, {unanswered} unanswered"
    measured += f", {false} false bounds"
    is_met = near >= 0.95 * count and not false
    yield Result(f"{count} random formulas", "12 starts of SLSQP", measured, "95%, none", is_met)


def edge_formulas(count: int = 300) -> Iterator[Result]:
    faults = Counter(fault for seed in range(count) for fault in EdgeFormula(seed).faults(3))
    proven = count - faults.pop("unproven", 0) - faults.pop("unanswered", 0)
    measured = f"{proven} settled in 3 s, {faults.total()} false claims"
    case = f"{count} formulas at the edges, not convex"
    yield Result(case, "every placement on a grid", measured, "none false", not faults)
