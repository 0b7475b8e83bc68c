"""Logs of space-separated fields, logs behind a prefix, and logs in several files."""

import gzip
import json
import shlex

import pandas as pd
import pytest
from hypothesis import given, strategies as st

import geocache_cvx as geo
from geocache_cvx.reading import decoding
from geocache_cvx.reading.formats.fields import Fields
from tests.reading import writers as w
from tests.reading.test_formats import counts

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
PATHS = ["/k.ts", "/m.ts", "/k.ts", "/k.ts"]
EXPECTED = {"/k.ts": 3, "/m.ts": 1}
AGENT = '"Box/7 (tv; 4k, hdr) [en] \\"x y\\""'
ISO = "2026-05-01T08:00:0{n}.25Z"
LINES = {
    "proxy": "177762240{n}.250 {pad}7 198.51.100.{n} TCP_MISS/200 51 GET {path} - DIRECT/- -",
    "balancer": f'h2 {ISO} lb/7 10.1.1.{{n}}:4 -1 200 51 "GET {{path}} HTTP/2.0" {AGENT} - "-"',
    "bucket": 'f00 b [01/May/2026:08:00:0{n} +0000] ::1 - OP k "GET {path} HTTP/1.1" 200 ' + AGENT,
    "captures": "May  1 08:00:0{n} gw lb[7]: 10.1.1.1:4 [01/May/2026:08:00:0{n}.250] in out/s "
    '0/0/12/3/4 200 51 -- {{tv.example|Box (a; b)}} "GET {path} HTTP/1.1"',
    "keys": f'at={ISO} method=GET path="{{path}}" agent={AGENT} fwd="10.1.1.1" status=200',
    "comma in the time": "2026-05-01 08:00:0{n},250 INFO 10.1.1.1 GET {path} 200",
    "time in the prefix": ISO + ' gw router[7]: method=GET path="{path}" fwd="10.1.1.1"',
    "no method": f"{ISO} 10.1.1.{{n}} {{path}} 200",
    "web log behind syslog": f'<190>1 {ISO} gw web 7 - [meta a="b c"] ' + "{web}",
    "JSON behind syslog": '<13>May  1 08:00:0{n} gw cdn[7]: {{"t": 177762240{n}, "url": "{path}"}}',
    "JSON in a pod": ISO + ' stdout F {{"t": 177762240{n}, "link": "{path}", "ip": "10.1.1.1"}}',
}


def log(form, paths=PATHS):
    def line(n, path):
        web = w.web_line(path).strip().replace("08:00:00", f"10:00:0{n}")
        return LINES[form].format(n=n, path=path, pad=" " * n, web=web) + "\n"

    return "".join(line(n, path) for n, path in enumerate(paths))


