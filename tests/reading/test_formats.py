"""Every format gives what was written, and a damaged file gives an error."""

import json
import os
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import geocache_cvx as geo
from tests.cases import deployment
from tests.reading import writers as w

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
PATHS = ["/k", "/m", "/k", "/k"]
LOGS = {
    "forwarded": "".join(w.web_line(path, after=' "198.51.100.7"') for path in PATHS),
    "address lists": "".join(w.web_line(path, client="::1, 10.0.0.1, 10.0.0.2") for path in PATHS),
    "empty user": "".join(map(w.web_line, PATHS)).replace("- [", '"" [', 2),
    "timings": "".join(w.web_line(path, after=' "-" "a \\"b\\"" rt=0.1') for path in PATHS),
    "no request": "".join(map(w.web_line, [*PATHS, None])),
    "cut": "".join(map(w.web_line, PATHS[:3])) + w.web_line("/k", after=' "-" "Brow'),
    "one site": "".join(w.web_line(path, before="tv.example:80 ") for path in PATHS),
    "IIS": w.w3c(PATHS[:2]) + "#Fields: cs-uri-stem date time\n/k 2026-05-01 1\n/k 2026-05-01 2\n",
    "CloudFront": w.w3c(PATHS, "\t"),
    "nested JSON": w.json_lines({"ts": 1.5, "http": {"url": path, "n": [1]}} for path in PATHS),
    "mixed JSON": '{"uri":"/k"}\n\n{"a":1,"uri":"/m"}\n{"uri":"/k","a":"x"}\n{"uri":"/k"}',
    "wrapped JSON": json.dumps({"next": None, "data": [{"url": path} for path in PATHS]}, indent=1),
    "whole requests": w.json_lines({"request": f"GET {p} HTTP/{n}"} for n, p in enumerate(PATHS)),
    "pandas index": pd.DataFrame({"views": [3, 1]}, index=["/k", "/m"]).to_parquet(),
    "comments": "# made today\n# by, some, tool\nurl,hits\n/k,3\n# halfway\n/m,1\n",
    "zip": w.zipped("url,hits\n/k,3\n/m,1\n"),
}


def counts(library):
    return dict(
        zip(library.names, (library.popularity / library.popularity.min()).round(9), strict=True)
    )


@pytest.mark.parametrize("form", LOGS)
def test_logs(form, write):
    assert counts(geo.read_library(write(LOGS[form]))) == {"/k": 3, "/m": 1}


def test_two_sites_do_not_share_a_path(write):
    lines = [w.web_line("/k", before=f"{site}.example:443 ") for site in "aab"]
    rows = [{"request": {"host": f"{site}.example", "uri": "/k"}} for site in "aab"]
    for content in ("".join(lines), w.json_lines(rows)):
        assert counts(geo.read_library(write(content))) == {"a.example/k": 2, "b.example/k": 1}
    assert geo.read_library(write("".join(lines)), item="path").names == ("/k",)


def test_a_binary_trace(write):
    library = geo.read_library(write(w.oracle_general([7, 7, 7, 9])), size="size")
    assert library == geo.Library([3, 1], names=["7", "9"], sizes=[107, 109])
    with pytest.raises(geo.InputError, match="record 4: it is cut off"):
        geo.read_library(write(w.oracle_general([7, 7, 7, 9])[:-1]))


@pytest.mark.parametrize("between", ["\n# By land\n", "\n", "\nBy land\n"])
@pytest.mark.parametrize("second", ["land,visits\nNO,5\nSE,6\n", "day,a,b\nmon,1,2\n"])
def test_only_the_first_table_is_read(between, second, write):
    with pytest.warns(geo.InputWarning, match="second table"):
        library = geo.read_library(write(f"screen,views\n/k,3\n/m,1\n{between}{second}"))
    assert counts(library) == {"/k": 3, "/m": 1}


def test_a_lone_quote_is_a_character(write):
    rows, expected = 'name,plays\n"Up,4\nOn,2\n7",1\n', {'"Up': 4, "On": 2, '7"': 1}
    assert counts(geo.read_library(write(rows.replace(",", "\t")))) == expected
    assert counts(geo.read_library(write(rows.replace(",", "  ")), delimiter=" ")) == expected
    with pytest.warns(geo.InputWarning, match="line 2: its quote"):
        assert counts(geo.read_library(write(rows))) == expected
    assert geo.read_library(write('name,plays\n"Up,\nand on",4\nOff,1\n')).names[0] == "Up,\nand on"


