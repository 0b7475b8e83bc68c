"""A file as people really save it gives the same library as a clean one."""

import codecs
import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import geocache_cvx as geo
from geocache_cvx.common import source
from geocache_cvx.reading import decoding

CLEAN = "item,views\n007,1200\nNA,30.5\n1e5,1500000\ncafé,0\n"
EXPECTED = geo.Library([1200, 30.5, 1500000, 0], names=["007", "NA", "1e5", "café"])
SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "BOM": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": 'item,views\n007,"1,200"\nNA,30.5\n1e5,"1,500,000"\ncafé,0\n',
    "dotted thousands": "item;views\n007;1.200\nNA;30,5\n1e5;1.500.000\ncafé;0\n",
    "spaced thousands": "item;views\n007;1 200\nNA;30,5\n1e5;1\u00a0500\u00a0000\ncafé;0\n",
    "untidy header": CLEAN.replace("item,views", " ITEM , Views "),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": '"item", "views"\n"007", "1200"\n"NA", "30.5" \n"1e5", "1500000"\n"café", "0"\n',
    "title": "Views, March 2026\nExported by the portal\n\n" + CLEAN,
    "padded title": "Monthly report,\n,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,\n \n"),
    "unnamed columns": ",item,views,,\n0,007,1200,,\n1,NA,30.5,,\n2,1e5,1500000\n3,café,0,,\n",
    "repeats": CLEAN.replace("1200", "1000") + "item,views\n007,200\n",
    "notes": 'item,views,note\n007,1200,"a\nb"\nNA,30.5,5" disk\n1e5,1500000,\ncafé,0,\n',
}
LOG = (
    '1.2.3.4 - bo [10/Oct/2026:13:55:36 -0700] "GET /a.gif HTTP/1.0" 200 2326{tail}\n'
    '::1 - - [10/Oct/2026:13:55:37 -0700] "GET /b?x=1,2 HTTP/1.1" 200 10{tail}\n\n'
    '1.2.3.4 - - [10/Oct/2026:13:55:38 -0700] "GET /a.gif HTTP/1.0" 304 -{tail}\n'
)


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(source, "PIECE", 37)
        monkeypatch.setattr(decoding, "PIECES_PER_BLOCK", 3)


def shares(library):
    return dict(zip(library.names, library.popularity.round(9), strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_library(form, write):
    assert geo.read_library(write(SAME[form])) == EXPECTED
    assert geo.read_library(write(SAME[form]), item="item", count="views") == EXPECTED


def test_a_windows_code_page_is_guessed_aloud_or_given(write):
    with pytest.warns(geo.InputWarning, match="line 5 is not UTF-8.*set encoding"):
        assert geo.read_library(write(CLEAN.encode("cp1252"))) == EXPECTED
    path = write("item,views\nшлюз,1\n".encode("cp1251"))
    assert geo.read_library(path, encoding="cp1251").names == ("шлюз",)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("x\ny\nx\nx\n", {}),
        ("id\nx\ny\nx\nx\n", {}),
        ("film\nx\ny\nx\nx\n", {"header": True}),
        ("userId\tmovieId\trating\n1\tx\t4.5\n1\ty\t5\n2\tx\t1\n3\tx\t2\n", {}),
        ("1,x\n2,y\n3,x\n4,x\n", {"item": 2}),
        ("x,3\ny,1\n", {"count": 2}),
        ("      3 x\n      1 y\n", {"count": 1, "delimiter": " "}),
        ("day,video,totalViews\n1,x,30\n1,y,4\n2,y,6\n", {}),
        ("account,video,request_id\n1,x,1\n1,x,2\n2,y,3\n2,x,4\n", {}),
        ("item,stars,views\nx,4.0,3\ny,4,1\nz,3.5,9\n", {"where": {"stars": 4}}),
        ("item,views\nx,9\ny,9\nx,9\nx,9\n", {"count": False}),
        ("item,views\nx,3\ny,1\nx,2\n", {"repeats": "max"}),
        ("item,views,land\nx,3,EC\ny,1, ec\nx,2,AU\n", {"where": {"land": "EC"}}),
        ('item,views\nx,"3,000"\ny,1000\n', {"decimal": "."}),
        ('item,views\nx,"3,000"\ny,1\n', {"decimal": ","}),
    ],
)
def test_logs_and_options(content, options, write):
    assert shares(geo.read_library(write(content), **options)) == {"x": 0.75, "y": 0.25}


def test_an_id_that_looks_like_a_header_is_still_an_id(write):
    assert geo.read_library(write("a\nb\nfile\na\n")).names == ("a", "b", "file")


@pytest.mark.parametrize("tail", ["", ' "http://example.com/" "Browser/4.08 [en] (\\"x\\"; I)"'])
def test_web_server_logs(tail, write):
    path = write(gzip.compress(LOG.format(tail=tail).encode()), "access.log.gz")
    expected = geo.Library([2, 1], names=["/a.gif", "/b?x=1,2"], sizes=[2326, 10])
    assert geo.read_library(path, size="bytes") == expected
    assert geo.read_library(path, where={"status": 304}).names == ("/a.gif",)


