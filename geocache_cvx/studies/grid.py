"""The points of a sweep: a description with some of its fields replaced."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, located, one_of
from geocache_cvx.descriptions import schema
from geocache_cvx.descriptions.terms import KINDS
from geocache_cvx.models.description import Description, Source
from geocache_cvx.models.term_errors import FromFile
from geocache_cvx.network import laws
from geocache_cvx.network.joint import MOrNone
from geocache_cvx.network.laws.base import Described
from geocache_cvx.network.library import Library
from geocache_cvx.network.points import Stations
from geocache_cvx.network.sites import Sites
from geocache_cvx.terms import UserClass
from geocache_cvx.terms.base import Sum

Point = dict[str, Any]
_KEYS: dict[str, type[schema.Keys]] = {"library": schema.LibraryKeys, "tier": schema.TierKeys}


def source_of(description: Description) -> Source:
    """The document behind a description. One made in Python gets a document of its parts."""
    if description.source is not None:
        if pipes := [path for path in description.source.data_files if not path.is_file()]:
            raise InputError(f"a sweep reads {pipes[0]} many times, so it must be an ordinary file")
        return description.source
    deployment = description.deployment
    document = {
        "library": _table(deployment.library),
        "tier": [vars(tier) | {"coverage": _table(tier.coverage)} for tier in deployment.tiers],
        "coverage": _table(deployment.coverage),
        "objective": description.objective,
        "constraint": [
            {"name": name, "term": term} for name, term in description.constraints.items()
        ],
    }
    return Source(document, Path.cwd(), "the deployment")


def points_of(vary: Mapping[str, Iterable[Any]]) -> list[Point]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            'vary must map at least one field to its values: {"library.zipf": [0.8, 1]}'
        )
    axes = {}
    for field, values in vary.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"vary: {field} needs a list of values, not {values!r}")
        listed = itertools.islice(values, limits.SWEEP_POINTS.most + 1)
        axes[field] = list({cell(value): value for value in map(plain_value, listed)}.values())
        if not axes[field]:
            raise InputError(f"vary: {field} has no values")
    limits.SWEEP_POINTS.check(math.prod(map(len, axes.values())))
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def varied(document: dict[str, Any], point: Point) -> dict[str, Any]:
    """A copy of `document` with each field of `point`, such as tier.small.capacity, set."""
    for field, value in point.items():
        with located(f"vary {field}"):
            document = _with(document, str(field), value, schema.DocumentKeys)
    return document


def cell(value: Any) -> str:
    """A varied value as text, which is also how a finished row is recognised."""
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def _with(node: Any, path: str, value: Any, keys: type[schema.Keys] | None) -> Any:
    if not path:
        return value
    step, _, rest = path.partition(".")
    if isinstance(node, Sum):
        parts = _with(addends(node), path, value, None)
        weights = [checks.number("an objective's weight", part["weight"]) for part in parts]
        return Sum(tuple(zip(weights, (part["term"] for part in parts), strict=True)))
    if isinstance(node, list | tuple | np.ndarray):
        names = entry_names(node)
        step = max((n for n in names if f"{path}.".startswith(f"{n}.")), key=len, default=step)
        numbered = step not in names and step.isdecimal() and 1 <= int(step) <= len(node)
        at = int(step) - 1 if numbered else names.index(one_of("entry", step, names))
        return [*node[:at], _with(node[at], path[len(step) + 1 :], value, keys), *node[at + 1 :]]
    if isinstance(node, FromFile):
        return replace(node, term=_with(node.term, path, value, keys))
    if has_fields(node):
        one_of("key", step, [each.name for each in fields(node)])
        return replace(node, **{step: _with(getattr(node, step), rest, value, None)})
    if not isinstance(node, dict):
        raise InputError(f"the description has no table that holds {step!r}")
    if callable(node.get("term")) and not (step == "weight" and step in node):
        return node | {"term": _with(node["term"], path, value, None)}
    step = max((n for n in map(str, node) if f"{path}.".startswith(f"{n}.")), key=len, default=step)
    rest = path[len(step) + 1 :]  # a tier's name may have a dot
    if keys is not None:
        one_of("key", step, keys.model_fields)
    elif isinstance(kind := node.get("kind"), str) and kind in KINDS:
        one_of("key", step, [*(each.name for each in fields(KINDS[kind])), "kind", "weight"])
    below = _KEYS.get(step) if keys is schema.DocumentKeys else None
    if step == "coverage" and keys is not None:
        below = schema.JointKeys if keys is schema.DocumentKeys else schema.LawKeys
    return node | {step: _with(node.get(step), rest, value, below)}


def has_fields(node: Any) -> bool:
    """Whether it is a term, or a part of one, that a field can reach into."""
    is_term = callable(node) or isinstance(node, UserClass)
    return is_term and is_dataclass(node) and not isinstance(node, type)


def entry_names(entries: Iterable[Any]) -> list[str]:
    """An entry of a list goes by its name or kind if it is the first so, or by its position."""
    names: list[str] = []
    for position, entry in enumerate(entries, start=1):
        name = entry.get("name", entry.get("kind")) if isinstance(entry, dict) else None
        name = str(name or getattr(entry, "name", position))
        names.append(str(position) if name in names else name)
    return names


def addends(total: Sum, factor: float = 1.0) -> list[dict[str, Any]]:
    """A sum of objectives as a description lists it."""
    tables = []
    for weight, term in total.parts:
        if isinstance(term, Sum):
            tables += addends(term, factor * weight)
        else:
            kind = getattr(term, "kind", None)
            tables.append({"kind": kind, "weight": factor * weight, "term": term})
    return tables


def plain_value(value: Any) -> Any:
    """NumPy's numbers as Python's, and 10.0 as 10, so that equal values are written alike."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return [*map(plain_value, value)]
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value


@singledispatch
def _table(part: Any) -> Any:
    """The keys that a description would give `part`. Without any, it stands for itself."""
    return part


@_table.register
def _(part: Library) -> Any:
    if part.exponent is not None:
        return {"zipf": part.exponent, "files": len(part)}
    names = part.given_names and list(part.given_names)
    return {"popularity": part.popularity, "names": names, "sizes": part.sizes}


@_table.register
def _(part: Described) -> Any:
    # Saved digests have no word for these laws.
    if isinstance(part, laws.Poisson | laws.Pmf | laws.Lattice):
        return part.described()
    return {"model" if type(part) in laws.JOINT else "law": part.word, **part.described()}


_table.register(Stations, lambda part: {k: v for k, v in vars(part).items() if v is not None})
_table.register(MOrNone, lambda part: {"model": "m-or-none", **vars(part)})
_table.register(Sites, lambda part: {"model": "sites", **vars(part)})