def test_a_workbook_of_several_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for name, hits in (("May", [1.234, 1]), ("June", [2, 1])):
            pd.DataFrame({"id": [7, 8], "hits": hits}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(geo.InputError, match='sheet = "May"'):
        geo.read_library(path)
    assert counts(geo.read_library(path, sheet="May")) == {"7": 1.234, "8": 1}


NAMES = st.text("ab7 ,;|#'\"é€-./", min_size=1, max_size=8).map(lambda name: f"x{name}y")
COUNTS = st.dictionaries(NAMES, st.integers(1, 10**7), min_size=2, max_size=12)


@pytest.mark.slow
@settings(max_examples=200)
@given(COUNTS, st.sampled_from(list(w.TABLES)), st.sampled_from(list(w.CODECS)))
def test_a_random_table_reads_back_equal(tmp_path_factory, table, form, codec):
    path = tmp_path_factory.getbasetemp() / "table"
    path.write_bytes(w.CODECS[codec](w.TABLES[form](["title", "views"], [*table.items()])))
    library = geo.read_library(path)
    assert library.names == tuple(table)
    np.testing.assert_allclose(library.popularity * sum(table.values()), [*table.values()])


ROWS = [("a", 3, 59.5, 10.5), ("b", 1, 59.6, 10.6)]
SOUND = [
    *(write(["id", "hits", "lat", "lon"], ROWS) for write in w.TABLES.values()),
    *(codec(b"id,hits\na,3\nb,1\n") for codec in w.CODECS.values()),
    *(log if isinstance(log, bytes) else log.encode() for log in LOGS.values()),
    w.oracle_general(range(9)),
    w.kml((1, 2), (3, 4)).encode(),
    w.json_lines(w.features(w.point(1, 2), w.point(3, 4), weight=2)).encode(),
    json.dumps({"features": w.features(w.point(1, 2), None)}).encode(),
    b'id,geom,lat\na,POINT (1 2),"52N13\'47"""\n',
]
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.binary(max_size=3)), max_size=3)


@pytest.mark.slow
@settings(max_examples=600)
@given(st.sampled_from(range(len(SOUND))), EDITS, st.booleans())
def test_a_damaged_file_gives_a_result_or_an_input_error(tmp_path_factory, which, edits, skip):
    content, path = SOUND[which], tmp_path_factory.getbasetemp() / "damaged"
    for place, length, new in edits:
        at = int(place * len(content))
        content = content[:at] + new + content[at + length :]
    path.write_bytes(content)
    for read in (geo.read_library, geo.read_points):
        with warnings.catch_warnings(action="ignore", category=geo.InputWarning):
            try:
                assert len(read(path, skip_bad_rows=skip))
            except geo.InputError as error:
                assert str(path) in str(error)


@pytest.mark.parametrize("codec", list(w.CODECS)[1:])
def test_an_endless_line_is_refused_before_it_is_unpacked(codec, write):
    bomb = write(w.CODECS[codec](b"x" * 2**22) * 2000)
    for read in (geo.read_library, geo.read_points):
        with pytest.raises(geo.InputError, match="line 1: past the limit"):
            read(bomb)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("form", ["CSV", "Parquet"])
def test_a_pipe_loses_nothing(form, tmp_path):
    def piped(header, rows):
        os.mkfifo(pipe := tmp_path / header[0])
        threading.Thread(target=pipe.write_bytes, args=[w.TABLES[form](header, rows)]).start()
        return pipe

    files = 120_000
    points = geo.read_points(piped(["x", "y"], [(at, at + 0.25) for at in range(files)]))
    np.testing.assert_array_equal(points.x, range(files))
    city = deployment(np.ones(files), [1], [files])
    placement = geo.read_placement(
        piped(["item", "a"], [(at + 1, 0.25) for at in range(files)]), city
    )
    assert (placement == 0.25).all()
