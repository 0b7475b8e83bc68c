"""A solution in a few lines that a person can read."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from geocache_cvx.common.tables import Part, Table, facts
from geocache_cvx.common.text import counted, figure, printable
from geocache_cvx.common.values import Array

if TYPE_CHECKING:
    from geocache_cvx.results.solution import Solution

BEST_AT_RANDOM = (
    "{} is the best random placement, in which each station draws its files by itself.\n"
    "Lists that are chosen together usually do better: see plan, or the policy PLAN."
)
_METHODS = {"newton": "Newton's method", "prices": "price search"}
_CERTAIN = 1e-6  # a probability this close to 0 or 1 is counted as never or always
_LISTED = 6  # entries of a variable; of more, only the range is shown
_RARE = 1e-4  # a miss probability below this hardly shows in six digits of the hit


def summary(solution: "Solution", extra: Sequence[tuple[str, str]] = ()) -> list[Part]:
    """The headline figures, with `extra` ones, then tables of the tiers and the constraints."""
    hit = f"{solution.hit_probability:.6f}"
    if solution.miss_probability < _RARE:
        hit += f" (miss {solution.miss_probability:.6g})"
    if solution.hit_measure:
        hit += f" ({solution.hit_measure})"
    gap = "no bound is known"
    if solution.gap is not None:
        gap = f"at most {solution.gap:.1e} ({solution.relative_gap:.1e} of the misses)"
    elif solution.objective_gap is not None:
        gap = f"at most {solution.objective_gap:.1e} in the objective"
    is_proven = vars(solution).get("proven", solution.status == "optimal")  # old pickles lack it
    lines = [
        ("answer", "proven optimal" if is_proven else "not proven"),
        ("status", f"{solution.status} ({_route(solution)})"),
    ]
    if solution.uses_hit:
        lines.append(("hit probability", hit))
    if solution.objective is not None:
        lines.append(("objective", figure(solution.objective)))
        lines += [] if solution.bound is None else [("bound", figure(solution.bound))]
    lines += [(name, _entries(value)) for name, value in solution.measures.items()]
    lines += [(name, _entries(value)) for name, value in solution.variables.items()]
    parts: list[Part] = [facts([*lines, ("gap", gap), *extra]), _tiers(solution)]
    if solution.constraints:
        parts.append(_constraints(solution))
    parts += map(printable, solution.notes)
    if solution.on_sites:
        parts.append(BEST_AT_RANDOM.format("This"))
    return parts


def _entries(value: float | Array) -> str:
    entries = np.ravel(value)
    if len(entries) <= _LISTED:
        return ", ".join(map(figure, entries))
    return f"{len(entries):,} entries from {figure(entries.min())} to {figure(entries.max())}"


def _route(solution: "Solution") -> str:
    words = [solution.solver or "closed form"]
    if solution.strategy in _METHODS:
        words.append(_METHODS[solution.strategy])
    if solution.history and solution.history[-1].tier is None:
        words.append("local search")
    elif solution.history:
        words.append(f"LOA, {counted(solution.history[-1].round, 'round')}")
    files = solution.placement.shape[1]
    if solution.groups is not None and solution.groups < files:
        words.append(f"{counted(files, 'file')} in {counted(solution.groups, 'group')}")
    return ", ".join(words)


def _tiers(solution: "Solution") -> Table:
    rows: list[Sequence[str]] = [("tier", "stores", "price", "always", "sometimes", "never")]
    for name, row in zip(solution.tier_names, solution.placement, strict=True):
        always = int((row >= 1 - _CERTAIN).sum())
        never = int((row <= _CERTAIN * row.max()).sum())
        counts = (f"{count:,}" for count in (always, len(row) - always - never, never))
        stored = round(solution.storage[name], 4)
        rows.append((name, f"{stored:,.10g}", figure(solution.prices[name], ".4g"), *counts))
    return Table(rows, "<>>>>>")


def _constraints(solution: "Solution") -> Table:
    rows = [("constraint", "least slack", "total price")]
    for name, report in solution.constraints.items():
        slack = None if report.slack is None else float(np.min(report.slack))
        price = None if report.price is None else float(np.sum(report.price))
        rows.append((name, figure(slack, ".4g"), figure(price, ".4g")))
    return Table(rows, "<>>")
