"""Find a placement: the optimum, LOA, the global search and the heuristics."""

from geocache_cvx.common.moved import keep_importable

keep_importable(f"{__name__}.place", "geocache_cvx.stations.place")
keep_importable(f"{__name__}.simulate", "geocache_cvx.checking.simulate")
keep_importable(f"{__name__}.verdict", "geocache_cvx.checking.verification")
keep_importable(f"{__name__}.compare", "geocache_cvx.checking.compare")
keep_importable(f"{__name__}.description", "geocache_cvx.models.description")
