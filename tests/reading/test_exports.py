"""Tables as databases, spreadsheets and GIS programs export them."""

import decimal
import io
import json
import struct

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pyproj
import pytest

import geocache_cvx as geo
from tests.reading import writers as w
from tests.reading.test_formats import counts
from tests.reading.test_guesses import pasted

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
LONG = [2**62 + 1, 2**62 + 2]


def parquet(columns, **metadata):
    content = io.BytesIO()
    table = pa.table(columns).replace_schema_metadata(
        {k: json.dumps(v) for k, v in metadata.items()}
    )
    pq.write_table(table, content)
    return content.getvalue()


def wkb(x, y, srid=None):
    if srid is None:
        return struct.pack("<BIdd", 1, 1, x, y)
    return struct.pack(">BIIddd", 0, 0xA0000001, srid, x, y, 30.0)


# Which column names the files


@pytest.mark.parametrize(
    "row",
    [
        '{{"acct": "90{n}", "took": 0.{n}1, "peer": "10.0.0.{n}", "res": "{path}"}}',
        '{{"cust": {n}, "mime": "video/mp4", "line": "GET {path} HTTP/1.1", "ref": "/home{n}"}}',
        "177762240{n}\t10.0.0.{n}\t0.{n}1\tGET\ttv.example\t{path}\tBox/7.{n}\tHTTP/2.0",
    ],
)
def test_the_column_of_paths_is_the_item_whatever_its_name(row, write):
    rows = [row.format(n=n, path=path) for n, path in enumerate(["/k", "/m", "/k", "/k"])]
    assert counts(geo.read_library(write("\n".join(rows)), count=False)) == {"/k": 3, "/m": 1}


def test_candidates_are_listed_with_samples_and_titles_first(write):
    path = write("genre,minutes_seen,film_title,views\nx,901,Up,2\ny,77,On,1\nx,18,Up,1\n")
    with pytest.raises(geo.InputError, match=r"\('Up', 'On'\).*\('x', 'y'\)") as raised:
        geo.read_library(path)
    assert counts(geo.read_library(path, **pasted(raised.value))) == {"Up": 3, "On": 1}


def test_a_request_id_is_not_taken_for_the_item_in_silence(write):
    rows = ({"id": f"r{n}", "res": f"/{n % 2}"} for n in range(8))
    with pytest.warns(geo.InputWarning, match='item = "res"'):
        geo.read_library(write(w.json_lines(rows)))


@pytest.mark.parametrize(("item", "doubt"), [(1, "just one file"), (2, "19 different files in 20")])
def test_a_library_that_no_cache_could_help_is_doubted(item, doubt, write):
    path = write("site,token,res\n" + "".join(f"a,t{n % 19},/{n % 2}\n" for n in range(20)))
    for read in (geo.read_library, geo.read_requests):
        with pytest.warns(geo.InputWarning, match=f'{doubt}.*: item = "res"'):
            read(path, item=item, header=True)


# Ids, and columns that are not used


@pytest.mark.parametrize(
    "content",
    [
        parquet(
            {
                "id": [*map(decimal.Decimal, LONG)],
                "views": [decimal.Decimal("1.500"), decimal.Decimal("0.5")],
            }
        ),
        parquet({"id": pa.array(LONG).cast(pa.decimal128(30, 2)), "views": [3, 1]}),
        w.json_lines({"id": id, "views": n} for id, n in [(LONG[0], 3), (LONG[1], 1), (0.5, 0)]),
    ],
    ids=["decimal", "decimal with zeros", "JSON beside a fraction"],
)
def test_a_long_id_keeps_every_digit(content, write):
    library = geo.read_library(write(content))
    assert library.names[:2] == tuple(map(str, LONG))
    assert library.popularity[:2].tolist() == [0.75, 0.25]


def test_ids_that_are_floats_already_are_whole_or_doubted(write):
    assert (
        geo.read_library(write(parquet({"id": [1e14, 7.0], "views": [3, 1]}))).names[0]
        == "1" + 14 * "0"
    )
    for rounded in (parquet({"id": [2.0**62, 7], "views": [3, 1]}), "id,views\n4.61169E+18,3\n7,1"):
        with pytest.warns(geo.InputWarning, match="rounded"):
            geo.read_library(write(rounded))


