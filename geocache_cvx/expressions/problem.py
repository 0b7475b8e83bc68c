"""A problem in a placement, as the user wrote it, and what a certificate proves about it."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.conditions import Condition, no_price
from geocache_cvx.expressions.conic_proof import conic_bound, form_options_of
from geocache_cvx.expressions.decomposition import (
    BY_FILE,
    Decomposition,
    FormOptions,
    Unfaithful,
    unfaithful_on_error,
)
from geocache_cvx.expressions.evaluation import Values, nodes, summands
from geocache_cvx.expressions.graph import Evaluated, Findings, ProblemGraph
from geocache_cvx.expressions.internals import Stage, attributes
from geocache_cvx.expressions.special import Special
from geocache_cvx.expressions.units import Units
from geocache_cvx.network.feasibility import refill
from geocache_cvx.proofs.certificate import CONIC, DIRECT, Certificate
from geocache_cvx.proofs.check import BREACH, Evidence, Graph, Linearisation, lower_bound
from geocache_cvx.proofs.verdict import Bound

Auxiliaries = Mapping[int, Array]  # the values of the auxiliary variables, by id

_LIKELY_SHARES = 1e-6, 0.5  # of the library in one cache, at the least and at the most
SHARE_WITHOUT_CAPACITY = 0.1  # a guess, for a tier that the terms are to size


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `loss` over `placement`, rows x files in [0, 1], and any other variables.

    `conditions` are listed by the place that they come from. Among them is that each row stores at
    most its entry of `capacities`, where a file takes its entry of `file_sizes`. A gap of `enough`
    is too small to search on for. `advice` ends the message if the model is too large. Nobody asks
    for the prices of the conditions at the places `unreported`.

    The paper's own problems set three flags. With `fills_caches`, an answer uses all of each
    capacity. With `counts_constant`, a constant in the loss counts in its size, being a part of the
    miss. With `stay_conic`, only conic models are tried, and only the tiers' prices are kept.
    """

    placement: cp.Variable
    loss: cp.Expression
    conditions: Mapping[str, Sequence[Condition]]
    file_sizes: Array
    capacities: Array
    fills_caches: bool = False
    counts_constant: bool = False
    stay_conic: bool = False
    enough: float = 0.0
    advice: str = ""
    unreported: Collection[str] = ()

    @property
    def every_condition(self) -> list[Condition]:
        return [each for listed in self.conditions.values() for each in listed]

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [each.written for each in self.every_condition]

    @cached_property
    def auxiliaries(self) -> list[cp.Variable]:
        """The variables that terms brought, in the order of their first use."""
        every = {each.id: each for x in (self.loss, *self.constraints) for each in x.variables()}
        return [each for each in every.values() if each.id != self.placement.id]

    @cached_property
    def units(self) -> Units:
        shares = np.clip(self.capacities / self.file_sizes.sum(), *_LIKELY_SHARES)
        shares[np.isinf(self.capacities)] = SHARE_WITHOUT_CAPACITY
        margins = [margin for each in self.specials for margin in each.margins]
        parts = [self.loss, *self.constraints, *margins]
        return Units(parts, self.placement, self.auxiliaries, shares)

    @cached_property
    def constant(self) -> float:
        """The sum of the loss's constant terms, which do not count in its size."""
        if self.counts_constant:
            return 0.0
        constants = ((factor, part) for factor, part in summands(self.loss) if part.is_constant())
        return float(sum(factor * Values({}).of(part).item() for factor, part in constants))

    @cached_property
    def graph(self) -> ProblemGraph:
        """For a search: a spline stands in for each of the `specials`."""
        return ProblemGraph(self.loss, self.conditions, self.units, Stage.FITTED)

    @cached_property
    def specials(self) -> list[Special]:
        """Each use of a function that a spline stands in for."""
        return [node for node in nodes(self.loss, *self.constraints) if isinstance(node, Special)]

    @cached_property
    def graph_as_given(self) -> ProblemGraph:
        """With the user's own functions."""
        return self._graph_at(Stage.GIVEN)

    @cached_property
    def _lowered_graph(self) -> ProblemGraph:
        return self._graph_at(Stage.LOWERED)

    def _graph_at(self, stage: Stage) -> ProblemGraph:
        if not self.specials:
            return self.graph
        return ProblemGraph(self.loss, self.conditions, self.units, stage)

    def for_checker(self, evidence: Evidence) -> tuple[Graph, Evidence]:
        """A graph that is nowhere above the user's problem, and a search's `evidence` for it."""
        at = self.graph.translation.nodes()
        polylines = [at[id(each)] for each in self.specials if each.is_polyline and id(each) in at]
        if polylines:
            with suppress(KeyError, ValueError), np.errstate(all="ignore"):  # it may not fit
                planes = Linearisation(self.graph.graph, evidence).planes
                slopes = {f"plane/{node}/0": planes[node].slopes[0] for node in polylines}
                evidence = {**evidence, **slopes}
        return self._lowered_graph.graph, evidence

    def is_shown_infeasible(self, evidence: Evidence) -> bool:
        return lower_bound(*self.for_checker(evidence), counts_loss=False) > 0

    def decomposition(
        self, form_options: FormOptions | None = None, fixed: Array | None = None
    ) -> Decomposition:
        """By default by file, and with the likeliest scales."""
        form_options = form_options or FormOptions(BY_FILE, self.units.guesses[0])
        if form_options.form != BY_FILE or fixed is not None:
            return Decomposition(self.loss, self.constraints, self.units, form_options, fixed)
        naming = {each.id for each, _ in self._namings.values()}
        others = [each for each in self.constraints if each.id not in naming]
        return Decomposition(self.loss, others, self.units, form_options, None, self.names)

    @property
    def names(self) -> dict[int, cp.Expression]:
        """By id, the variables that only name an expression in the placement, and that one."""
        return {key: expression for key, (_, expression) in self._namings.items()}

    def with_names(self, b: Array, auxiliaries: Auxiliaries) -> Auxiliaries:
        """`auxiliaries`, with each of `names` at the value that it has for the placement `b`."""
        values = Values({self.placement.id: b})
        return {
            **auxiliaries,
            **{key: values.of(expression) for key, expression in self.names.items()},
        }

    def evidence(self, findings: Findings) -> dict[str, Array]:
        """The `findings` by the checker's names.

        A variable in `names` was substituted away. It gets its value back, and its defining
        equality gets the multiplier that makes the Lagrangian flat along it.
        """
        point = self.with_names(findings.point[self.placement.id], findings.point)
        findings = findings._replace(point=point)
        if unpriced := self._unpriced_namings(findings):
            slopes = self.graph.slopes(self.graph.evidence(findings))
            prices = {}
            for key, written in unpriced.items():
                slope = np.nan_to_num(slopes[key][0])  # an atom outside the table has none
                is_on_left = getattr(written.args[0], "id", None) == key
                prices[written.id] = -slope if is_on_left else slope
            findings = findings._replace(multipliers={**findings.multipliers, **prices})
        return self.graph.evidence(findings)

    def _unpriced_namings(self, findings: Findings) -> dict[int, cp.Constraint]:
        namings = self._namings.items()
        return {
            key: written for key, (written, _) in namings if written.id not in findings.multipliers
        }

    @cached_property
    def _namings(self) -> dict[int, tuple[cp.Constraint, cp.Expression]]:
        found: dict[int, tuple[cp.Constraint, cp.Expression]] = {}
        for place in self.unreported:
            for written in (each.written for each in self.conditions[place] if each.is_equality):
                for name, expression in (written.args, written.args[::-1]):
                    if self._is_name_for(name, expression):
                        found.setdefault(name.id, (written, expression))
        return found

    def _is_name_for(self, name: cp.Expression, expression: cp.Expression) -> bool:
        is_plain = isinstance(name, cp.Variable) and not attributes(name)
        is_given = [each.id for each in expression.variables()] == [self.placement.id]
        is_other = name is not self.placement
        return is_plain and is_given and is_other and name.shape == expression.shape

    def values(self, b: Array, auxiliaries: Auxiliaries) -> Evaluated:
        return Evaluated(self.graph_as_given, {**auxiliaries, self.placement.id: b})

    def fitted_values(self, b: Array, auxiliaries: Auxiliaries) -> Evaluated:
        """`values` as a search sees them, without a call of the user's functions."""
        return Evaluated(self.graph, {**auxiliaries, self.placement.id: b})

    def as_given(self, values: Evaluated) -> Evaluated:
        """From `fitted_values` to `values`."""
        return Evaluated(self.graph_as_given, values.given) if self.specials else values

    def bound(self, answer: Evaluated, certificate: Certificate, tolerance: float) -> Bound:
        """What a `certificate` shows, if the problem is convex."""
        if certificate.form.startswith(CONIC):
            lower = self._conic_bound(answer, certificate)
        elif self.specials and certificate.form == DIRECT:
            lower = lower_bound(*self.for_checker(certificate.evidence or {}))
        else:
            lower = self.direct_bound(certificate)
        if not np.isfinite(lower):
            return Bound()
        return Bound(lower, self.priced_breach(answer, certificate))

    def direct_bound(self, certificate: Certificate) -> float:
        """The checker's bound on `graph`. That of the latest `certificate` is remembered."""
        known, lower = vars(self).get("_latest_bound", (None, -np.inf))
        if known is not certificate:
            evidence = certificate.evidence if certificate.form == DIRECT else None
            lower = lower_bound(self.graph.graph, evidence or {})
            vars(self)["_latest_bound"] = certificate, lower
        return float(lower)

    def price(self, certificate: Certificate | None, condition: Condition) -> Array:
        """How much the loss falls per unit by which each entry of `condition` is relaxed."""
        number = self.graph.numbers.get(condition.written.id)
        evidence = (certificate and certificate.evidence) or {}
        multiplier = evidence.get(f"multiplier/{number}")
        if multiplier is None or multiplier.size != condition.written.size:
            return no_price(condition)
        return condition.price(multiplier.reshape(condition.written.shape))

    def priced_breach(self, answer: Evaluated, certificate: Certificate) -> float:
        """What the loss gains by the little that an `answer` breaks the constraints."""
        try:
            gain = answer.answer.priced_breach(certificate.evidence or {})
        except ValueError:  # the multipliers are not this problem's
            return np.inf
        if self.graph.cones:  # they have no multipliers here, so the allowed breach is charged
            gain += BREACH * abs(answer.loss - self.constant)
        return gain

    def _conic_bound(self, answer: Evaluated, certificate: Certificate) -> float:
        form_options = form_options_of(certificate, self.units)
        if form_options is None or not self.graph.beyond_the_table or self.specials:
            return -np.inf
        try:
            with unfaithful_on_error():
                return conic_bound(self.decomposition(form_options), certificate, answer)
        except Unfaithful:
            return -np.inf

    def repair(self, b: Array) -> None:
        """Bring `b` inside [0, 1] and the capacities, in place."""
        np.clip(b, 0, 1, out=b)
        for row, used, capacity in zip(b, stored(b, self.file_sizes), self.capacities, strict=True):
            if self.fills_caches or used > capacity:
                refill(row, self.file_sizes, capacity)


def stored(b: Any, file_sizes: Array) -> Any:
    """b @ file_sizes for an array or an expression, without a copy where every file takes 1."""
    is_one = not file_sizes.strides[0] and file_sizes[0] == 1
    return b.sum(axis=b.ndim - 1) if is_one else b @ file_sizes
