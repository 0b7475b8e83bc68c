"""A folder of small logs, beside one file with the same rows."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import geocache_cvx as geo
from benchmarks.measuring import Result, timed, within

FILES, ROWS = 2000, 50
FORMATS = {
    "CSV files": ("time,item\n", "{second},{item}\n"),
    "web logs": (
        "",
        '192.0.2.1 - - [04/Mar/2026:10:{minute:02}:00 +0000] "GET /{item} HTTP/1.1" 200 {second}\n',
    ),
}


def small_logs() -> Iterator[Result]:
    for name, (header, line) in FORMATS.items():
        rows = [
            line.format(second=1_772_400_000 + at, minute=at % 60, item=at * at % 97)
            for at in range(FILES * ROWS)
        ]
        with tempfile.TemporaryDirectory() as place:
            (whole := Path(place, "whole.log")).write_text(header + "".join(rows))
            (folder := Path(place, "parts")).mkdir()
            for number in range(FILES):
                part = rows[number * ROWS : (number + 1) * ROWS]
                (folder / f"{number}.log").write_text(header + "".join(part))
            theirs, known = timed(partial(geo.read_requests, whole))
            seconds, found = timed(partial(geo.read_requests, folder))
        case = f"{FILES:,} {name} of {ROWS} rows each"
        yield within(case, "one file", theirs, seconds, 3, found == known)