def test_a_missing_id_in_a_geopackage_leaves_the_others_whole(tmp_path):
    shapes = np.array([wkb(5.5, y) for y in (52.1, 52.2, 52.3)], object)
    options = {"driver": "GPKG", "geometry_type": "Point", "crs": "EPSG:4326"}
    missing = [np.array([False, False, True])]
    path = str(tmp_path / "masts.gpkg")
    pyogrio.raw.write(path, shapes, [np.array([*LONG, 0])], ["site_id"], missing, **options)
    assert geo.read_points(path).names == (*map(str, LONG), "3")


def test_a_kml_id_keeps_its_spelling(write):
    data = '<ExtendedData><Data name="id"><value>1.10</value></Data></ExtendedData>'
    assert geo.read_points(write(w.kml((1, 2)).replace("<Point>", data + "<Point>"))).names == (
        "1.10",
    )


@pytest.mark.parametrize(
    "odd",
    [
        pa.array([b"\xc8" * 16] * 2, pa.binary(16)),
        pa.array([[2**62]] * 2, pa.list_(pa.timestamp("us"))),
        pa.array([1, 2], pa.timestamp("s", "No/Where")),
        pa.array([b"\xff", b"\xfe"]).view(pa.string()),
        pa.array([[("a", 1)]] * 2, pa.map_(pa.string(), pa.int8())),
    ],
    ids=lambda odd: str(odd.type),
)
def test_an_unused_column_cannot_spoil_a_file(odd, write):
    path = write(parquet({"odd": odd, "name": ["k", "m"], "views": [3, 1]}))
    assert counts(geo.read_library(path)) == {"k": 3, "m": 1}


def test_a_range_index_names_the_files(write):
    table = pd.DataFrame({"views": [3, 1]}, index=pd.RangeIndex(50, 70, 10, name="clip"))
    assert counts(geo.read_library(write(table.to_parquet()))) == {"50": 3, "60": 1}
    titled = table.rename_axis("id").assign(title=["k", "m"])
    assert geo.read_library(write(titled.to_parquet())).names == ("k", "m")
    assert geo.read_library(write(table.reset_index(drop=True).to_parquet())).names == ("1", "2")


# Spreadsheets


def test_a_merged_cell_is_in_every_row_that_it_spans(write):
    book, content = openpyxl.Workbook(), io.BytesIO()
    rows = [["title", "views", "land"], ["k", 2, "NO"], [None, 1], ["m", 1], [], ["k", 9, "SE"]]
    for row in rows:
        book.active.append(row)
    for cells in ("A2:A3", "C2:C5", "A4:A5", "B4:B5"):
        book.active.merge_cells(cells)
    book.save(content)
    library = geo.read_library(write(content.getvalue()), where={"land": "NO"})
    assert counts(library) == {"k": 3, "m": 1}


@pytest.mark.parametrize(
    "content",
    [
        "title,share\nk,75%\nm,25%\n",
        "title;% of views\nk;37,5 %\nm;12,5 %\n",
        "title,views\nk,1.125%\nm,0.375%\n",
        "title,views,% of views\nk,3,1%\nm,1,1%\n",
    ],
)
def test_percentages_are_counts(content, write):
    assert counts(geo.read_library(write(content))) == {"k": 3, "m": 1}


@pytest.mark.parametrize("header", ["title,views", "Sendung,views", "Sendung,Abrufe"])
@pytest.mark.parametrize(
    "preamble",
    [
        "Report of May 1, 2026\n",
        "Report of May 1, 2026\n\n",
        "Oslo, Bergen, and the north\nMade by sales, for all\n\n",
        "Period,May\nTotal views,4\nSorted by,views\n\n",
        "Report,Top films\nRows,2\n\n",
        "Export of name, views, and more\n",
    ],
)
def test_a_preamble_may_hold_commas(preamble, header, write):
    path = write(f"{preamble}{header}\nk,3\nm,1\n")
    keys = {"count": "Abrufe"} if "Abrufe" in header else {}
    assert counts(geo.read_library(path, **keys)) == {"k": 3, "m": 1}


def test_rows_above_a_header_are_not_dropped_as_a_preamble(write):
    with pytest.raises(geo.InputError):
        geo.read_library(write("a,5\nb,4\ntitle,views\nk,3\nm,1\n"))


