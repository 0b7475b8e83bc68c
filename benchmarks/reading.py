"""Long logs and long lists of sites."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import geocache_cvx as geo
from benchmarks.measuring import Result, peak_megabytes, timed, within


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
        few, many = (
            peak_megabytes(f"import geocache_cvx as geo; geo.read_library({str(path)!r})")
            for path in (short, long)
        )
    baseline, measured = f"2,000,000 rows: {few:.0f} MB", f"{many:.0f} MB, {many / few:.2f}x"
    yield Result("that log, memory", baseline, measured, "at most 1.2x", many / few <= 1.2)


def _measured(sites: int) -> geo.Deployment:
    """Ten users for each site, in degrees, at the same density whatever the number."""
    rng, side = np.random.default_rng(0), 0.003 * sites**0.5
    stations, users = (geo.Points(*rng.random((2, n)) * side) for n in (sites, 10 * sites))
    tier = geo.Tier("only", 1, geo.Stations(stations, radius=400))
    return geo.Deployment(geo.Library([1, 1]), [tier], coverage=geo.Sites(users=users))


def sites() -> Iterator[Result]:
    (small, _), (large, _) = (timed(partial(_measured, n), 3) for n in (10_000, 100_000))
    yield within("100,000 sites, 1,000,000 users", "a tenth of each", small, large, 15, True)
