"""What a solution holds. `Solution` explains each field, and adds what can be done with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from geocache_cvx.common.values import Array, ByTier
from geocache_cvx.results.records import Answer, ConstraintReport, Step


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SolutionFields(Answer):
    placement: Array
    prices: ByTier
    storage: ByTier
    names: tuple[str, ...] | None
    poisson_means: ByTier | None
    method: str
    groups: int | None = None
    history: tuple[Step, ...] = ()
    objective: float | None = None
    constraints: Mapping[str, ConstraintReport] = field(default_factory=dict)
    measures: Mapping[str, float] = field(default_factory=dict)
    variables: Mapping[str, float | Array] = field(default_factory=dict)
    hit_measure: str | None = None
    whole_files: bool = True
    bound: float | None = None
    objective_gap: float | None = None
    proven: bool = False
    notes: tuple[str, ...] = ()
    uses_hit: bool = True

    @property
    def tier_names(self) -> tuple[str, ...]:
        return tuple(self.prices)
