"""The numbers that a description depends on, and that description at other values of them."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.descriptions.schema import READING
from geocache_cvx.expressions.internals import assign
from geocache_cvx.models.description import Description, Source, Subject
from geocache_cvx.models.function import watching_parameters
from geocache_cvx.models.term_errors import Constraints, FromFile, Term
from geocache_cvx.models.variables import Variables
from geocache_cvx.network.laws.base import Described
from geocache_cvx.studies import grid
from geocache_cvx.studies.at_points import Descriptions
from geocache_cvx.terms.base import Sum

_MOST_ENTRIES = 32  # of a list or a parameter that get a row each
# Keys whose numbers name something, or are data for each file.
_NOT_QUANTITIES = {
    *("format_version", "seed", "crs", "area", "name", "names", "tier", "counts", "previous"),
    *("item", "count", "size", "sizes", "time", "x", "y", "id", "users", *READING),
}


class Numbers:
    """The `values` of some fields of a subject, by their names.

    Without `at`, those are all the numbers that it has.
    """

    def __init__(
        self,
        subject: Subject | Callable[..., Subject],
        at: Mapping[str, Any] | None,
        objective: Term | None,
        constraints: Constraints | None,
    ) -> None:
        if at is not None and not (isinstance(at, Mapping) and at):
            raise InputError('at must map fields to their values, such as {"promise": 0.6}')
        self._is_complete = at is None or callable(subject)
        given = _defaults(subject) | dict(at or {})
        vary = {name: [value] for name, value in given.items()} or None
        self._descriptions, _ = Descriptions.of(subject, vary, objective, constraints, ())
        self._given = given if callable(subject) else {}
        self.description = self._descriptions.at(given)
        self.values = {name: float(value) for name, value in given.items() if _is_number(value)}
        if not callable(subject):
            source = grid.source_of(self.description)
            self._descriptions = replace(self._descriptions, source=source)
            if at is None:
                self.values = _of_document(source, self.description)
        self._entries: dict[str, tuple[cp.Parameter, Any]] = {}  # by field
        self._own: dict[str, Array] = {}  # each parameter's value

    def add(self, parameters: list[cp.Parameter]) -> None:
        """Count the named `parameters` among the numbers. A long one has a factor on all of it."""
        for parameter in parameters if self._is_complete else ():
            name = parameter.name()
            if name == f"param{parameter.id}" or name in self._given:
                continue
            own = np.array(parameter.value, float)
            if not np.array_equal(self._own.setdefault(name, own), own):
                raise InputError(f"two parameters are named {name!r}, and differ")
            if own.size > _MOST_ENTRIES:
                self._entries[f"{name} (a factor on all of it)"] = parameter, None
                continue
            for entry in np.ndindex(own.shape):
                self._entries[f"{name}{list(entry) or ''}"] = parameter, entry
        for field, (parameter, entry) in self._entries.items():
            self.values[field] = 1.0 if entry is None else float(self._own[parameter.name()][entry])

    @contextmanager
    def moved(self, changes: Mapping[str, float]) -> Iterator[Description]:
        """The description with some `changes`. The user's parameters get their values back."""
        point = {name: value for name, value in changes.items() if name not in self._entries}
        settings = self._parameters_at(changes)
        parameters = [parameter for parameter, _ in self._entries.values()]
        description = self._at(point) if point else self.description
        if settings:
            constraints = description.constraints.items()
            description = Description(
                description.deployment,
                description.objective and _Setting(description.objective, settings),
                {name: _Setting(term, settings) for name, term in constraints},
            )
        try:
            _set(parameters, settings)
            yield description
        finally:
            _set(parameters, self._own)

    def _parameters_at(self, changes: Mapping[str, float]) -> dict[str, Array]:
        settings: dict[str, Array] = {}
        for field in changes.keys() & self._entries.keys():
            parameter, entry = self._entries[field]
            value = settings.setdefault(parameter.name(), self._own[parameter.name()].copy())
            if entry is None:
                value *= changes[field]
            else:
                value[entry] = changes[field]
        return settings

    def _at(self, point: grid.Point) -> Description:
        source = self._descriptions.source
        if not isinstance(source, Source):
            return self._descriptions.at(self._given | point)
        document = grid.varied(source.document, point)
        if document["library"] is source.document["library"]:  # it need not be built again
            document["library"] = self.description.deployment.library
        source = replace(source, document=_as_distributions(document))
        return replace(self._descriptions, source=source).at({})


