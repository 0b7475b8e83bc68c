"""The optimum beside the paper's heuristics, and beside what operators run today."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.common.text import columns
from geocache_cvx.common.values import Array, Report
from geocache_cvx.models.paper import OneTier
from geocache_cvx.network.deployment import Deployment, miss_probability, slots, top_row
from geocache_cvx.planning.description import Description, Subject, as_description
from geocache_cvx.planning.loa import Descent
from geocache_cvx.planning.solve import solve
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings

RULES = ("OPT", "H1", "H2", "H3", "LRU")
OPTIMA = ("OPT", "PAPER")
ALONE = ("OPT", "H1", "LRU")
USUAL = ("OPT", "LOA", "OPT/H1", "OPT/H2", "OPT/H3", "H1/OPT", "H1", "H2", "H3", "LRU")


@dataclass(frozen=True, eq=False)
class Comparison(Report):
    """`policies` maps each name to its hit probability, best first."""

    policies: Mapping[str, float]
    placements: Mapping[str, Array]

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "policies": dict(self.policies)}

    def __repr__(self) -> str:
        return f"Comparison({dict(self.policies)})"

    def __str__(self) -> str:
        best = max(self.policies.values())
        rows = [(name, f"{hit:.6f}", f"{best - hit:.6f}") for name, hit in self.policies.items()]
        return columns([("policy", "hit probability", "behind the best"), *rows], "<>>")


def compare(
    subject: Subject,
    *,
    policies: Iterable[str] | None = None,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
) -> Comparison:
    """Rank placement policies by their hit probability.

    A policy is "OPT" (what `solve` gives), "LOA" (from empty caches), "H1", "H2", "H3" or "LRU", or
    a mix such as "OPT/H1": one rule for the first tier and one for the rest, or one for each tier.
    In a mix, OPT places its tier at its best beside the tiers before it. Only plain OPT heeds a
    variant's terms; "PAPER" is the optimum without them.
    """
    question = as_description(subject)
    deployment, settings = (
        question.deployment,
        partial(SolverSettings, solver, tolerance, time_limit),
    )
    settings()
    slots(deployment)  # heuristics need capacities, and files of one size
    if policies is None:
        usual = USUAL if len(deployment.tiers) > 1 else ALONE
        policies = (*usual, "PAPER") if question.is_variant else usual
    placements = {}
    for name in checked_policies(policies, len(deployment.tiers)):
        if name not in OPTIMA:
            placements[name] = policy_placement(deployment, name, settings())
            continue
        best = optimum(question, name, solver=solver, tolerance=tolerance, time_limit=time_limit)
        if best.hit_measure:
            raise InputError(f"compare does not apply: a hit is here the {best.hit_measure}")
        placements[name] = best.placement
    hits = {name: 1 - miss_probability(deployment, b) for name, b in placements.items()}
    if "OPT" in hits and not question.is_variant:  # another may reach it too, and round better
        leader = max(["OPT", *hits], key=hits.__getitem__)
        if hits[leader] - hits["OPT"] <= tolerance * (1 - hits["OPT"]):
            hits["OPT"], placements["OPT"] = hits[leader], placements[leader]
    ranked = sorted(hits, key=lambda name: (-hits[name], name != "OPT"))
    return Comparison({name: hits[name] for name in ranked}, placements)


def checked_policies(policies: Iterable[str], tiers: int) -> list[str]:
    listed = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys(str(name).strip().upper() for name in listed))
    if not names:
        raise InputError("policies is empty")
    for name in names:
        rules = name.split("/")
        for rule in rules:
            one_of("policy", rule, RULES if len(rules) > 1 else (*RULES, "LOA", "PAPER"))
        if len(rules) not in (1, 2, tiers):
            raise InputError(f"policy {name!r} has {len(rules)} rules for {tiers} tiers")
    return names


def optimum(question: Description, policy: str, **options: Any) -> Solution:
    """The answer of one of the OPTIMA."""
    return solve(question if policy == "OPT" else question.deployment, **options)


def policy_placement(deployment: Deployment, policy: str, settings: SolverSettings) -> Array:
    """The placement of any policy but the OPTIMA."""
    placement, tiers = np.zeros(deployment.shape), range(len(deployment.tiers))
    if policy == "LOA":
        descent = Descent(deployment, placement, tiers, settings, grouping=True)
        descent.run("conic", 100)
        return descent.placement
    rules = policy.split("/")
    for tier in tiers:
        rule = rules[min(tier, len(rules) - 1)]
        if rule == "OPT":
            best = OneTier(deployment, tier, placement, grouping=True).solve(settings)
            placement[tier] = best.placement[tier]
        else:
            placement[tier] = _heuristic(deployment, tier, rule)
    return placement


def top_files_hit_probability(deployment: Deployment) -> float:
    """What storing the most popular files everywhere achieves."""
    rows = [_heuristic(deployment, tier, "H1") for tier in range(len(deployment.tiers))]
    return 1 - miss_probability(deployment, np.array(rows))


def _heuristic(deployment: Deployment, tier: int, rule: str) -> Array:
    popularity, capacities = deployment.library.popularity, slots(deployment)
    capacity, files = capacities[tier], len(popularity)
    if rule == "LRU":
        return oracles.che(deployment.library, capacity).probabilities
    if rule == "H1" or capacity == 0:
        return top_row(popularity, capacity)
    if rule == "H2":  # the next files; where the library ends, it starts again from the top
        skip = capacities[:tier].sum() % files
        wrapped = top_row(popularity, max(skip + capacity - files, 0))
        return np.minimum(top_row(popularity, capacity, skip=skip) + wrapped, 1)
    spread = min(capacity * _density_ratio(deployment, tier), files)
    return np.asarray(top_row(popularity, spread) * capacity / spread)


def _density_ratio(deployment: Deployment, tier: int) -> int:
    """H3's ratio, E[N_l | N_1 > 0] / E[N_1] rounded up: t_l / t_1, or M s_l / t_1 for M-or-None."""
    law = deployment.law
    first_stores_it = (np.arange(law.width) == 0).astype(float)[:, None]
    covered = 1 - law.miss(first_stores_it)[0]
    if tier == 0 or covered < 1e-9:
        return 1
    beside_the_first = law.means[tier] - law.curve(tier, first_stores_it).gain(0.0)[0]
    return max(1, math.ceil(beside_the_first / covered / law.means[0] - 1e-6))
