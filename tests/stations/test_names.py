"""A station keeps its name, whatever the order of the list."""

from itertools import permutations

import pytest

import geocache_cvx as geo

pytestmark = pytest.mark.filterwarnings("ignore:.*several stations share")
SITES = [("Top", 900, 1), ("Top", 0, 3), ("z", 400, 2), ("k", 400, 2)]


def town(sites, area=None):
    names, x, room = zip(*sites, strict=True)
    masts = geo.Stations(geo.Points(x, [0] * len(x), names=names), radius=100, capacity=room)
    users = geo.Sites(users=geo.Points([0, 400, 900], [0, 0, 0]), crs="local", area=area)
    return geo.Deployment(geo.Library([4, 3, 2, 1]), [geo.Tier("t", None, masts)], coverage=users)


def test_any_order_gives_the_same_lists():
    known = geo.plan(town(SITES))
    assert len(known.lists["t"]["Top (0 0)"]) == 3 and "k" in known.lists["t"]
    for order in list(permutations(SITES))[::5]:
        assert geo.plan(town(order), previous=known, changes=0).lists == known.lists


def test_a_repeated_id_gets_a_warning():
    with pytest.warns(geo.InputWarning, match="'Top'"):
        town(SITES)


def test_lists_that_name_stations_by_their_rows_still_open():
    stored = {"t": {"Top": ["4"], "Top (2)": ["2", "3"], "z": ["3"]}}
    plan = geo.plan(town(SITES), previous=stored, changes=0)
    assert plan.lists["t"] == {"Top (900 0)": ("4",), "Top (0 0)": ("2", "3"), "k": ("3",)}
    judged = geo.verify(town(SITES), placement=stored).placement
    assert judged.hit_probability == pytest.approx(0.8 / 3)


def test_a_log_may_name_a_merged_cell_or_a_mast_outside_the_area():
    city = town([("far", 900, 1), *SITES[1:]], area=(-50, -50, 450, 50))
    log = geo.Requests(["x"] * 4, stations=["z", "far", "k", "z"])
    with pytest.warns(geo.InputWarning, match="left out 1 request"):
        run = geo.backtest(city, log, policies=["LRU"], periods=1, warm_up=0)
    assert (run.totals["LRU"]["requests"], run.totals["LRU"]["hits"]) == (3, 2)
    with pytest.raises(geo.InputError, match="lacks"):
        geo.backtest(city, geo.Requests(["x"], stations=["other"]), periods=1)


def test_plain_metres_stay_so_in_every_output(tmp_path):
    plan = geo.plan(town([("a", 0, 1), ("b", 40, 1)]))
    plan.save_geojson(tmp_path / "map.geojson")
    plan.save_stations(tmp_path / "table.csv")
    from_map = geo.read_points(tmp_path / "map.geojson", weight=False)
    assert from_map.crs == "local" and from_map.x.tolist() == [0, 40]
    assert geo.read_points(tmp_path / "table.csv").x.tolist() == [0, 40]
