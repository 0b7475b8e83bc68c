"""GeoParquet is read as a table, unless some row has no point or several."""

from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.features.collecting import Layer
from geocache_cvx.reading.features.gis import features_of
from geocache_cvx.reading.formats.parquet import Parquet
from geocache_cvx.reading.table import DataTable
from geocache_cvx.reading.wkb import point_text


def layer(table: DataTable, files: list[PathLike]) -> Layer | None:
    """The features of a `table` that was opened from these `files`, or None if a row is a point."""
    if table.geometry is None:
        return None
    name = table.names[table.geometry.x]
    name = name if table.geometry.x == table.geometry.y else name.removesuffix(".x")
    parts = (
        [table] if isinstance(table, Parquet) else [Parquet(ByteSource(x), (), {}) for x in files]
    )
    is_alike = all(part.geometry == table.geometry for part in parts)
    if not is_alike or all(_are_points(part.whole([name])[name]) for part in parts):
        return None
    features = chain.from_iterable(features_of(part.whole(), name) for part in parts)
    return Layer(features, table.geometry.crs)


def _are_points(shapes: Any) -> bool:
    kind = getattr(shapes.type, "storage_type", shapes.type)
    if shapes.null_count or pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return False
    if pa.types.is_struct(kind):
        return not pc.any(pc.is_nan(pc.struct_field(shapes.cast(kind), "x"))).as_py()
    return "binary" not in str(kind) or all(map(_is_point, shapes.to_pylist()))


def _is_point(shape: bytes) -> bool:
    return "nan" not in (point_text(shape) or "nan")