# Positions

METRES = [(500_100.5, 6_700_200.5), (500_900.0, 6_700_300.0)]
UTM = pyproj.CRS("EPSG:32632").to_json_dict()


def geoparquet(shapes, **about):
    described = {"primary_column": "shape", "columns": {"shape": about}}
    return parquet({"site": ["a", "b"], "shape": shapes}, geo=described)


STATED = {
    "GeoParquet": geoparquet([wkb(*xy) for xy in METRES], encoding="WKB", crs=UTM),
    "native points": geoparquet([{"x": x, "y": y} for x, y in METRES], encoding="point", crs=UTM),
    "EWKB": parquet({"shape": [wkb(*xy, 32632) for xy in METRES]}),
    "hex EWKB": "id,g\n" + "".join(f"a,\\x{wkb(*xy, 32632).hex()}\n" for xy in METRES),
    "EWKT": "geom\n" + "".join(f"SRID=32632;MULTIPOINT(({x} {y}))\n" for x, y in METRES),
    "a column": "x,y,srid\n" + "".join(f"{x},{y},32632\n" for x, y in METRES),
}


@pytest.mark.parametrize("form", STATED)
def test_the_system_that_a_file_states_is_used(form, write):
    points = geo.read_points(write(STATED[form]))
    assert (points.crs, [*zip(points.x, points.y, strict=True)]) == ("EPSG:32632", METRES)


def test_a_description_that_names_another_system_is_told_so(write):
    write(STATED["EWKT"])
    town = """library = { files = 3, zipf = 1 }
    tier = [{ name = "a", capacity = 1, coverage = { sites = "data.csv", radius = 400 } }]
    coverage = { model = "sites", crs = %d }"""
    same = geo.load(write(town % 32632, "town.toml"))
    with pytest.warns(geo.InputWarning, match="states the system EPSG:32632.*32633"):
        other = geo.load(write(town % 32633, "town.toml"))
    assert other.deployment.law.means == pytest.approx(same.deployment.law.means, rel=0.02)


def test_rows_in_two_systems_are_refused(write):
    with pytest.raises(geo.InputError, match="EPSG:32632 and EPSG:3857"):
        geo.read_points(write(STATED["EWKT"] + "SRID=3857;POINT(1 2)\n"))


SOUTH_WEST = [(-70.51, -33.26), (-70.0, -33.5)]
APART = {
    "letters after": "a,b,c,d,e,f,g,h\n33,15,36,S,70,30,36,W\n33,30,0,S,70,0,,W\n",
    "letters before": "a,b,c,d,e,f,g\nk,West,70,30.6,South,33,15.6\nm,West,70,0,South,33,30\n",
    "no header": "k|33|15|36|S|119736|70|30|36|W|253836\nm|33|30|0|S|120600|70|0|0|W|252000\n",
    "names": "LATD,LATM,LATS,LOND,LONM,LONS\n-33,15,36,-70,30,36\n-33,30,0,-70,0,0\n",
    "interleaved": "lon_h,lat_h,lon_m,lat_m,lon_d,lat_d\nW,S,30.6,15.6,70,33\nW,S,0,30,70,33\n",
    "slash": "id,Position (lat/long)\na,-33.26 / -70.51\nb,-33.5/-70.0\n",
}


@pytest.mark.parametrize("form", APART)
def test_degrees_minutes_and_seconds_under_any_names(form, write):
    points = geo.read_points(write(APART[form]), header=form != "no header", weight=False)
    np.testing.assert_allclose(np.column_stack([points.x, points.y]), SOUTH_WEST, rtol=1e-12)


def test_whole_degrees_alone_are_doubted(write):
    with pytest.warns(geo.InputWarning, match="whole degrees"):
        geo.read_points(write("lat,p,lon,q\n33,15,70,30\n33,30,71,0\n"), weight=False)
    assert geo.read_points(write("x,y\n33,15\n34,30\n")).crs is None


def test_a_row_with_two_faults_is_skipped_once(write):
    with pytest.warns(geo.InputWarning, match="skipped 2 bad rows"):
        geo.read_points(write("lat,lon\n1.5,2.5\n-,-\n,x\n"), skip_bad_rows=True)


