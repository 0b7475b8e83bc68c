"""Build objectives and constraints from their tables in a description."""

from dataclasses import MISSING, dataclass, fields
from typing import Any

from geocache_cvx import terms
from geocache_cvx.common.errors import InputError, located, one_of
from geocache_cvx.descriptions.builder import Builder
from geocache_cvx.models.term_errors import Term
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.reading.placements import read_placement

KINDS = {term.kind: term for name in terms.__all__ if hasattr(term := getattr(terms, name), "kind")}
OBJECTIVES = [kind for kind, term in KINDS.items() if issubclass(term, terms.Objective)]
CONSTRAINTS = [kind for kind in KINDS if kind not in OBJECTIVES]


@dataclass(frozen=True)
class Terms:
    """A table's keys are the fields of the built-in term of its `kind`."""

    builder: Builder
    deployment: Deployment

    def objective(self, given: Any) -> Term | None:
        """One table, or several, which add up with their weights."""
        if given is None or callable(given):
            return given  # type: ignore[no-any-return]
        addends = []
        for table in _tables(given):
            term = self._term(table, OBJECTIVES, "weight")
            addends.append(table["weight"] * term if _is_weighted(table) else term)
        return sum(addends) or None

    def constraints(self, given: Any) -> dict[str, Term]:
        named: dict[str, Term] = {}
        for number, table in enumerate([] if given is None else _tables(given), start=1):
            with located(f"constraint {number}"):
                built = table.get("term")  # from Python: no document can hold a function
                term = built if callable(built) else self._term(table, CONSTRAINTS, "name")
                name = str(table.get("name", table.get("kind")))
                if name in named and "name" in table:
                    raise InputError(f"duplicate constraint name {name!r}")
            named[f"{name} {number}" if name in named else name] = term
        return named

    def _term(self, table: dict[str, Any], kinds: list[str], extra: str) -> Any:
        if "kind" not in table:
            raise InputError(f"kind is missing; choose from {', '.join(kinds)}")
        return self._built(KINDS[one_of("kind", table["kind"], kinds)], table, "kind", extra)

    def _built(self, record: Any, table: dict[str, Any], *extras: str) -> Any:
        arguments = {}
        for name, value in table.items():
            one_of("key", name, [*(each.name for each in fields(record)), *extras])
            if name not in extras:
                with located(name):
                    arguments[name] = self._argument(name, value)
        for each in fields(record):
            if each.default is each.default_factory is MISSING and each.name not in arguments:
                raise InputError(f"{each.name} is missing")
        return record(**arguments)

    def _argument(self, name: str, value: Any) -> Any:
        if name == "files":  # in a description a file is a name, so 7 means "7"
            return tuple(map(str, _listed(value)))
        if name in ("tier", "name"):
            return str(value)
        if name == "worst" and not isinstance(value, bool):
            raise InputError(f"it must be true or false, not {value!r:.80}")
        if name == "previous" and isinstance(value, str):
            # Some of yesterday's files may be gone today, which deserves only a warning.
            lenient = {"deployment": self.deployment, "skip_bad_rows": True}
            return self.builder.from_file(read_placement, value, **lenient)
        if name == "popularity" and isinstance(value, dict):
            return self.builder.library(value)
        if name == "popularities":
            return tuple(self._argument("popularity", each) for each in _listed(value))
        if name == "classes":
            return tuple(self._built(terms.UserClass, table) for table in _tables(value))
        if name == "coverage":
            return {
                tier: self.builder.law(law)
                for table in _tables(value)
                for tier, law in table.items()
            }
        return value


def _is_weighted(table: dict[str, Any]) -> bool:
    if not isinstance(table.get("weight", 1), int | float):
        raise InputError(f"weight must be a number, not {table['weight']!r:.80}")
    return "weight" in table


def _listed(given: object) -> list[Any]:
    if not isinstance(given, list):
        raise InputError(f"it must be a list, not {given!r:.80}")
    return given


def _tables(given: object) -> list[dict[str, Any]]:
    tables: list[Any] = given if isinstance(given, list) else [given]
    if not all(isinstance(table, dict) for table in tables):
        raise InputError(f"it must be a table of keys, or a list of them, not {given!r:.80}")
    return tables
