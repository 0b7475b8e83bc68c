"""One module for each format of map features. A new one needs only a place in the list below."""

from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.features import geojson, gis, kml
from geocache_cvx.reading.features.collecting import Layer
from geocache_cvx.reading.table import Options

FORMATS = (gis, kml, geojson)


def open_layer(source: ByteSource, options: Options) -> Layer | None:
    """The features in `source`, or None if it is a table."""
    return next((each.layer(source, options) for each in FORMATS if each.fits(source)), None)
