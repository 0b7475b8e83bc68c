"""One thing written in several ways, and things that only look alike."""

import json
import struct
import tomllib
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import geocache_cvx as geo

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
NOON = 1_718_452_800  # on 15 June 2024


def web_log(*requests, vhost=""):
    line = vhost + '192.0.2.1 - - [04/Mar/2026:10:00:00 +0000] "GET {} HTTP/2.0" {} 90\n'
    return "".join(line.format(*[*each.split(), "200"][:2]) for each in requests)


@pytest.mark.parametrize("vhost", ["", "cdn.test "])
def test_an_address_and_a_path_are_one_file(write, vhost):
    path = write(web_log("/a", "https://CDN.test:443/a", "http://cdn.test/b", vhost=vhost))
    assert geo.read_library(path).names == geo.read_requests(path).names == ("/a", "/b")


def test_the_files_of_several_hosts_stay_apart(write):
    addresses = "https://one.test/a", "https://two.test/a"
    assert geo.read_library(write(web_log(*addresses))).names == addresses
    with pytest.warns(geo.InputWarning, match="2 hosts"):
        assert len(geo.read_library(write(web_log(*addresses, "/a")))) == 3


@pytest.mark.parametrize("read", [geo.read_library, geo.read_requests])
def test_failed_requests_are_doubted_wherever_they_stand(write, read):
    logs = [web_log(*["/a", "/b"] * 200, *["/gone 410"] * 3)]
    logs.append("url,http_status\n" + "/a,200\n/b,200\n/gone,503\n" * 3)
    for path in map(write, logs, "ab"):
        with pytest.warns(geo.InputWarning, match="3 of .* error status") as said:
            assert "/gone" in read(path).names
        column = str(said[0].message).split("{ ")[1].split()[0]
        assert "/gone" not in read(path, where={column: [200, 206, 304]}).names


@pytest.mark.parametrize("twin", ["caf\u00e9\u00a0noir", "cafe\u0301 noir", "caf\u00e9 \u200bnoir"])
def test_names_that_look_alike(write, twin):
    with pytest.warns(geo.InputWarning, match="look alike"):
        assert len(geo.read_library(write(f"item,views\ncaf\u00e9 noir,3\n{twin},2\n"))) == 2
    with pytest.warns(geo.InputWarning, match="look alike"):
        geo.read_requests(write("time,item\n1,a b\n2,a\u202fb\n3,a b\n"))


@pytest.mark.parametrize(
    "written",
    [
        lambda second: (second + 11_644_473_600) * 10**7,
        lambda second: (second + 62_135_596_800) * 10**7,
        lambda second: second * 10**7,
        lambda second: second * 10**9,
        lambda second: f'"Jun 15, 2024 @ 12:00:{second - NOON:02}.000"',
        lambda second: f'"June 15, 2024 at 12:00:{second - NOON:02} PM"',
    ],
)
def test_clocks(write, written):
    rows = "".join(f"{written(NOON + second)},a{second % 2}\n" for second in range(6))
    times = geo.read_requests(write(f"timestamp,item\n{rows}")).times
    np.testing.assert_allclose(times - NOON, range(6), atol=1e-3)


@pytest.mark.parametrize(
    "first", [(NOON + 11_644_473_600) * 10**6, NOON + 2_208_988_800, 7 * 10**13]
)
def test_a_doubtful_clock_gets_a_warning(write, first):
    with pytest.warns(geo.InputWarning, match="the log starts at"):
        geo.read_requests(write(f"timestamp,item\n{first},a\n{first + 1},b\n{first + 2},a\n"))


def test_a_column_without_any_time_gets_advice_that_helps(write):
    with pytest.raises(geo.InputError, match="time = false"):
        geo.read_requests(write("timestamp,item\nearly,a\nlate,b\n"))


@pytest.mark.parametrize("column", ["Company Name", "Betreiber", "licence_holder"])
def test_operators_under_other_names(write, column):
    path = write(f"id,network,{column},lat,lon\n1,4G,A,50.1,8.1\n2,4G,B,50.2,8.2\n")
    with pytest.warns(geo.InputWarning, match="2 operators") as caught:
        geo.read_points(path)
    hint = tomllib.loads(str(caught[0].message).split("To choose, set ")[1])
    assert len(geo.read_points(path, **hint)) == 1


def point(x):
    return struct.pack("<BIdd", 1, 1, x, 50.5)


@pytest.mark.parametrize(
    ("encoding", "shapes"),
    [
        ("WKB", [struct.pack("<BII", 1, 4, 2) + point(1.5) + point(2.5), None, point(3.5)]),
        ("multipoint", [[{"x": x, "y": 50.5} for x in xs] for xs in ([1.5, 2.5], [], [3.5])]),
    ],
)
def test_geoparquet_is_read_as_geojson_is(tmp_path, encoding, shapes):
    about = {"primary_column": "geom", "columns": {"geom": {"encoding": encoding}}}
    table = pa.table({"users": [2, 9, 2], "geom": shapes}, metadata={"geo": json.dumps(about)})
    pq.write_table(table, tmp_path / "part.parquet")
    for path in (tmp_path / "part.parquet", tmp_path):
        with pytest.warns(geo.InputWarning, match="without a geometry"):
            points = geo.read_points(path)
        assert (points.x.tolist(), points.weights.tolist()) == ([1.5, 2.5, 3.5], [0.25, 0.25, 0.5])


def test_a_shapefile_deep_in_an_archive(tmp_path):
    raw = pytest.importorskip("pyogrio.raw")
    shapes = np.array([point(1.5), point(2.5)], object)
    raw.write(str(tmp_path / "m.shp"), shapes, [], [], geometry_type="Point", crs="EPSG:4326")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("read me.txt", "words " * 2000)
        for part in tmp_path.glob("m.*"):
            archive.write(part, f"export/our sites/{part.name}")
            archive.writestr(f"__MACOSX/export/._{part.name}", "")
    assert geo.read_points(tmp_path / "all.zip").x.tolist() == [1.5, 2.5]


def test_openstreetmap(write):
    pytest.importorskip("pyogrio")
    tags = ['k="man_made" v="mast"', 'k="amenity" v="cafe"', 'k="man_made" v="tower"']
    nodes = (
        f'<node id="{n}" lat="5.5" lon="{n}.5"><tag {x}/></node>' for n, x in enumerate(tags, 7)
    )
    path = write(f'<?xml version="1.0"?>\n<osm version="0.6">{"".join(nodes)}</osm>', "export.xml")
    with pytest.warns(geo.InputWarning, match="1 node without the tag"):
        assert len(geo.read_points(path)) == 3
    assert geo.read_points(path, where={"man_made": ["mast", "tower"]}).names == ("7", "9")
    assert geo.read_points(path, where={"amenity": "cafe"}).x.tolist() == [8.5]