@pytest.mark.parametrize("form", LINES)
def test_a_log_gives_its_paths_and_times(form, write):
    assert counts(geo.read_library(write(log(form)))) == EXPECTED
    as_windows_saves_it = log(form).replace("\n", "\r\n").encode("utf-16")
    requests = geo.read_requests(write(as_windows_saves_it))
    assert [requests.names[file] for file in requests.files] == PATHS
    assert (requests.times // 1 - 1777622400).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("form", ["proxy", "balancer", "bucket", "captures", "keys"])
def test_requests_can_be_narrowed_by_method_and_status(form, write):
    posted = log(form, ["/p"]).replace("GET", "POST")
    missing = log(form, ["/q"]).replace("200", "404")
    path = write(log(form) + posted + missing)
    assert counts(geo.read_library(path, where={"method": "GET", "status": 200})) == EXPECTED


def test_other_fields_go_by_position(write):
    assert geo.read_library(write(log("proxy")), size=5).sizes.tolist() == [51, 51]
    with pytest.raises(geo.InputError, match=r"give a position.*5: 51;"):
        geo.read_library(write(log("proxy")), size="bytes")


def test_lines_may_differ_in_their_fields(write, monkeypatch):
    monkeypatch.setattr(decoding, "PIECES_PER_BLOCK", 1)
    plain = log("captures").replace("{tv.example|Box (a; b)} ", "")
    notice = "May  1 08:00:09 gw lb[7]: Server out/s is UP.\n"
    path = write((log("captures") * 2 + plain) * 1000 + notice)
    with pytest.warns(geo.InputWarning, match="1 line without a request; the first is line 12001"):
        assert counts(geo.read_library(path)) == EXPECTED


@pytest.mark.parametrize("mark", [",", ", ", ";", "\t", " | "])
def test_a_table_that_holds_requests_stays_a_table(mark, write):
    rows = [["when", "from", "views", "request"]]
    rows += [
        ["2026-05-01 08:00:00", "10.1.1.1", str(views), f'"GET {path} HTTP/1.1"']
        for path, views in EXPECTED.items()
    ]
    assert counts(geo.read_library(write("".join(mark.join(x) + "\n" for x in rows)))) == EXPECTED


def test_counted_lines_are_not_taken_for_single_requests(write):
    with pytest.warns(geo.InputWarning, match="each whole line"):
        geo.read_library(write("   3 GET /k.ts\n   1 GET /m.ts\n"))


FIELD = st.one_of(
    st.text("ab/=1", min_size=1), st.text("ab [];,{", min_size=0).map(lambda text: f'"{text}"')
)


@given(st.lists(st.lists(FIELD, max_size=5), min_size=1, max_size=5), st.sampled_from([" ", "   "]))
def test_fields_are_split_as_a_shell_splits_them(rows, gap):
    lines = [gap.join(row) for row in rows]
    fields = Fields("".join(f"{line}\n" for line in lines).encode())
    assert fields.rows() == [*map(shlex.split, lines)]
    assert fields.at(1).to_pylist() == [[*shlex.split(line), "", ""][1] for line in lines]


def test_w3c_fields_may_be_quoted_or_counted(write):
    rows = '"Box 7" "/k.ts" 2\nBox"7 /m.ts 1\n"a ""b c""" /k.ts 1\n'
    assert counts(geo.read_library(write(f"#Fields: cs(Agent) cs-uri count\n{rows}"))) == EXPECTED
    with pytest.warns(geo.InputWarning, match='count = "x-hits"'):
        geo.read_library(write(f"#Fields: cs(Agent) cs-uri x-hits\n{rows}"))
    with pytest.raises(geo.InputError, match="table of counts"):
        geo.read_requests(write(f"#Fields: cs(Agent) cs-uri count\n{rows}"))


def test_a_stray_byte_spoils_only_a_cell_that_is_used(write):
    lines = [w.web_line(path, after=' "-" "café"').encode() for path in PATHS]
    lines[2] = lines[2].replace(b"caf", b"\xff\0")
    assert counts(geo.read_library(write(b"".join(lines)))) == EXPECTED
    spoilt = write(b"".join([*lines, lines[0].replace(b"/k", b"/\xff")]))
    with pytest.raises(geo.InputError, match=r"line 5: 'path' .* not UTF-8"):
        geo.read_library(spoilt)


@pytest.mark.parametrize("name", ["", "access.log*"])
def test_rotated_logs_are_one_log(name, tmp_path):
    folder = tmp_path / "logs [may]"
    folder.mkdir()
    lines = log("proxy").splitlines(keepends=True)
    (folder / "access.log.10.gz").write_bytes(gzip.compress(lines[0].encode()))
    (folder / "access.log.2").write_text(lines[1])
    (folder / "access.log.1").write_text("".join(lines[2:]))
    (folder / "access.log").write_text("")
    (folder / ".DS_Store").write_bytes(b"\0\1")
    assert counts(geo.read_library(folder / name)) == EXPECTED
    requests = geo.read_requests(folder / name, time=False)
    assert [requests.names[file] for file in requests.files] == PATHS
    town = {"library": {"path": f"{folder.name}/{name}"}}
    town["tier"] = [{"name": "a", "capacity": 1, "coverage": {"mean": 1}}]
    (tmp_path / "town.json").write_text(json.dumps(town))
    assert counts(geo.load(tmp_path / "town.json").deployment.library) == EXPECTED


def test_the_folders_of_a_partitioned_table_are_columns(tmp_path):
    rows = {"clip": [7, 8, 7, 7], "views": [2, 1, 1, 50], "land": ["a b", "a b", "c", "d"]}
    pd.DataFrame(rows).to_parquet(tmp_path / "clips", partition_cols=["land"])
    (tmp_path / "clips" / "_SUCCESS").write_text("done")
    library = geo.read_library(tmp_path / "clips", item="clip", where={"land": ["a b", "c"]})
    assert counts(library) == {"7": 3, "8": 1}


def test_files_are_matched_by_name_and_a_fault_names_its_own_file(tmp_path):
    (tmp_path / "1.csv").write_text("url,hits\n/k.ts,2\n/m.ts,1\n")
    (tmp_path / "2.csv").write_text("Hits;URL\n1;/k.ts\nmany;/m.ts\n")
    with pytest.raises(geo.InputError, match=r"2\.csv, line 3"):
        geo.read_library(tmp_path)
    with pytest.warns(geo.InputWarning, match=r"1 bad row; the first is .*2\.csv, line 3"):
        assert counts(geo.read_library(tmp_path, skip_bad_rows=True)) == EXPECTED
    (tmp_path / "2.csv").write_text("Notes about\nthis export\n")
    with pytest.raises(geo.InputError, match=r"2\.csv: it has no 'url' .* pattern"):
        geo.read_library(tmp_path)
    with pytest.raises(geo.InputError, match="no file is there"):
        geo.read_library(tmp_path / "*.log")


def test_a_column_that_only_a_later_file_has_is_doubted(tmp_path):
    (tmp_path / "1.csv").write_text("url\n/k.ts\n/k.ts\n")
    (tmp_path / "2.csv").write_text("url,views\n/m.ts,50\n")
    with pytest.warns(geo.InputWarning, match=r"2\.csv: 'views' is not used"):
        geo.read_library(tmp_path)


def json_log(**fields):
    rows = ({"at": ISO.format(n=n), "res": path} for n, path in enumerate(PATHS))
    return w.json_lines(
        row | {name: value(n) for name, value in fields.items()} for n, row in enumerate(rows)
    )


@pytest.mark.parametrize("field", [{"file": lambda n: "/var/log/web"}, {"id": "r{}".format}])
def test_the_name_of_a_log_or_of_a_request_is_no_item(field, write):
    assert counts(geo.read_library(write(json_log(**field)))) == EXPECTED


def test_a_counter_in_single_requests_is_doubted(write):
    with pytest.warns(geo.InputWarning, match="count = false"):
        geo.read_library(write(json_log(verb=lambda n: "GET", hits=lambda n: n + 1)))


def test_several_sites_in_a_field_without_a_name_are_doubted(write):
    lines = log("no method").splitlines()
    text = "".join(f"{line} {site}.example\n" for line, site in zip(lines, "aabb", strict=True))
    with pytest.warns(geo.InputWarning, match="different values of column 5"):
        geo.read_library(write(text))


@pytest.mark.parametrize(
    ("first", "line"),
    [
        ("", 'edge-7 cache: {{"url": "{}"}}'),
        ("", "1777622400|GET|{}|Box (tv; 4k)"),
        ("", '1777622400,GET,{},"Box (tv; 4k)"'),
        ("#Fields: cs-uri-stem\n", "{}"),
    ],
)
def test_lines_that_could_be_split_in_another_way(first, line, write):
    text = first + "".join(line.format(path) + "\n" for path in PATHS)
    assert counts(geo.read_library(write(text))) == EXPECTED
