"""A deployment together with the question asked of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from geocache_cvx.common.errors import GeocacheError, InputError
from geocache_cvx.common.tables import Part
from geocache_cvx.common.values import Report
from geocache_cvx.models.models import is_variant
from geocache_cvx.models.scope import Scope
from geocache_cvx.models.term_errors import Constraints, Term, named
from geocache_cvx.models.typesetting.problem import typeset
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import Deployment


@dataclass(frozen=True)
class Source:
    """What a description was built from, so that it can be varied and built again elsewhere."""

    document: dict[str, Any]
    folder: Path
    name: str
    data_files: tuple[Path, ...] = ()


@dataclass(frozen=True, eq=False)
class Description(Report):
    """A network with the question that is asked of it. This is what `load` returns.

    Without an objective or constraints, the question is the paper's.

    Parameters
    ----------
    deployment : Deployment
        The network.
    objective : function, optional
        A function from the `Variables` to `cp.Minimize(...)` or `cp.Maximize(...)`, or a built-in
        term. By default, the fewest misses.
    constraints : list or mapping of functions, optional
        Functions from the `Variables` to cvxpy constraints, or built-in terms. A mapping gives them
        names.
    """

    deployment: Deployment
    objective: Term | None = None
    constraints: Mapping[str, Term] = field(default_factory=dict)
    _source: Source | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._set(constraints=named(self.constraints))

    @property
    def source(self) -> Source | None:
        """The document that this was loaded from, if it was."""
        return self._source

    @property
    def is_variant(self) -> bool:
        """Whether there is an objective, a constraint, or files with sizes."""
        return is_variant(self.deployment, self.objective, self.constraints)

    def _parts(self) -> list[Part]:
        lines = []
        if self.objective is not None:
            lines.append(f"objective: {getattr(self.objective, 'kind', 'custom')}")
        if self.constraints:
            lines.append(f"constraints: {', '.join(map(repr, self.constraints))}")
        return [*self.deployment._parts(), "\n".join(lines)]

    def _typeset(self) -> str:
        scope = Scope.of(self.deployment)
        return typeset(Variant(scope, self.objective, self.constraints, grouping=True))

    def _repr_mimebundle_(self, **wanted: Any) -> dict[str, str]:
        """A notebook would show HTML in place of LaTeX, so there is only one of the two."""
        try:
            return {"text/plain": str(self), "text/latex": self._typeset()}
        except GeocacheError:
            return super()._repr_mimebundle_()


Subject = Deployment | Description


def as_description(
    subject: Subject, objective: Term | None = None, constraints: Constraints | None = None
) -> Description:
    """`subject` with its objective replaced and its constraints added to, where they are given."""
    if isinstance(subject, Deployment):
        subject = Description(subject)
    if not isinstance(subject, Description):
        raise InputError(
            f"expected a Deployment or a Description, not a {type(subject).__name__}; "
            "load() reads a description from a file"
        )
    terms = dict(subject.constraints)
    for name, term in named(constraints).items():
        terms[f"{name} (added)" if name in terms else name] = term
    chosen = subject.objective if objective is None else objective
    if objective is None and terms.keys() == subject.constraints.keys():
        return subject
    if (source := subject.source) is not None:  # so that a sweep can still vary its fields
        listed = source.document.get("constraint") or []
        added = [
            {"name": name, "term": terms[name]} for name in terms if name not in subject.constraints
        ]
        changed = {"constraint": [*(listed if isinstance(listed, list) else [listed]), *added]}
        source = replace(
            source,
            document=source.document | changed | ({"objective": objective} if objective else {}),
        )
    return Description(subject.deployment, chosen, terms, source)
