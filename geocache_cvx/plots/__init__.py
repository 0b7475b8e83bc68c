"""Pictures. Each function draws on `ax`, or on new axes, and returns them."""

from geocache_cvx.plots.answers import comparison, convergence, formula, placement
from geocache_cvx.plots.design import sensitivity, tradeoff
from geocache_cvx.plots.maps import coverage, hits
from geocache_cvx.plots.replays import backtest
from geocache_cvx.plots.studies import profiles, scaling, sweep
from geocache_cvx.plots.style import check_picture as check_picture, saved as saved

__all__ = [
    "backtest",
    "comparison",
    "convergence",
    "coverage",
    "formula",
    "hits",
    "placement",
    "profiles",
    "scaling",
    "sensitivity",
    "sweep",
    "tradeoff",
]
