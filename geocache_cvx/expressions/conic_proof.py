"""The bound for a convex problem with an atom that the checker's table lacks.

cvxpy's conic form stands in for that atom, so this bound rests on the rewriting. All that guards it
is a comparison of its values with the user's, at two sample points and at the answer.
"""

import numpy as np

from geocache_cvx.expressions.agreement import agrees, agrees_at_samples
from geocache_cvx.expressions.decomposition import FORMS, Decomposition, FormOptions
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.units import Units
from geocache_cvx.proofs.certificate import CONIC, Certificate
from geocache_cvx.separable.duality import priced
from geocache_cvx.separable.least_cost import least_cost


def form_options_of(certificate: Certificate, units: Units) -> FormOptions | None:
    """The form that a `certificate` names. None if it has scales that the data do not suggest."""
    form = certificate.form.removeprefix(f"{CONIC}, ")
    scales = certificate.scales
    suggested = [*units.guesses, np.ones(len(units.auxiliaries))]
    if form not in FORMS or not any(np.array_equal(scales, each) for each in suggested):
        return None
    return FormOptions(form, scales)


def conic_bound(decomposition: Decomposition, certificate: Certificate, answer: Values) -> float:
    envelopes = decomposition.tracer.envelopes
    if len(envelopes) != len(certificate.tangent_points):
        return -np.inf
    for envelope, points in zip(envelopes, certificate.tangent_points, strict=True):
        if points.size and points.shape[1:] != envelope.x.shape:
            return -np.inf
        envelope.floor = False
        for point in points:
            envelope.add(point)
    problem = decomposition.compiled()
    if not (agrees_at_samples(decomposition) and agrees(decomposition, answer)):
        return -np.inf
    if (coupling := priced(problem, certificate.multipliers)) is None:
        return -np.inf
    prices = coupling.prices[problem.totals], coupling.prices[problem.shared]
    paid = least_cost(problem.separable, *prices, certificate.evidence or {})
    return problem.coupling.offset + (coupling.constant + paid)