@pytest.mark.parametrize(
    "bad", ["z,#N/A,", "#N/A,1,", "z", "z,-1,", ",1,", "z,1,,4", 'z,1,"a"b', "z,inf,"]
)
def test_a_bad_row_is_an_error_with_its_line_or_counted(bad, write, blocks):
    good = 'x,3,\r\n\r\ny,1,"two\r\nlines"\r\n' * 20
    path = write(f"Title\r\nitem,views,note\r\n{good}{bad}\r\n{good}{bad}")
    with pytest.raises(geo.InputError, match=r"data\.csv, line 83: .*skip_bad_rows"):
        geo.read_library(path)
    with pytest.warns(geo.InputWarning, match="skipped 2 bad rows; the first is line 83"):
        assert shares(geo.read_library(path, skip_bad_rows=True)) == {"x": 0.75, "y": 0.25}


def test_a_long_log_is_counted_exactly(write, monkeypatch):
    monkeypatch.setattr(decoding, "PIECES_PER_BLOCK", 1)
    requests = np.random.default_rng(0).integers(400_000, size=800_000)
    library = geo.read_library(write("\n".join(map(str, requests))))
    counts = np.bincount(requests)[[*map(int, library.names)]]
    np.testing.assert_allclose(library.popularity, counts / len(requests))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('item,views\nx,12\ny,"1,234"\n', {}, "line 3: '1,234'.*set decimal"),
        ("item;views\nx;12\ny;1.234\n", {}, "line 3: '1.234'.*set decimal"),
        ("item,views,hits\nx,1,2\n", {}, "'views'.*and 'hits'.*set count"),
        ("item,seen\nx,1\ny,2\n", {}, "set count to 'seen'"),
        ("a,b,c\n1,2,3\n", {}, "set item"),
        ("who,what\nann,x\nbo,y\n", {"item": 2}, "set header"),
        (CLEAN, {"count": "veiws"}, "did you mean 'views'"),
        (CLEAN, {"item": 3}, "only 2"),
        (CLEAN, {"where": {"item": "z"}}, "no row matches.*007"),
        (CLEAN, {"encoding": "rot13"}, "unknown encoding"),
        (CLEAN, {"skip": True}, "unknown option"),
        ("item,views\nx,0\n", {}, "all zero"),
        ("item,views\n", {}, "no rows"),
        ("", {}, "nothing in it"),
        ('{"id":1}\n{"id":1}\n{"id\n', {}, "line 3: it is not a JSON object"),
        (b"PK\x03\x04rest", {}, "Excel"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut off"),
        (LOG.format(tail="") + "1.2.3.4 - - [10/Oct", {}, "line 5"),
        pytest.param("a\n" + "x" * 3_000_000, {}, "line 2: past the limit", id="long line"),
    ],
)
def test_refusals_name_the_cause_and_the_key(content, options, message, write):
    with pytest.raises(geo.InputError, match=message):
        geo.read_library(write(content), **options)


@pytest.mark.parametrize(
    ("content", "doubt", "names"),
    [
        ("item,views\nx,3\ny,1\nTotal,4\n", "'Total'", ("x", "y")),
        ("item,views\nTOTAL,9\nx,3\ny,1\n", "'TOTAL'", ("x", "y")),
        ("3 x\n1 y\n", "set delimiter", ("3 x", "1 y")),
        ("film\n7\n8\n7\n", "set header", ("film", "7", "8")),
    ],
)
def test_doubts_are_spoken(content, doubt, names, write):
    with pytest.warns(geo.InputWarning, match=doubt):
        assert geo.read_library(write(content)).names == names


def test_a_lone_column_of_counts(write):
    assert geo.read_library(write("views\n5\n3\n5\n")) == geo.Library([5, 3, 5])


def test_a_library_says_how_it_was_read(write):
    library = geo.read_library(write("video,Aufrufe\nx,9\nx,9\ny,50\n"))
    assert str(library) == "2 files, named by 'video', 3 rows of one request each"


PIECES = [
    *',;\t"\n\n\r .-#{[',
    "item",
    "views",
    "lat",
    "lon",
    "a",
    "1",
    "2,5",
    "1e999",
    "é",
    "sep=",
]
SOUP = st.lists(st.sampled_from(PIECES), max_size=40).map("".join).map(str.encode)
MARKS = st.sampled_from([b"", b"", b"\xff\xfe", b"\x1f\x8b", b"item,views\n", b"lat;lon\n", b"a\n"])
CITY = geo.Deployment(geo.Library([1, 2]), [geo.Tier("a", 1, geo.Poisson(mean=1))])


@pytest.mark.slow
@settings(max_examples=400)
@given(MARKS, st.binary() | SOUP, st.booleans())
def test_any_bytes_give_a_result_or_an_input_error(tmp_path_factory, mark, content, skip):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(mark + content)
    for read, result in (
        (lambda: geo.read_library(path, skip_bad_rows=skip), geo.Library),
        (lambda: geo.read_points(path, skip_bad_rows=skip), geo.Points),
        (lambda: geo.read_placement(path, CITY, skip_bad_rows=skip), np.ndarray),
        (lambda: geo.load(path), geo.Description),
    ):
        with warnings.catch_warnings(action="ignore", category=geo.InputWarning):
            try:
                assert isinstance(read(), result)
            except geo.InputError as error:
                assert str(path) in str(error)
