"""Logs in order, with their times."""

import json
import struct
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import geocache_cvx as geo

MOMENTS = [datetime(2026, 3, 14, 15, 4, 5, tzinfo=UTC) + timedelta(hours=h) for h in (30, 0, 30, 9)]
ITEMS = ["c", "007", "d", "c"]
SECONDS = sorted(moment.timestamp() for moment in MOMENTS)


def check(log):
    assert [log.names[file] for file in log.files] == ["007", "c", "c", "d"]
    assert log.names == ("007", "c", "d")
    np.testing.assert_allclose(log.times, SECONDS, rtol=0, atol=1e-3)


def written(tmp_path, header, rows):
    path = tmp_path / "log.csv"
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


@pytest.mark.parametrize(
    "spelt",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S,000", "%Y/%m/%d %H:%M:%S", "%Y%m%d%H%M%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%d-%b-%Y %H:%M:%S"),
        *("[%d/%b/%Y:%H:%M:%S +0000]", "%a, %d %b %Y %H:%M:%S GMT", "%b %d, %Y %I:%M:%S %p"),
        *("%Y-%m-%d %H:%M:%S UTC", "%a %b %d %H:%M:%S %Y"),
        lambda moment: (moment + timedelta(hours=moment.day - 5)).strftime(
            f"%FT%T+{moment.day - 5:02}:00"
        ),
        *(lambda moment, zeros=n: f"{moment.timestamp():.0f}{'0' * zeros}" for n in (0, 3, 6, 9)),
        lambda moment: f"{moment.timestamp():.3f}",
    ],
)
@pytest.mark.parametrize("name", ["timestamp", "created_at"])
def test_spellings_of_time(spelt, name, tmp_path):
    cells = [spelt(each) if callable(spelt) else each.strftime(spelt) for each in MOMENTS]
    rows = [f'"{cell}",{item}' for cell, item in zip(cells, ITEMS, strict=True)]
    check(geo.read_requests(written(tmp_path, f"{name},item", rows)))


@pytest.mark.parametrize(
    "cell",
    [
        "Mon Mar 02 2026 10:00:00 GMT+0200 (Eastern European Standard Time)",
        *("2026-03-02 10:00:00 UTC+02:00", "2026-03-02 10:00:00 GMT+2", "2026-03-02 03:00 UTC-5"),
        *("2026030208", "202603020800"),
    ],
)
def test_an_offset_keeps_its_sign_and_an_hour_is_no_epoch(cell, tmp_path):
    log = geo.read_requests(written(tmp_path, "time,item", [f"{cell},a"] * 2))
    assert log.times[0] == datetime(2026, 3, 2, 8, tzinfo=UTC).timestamp()


def test_each_epoch_has_its_own_unit(tmp_path):
    log = geo.read_requests(written(tmp_path, "ts,item", ["1772445600,a", "1772445500000,b"]))
    assert log.times.tolist() == [1772445500, 1772445600]


@pytest.mark.parametrize(
    ("header", "row", "doubt"),
    [
        ("time,item", "2026-03-02 10:00 AEST,a", "zone was ignored"),
        ("time,item", "26-03-13,a", "taken for the year"),
        ("date,time,item", "2026-03-02,1100,a", "only the dates"),
        ("release_date,watched,item", "1999-03-02,1772445600,a", "took 'release_date'"),
    ],
)
def test_a_guess_about_time_is_said(header, row, doubt, tmp_path):
    with pytest.warns(geo.InputWarning, match=doubt):
        geo.read_requests(written(tmp_path, header, [row] * 2))


