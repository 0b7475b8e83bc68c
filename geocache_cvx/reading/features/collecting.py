"""Points from map features, whose properties take the place of columns."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, InputWarning, PathLike, located, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.network.points import Points
from geocache_cvx.network.projection import DEGREES, could_be_degrees, wrapped
from geocache_cvx.reading.operators import names_operators, warn_of_operators
from geocache_cvx.reading.table import Column, Options, allowed_values
from geocache_cvx.reading.words import is_number, key

Role = tuple[Column | None, Sequence[Collection[str]]]  # the user's choice, and the usual names


class Layer(NamedTuple):
    """`features` as GeoJSON has them, and the `crs` that the file states."""

    features: Iterable[Any]
    crs: str | None


class ReadPoints(NamedTuple):
    """Points, the columns of numbers that no role uses, and the system that the file states."""

    points: Points
    unused: list[str]
    stated_crs: str | None


def collected(
    path: PathLike,
    layer: Layer,
    id: Role,
    weight: Role,
    columns: list[str],
    options: Options,
    role: str | None,
) -> ReadPoints:
    with located(str(path)):
        rest = iter(layer.features)
        first = list(rest if isinstance(layer.features, list) else islice(rest, 10_000))
        examples = {name: value for each in first for name, value in properties(each).items()}
        id_key = _chosen(examples, *id)
        weight_key = _chosen(examples, *weight)
        kept = {name: _chosen(examples, name, []) for name in columns}
        where = (options.get("where") or {}).items()
        filters = {_chosen(examples, name, []): allowed_values(wanted) for name, wanted in where}

        operators: dict[str, set[str]] = {name: set() for name in examples if names_operators(name)}
        points: list[tuple[Any, ...]] = []
        bad = []
        nowhere = []
        for number, feature in enumerate(chain(first, rest), start=1):
            row: dict[Any, Any] = properties(feature)
            if all(str(row.get(name)).strip().lower() in filters[name] for name in filters):
                try:
                    positions = _positions(feature)
                    total = (
                        _number("its weight", row.get(weight_key))
                        if weight_key and positions
                        else 1
                    )
                    more = [_number(name, row.get(at)) for name, at in kept.items() if positions]
                except InputError as error:
                    bad.append(f"feature {number}: {error}")
                    continue
                for owner, seen in operators.items():
                    seen.add(str(row.get(owner) or ""))
                nowhere += [number] * (not positions)
                name = str(row.get(id_key, number))
                points += [(*xy, name, total / len(positions), *more) for xy in positions]
                limits.USERS.check(len(points))
        if bad and not options.get("skip_bad_rows"):
            raise InputError(f"{bad[0]}; mend it, or set skip_bad_rows")
        if not points:
            raise InputError("no point matches where" if filters else "it holds no points")
        if bad:
            _warn(path, f"skipped {counted(len(bad), 'bad feature')}; the first is {bad[0]}")
        if nowhere:
            left_out = f"left out {counted(len(nowhere), 'feature')} without a geometry"
            _warn(path, f"{left_out}; the first is feature {nowhere[0]}")
        if role != "users":
            warn_of_operators(path, operators, filters)
        x, y, names, weights, *others = zip(*points, strict=True)
        east = np.array(x) if layer.crs else wrapped(np.array(x), np.array(y))
        crs = layer.crs or (DEGREES if could_be_degrees(np.column_stack([east, y])) else None)
        found = Points(
            east,
            y,
            names=names,
            weights=weights if weight_key else None,
            crs=crs,
            columns=dict(zip(kept, others, strict=True)),
        )
    used = {id_key, weight_key, *filters, *kept.values()}
    numeric = [name for name, value in examples.items() if _is_number(value)]
    return ReadPoints(found, [name for name in numeric if name not in used], layer.crs)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def properties(feature: object) -> dict[str, Any]:
    if not isinstance(feature, dict):
        return {}
    listed = feature.get("properties")
    given = {"id": feature.get("id"), **(listed if isinstance(listed, dict) else {})}
    return {key(name): value for name, value in given.items() if value is not None}


def _chosen(
    keys: Collection[str], choice: Column | None, usual: Sequence[Collection[str]]
) -> str | None:
    if choice is None:
        return next((name for group in usual for name in keys if name in group), None)
    if key(str(choice)) not in keys:
        raise InputError(f"no feature has the property {choice!r}; {suggestion(str(choice), keys)}")
    return key(str(choice))


def _number(what: str, value: object) -> float:
    is_digits = (
        isinstance(value, str) and value.isascii() and is_number(value) and value.isdecimal()
    )
    return checks.number(what, float(str(value)) if is_digits else value)


def _positions(feature: object, depth: int = 0) -> list[tuple[float, float]]:
    if not isinstance(feature, dict) or depth > limits.NESTING.most:
        raise InputError("it is not a JSON object")
    if (geometry := feature.get("geometry", feature)) is None:
        return []
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind == "GeometryCollection" and isinstance(members := geometry.get("geometries"), list):
        return [xy for member in members for xy in _positions(member, depth + 1)]
    if kind not in ("Point", "MultiPoint"):
        raise InputError(f"its geometry is {kind!r:.60}, not a Point")
    listed = [geometry.get("coordinates")] if kind == "Point" else geometry.get("coordinates")
    if not isinstance(listed, list):
        raise InputError("its coordinates are not a list")
    flat = [each[:2] if isinstance(each, list) else each for each in listed if not _is_empty(each)]
    if not flat:
        return []
    rows = checks.numbers("coordinates", flat, ndim=2, least=-1e12, most=1e12)
    if rows.shape[1] < 2:
        raise InputError("a position needs two coordinates")
    return [(x, y) for x, y in rows.tolist()]


def _is_empty(position: object) -> bool:
    """GeoJSON writes an empty point without numbers or with nulls, and binary formats with NaN."""
    return isinstance(position, list) and all(each is None or each != each for each in position)


def _warn(path: PathLike, doubt: str) -> None:
    warnings.warn(f"{path}: {doubt}", InputWarning, stacklevel=5)
