"""The results of one policy at one point, under the names of a study's columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geocache_cvx.common.errors import GeocacheError
from geocache_cvx.common.text import printable
from geocache_cvx.common.values import Array
from geocache_cvx.network.deployment import Deployment, storage
from geocache_cvx.planning.measure import Score, per_request
from geocache_cvx.results.solution import Solution


def of_placement(deployment: Deployment, b: Array, score: Score) -> dict[str, Any]:
    used = dict(zip(deployment.tier_names, storage(deployment, b), strict=True))
    return {
        "hit_probability": score.hit_probability,
        "objective": score.objective,
        "miss_probability": score.miss_probability,
        **_by_name("storage", used),
        **_by_name("measure", score.measures),
    }


def of_solution(deployment: Deployment, best: Solution) -> dict[str, Any]:
    measures = per_request(best.measures, deployment.library.popularity)
    score = Score(best.miss_probability, best.objective, (), measures)
    scalars = {name: np.sum(value) for name, value in best.variables.items() if np.size(value) == 1}
    reports = best.constraints.items()
    prices = {name: np.sum(report.price) for name, report in reports if report.price is not None}
    return {
        **{name: getattr(best, name) for name in ("status", "gap", "bound", "proven")},
        **_by_name("price", best.prices),
        **of_placement(deployment, best.placement, score),
        **_by_name("variable", scalars),
        **_by_name("constraint", prices),
    }


def of_failure(cause: Exception | str) -> dict[str, Any]:
    return {"status": "failed", "reason": reason_of(cause), "proven": False}


def reason_of(cause: Exception | str) -> str:
    reason = str(cause) if isinstance(cause, GeocacheError | str) else repr(cause)
    return printable(" ".join(reason.split()))


def _by_name(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{kind}.{name}": value for name, value in values.items()}