def test_every_format(tmp_path):
    frame = pd.DataFrame({"item": ITEMS, "time": [each.replace(tzinfo=None) for each in MOMENTS]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    pairs = list(zip(ITEMS, MOMENTS, strict=True))
    texts = {
        "a.jsonl": [json.dumps({"url": item, "ts": at.timestamp()}) for item, at in pairs],
        "web.log": [
            f'h - - [{at:%d/%b/%Y:%T} +0000] "GET {item} HTTP/1.1" 200 5' for item, at in pairs
        ],
        "iis.log": [
            "#Fields: date time cs-uri-stem",
            *(f"{at:%F %T} {item}" for item, at in pairs),
        ],
    }
    for name, lines in texts.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    for path in tmp_path.iterdir():
        check(geo.read_requests(path))
    trace = tmp_path / "a.oracleGeneral"
    trace.write_bytes(b"".join(struct.pack("<IQIq", n, 2**63 + n % 2, 7, -1) for n in range(4)))
    log = geo.read_requests(trace, size="size")
    assert (log.files.tolist(), log.sizes.tolist()) == ([0, 1, 0, 1], [7, 7])


def test_a_spreadsheets_days(tmp_path):
    days = [each.timestamp() / 86_400 + 25_569 for each in MOMENTS]
    rows = [f"{day:.10f},{item}" for day, item in zip(days, ITEMS, strict=True)]
    with pytest.warns(geo.InputWarning, match="spreadsheet"):
        check(geo.read_requests(written(tmp_path, "date,item", rows), time="date"))


def test_day_and_month_in_doubt_are_asked_for(tmp_path):
    path = written(tmp_path, "date,item", ["03/04/2026,a", "04/03/2026,b", "03/04/2026,a"])
    with pytest.raises(geo.InputError, match="day_first = true"):
        geo.read_requests(path)
    assert geo.read_requests(path, day_first=True).names == ("b", "a")
    assert geo.read_requests(path, day_first=False).names == ("a", "b")
    with pytest.raises(geo.InputError, match="some dates with the day first"):
        geo.read_requests(written(tmp_path, "date,item", ["13/04/2026,a", "04/13/2026,a"]))


def test_a_bad_time_is_named_or_skipped(tmp_path):
    rows = ["2026-01-02,a,x", "yesterday,b,y", "2026-01-01,c,z", "2026-01-03,a,z"]
    path = written(tmp_path, "time,item,cell", rows)
    with pytest.raises(geo.InputError, match=r"line 3: 'time' is 'yesterday'"):
        geo.read_requests(path)
    with pytest.warns(geo.InputWarning, match="skipped 1 bad row"):
        assert geo.read_requests(path, skip_bad_rows=True, station="cell").names == ("c", "a")
    assert geo.read_requests(path, time=False).names == ("a", "b", "c")


def test_a_column_that_may_be_a_duration_is_doubted(tmp_path):
    with pytest.warns(geo.InputWarning, match="may be a duration"):
        geo.read_requests(written(tmp_path, "time,item", ["30,a", "12,b", "45,a"]))


def test_counts_are_no_log(tmp_path):
    with pytest.raises(geo.InputError, match="'views' makes it a table of counts"):
        geo.read_requests(written(tmp_path, "item,views", ["a,30", "b,2"]))


def test_a_half_life(tmp_path):
    path = written(tmp_path, "date,item", ["2026-01-03,new", "2026-01-01,old", "2026-01-01,old"])
    for half_life in ("1d", "24 hours", 86_400, timedelta(days=1)):
        library = geo.read_library(path, half_life=half_life)
        assert dict(zip(library.names, library.popularity, strict=True)) == {
            "old": 1 / 3,
            "new": 2 / 3,
        }
    by_count = geo.read_library(path, half_life="1 request")
    np.testing.assert_allclose(by_count.popularity, [3 / 7, 4 / 7])
    description = tmp_path / "a.toml"
    description.write_text(
        'library = { path = "log.csv", half_life = "1d" }\n'
        'tier = [{ name = "a", capacity = 1, coverage = { mean = 1 } }]'
    )
    assert geo.load(description).deployment.library == library


@pytest.mark.parametrize(
    ("column", "start", "seconds"),
    [("timestamp_ms", 0, 1e-3), ("epochMinutes", 29_000_000, 60), ("day", 1, 86_400)],
)
def test_a_unit_in_the_name_of_the_times(tmp_path, column, start, seconds):
    path = written(tmp_path, f"{column},item", [f"{start + step},f{step}" for step in range(4)])
    with pytest.warns(geo.InputWarning, match="by its name"):
        log = geo.read_requests(path, time=column)
    np.testing.assert_allclose(np.diff(log.times), seconds)
