"""One module for each format of map features. A new one needs only a place in the list below."""

from collections.abc import Iterator
from typing import Any

from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.features import geojson, gis, kml
from geocache_cvx.reading.features.collecting import Layer
from geocache_cvx.reading.table import Options

FORMATS = (gis, kml, geojson)


def open_layer(source: ByteSource, others: list[PathLike], options: Options) -> Layer | None:
    """The features in `source` and then in the `others`, or None if it is a table."""
    layer = next((each.layer(source, options) for each in FORMATS if each.fits(source)), None)
    if layer is None or not others:
        return layer

    def features() -> Iterator[Any]:
        yield from layer.features
        for path in others:
            more = open_layer(ByteSource(path), [], options)
            if more is None or more.crs != layer.crs:
                raise InputError(f"{path} does not hold features in the system of {source.path}")
            yield from more.features

    return Layer(features(), layer.crs)
