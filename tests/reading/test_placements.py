import csv

import numpy as np
import pytest

import geocache_cvx as geo
from tests.cases import deployment

CITY = deployment(geo.Library([3, 2, 1], names=["007", "x", "y"]), [1, 2], [1, 1])
NAMES = ["=1+1", "'=1+1", "@home", "-5", 'say "a,b"', "two\nlines", "NA", "'plain"]


@pytest.mark.parametrize(
    "content",
    [
        "item,a,b\n007,0.125,0\nx,0.875,1\ny,0,0\n",
        "My plan\n B ;File;A\n1;x;0,875\n0;007;0,125\n",
        ",a,b\n007,0.125,0\nx,0.875,1\n",
        "a,b\n0.125,0\n0.875,1\n0,0\n",
        "0.125,0\n0.875,1\n0,0\n",
    ],
)
def test_every_form_gives_the_same_placement(content, write):
    assert geo.read_placement(write(content), CITY).tolist() == [[0.125, 0.875, 0], [0, 1, 0]]


@pytest.mark.parametrize("tier", ["=cmd", "item", "2", "[bold]"])
def test_names_stay_text_in_a_spreadsheet_and_read_back(tier, tmp_path):
    library = geo.Library(range(1, 9), names=NAMES)
    city = geo.Deployment(library, [geo.Tier(tier, 7, geo.Poisson(mean=9))])
    best, plan, lists = geo.solve(city), tmp_path / "plan.csv", tmp_path / "lists.csv"
    best.save_placement(plan)
    geo.place(city, best).save(lists)
    for path in (plan, lists):
        with path.open(newline="") as file:
            assert not any(cell[0] in "=+-@" for row in csv.reader(file) for cell in row)
    np.testing.assert_array_equal(geo.read_placement(plan, city), best.placement)
    assert set(geo.read_library(lists, item=3).names) == set(NAMES)


def test_a_saved_solution_follows_the_names_into_another_order(tmp_path):
    best = geo.solve(CITY)
    best.save(tmp_path / "best.json")
    backwards = geo.Deployment(geo.Library([1, 2, 3], names=["y", "x", "007"]), CITY.tiers[::-1])
    read = geo.read_placement(tmp_path / "best.json", backwards)
    np.testing.assert_array_equal(read, best.placement[::-1, ::-1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("item,a,b\n7,1,1\n", "line 2: no file is named '7'"),
        ("item,a,b\nx,1,1\nx,0,0\n", "line 3: 'x' has a row already"),
        ("item,a\nx,1\n", "no column 'b'"),
        ("a,b\n1,1\n", "1 rows for 3 files"),
    ],
)
def test_bad_placements(content, message, write):
    with pytest.raises(geo.InputError, match=message):
        geo.read_placement(write(content), CITY)


def test_yesterdays_solution_may_hold_files_that_are_gone():
    best, today = (
        geo.solve(CITY),
        geo.Deployment(geo.Library([1, 1], names=["new", "x"]), CITY.tiers),
    )
    with pytest.warns(geo.InputWarning, match="left out 2 stored files"):
        assert geo.hit_probability(today, best) == pytest.approx(
            (1 - np.exp(-best.intensity[1])) / 2
        )