def test_geojson_with_heights_and_empty_points(write):
    mixed = {"type": "MultiPoint", "coordinates": [[1, 2, 30], [3, 4], []]}
    shapes = w.features(mixed, {"type": "Point", "coordinates": []})
    with pytest.warns(geo.InputWarning, match="1 feature without a geometry"):
        assert geo.read_points(write(json.dumps({"features": shapes}))).x.tolist() == [1, 3]


@pytest.mark.parametrize("before", ["", "\x1e"])
def test_a_sequence_of_pretty_printed_features(before, write):
    shapes = w.features(w.point(1, 2), w.point(3, 4))
    text = "".join(before + json.dumps(each, indent=2) + "\n" for each in shapes)
    assert geo.read_points(write(text)).x.tolist() == [1, 3]
    with pytest.raises(geo.InputError, match="not valid"):
        geo.read_points(write(text[:-9]))


@pytest.mark.parametrize("comment", ["# masts\n", "// masts\n", "/* masts,\n 2026 */ "])
def test_geojson_behind_a_comment_is_refused_by_name(comment, write):
    with pytest.raises(geo.InputError, match="GeoJSON behind a comment"):
        geo.read_points(write(comment + json.dumps({"features": w.features(w.point(1, 2))})))


@pytest.mark.parametrize("form", ["lon,lat\n{0},{1}\n", "GeoJSON"])
def test_a_folder_of_sites(form, tmp_path):
    for x in (1.5, 3.5):
        feature = json.dumps(w.features(w.point(x, 2.5))[0])
        (tmp_path / f"{x}").write_text(feature if form == "GeoJSON" else form.format(x, 2.5))
    assert geo.read_points(tmp_path).x.tolist() == [1.5, 3.5]


@pytest.mark.parametrize(
    "rows",
    [
        "lat,lon,NS,EW\n33.26,70.51,S,W\n33.5,70.0,S,W\n",
        "p,lat,q,lon\nSur,33.26,Oeste,70.51\nSur,33.5,Oeste,70.0\n",
        "lat,lon,hemisphere\n33.26,-70.51,S\n33.5,-70.0,S\n",
        "lon,lat,shared\n-70.51,-33.26,S\n-70.0,-33.5,N\n",
    ],
)
def test_letters_are_hemispheres_where_the_table_shows_it(rows, write):
    points = geo.read_points(write(rows))
    assert [*zip(points.x, points.y, strict=True)] == SOUTH_WEST


def test_a_lone_column_of_letters_is_doubted(write):
    with pytest.warns(geo.InputWarning, match="'active' was not taken for the hemisphere"):
        assert geo.read_points(write("lon,lat,active\n3.5,40.5,S\n3.6,40.5,N\n")).y.min() == 40.5
    with pytest.warns(geo.InputWarning, match="'h' was taken for the hemisphere"):
        assert geo.read_points(write("lon,lat,h\n3.5,40.5,S\n3.6,40.5,S\n")).y.max() == -40.5
    with pytest.raises(geo.InputError, match="line 2"):
        geo.read_points(write("lat,lat_hem,lon,lon_hem\n33.5,S,70.5,O\n"))


def test_parts_may_end_in_a_point_and_a_zero_but_degrees_may_not_be_missing(write):
    rows = "a;b;c;d;e;f;\n33.0;15.6;S;70.0;30.6;W;\n33.0;30.0;S;70.0;0.0;W;\n"
    np.testing.assert_allclose(geo.read_points(write(rows)).y, [-33.26, -33.5], rtol=1e-12)
    with pytest.raises(geo.InputError, match="line 4"):
        geo.read_points(write(rows + ";30;S;70;0;W;\n"))


def test_a_merged_count_is_doubted(write):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [["title", "tag", "views"], ["k", "x", 3], ["k", "y"], ["m", "x", 1]]:
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.save(content)
    path = write(content.getvalue())
    with pytest.warns(geo.InputWarning, match="merged cell in 'views'") as said:
        geo.read_library(path)
    assert counts(geo.read_library(path, **pasted(said[0].message))) == {"k": 3, "m": 1}


def test_a_bare_list_of_features(write):
    assert geo.read_points(write(json.dumps(w.features(w.point(1, 2))))).y.tolist() == [2]
