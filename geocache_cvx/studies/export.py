"""Hand a convex question to solvers outside Python."""

import gzip
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cvxpy as cp

from geocache_cvx.common import limits
from geocache_cvx.common.disk import check_writable, replacing
from geocache_cvx.common.errors import InputError, NotConvexError, PathLike, explained, one_of
from geocache_cvx.engine.aggregated import AggregatedProblem
from geocache_cvx.expressions.compiling import compiled
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.exposed import as_written
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variant import Variant
from geocache_cvx.planning.bounds import is_convex, open_tiers, top_files
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.studies.cbf import cbf_text
from geocache_cvx.studies.suites import Instance
from geocache_cvx.studies.trials import FORMULATIONS

_MOST_WORDS = 6  # of an instance's name, in that of its file
_SMALLER = 'leave out the rarest files; if most are equally popular, try "grouped"'
_ENTRIES_PER_CONE = 3


def export(
    subject: Subject,
    path: PathLike,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    formulation: str = "plain",
) -> None:
    """Write a convex question in the Conic Benchmark Format. Its optimum is that of `solve`.

    Without an objective, that is the least miss probability.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    path : str or path
        The file, such as "model.cbf". One that ends in ".gz" is compressed.
    objective, constraints : optional
        A variant's terms, as for `solve`.
    formulation : {"plain", "scaled", "grouped"}, default "plain"
        As cvxpy compiles the terms; with every cone scaled as `solve` poses it; or that, with equal
        files sharing their variables.

    Raises
    ------
    NotConvexError
        If the question is not convex.
    InputError
        If it has a function that is known only by its tangents.
    """
    one_of("formulation", formulation, FORMULATIONS)
    check_writable(path)
    description = as_description(subject, objective, constraints)
    if formulation == "plain":
        limits.MODEL.check(math.prod(description.deployment.shape), _SMALLER)
    variant = _convex(description)
    problem = variant.problem
    if formulation == "plain":
        limits.MODEL.check(_entries([problem.loss, *problem.constraints]), _SMALLER)
        model = as_written(problem, is_exact=True)
    else:
        model = _as_posed(variant, grouping=formulation == "grouped")
    form, columns, _ = compiled(model.objective.expr, model.constraints, [])

    tiers, files = problem.placement.shape
    comments = [f"geocache_cvx: caching of {files} files in {tiers} tiers, {formulation}"]
    if formulation == "plain":
        first = columns[problem.placement.id]
        comments.append(f"Tier l stores file j with the probability x[{first} + l + {tiers} j].")
    content = cbf_text(form, variant.sense, comments).encode("ascii")
    with replacing(path) as scratch:
        scratch.write_bytes(
            gzip.compress(content, mtime=0) if str(path).endswith(".gz") else content
        )


def export_suite(
    instances: Iterable[Instance],
    folder: PathLike,
    formulations: Iterable[str],
    objective: Term | None,
    constraints: Constraints | None,
) -> tuple[list[Path], list[str]]:
    """The files that were written, and why any instance was left out."""
    wanted = [one_of("formulation", name, FORMULATIONS) for name in formulations]
    with explained("make the folder", folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
    written = []
    refusals = []
    for number, instance in enumerate(instances, start=1):
        words = "-".join(re.findall(r"[a-z0-9]+", instance.name.lower())[-_MOST_WORDS:])
        description = as_description(instance.subject, objective, constraints)
        for formulation in wanted:
            path = Path(folder, f"{number:02}-{words}-{formulation}.cbf")
            try:
                export(description, path, formulation=formulation)
            except (InputError, NotConvexError) as error:
                refusals.append(f"{instance.name}, {formulation}: {error}")
            else:
                written.append(path)
    return written, refusals


def _convex(description: Description) -> Variant:
    deployment = description.deployment
    variant = variant_of(description, grouping=True)
    if not (variant.is_convex or description.is_variant) and is_convex(deployment):
        (tier,) = open_tiers(deployment) or [0]
        others = top_files(deployment)
        others[tier] = 0
        variant = Variant(Scope(deployment, tier, others), None, {}, grouping=True)
    if not variant.is_convex or variant.as_printed:
        raise NotConvexError("only a convex question has a conic form, and this one is not convex")
    return variant


def _entries(parts: list[Any]) -> int:
    """About how many variables and cone entries cvxpy would make of these expressions."""
    sizes = {}
    waiting = list(parts)
    while waiting:
        if id(node := waiting.pop()) in sizes:
            continue
        sizes[id(node)] = node.size if isinstance(node, cp.Variable) else 0
        if isinstance(node, cp.Expression) and node.args and not node.is_affine():
            is_cone = not node.is_atom_affine()
            sizes[id(node)] = is_cone * _ENTRIES_PER_CONE * max(each.size for each in node.args)
        waiting += node.args
    return sum(sizes.values())


def _as_posed(variant: Variant, *, grouping: bool) -> cp.Problem:
    problem = variant.problem
    decomposition = problem.decomposition()
    block_problem = decomposition.compiled(problem.advice)
    if decomposition.tracer.envelopes or block_problem.separable.lacks_cones:
        raise InputError("a function that is known by its tangents has no conic form")
    first = AggregatedProblem.first(
        block_problem, problem.file_sizes, problem.capacities, grouping=grouping, exact=True
    )
    model = first.model(problem.advice).coupled
    return cp.Problem(cp.Minimize(model.loss), model.constraints)
