import numpy as np
import pandas as pd
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

import geocache_cvx as geo
from tests.cases import MACRO, PAPER, deployment, helped, zipf


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_placement_is_drawn_by_rank(ax):
    city = deployment([1, 5, 3], [1], [1])
    assert geo.plots.placement(city, [0.1, 0.7, 0.2], ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.7], [2, 0.2], [3, 0.1]]


def test_a_million_files_are_binned(ax):
    city = deployment(zipf(1, 10**6), [MACRO], [10**4])
    best = geo.solve(city)
    ranks, stored = geo.plots.placement(city, best, ax=ax).lines[0].get_data()
    assert len(ranks) <= 1000
    np.testing.assert_allclose(
        stored, np.interp(ranks - 1, range(10**6), best.placement[0]), atol=1e-4
    )


def test_names_plot_as_typed(tmp_path):
    names = ["$x$", "_hidden", r"$\broken{$", "[bold]"]
    city = geo.Deployment(zipf(1, 5), [geo.Tier(name, 1, MACRO) for name in names])
    with (
        rc_context({"svg.fonttype": "none"}),
        geo.plots.saved(tmp_path / "plot.svg") as ax,
    ):
        geo.plots.placement(city, geo.solve(city), ax=ax)
    assert all(f"{name}</text>" in (tmp_path / "plot.svg").read_text() for name in names)
    assert len({line.get_linestyle() for line in ax.lines}) == 4


def test_policies_are_bars(ax):
    ranking = geo.compare(PAPER)
    geo.plots.comparison(ranking, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == list(ranking.policies.values())
    (figures,) = ax.child_axes
    shown = [float(text.get_text()) for text in figures.get_yticklabels()]
    assert shown == pytest.approx(list(ranking.policies.values()), abs=1e-4)


def test_convergence_stays_under_its_bound(ax):
    geo.plots.convergence(geo.loa(helped(zipf(1, 20), 2, 2, [2, 2])), ax=ax)
    steps, bound = ax.lines
    assert max(steps.get_ydata()) <= bound.get_ydata()[0]
    with pytest.raises(geo.InputError, match="no LOA history"):
        geo.plots.convergence(geo.solve(PAPER))


def test_a_sweep_has_a_line_for_each_setting(ax):
    vary = {"library.zipf": [1, 0.5], "tier.a.capacity": [1, 2]}
    rows = geo.sweep(PAPER, vary, policies=["OPT", "H1"], jobs=1, progress=False)
    geo.plots.sweep(rows, ax=ax)
    assert [line.get_label() for line in ax.lines] == ["1, OPT", "1, H1", "2, OPT", "2, H1"]
    assert ax.lines[0].get_xydata()[1].round(4).tolist() == [1, 0.6125]


def test_a_map_shows_who_is_covered(ax):
    tier = geo.Tier("a", 1, geo.Stations(geo.Points([0], [0]), radius=100))
    sites = geo.Sites(users=geo.Points([10, 500], [0, 0]), crs="local")
    geo.plots.coverage(geo.Deployment(zipf(1, 5), [tier], coverage=sites), ax=ax)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[0.01], [0.5], [0]]
    with pytest.raises(geo.InputError, match="real sites"):
        geo.plots.coverage(PAPER)


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (None, "storage of all stations together"),
        ({"storage": "slots"}, "slots"),
        ({"measure.storage": "storage"}, "storage"),
    ],
)
def test_a_plans_storage_is_named_unless_the_user_names_it(ax, labels, shown):
    rows = pd.DataFrame({"target": [0.3, 0.4], "policy": "PLAN", "measure.storage": [10, 20]})
    assert geo.plots.sweep(rows, labels=labels, ax=ax).get_ylabel() == shown
