"""What `verify` returns."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import figure, printable
from geocache_cvx.common.values import Report
from geocache_cvx.oracles import Relaxation
from geocache_cvx.results import packing

_NO_VERDICT = "NOT verified: nothing disagrees, but there is no proven optimum to confirm it."

Outcome = Literal["agrees", "short", "failed", "disagrees"]


@dataclass(frozen=True)
class Check:
    """One `model` on one `solver` against its `reference`.

    `value` is the hit probability or a variant's objective, and `error` is relative to the
    reference's miss probability or objective. "short" means that a true gap is left, as when a
    solver stopped early; "failed" that it gave no answer.
    """

    model: str
    solver: str | None
    reference: str
    outcome: Outcome
    value: float | None = None
    error: float | None = None
    violation: float | None = None
    kkt_residual: float | None = None

    @property
    def ok(self) -> bool:
        return self.outcome != "disagrees"


@dataclass(frozen=True)
class Judgement:
    """A user's placement. `shortfall` is how far it is behind the best that was found, in hit
    probability or in a variant's objective; `broken` names the constraints that it breaks.
    """

    feasible: bool
    hit_probability: float
    objective: float | None
    shortfall: float | None
    violation: float
    broken: tuple[str, ...] = ()
    bound: float | None = None  # for stations' lists, which are judged against it

    def __str__(self) -> str:
        return self.about("Your placement")

    def about(self, subject: str) -> str:
        if not self.feasible:
            return f"{subject} is not feasible: it breaks {' and '.join(self.broken)}."
        behind = "The objective has no finite value there."
        if self.shortfall is not None:
            whose = "It" if self.objective is None else f"Its objective, {self.objective:.6g},"
            goal = "the best" if self.bound is None else "the bound"
            behind = f"{whose} is {self.shortfall:.3g} short of {goal}."
        if math.isnan(self.hit_probability):
            return f"{subject} is feasible. {behind}"
        return f"{subject} is feasible, with hit probability {self.hit_probability:.6f}. {behind}"


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Report):
    """What `verify` returns. It is true if `ok` is.

    Attributes
    ----------
    checks : tuple of Check
        Each model on each solver, with its outcome.
    findings : tuple of str
        Facts about the network that are no fault of a model or a solver.
    relaxation : Relaxation or None
        Theorem 1's answer, for Poisson tiers.
    shortfall : float or None
        How far the optimum is behind that.
    placement : Judgement or None
        Of your placement or lists: `feasible`, `hit_probability`, `shortfall` and `broken`.
    """

    checks: tuple[Check, ...]
    findings: tuple[str, ...] = ()
    relaxation: Relaxation | None = None
    shortfall: float | None = None  # of the optimum, behind Theorem 1
    placement: Judgement | None = None

    @property
    def ok(self) -> bool:
        """Nothing disagrees, some solver confirms each model, and a given placement is feasible."""
        confirmed = {check.model for check in self.checks if check.outcome == "agrees"}
        return not self._is_refuted and all(check.model in confirmed for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        theorem = self.relaxation
        return {
            "format_version": FORMAT_VERSION,
            "ok": self.ok,
            "checks": [asdict(check) | {"ok": check.ok} for check in self.checks],
            "findings": list(self.findings),
            "relaxation": theorem
            and {
                "hit_probability": theorem.hit_probability,
                "attainable": theorem.attainable,
                "shortfall": self.shortfall,
            },
            "placement": self.placement and packing.plain(asdict(self.placement), pack=False),
        }

    def __repr__(self) -> str:
        return f"Verification(ok={self.ok}, checks={len(self.checks)})"

    def _parts(self) -> list[Part]:
        rows: list[tuple[str, ...]] = [
            ("model", "solver", "against", "value", "error", "violation", "KKT", "outcome")
        ]
        for check in self.checks:
            small = (check.error, check.violation, check.kkt_residual)
            figures = figure(check.value, "#.7g"), *(figure(each, ".0e") for each in small)
            rows.append(
                (check.model, check.solver or "-", check.reference, *figures, check.outcome)
            )
        notes = [*self.findings, str(self.placement)] if self.placement else self.findings
        table = [Table(rows, "<<<>>>><")] if self.checks else []
        return [*table, "\n".join([*map(printable, notes), self._verdict])]

    @property
    def _is_refuted(self) -> bool:
        is_infeasible = self.placement is not None and not self.placement.feasible
        return is_infeasible or not all(check.ok for check in self.checks)

    @property
    def _verdict(self) -> str:
        if self._is_refuted:
            return "NOT verified."
        return "Verified." if self.ok else _NO_VERDICT
