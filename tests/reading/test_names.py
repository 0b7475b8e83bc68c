"""Any text in any name comes back the same from what we write, and is never run."""

import csv
import dataclasses
import io
import re

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from markdown_it import MarkdownIt

import geocache_cvx as geo
from geocache_cvx.common.text import as_cell, from_cell, printable

pytestmark = pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
AWKWARD = [*"\r\n\t\0\x1b\x1e\x1f\x85\ufeff\ufdd0 \"',;|#=+-@\\01a", "#N/A", "\\u", "000d", "item"]
TEXT = st.one_of(st.text(max_size=8), st.lists(st.sampled_from(AWKWARD), max_size=5).map("".join))
NAMES = st.lists(TEXT, min_size=3, max_size=3, unique=True)
TIERS = st.lists(TEXT.filter(str.strip), min_size=2, max_size=2, unique=True)


def assert_inert(path, rows):
    """A spreadsheet sees these many rows, and no formula."""
    text = path.read_bytes().decode()
    table = list(csv.reader(io.StringIO(text, newline="")))
    assert len(table) == rows + 1 and len({*map(len, table)}) == 1
    for cell in (cell for row in table for cell in row):
        assert not re.match(r"\s*[=+@-]", cell) or re.fullmatch(r"-[\d.e-]+", cell)


@pytest.mark.slow
@settings(max_examples=500)
@given(TEXT)
def test_a_cell_stands_for_one_text(text):
    assert from_cell(as_cell(text)) == text


@pytest.mark.parametrize("cell", ["'=1+1", "'\r=1", "'@a\\u0041 "])
def test_the_guard_of_earlier_releases_is_still_taken_off(cell):
    assert from_cell(cell) == cell[1:]


@pytest.mark.slow
@settings(max_examples=30)
@given(NAMES, NAMES, TIERS)
@example(["c\r=2+2", "", " a"], ["#N/A", "a,1\nb", "# x"], ["item", "=1\r"])
def test_names_survive_placements_and_plans(tmp_path_factory, files, stations, tier_names):
    path = tmp_path_factory.getbasetemp() / "names"
    sites = geo.Points([0, 50, 90], [0, 0, 0], names=stations)
    tiers = [geo.Tier(name, 2, geo.Stations(sites, radius=30)) for name in tier_names]
    users = geo.Sites(users=geo.Points([0, 25, 70, 90], [0] * 4), crs="local")
    town = geo.Deployment(geo.Library([3, 2, 1], names=files), tiers, coverage=users)

    city = geo.Deployment(town.library, [geo.Tier(x, 1, geo.Poisson(mean=3)) for x in tier_names])
    best = geo.solve(city)
    best.save(path)
    assert geo.Solution.load(path) == best
    best.save_placement(path)
    assert_inert(path, 3)
    np.testing.assert_array_equal(geo.read_placement(path, city), best.placement)

    plan = geo.plan(town)
    plan.save(path)
    assert_inert(path, 12)
    assert geo.read_lists(path) == plan.lists
    plan.save_stations(path)
    assert_inert(path, 6)
    plan.save_geojson(path)
    assert geo.read_points(path).names == (*stations, *stations)


@settings(max_examples=15)
@given(TIERS, TEXT.filter(str.strip))
@example(["c\r=2+2", "1\r"], " 1\r")
def test_names_survive_a_sweep(tmp_path_factory, tier_names, policy):
    path = tmp_path_factory.mktemp("sweep") / "rows.csv"
    tiers = [geo.Tier(name, 1, geo.Poisson(mean=1.0)) for name in tier_names]
    city = geo.Deployment(geo.Library.zipf(1, files=2), tiers)
    rule = {policy: lambda each: np.full(each.shape, 0.5)}
    rows = geo.sweep(city, {"library.zipf": [0.5]}, placements=rule, out=path)
    assert_inert(path, len(rows))
    assert policy in set(rows.policy) and geo.read_sweep(path).equals(rows)


@pytest.mark.slow
def test_names_survive_a_benchmark_and_stay_text_in_its_report(tmp_path):
    names = ["c\r=2+2", "a|b\\|*c*", "<b>[x](y)</b> `z`", "http://a.example ![i](j)", " \0&amp;"]
    city = geo.Deployment(geo.Library([2, 1]), [geo.Tier("a", 1, geo.Poisson(mean=1.0))])
    result = geo.benchmark([city], solvers=["CLARABEL"], formulations=["plain"])
    rows = result.rows.loc[[0] * len(names)].reset_index(drop=True)
    rows = rows.assign(instance=names, outcome="wrong").astype(result.rows.dtypes)
    result = dataclasses.replace(result, rows=rows)
    result.save(tmp_path)
    assert_inert(tmp_path / "results.csv", len(names))
    assert geo.Benchmark.load(tmp_path) == result
    tokens = MarkdownIt().enable("table").parse((tmp_path / "report.md").read_text())
    cells = [each.children for each in tokens if each.children and len(each.children) == 1]
    texts = {cell[0].content for cell in cells if cell[0].type == "text"}
    assert {printable(name).strip() for name in names} <= texts
