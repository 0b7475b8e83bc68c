"""Long logs and long lists of sites."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.json

import geocache_cvx as geo
from benchmarks.measuring import Result, peak_megabytes, timed, within

DIRECT = {
    "Parquet": lambda path: pd.read_parquet(path, columns=["item"])["item"],
    "JSON lines": lambda path: pyarrow.json.read_json(path)["item"].to_pandas(),
    "a web log": lambda path: pd.read_csv(path, sep=" ", header=None, usecols=[5])[5],
    "a Squid log": lambda path: pd.read_csv(path, sep=r"\s+", header=None, usecols=[6])[6],
}


def _write_log(path: Path, millions: int) -> None:
    """Requests for 100,000 items, with a user and a time."""
    rng = np.random.default_rng(0)
    popularity = geo.Library.zipf(0.9, files=100_000).popularity
    million = {
        "user": rng.integers(10**6, size=10**6),
        "item": np.char.add("v", rng.choice(len(popularity), 10**6, p=popularity).astype(str)),
        "time": 1_700_000_000 + np.arange(10**6),
    }
    header, rows = pd.DataFrame(million).to_csv(index=False).split("\n", 1)
    path.write_text(f"{header}\n{rows * millions}")


def logs() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.csv"), Path(folder, "long.csv")
        _write_log(short, 2)
        _write_log(long, 10)
        theirs, counts = timed(lambda: pd.read_csv(long)["item"].value_counts(), 3)
        ours, library = timed(partial(geo.read_library, long), 3)
        same = np.allclose(library.popularity, counts[list(library.names)] / 10**7)
        yield within("a log of 10,000,000 rows", "pandas", theirs, ours, 1.5, same)
        yield _memory("that log", "2,000,000 rows", short, long)


def _write_formats(folder: Path, millions: int) -> dict[str, Path]:
    _write_log(folder / "million.csv", 1)
    table = pd.read_csv(folder / "million.csv")
    paths = {name: folder / f"{name}-{millions}" for name in DIRECT}
    pd.concat([table] * millions).to_parquet(paths["Parquet"], index=False)
    request = (
        '192.0.2.1 - - [04/Mar/2025:10:00:34 +0000] "GET /' + table["item"] + ' HTTP/1.1" 200 '
    )
    texts = {
        "JSON lines": table.to_json(orient="records", lines=True),
        "a web log": "".join(request + table["user"].astype(str) + ' "-" "Browser/3.1 (X11)"\n'),
        "a Squid log": "".join(
            table["time"].astype(str)
            + ".250    118 192.0.2.1 TCP_MISS/200 "
            + table["user"].astype(str)
            + " GET http://media.example.org/vod/"
            + table["item"]
            + " - HIER_DIRECT/203.0.113.5 video/mp4\n"
        ),
    }
    for name, text in texts.items():
        with paths[name].open("w") as file:
            file.writelines([text] * millions)
    return paths


def formats() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        short, long = (_write_formats(Path(folder), millions) for millions in (4, 10))
        for name, read in DIRECT.items():
            theirs, counts = timed(lambda r=read, p=long[name]: r(p).value_counts(), 3)
            ours, library = timed(partial(geo.read_library, long[name]), 3)
            same = np.allclose(np.sort(library.popularity), np.sort(counts) / 10**7)
            most = 2 if name == "a Squid log" else 1.5
            yield within(f"10,000,000 rows of {name}", "a direct read", theirs, ours, most, same)
            yield _memory(name, "4,000,000 rows", short[name], long[name])


def _memory(case: str, baseline: str, short: Path, long: Path) -> Result:
    few, many = (
        peak_megabytes(f"import geocache_cvx as geo; geo.read_library({str(path)!r})")
        for path in (short, long)
    )
    measured, met = f"{many:.0f} MB, {many / few:.2f}x", many / few <= 1.2
    return Result(f"{case}, memory", f"{baseline}: {few:.0f} MB", measured, "at most 1.2x", met)


def _measured(sites: int) -> geo.Deployment:
    """Ten users for each site, in degrees, at the same density whatever the number."""
    rng, side = np.random.default_rng(0), 0.003 * sites**0.5
    stations, users = (geo.Points(*rng.random((2, n)) * side) for n in (sites, 10 * sites))
    tier = geo.Tier("only", 1, geo.Stations(stations, radius=400))
    return geo.Deployment(geo.Library([1, 1]), [tier], coverage=geo.Sites(users=users))


def sites() -> Iterator[Result]:
    (small, _), (large, _) = (timed(partial(_measured, n), 3) for n in (10_000, 100_000))
    yield within("100,000 sites, 1,000,000 users", "a tenth of each", small, large, 15, True)
