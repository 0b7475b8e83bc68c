"""Where each request is made, and so which stations can serve it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geocache_cvx.common.errors import InputError, InputWarning, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, distinct_rows
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.laws import Poisson
from geocache_cvx.network.layout import USERS_AT_ONCE, Layout
from geocache_cvx.network.points import Points, Stations
from geocache_cvx.network.requests import CodedNames, Requests, only
from geocache_cvx.network.sites import Sites

_SCENE_STATIONS = 100  # about so many, among
_SCENE_USERS = 2000
_RADIUS = 100.0  # for a law that gives only its mean
_DRAWS_AT_ONCE = 2**20
_USERS_DRAWN = (
    "The log does not say where requests were made, so each one's user was drawn at random.",
    "That flatters planning: real users repeat themselves, which helps LRU.",
)
_HOMES_DRAWN = ("The network does not list the log's users, so each was given a place at random.",)


class Scene(NamedTuple):
    """Request i is made at spot `spots[i]`. Its row of `reach` has the nearest station first."""

    spots: Any
    reach: Any
    notes: tuple[str, ...] = ()


def with_sites(deployment: Deployment, random: np.random.Generator) -> Deployment:
    """One draw of Poisson tiers, as real sites."""
    laws: list[Any] = [tier.coverage for tier in deployment.tiers]
    if deployment.coverage is not None or not all(
        type(law) is Poisson and law.mean for law in laws
    ):
        raise InputError(
            "backtest needs real sites, or independent Poisson tiers from which it can draw some. "
            "Other laws say how many stations a user sees, but not which users share one"
        )
    radii = np.array([law.radius or _RADIUS for law in laws])
    densities = np.array([law.mean for law in laws]) / (math.pi * radii**2)
    side = max(math.sqrt(_SCENE_STATIONS / densities.sum()), 2 * radii.max())
    tiers = []
    for tier, radius, density in zip(deployment.tiers, radii.tolist(), densities, strict=True):
        count = max(random.poisson(density * (side + 2 * radius) ** 2), 1)
        x, y = random.uniform(-radius, side + radius, (2, count))
        tiers.append(replace(tier, coverage=Stations(Points(x, y), radius=radius)))
    x, y = random.uniform(0, side, (2, _SCENE_USERS))
    return Deployment(deployment.library, tiers, coverage=Sites(users=Points(x, y), crs="local"))


def scene_of(deployment: Deployment, log: Requests, random: np.random.Generator) -> Scene:
    layout = deployment.law.layout
    assert layout is not None
    if log._origin == "station":
        return _at_stations(deployment, layout, log._places)
    if log._origin == "position":
        return _at_points(deployment, layout, log._places)
    if log._origin is None:
        return _drawn(layout, len(log), random)._replace(notes=_USERS_DRAWN)

    codes = log._places.codes
    names = log._places.names
    listed = getattr(deployment.coverage, "users", None)
    rows = {name: row for row, name in enumerate(listed.names or ())} if listed else {}
    if listed and all(name in rows for name in names):
        chosen = [rows[name] for name in names]
        homes = _at_points(
            deployment, layout, Points(listed.x[chosen], listed.y[chosen], crs=listed.crs)
        )
    else:
        homes = _drawn(layout, len(names), random)._replace(notes=_HOMES_DRAWN)
    return homes._replace(spots=homes.spots[codes])


def _drawn(layout: Layout, count: int, random: np.random.Generator) -> Scene:
    ends = np.cumsum(layout.weights)
    users = np.empty(count, np.int32)
    for start in range(0, count, _DRAWS_AT_ONCE):
        part = users[start : start + _DRAWS_AT_ONCE]
        part[:] = np.searchsorted(ends[:-1], random.random(len(part)) * ends[-1], "right")
    is_drawn = np.bincount(users, minlength=len(ends)) > 0
    spot_of = (np.cumsum(is_drawn) - 1).astype(np.int32)
    return Scene(spot_of[users], _reach(layout, layout.users[is_drawn]))


def _at_points(deployment: Deployment, layout: Layout, points: Points) -> Scene:
    first, spots = distinct_rows([points.x, points.y])
    if not isinstance(sites := deployment.coverage, Sites):
        raise InputError("positions need a network whose coverage is Sites")
    given = {tier.name: tier.coverage for tier in deployment.tiers}
    metres = sites.metres(given, Points(points.x[first], points.y[first], crs=points.crs))
    if not (reach := _reach(layout, metres)).nnz:
        raise InputError("no station reaches any position in the log; check the order of x and y")
    return Scene(spots, reach)


def within_the_area(deployment: Deployment, log: Requests) -> Requests:
    """The `log` without the requests at listed stations that lie outside the area."""
    layout = deployment.law.layout
    if layout is None or log._origin != "station":
        return log
    names = log._places.names
    is_outside = np.array([row is None for row in _stations_named(deployment, layout, names)])
    if not is_outside.any():
        return log
    if is_outside.all():
        raise InputError("every station that the log names lies outside the area")
    is_left_out = is_outside[log._places.codes]
    warnings.warn(
        f"left out {counted(int(is_left_out.sum()), 'request')} at stations outside the area, "
        f"such as {names[is_outside.argmax()]!r}",
        InputWarning,
        stacklevel=4,
    )
    return only(log, ~is_left_out)


def _stations_named(deployment: Deployment, layout: Layout, names: Sequence[str]) -> list[Any]:
    """Each one's row, or None outside the area. A name may be written as tier/station."""
    rows: dict[str, list[int]] = {}
    for position, tier in enumerate(deployment.tier_names):
        row_of = {
            name: at for at, name in enumerate(layout.names[position], layout.firsts[position])
        }
        for name, station in layout.known_as(position).items():
            for spelling in (name, f"{tier}/{name}"):
                rows.setdefault(spelling, []).extend([] if station is None else [row_of[station]])
    for name in names:
        if name not in rows:
            raise InputError(
                f"the log names a station {name!r} that the network lacks; {suggestion(name, rows)}"
            )
        if len(rows[name]) > 1:
            raise InputError(
                f"several tiers have a station {name!r}; write it as tier/station in the log"
            )
    return [next(iter(rows[name]), None) for name in names]


def _at_stations(deployment: Deployment, layout: Layout, asked: CodedNames) -> Scene:
    """The user stands at the mast, and asks it first."""
    own = _stations_named(deployment, layout, asked.names)
    around = _reach(replace(layout, nearest=None), np.vstack(layout.stations)[own])
    near = [
        [station, *others[others != station].tolist()][: layout.nearest]
        for station, others in zip(own, np.split(around.indices, around.indptr[1:-1]), strict=True)
    ]
    return Scene(asked.codes, _rows([*map(len, near)], np.concatenate(near), layout))


def _reach(layout: Layout, metres: Array) -> Any:
    there = replace(layout, users=metres, weights=np.ones(len(metres)))
    counts = []
    stations = []
    for start in range(0, len(metres), USERS_AT_ONCE):
        chosen = np.arange(start, min(start + USERS_AT_ONCE, len(metres)))
        links = there.links_by_distance(chosen)
        counts.append(np.bincount(links.users, minlength=len(chosen)))
        stations.append(links.stations)
    return _rows(np.concatenate(counts), np.concatenate(stations), layout)


def _rows(counts: Any, stations: Any, layout: Layout) -> Any:
    entries = np.ones(len(stations), bool), stations, np.append(0, np.cumsum(counts))
    return sparse.csr_array(entries, (len(counts), layout.firsts[-1]))
