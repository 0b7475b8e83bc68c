"""Points from a GeoJSON file."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.disk import PathLike
from geocache_cvx.common.errors import InputError, InputWarning, located, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.files.decoding import document
from geocache_cvx.files.documents import parsed
from geocache_cvx.files.sniffing import key
from geocache_cvx.files.tables import Column, Options, allowed_values
from geocache_cvx.network.ground import DEGREES, could_be_degrees
from geocache_cvx.network.sites import Points

Role = tuple[Column | None, Sequence[Collection[str]]]  # the user's choice, and the usual names


def read_geojson(path: PathLike, id: Role, weight: Role, options: Options) -> Points:
    """Each Point or MultiPoint feature, with its properties in the place of columns."""
    content = parsed(document(path, options.get("encoding")), str(path))
    with located(str(path)):
        features = content.get("features", [content])
        if not isinstance(features, list) or not all(isinstance(each, dict) for each in features):
            raise InputError("features must be a list of GeoJSON features")
        rows = [_properties(feature) for feature in features]
        keys = list(dict.fromkeys(name for row in rows for name in row))
        id_key, weight_key = _chosen(keys, *id), _chosen(keys, *weight)
        where = (options.get("where") or {}).items()
        filters = {_chosen(keys, name, []): allowed_values(wanted) for name, wanted in where}

        points, bad = [], []
        for number, (feature, row) in enumerate(zip(features, rows, strict=True), start=1):
            if all(str(row.get(name)).strip().lower() in filters[name] for name in filters):
                try:
                    share = checks.number("its weight", row.get(weight_key)) if weight_key else 1
                    name = str(row.get(id_key, number))
                    points += [(*xy, name, share) for xy in _positions(feature)]
                except InputError as error:
                    bad.append(f"feature {number}: {error}")
        if bad and not options.get("skip_bad_rows"):
            raise InputError(f"{bad[0]}; mend it, or set skip_bad_rows")
        if bad:
            message = f"{path}: skipped {counted(len(bad), 'bad feature')}; the first is {bad[0]}"
            warnings.warn(message, InputWarning, stacklevel=3)
        if not points:
            raise InputError("no point matches where" if filters else "it holds no points")
        x, y, names, weights = zip(*points, strict=True)
        crs = _properties(content.get("crs")).get("name")
        crs = crs or (DEGREES if could_be_degrees(np.column_stack([x, y])) else None)
        return Points(x, y, names=names, weights=weights if weight_key else None, crs=crs)


def _properties(feature: object) -> dict[str | None, Any]:
    if not isinstance(feature, dict):
        return {}
    listed = feature.get("properties")
    given = {"id": feature.get("id"), **(listed if isinstance(listed, dict) else {})}
    return {key(name): value for name, value in given.items() if value is not None}


def _chosen(
    keys: list[str | None], choice: Column | None, usual: Sequence[Collection[str]]
) -> str | None:
    if choice is None:
        return next((name for group in usual for name in keys if name in group), None)
    if key(str(choice)) not in keys:
        advice = suggestion(str(choice), map(str, keys))
        raise InputError(f"no feature has the property {choice!r}; {advice}")
    return key(str(choice))


def _positions(feature: dict[str, Any]) -> list[tuple[float, float]]:
    geometry = feature.get("geometry", feature)
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind not in ("Point", "MultiPoint"):
        raise InputError(f"its geometry is {kind!r:.60}, not a Point")
    listed = [geometry.get("coordinates")] if kind == "Point" else geometry.get("coordinates")
    rows = checks.numbers("coordinates", listed, ndim=2, least=-1e12, most=1e12)
    if rows.shape[1] < 2:
        raise InputError("a position needs two coordinates")
    return [(x, y) for x, y in rows[:, :2].tolist()]
