"""A guess that could change the answer is said, with the key that settles it."""

import json
import re
import shutil
import struct
import sys
import tomllib

import numpy as np
import pyogrio.raw
import pytest

import geocache_cvx as geo
from tests.reading import writers as w

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")


def pasted(message):
    """The first key that a message suggests, read as a description would read it."""
    return tomllib.loads(re.search(r'\w+ = ("[^"]*"|\w+)', str(message))[0])


@pytest.mark.parametrize(
    ("content", "key"),
    [
        ("ts,type,block,len\n1,Read,90,8\n2,Write,71,8\n3,Read,90,8\n4,Read,90,8\n", "item"),
        ("1700000001,get,90\n1700000002,set,71\n1700000003,get,90\n1700000004,get,90\n", "item"),
        ("day,story,hits\n2026-01-01,90,1\n2026-01-01,71,1\n2026-01-02,90,2\n", "item"),
        (
            "1::90::4::999999999\n2::71::5::999999999\n3::90::1::999999999\n4::90::2::999999999\n",
            "item",
        ),
        ("asset,land,impressions\n90,NO,2\n71,NO,1\n90,SE,1\n", "count"),
    ],
)
def test_a_likelier_column_stops_the_reading(content, key, write):
    with pytest.raises(geo.InputError, match=f"set {key}") as raised:
        geo.read_library(write(content))
    library = geo.read_library(write(content), **pasted(raised.value))
    assert library == geo.Library([3, 1], names=["90", "71"])


@pytest.mark.parametrize("name", ["error_count", "hopCount", "cookie_count"])
def test_a_count_of_something_else_is_not_taken_for_requests(name, write):
    path = write(f"url,status,{name}\n/k,200,0\n/m,200,5\n/k,200,1\n/k,200,0\n")
    with pytest.raises(geo.InputError, match="count = false"):
        geo.read_library(path)
    assert geo.read_library(path, count=False) == geo.Library([3, 1], names=["/k", "/m"])


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("genre,story_id,views\nx,1,2\nx,2,1\ny,3,1\n", 'item = "story_id"'),
        ("video,Abrufe\nx,9\nx,7\ny,50\n", 'count = "Abrufe"'),
        ("video,mobile_views\nx,9\ny,50\n", 'count = "mobile_views"'),
        ("video,hits,misses\nx,1,99\ny,9,1\n", "requests that missed"),
        ("video,views\nx,3\ny,1\nAll,4\n", "is a total"),
        ("video,views\nx,3.100\ny,50\n", 'decimal = ","'),
    ],
)
def test_a_possible_reading_is_warned_of(content, advice, write):
    with pytest.warns(geo.InputWarning, match=advice):
        assert geo.read_library(write(content)).names == ("x", "y")


@pytest.mark.parametrize("content", ["plays,bytes\n9,700\n3,40\n", "plays,gb\n9,0.7\n3,4\n"])
def test_a_measure_is_not_taken_for_the_files_in_silence(content, write):
    with pytest.warns(geo.InputWarning, match="does not look like files") as said:
        geo.read_library(write(content))
    assert len(geo.read_library(write(content), **pasted(said[0].message))) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,a.org\n2,b.org\n3,c.org\n", "like a rank"),
        ("rank,url,abrufe\n1,/k,9\n2,/m,4\n", 'as in count = "abrufe"'),
        ('[\n"a",\n"b"\n]', "array of objects"),
    ],
)
def test_what_holds_no_counts_is_refused(content, message, write):
    with pytest.raises(geo.InputError, match=message):
        geo.read_library(write(content))


def test_unused_numbers_beside_users_are_warned_of(write):
    path = write("lon,lat,residents_2020\n5.1,52.1,30\n5.2,52.1,10\n")
    with pytest.warns(geo.InputWarning) as caught:
        geo.read_points(path)
    assert geo.read_points(path, **pasted(caught[0].message)).weights.tolist() == [0.75, 0.25]
    assert geo.read_points(path, weight=False).weights is None
    town = """library = { files = 3, zipf = 1 }
    tier = [{ name = "a", capacity = 1, coverage = { sites = "data.csv", radius = 100 } }]
    coverage = { model = "sites", %s }"""
    geo.load(write(town % "area = [5.099, 52.099, 5.101, 52.101]", "town.toml"))
    with pytest.warns(geo.InputWarning, match="residents_2020"):
        geo.load(write(town % 'users = "data.csv"', "town.toml"))


def test_the_order_of_a_pair_is_never_guessed_in_silence(write):
    with pytest.raises(geo.InputError, match='order = "lon,lat"'):
        geo.read_points(write('position\n"[5.5, 52.25]"\n'))
    with pytest.warns(geo.InputWarning, match='order = "lon,lat"'):
        assert geo.read_points(write('position\n"52.25, 5.5"\n')).x[0] == 5.5
    assert geo.read_points(write('position\n"[5.5, 52.25]"\n'), order="lon,lat").x[0] == 5.5
    assert geo.read_points(write('position\n"[139.5, 35.5]"\n')).x[0] == 139.5