@dataclass(frozen=True)
class _Setting:
    """A `term` whose parameters get these `settings`, even if it makes them anew in each call."""

    term: Term
    settings: Mapping[str, Array]

    def __call__(self, m: Variables) -> Any:
        with watching_parameters(lambda parameters: _set(parameters, self.settings)):
            returned = self.term(m)
        for part in _flat(returned):
            _set(part.parameters(), self.settings)
        return returned


def _flat(returned: Any) -> list[Any]:
    is_list = isinstance(returned, list | tuple)
    return [part for each in returned for part in _flat(each)] if is_list else [returned]


def _set(parameters: list[cp.Parameter], settings: Mapping[str, Array]) -> None:
    for parameter in parameters:
        if (value := settings.get(parameter.name())) is not None:
            assign(parameter, value.copy() if value.ndim else float(value))


def _defaults(subject: Any) -> dict[str, Any]:
    listed = inspect.signature(subject).parameters.values() if callable(subject) else ()
    return {each.name: each.default for each in listed if _is_number(each.default)}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _of_document(source: Source, description: Description) -> dict[str, float]:
    """With what the document leaves to a law's defaults, and capacities that it gives as text."""
    document = dict(source.document)
    deployment = description.deployment
    found: dict[str, float] = {}
    for table, tier in zip(document.pop("tier"), deployment.tiers, strict=True):
        coverage = _with_defaults(table.get("coverage"), tier.coverage)
        built = {"capacity": tier.capacity, "coverage": coverage}
        found |= dict(_within(built, f"tier.{tier.name}"))
    document["coverage"] = _with_defaults(document.get("coverage"), deployment.coverage)
    return {name.removeprefix("."): value for name, value in _within(document, "")} | found


def _with_defaults(table: Any, law: Any) -> Any:
    if not isinstance(law, Described):
        return table
    return law.described() | (table if isinstance(table, dict) else {})


def _within(node: Any, path: str) -> Iterator[tuple[str, float]]:
    """Each number under a `node`, by the field that `grid.varied` knows it as."""
    if _is_number(node):
        yield path, float(node)
    elif isinstance(node, FromFile):
        yield from _within(node.term, path)
    elif isinstance(node, Sum):
        yield from _within(grid.addends(node), path)
    elif is_dataclass(node) and grid.has_fields(node):
        yield from _within({each.name: getattr(node, each.name) for each in fields(node)}, path)
    elif isinstance(node, dict):
        for key, entry in node.items():
            is_of_files = key in ("files", "popularity", "popularities") and not _is_number(entry)
            if key not in _NOT_QUANTITIES and not is_of_files:
                yield from _within(entry, path if key == "term" else f"{path}.{key}")
    elif isinstance(node, np.ndarray):
        yield from _within(node.tolist() if node.size <= _MOST_ENTRIES else None, path)
    elif isinstance(node, list | tuple) and sum(map(_is_number, node)) <= _MOST_ENTRIES:
        for name, entry in zip(grid.entry_names(node), node, strict=True):
            yield from _within(entry, f"{path}.{name}")


def _as_distributions(document: dict[str, Any]) -> dict[str, Any]:
    """One probability of a law has moved, so all are rescaled to add up to 1 again."""

    def rescaled(holder: dict[str, Any]) -> dict[str, Any]:
        law = holder.get("coverage")
        if isinstance(law, dict) and "pmf" in law:
            law = law | {"pmf": np.divide(law["pmf"], np.sum(law["pmf"]))}
        if isinstance(law, dict) and "rows" in law:
            total = sum(row["probability"] for row in law["rows"])
            rows = [row | {"probability": row["probability"] / total} for row in law["rows"]]
            law = law | {"rows": rows}
        return holder | {"coverage": law}

    return rescaled(document) | {"tier": [*map(rescaled, document["tier"])]}
