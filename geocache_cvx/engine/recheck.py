"""The bound that a saved certificate gives. The cuts are searched afresh, and no solver runs."""

import math

import numpy as np

from geocache_cvx.engine.cuts import WarmStart, prove
from geocache_cvx.engine.incumbent import CheckedBound
from geocache_cvx.engine.question import Question
from geocache_cvx.engine.responses import SubproblemSolver
from geocache_cvx.engine.rewritings import Rewritten, Unfaithful
from geocache_cvx.expressions.agreement import agrees
from geocache_cvx.expressions.decomposition import FORMS, Rewriting
from geocache_cvx.expressions.evaluation import Values, largest
from geocache_cvx.proofs.certificate import Certificate

_SEARCH_SHARE = 1e-3  # of the gap allowed, which the search for cuts may lose
_LEAST_UNIT = 1e-2  # of an unknown's size at a sample point
_SCALES = 1e-100, 1e100  # a certificate with others would overflow


def rechecked(
    question: Question, certificate: Certificate, answer: Values, allowed_gap: float, size: float
) -> CheckedBound | None:
    """None if the certificate does not fit the question. The search starts at the `answer`."""
    scales = certificate.scales
    fits = certificate.form in FORMS and scales.shape == (len(question.auxiliaries),)
    if not (fits and np.all((scales >= _SCALES[0]) & (scales <= _SCALES[1]))):
        return None
    try:
        rewritten = Rewritten(question, Rewriting(certificate.form, scales)).check()
    except Unfaithful:
        return None

    decomposition = rewritten.decomposition
    envelopes = decomposition.tracer.envelopes
    if len(envelopes) != len(certificate.tangent_points):
        return None
    for envelope, points in zip(envelopes, certificate.tangent_points, strict=True):
        if points.size and points.shape[1:] != envelope.x.shape:
            return None
        envelope.floor = False
        for point in points:
            envelope.add(point)
    if envelopes:
        rewritten.compile()
    problem = rewritten.problem
    duals = certificate.multipliers
    if duals.shape != problem.coupling.sides.shape or not agrees(decomposition, answer):
        return None

    separable = problem.separable
    here = decomposition.point(answer)
    usual = decomposition.point(question.units.sample(1, scales))
    x = np.asarray(here.x)
    shared = np.nan_to_num(here.shared, posinf=0, neginf=0)
    units = largest(np.abs(x).mean(axis=1), _LEAST_UNIT * np.abs(np.asarray(usual.x)).mean(axis=1))
    units[np.isfinite(separable.high - separable.low) | (units == 0)] = 1
    shared_units = largest(shared, _LEAST_UNIT * usual.shared)
    shared_units[shared_units == 0] = 1
    subproblem_solver = SubproblemSolver(
        separable, rewritten.subproblems, units, size, _SEARCH_SHARE * allowed_gap, math.inf
    )
    start = WarmStart(x, np.arange(separable.files), shared, shared_units)
    duals = problem.coupling.in_dual_cones(np.nan_to_num(duals))
    proof = prove(problem, duals, subproblem_solver, start)
    return CheckedBound(proof, decomposition, problem, certificate.tangent_points)
