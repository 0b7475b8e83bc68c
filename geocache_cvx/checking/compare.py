"""The optimum beside the paper's heuristics, LRU, and users' own placements."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import InputError, located
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import figure, printable
from geocache_cvx.common.values import Array, Report
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.own_policies import by_name, placed_by
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.deployment import as_placement
from geocache_cvx.planning.measure import Measure, Score
from geocache_cvx.planning.policies import PLAN, Policies, chosen_policies, notes_on_lru
from geocache_cvx.results import packing
from geocache_cvx.results.summary import BEST_AT_RANDOM
from geocache_cvx.stations.policy import planned, warn_if_unlike

_ALONE = ("OPT", "H1", "LRU")
_USUAL = ("OPT", "LOA", "OPT/H1", "OPT/H2", "OPT/H3", "H1/OPT", "H1", "H2", "H3", "LRU")


@dataclass(frozen=True, eq=False)
class Comparison(Report):
    """What `compare` returns. Every mapping is by the policy's name, the best first.

    Attributes
    ----------
    policies : mapping of str to float
        The hit probability, as the variant defines it.
    placements : mapping of str to array
        Tiers x files. For "PLAN", the share of the tier's stations that store each file.
    objectives : mapping of str to float or None
        A variant's objective, or None where it has no finite value. Empty without a variant.
    broken : mapping of str to tuple of str
        The constraints that a policy breaks, for those that break any. They rank last.
    hit_measure : str or None
        What a hit is, if a term has redefined it.
    on_sites : bool
        Whether the stations are real ones, where "OPT" is only the best *random* placement.
    uses_hit : bool
        False if no term uses the hit probability. The summary then leaves it out.
    """

    policies: Mapping[str, float]
    placements: Mapping[str, Array]
    objectives: Mapping[str, float | None] = field(default_factory=dict)
    broken: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    hit_measure: str | None = None
    on_sites: bool = False
    uses_hit: bool = True

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"objectives": {}, "broken": {}} | state)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `geocache compare --json` prints them."""
        keys = "policies", "objectives", "broken", "hit_measure"
        content = packing.plain({key: getattr(self, key) for key in keys}, pack=False)
        return {"format_version": FORMAT_VERSION, **content, "notes": notes_on_lru(self.policies)}

    def __repr__(self) -> str:
        return f"Comparison({dict(self.policies)})"

    def _parts(self) -> list[Part]:
        feasible = (hit for name, hit in self.policies.items() if name not in self.broken)
        best = float(np.fmax.reduce(list(feasible) or list(self.policies.values())))
        table = {"policy": list(self.policies)}
        if self.uses_hit and not math.isnan(best):
            table["hit probability"] = [_shown(hit) for hit in self.policies.values()]
        if self.objectives:
            table["objective"] = [figure(value) for value in self.objectives.values()]
        else:
            table["behind the best"] = [_shown(best - hit) for hit in self.policies.values()]
        alignment = "<" + ">" * (len(table) - 1)
        if self.broken:
            alignment += "<"
            table["breaks"] = [", ".join(self.broken.get(name, ())) for name in self.policies]
        ranking = Table([tuple(table), *zip(*table.values(), strict=True)], alignment)
        notes = [f"A hit is the {printable(self.hit_measure)}."] if self.hit_measure else []
        if self.on_sites and "OPT" in self.policies:
            notes.append(BEST_AT_RANDOM.format("OPT"))
        return [ranking, *notes, *notes_on_lru(self.policies)]


def compare(
    subject: Subject,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    policies: Iterable[str] | None = None,
    placements: Mapping[str, Any] | None = None,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
) -> Comparison:
    """Rank the optimum against heuristics and your own placements, all by the same measure.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    objective, constraints : optional
        A variant's terms, as for `solve`. They judge every policy, but only "OPT" heeds them.
    policies : list of str, optional
        "OPT" (what `solve` gives), "PAPER" (the optimum without terms), "LOA" (from empty caches),
        "H1" or "MPC" (the top files), "H2", "H3", "UC" (every file alike) or "LRU", or a mix such
        as "OPT/H1": one rule for the first tier and one for the rest, or one for each tier. In a
        mix, OPT gives its tier the fewest misses beside the tiers before it. On real sites, "PLAN"
        is what `plan` gives. By default, the paper's selection.
    placements : mapping of str to placement or rule, optional
        Your own, to rank: each tiers x files, or a function from the deployment to that. A rule
        that raises is marked as one that breaks a constraint is.
    solver, tolerance, time_limit : optional
        As for `solve`. Each policy has the time limit for itself.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> ranking = geo.compare(geo.example("paper"), policies=["H1", "OPT"])
    >>> list(ranking.policies)
    ['OPT', 'H1']
    """
    description = as_description(subject, objective, constraints)
    maker = Policies(description, solver=solver, tolerance=tolerance, time_limit=time_limit)
    tiers = len(description.deployment.tiers)
    own = by_name("placements", placements)
    names = chosen_policies(_usual(description) if policies is None else policies, own, tiers)
    measure = Measure(description)
    placed = {name: maker.placed(name)[0] for name in names if name != PLAN}
    scores = {name: measure.score(b) for name, b in placed.items()}
    at_random = list(placed)
    if PLAN in names:
        placed[PLAN], scores[PLAN], *_ = planned(description, time_limit)
        if at_random or own:
            warn_if_unlike(description.deployment)
    for name, given in own.items():
        placed[name], scores[name] = _own(measure, name, given)
    if "OPT" in scores and not description.is_variant:
        # A policy that beats OPT within the tolerance is an optimum too, so OPT becomes that one.
        leader = min(["OPT", *at_random], key=lambda name: scores[name].miss_probability)
        if scores[leader].miss_probability >= (1 - tolerance) * scores["OPT"].miss_probability:
            scores["OPT"] = scores[leader]
            placed["OPT"] = placed[leader]
    losses = {name: measure.loss(score) for name, score in scores.items()}
    if "OPT" in losses and description.is_variant:  # within the tolerance, OPT wins a tie
        losses["OPT"] -= tolerance * abs(losses["OPT"])
    ranked = sorted(
        scores, key=lambda name: (bool(scores[name].broken), losses[name], name != "OPT")
    )
    return Comparison(
        {name: scores[name].hit_probability for name in ranked},
        {name: placed[name] for name in ranked},
        {name: scores[name].objective for name in ranked if description.is_variant},
        {name: scores[name].broken for name in ranked if scores[name].broken},
        measure.own_hit.name if measure.own_hit else None,
        description.deployment.law.layout is not None,
        measure.variant is None or measure.variant.uses_hit,
    )


def _shown(probability: float) -> str:
    return "-" if math.isnan(probability) else f"{probability:.6f}"


def _usual(description: Description) -> tuple[str, ...]:
    if not description.deployment.law.is_known:
        return _ALONE
    usual = _USUAL if len(description.deployment.tiers) > 1 else _ALONE
    return (*usual, "PAPER") if description.objective or description.constraints else usual


def _own(measure: Measure, name: str, given: Any) -> tuple[Array, Score]:
    """A user's placement or rule. A rule that fails is marked, and the others are still ranked."""
    deployment = measure.description.deployment
    if not callable(given):
        with located(f"placement {name!r}"):
            b = as_placement(deployment, given)
        return b, measure.of_own(b)
    try:
        b = placed_by(given, deployment)
    except InputError as error:
        return np.full(deployment.shape, np.nan), Score(np.nan, None, (str(error),))
    return b, measure.of_own(b)
