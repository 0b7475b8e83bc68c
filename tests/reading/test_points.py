import gzip
import json

import pytest

import geocache_cvx as geo

POSITIONS = ([144.975, 144.952], [-37.815, -37.816])
CELLS = (
    "LTE,505,2,7,11,0,144.975,-37.815,1000,2,1,1347360297,1382522448,0\n"
    "GSM,505,2,7,12,0,140.0,-30.0,0,2,1,1347360297,1382522448,0\n"
    "LTE,505,2,8,11,,144.952,-37.816,0,2,1,1347360297,1382522448,\n"
)
HEADER = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n"
)


def feature(coordinates, kind="Point", **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def collection(*features, **members):
    return json.dumps({"type": "FeatureCollection", "features": features, **members})


def positions(points):
    return points.x.tolist(), points.y.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "SITE_ID,LATITUDE,LONGITUDE,NAME\n007,-37.815,144.975,A\nNA,-37.816,144.952,B\n",
        "Masts\n\n Lon ; Lat ;id;\r\n144,975;-37,815;007;\r\n144,952;\u221237,816;NA;\r\n",
        'id,"lat, lon"\n007,"-37.815, 144.975"\nNA,"-37.816,144.952"\n',
        "id;lon/lat\n007;(144,975 -37,815)\nNA;144,952, -37,816\n",
        "id\tlocation\n007\t-37.815, 144.975\nNA\t-37.816, 144.952\n".encode("utf-16"),
        "id,x,y\n007,144.975,-37.815\nNA,144.952,-37.816\n",
        collection(feature([144.975, -37.815, 9], ID="007"), feature([144.952, -37.816], id="NA")),
    ],
)
def test_every_form_gives_the_same_points(content, write):
    points = geo.read_points(write(content))
    assert (positions(points), points.names) == (POSITIONS, ("007", "NA"))


@pytest.mark.parametrize("header", ["", HEADER])
def test_opencellid(header, write):
    path = write(gzip.compress((header + CELLS).encode()), "505.csv.gz")
    points = geo.read_points(path, where={"radio": "LTE", "net": [2, 3]})
    assert (positions(points), points.names) == (POSITIONS, ("LTE-505-2-7-11", "LTE-505-2-8-11"))
    with pytest.raises(geo.InputError, match=r"'radio' holds \['GSM', 'LTE'\]"):
        geo.read_points(path, where={"radio": "5G"})


def test_columns_by_position_with_weights(write):
    points = geo.read_points(write("1,5800000,320000\n3,5800100,320100\n"), x=3, y=2, weight=1)
    assert positions(points) == ([320000, 320100], [5800000, 5800100])
    assert (points.weights.tolist(), points.crs) == ([0.25, 0.75], None)


def test_geojson_filters_weighs_and_knows_its_crs(write):
    content = collection(
        feature([[1e5, 2e6], [3e5, 4e6]], "MultiPoint", radio="LTE", weight=2),
        feature([5e5, 6e6], radio="GSM", weight=1),
        crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32755"}},
    )
    points = geo.read_points(write(content), where={"radio": "lte"})
    assert (positions(points), points.weights.tolist()) == (([1e5, 3e5], [2e6, 4e6]), [0.5, 0.5])
    assert "32755" in points.crs


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lat,lon\n1,2\n#N/A,3\n", "line 3"),
        ("id,lat,lon\na,1,2\nTotal,1,2\n", "line 3: it is a row of totals"),
        ("location\n1 2\nnowhere\n", "line 3"),
        (collection(feature([2, 1]), feature([[0, 0], [1, 1]], "LineString")), "feature 2"),
    ],
)
def test_a_bad_row_is_an_error_or_counted(content, message, write):
    with pytest.raises(geo.InputError, match=message):
        geo.read_points(write(content))
    with pytest.warns(geo.InputWarning, match="skipped 1 bad"):
        assert positions(geo.read_points(write(content), skip_bad_rows=True)) == ([2], [1])


def test_unknown_columns_ask_for_x_and_y(write):
    with pytest.raises(geo.InputError, match="set x and y"):
        geo.read_points(write("a,b\n1,2\n"))