WEST = -5.5, 52.25
POINTS = {
    "XY": 'id,centre_xy\na,"[-5.5, 52.25]"\n',
    "WKT": "id;shape\na;SRID=4326;POINT Z (-5.5 52.25 3)\n".replace(";S", ",S").replace(
        "id;", "id,"
    ),
    "JSON cell": 'id;geo\na;"{""type"": ""Point"", ""coordinates"": [-5.5, 52.25]}"\n',
    "seconds": "lat\tlon\n52°15′00″ N\t5°30'0\"W\n",  # noqa: RUF001
    "letter inside": "lat\tlon\n52N15'00\"\t5W30'00\"\n",
    "spaces and signs": "lat,lon\nN 52 15.0,-5:30:00\n",
    "one cell": "id\twhere\na\t52°15'N 5°30'W\n",
    "apart": "lat_deg,lat_min,lat_sec,lat_dir,lon_deg,lon_min,lon_dir\n52,15,0,N,5,30,W\n",
    "hemispheres": "lat,ns,lon,ew\n52.25,N,5.5,W\n",
    "longer names": "stop_id,stop_lat,stop_lon\na,52.25,-5.5\n",
    "one JSON line": '{"lat": 52.25, "lon": -5.5}',
    "to 360": "lon,lat\n354.5,52.25\n",
    "JSON lines": w.json_lines([{"lat": 52.25, "lon": -5.5}] * 2),
    "GeoJSON Lines": w.json_lines(w.features(w.point(*WEST), w.point(*WEST))),
    "collection": json.dumps(
        w.features({"type": "GeometryCollection", "geometries": [w.point(*WEST)]})[0]
    ),
    "KML": w.kml(WEST),
    "KMZ": w.zipped(w.kml(WEST), "doc.kml"),
    "GeoParquet": w.TABLES["Parquet"](["geometry"], [[struct.pack("<BIdd", 1, 1, *WEST)]]),
}


@pytest.mark.parametrize("form", POINTS)
def test_forms_of_a_position(form, write):
    points = geo.read_points(write(POINTS[form]))
    assert (points.x[0], points.y[0]) == WEST


@pytest.mark.parametrize("row", ["52 75 00 N,5 30 W", "5 30 W,52 15 N"])
def test_an_impossible_angle_is_refused(row, write):
    with pytest.raises(geo.InputError, match="line 2"):
        geo.read_points(write(f"lat,lon\n{row}\n"))


def test_points_share_their_weight_and_a_feature_without_any_is_left_out(write):
    several = {"type": "MultiPoint", "coordinates": [[1, 2], [3, 4]]}
    path = write(json.dumps({"features": w.features(several, None, w.point(5, 6), users=8)}))
    with pytest.warns(geo.InputWarning, match="1 feature without a geometry"):
        assert geo.read_points(path).weights.tolist() == [0.25, 0.25, 0.5]


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_gis_files(suffix, tmp_path, monkeypatch):
    shapes = np.array([struct.pack("<BIdd", 1, 1, 3e5, y) for y in (58e5, 59e5)], object)
    fields = [np.array(["m1", "m2"], object), np.array([3, 1])], ["site_id", "users"]
    path = tmp_path / f"masts.{suffix}"
    driver = "GPKG" if suffix == "gpkg" else "ESRI Shapefile"
    pyogrio.raw.write(
        str(path), shapes, *fields, driver=driver, geometry_type="Point", crs="EPSG:32755"
    )
    expected = {"names": ["m1", "m2"], "weights": [3, 1], "crs": "EPSG:32755"}
    assert geo.read_points(path) == geo.Points([3e5, 3e5], [58e5, 59e5], **expected)
    if suffix == "shp":
        path = shutil.make_archive(tmp_path.with_name("masts"), "zip", tmp_path)
        assert geo.read_points(path).names == ("m1", "m2")
    monkeypatch.setitem(sys.modules, "pyogrio.raw", None)
    with pytest.raises(geo.InputError, match=r"geocache_cvx\[gis\]"):
        geo.read_points(path)


def test_sites_may_straddle_longitude_180(write):
    def law(longitudes):
        rows = "".join(f"{lon},{-17 + at / 100}\n" for at, lon in enumerate(longitudes))
        tier = geo.Tier(
            "a", 1, geo.Stations(geo.read_points(write(f"lon,lat\n{rows}")), radius=900)
        )
        return geo.Deployment(geo.Library([1, 1]), [tier], coverage=geo.Sites()).law.means

    expected = pytest.approx(law([9.99, 10.01, 10.0]), rel=1e-3)
    assert law([179.99, -179.99, 180]) == expected and law([179.99, 180.01, 180]) == expected
    assert law([-179.99, 179.99, 180]) == expected
