"""What `plan` returns."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, write_text
from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.text import columns
from geocache_cvx.common.values import Array, Report
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.planning.description import Description
from geocache_cvx.planning.solve import solve
from geocache_cvx.results import packing
from geocache_cvx.stations.lists import ByStation, as_frame
from geocache_cvx.stations.task import SPARE, Task

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Report):
    """A list of files for each station, and how good the lists are.

    Attributes
    ----------
    lists : mapping
        `lists[tier][station]` holds the names of that station's files, the most popular first.
    hit_probability : float
        The exact hit probability of these lists.
    bound : float
        No lists at all do better, for this popularity. It ignores a limit on changes.
    added, dropped : mapping or None
        Against the `previous` lists, what each station must fetch and may delete.
    user_hits : array
        The hit probability of each user, for maps.
    deployment : Deployment
        The network that was planned.
    """

    lists: ByStation
    hit_probability: float
    bound: float
    added: ByStation | None
    dropped: ByStation | None
    user_hits: Array
    deployment: Deployment = field(compare=False)

    @property
    def gap(self) -> float:
        """`bound` - `hit_probability`."""
        return self.bound - self.hit_probability

    @cached_property
    def baselines(self) -> dict[str, float]:
        """The hit probability of "random placement" and the "top files", without pins or bars.

        Random placement gives a tier the capacity of its smallest station, and holds sizes only on
        average. It is worked out on first use.
        """
        task = self._task
        least = [task.capacities[task.tier_of == row].min() for row in range(len(self.lists))]
        even = self.deployment.with_capacities(least)
        method: Any = "analytic" if even.library.sizes is None else "conic"
        covers, ends = task.regions.covers, np.cumsum(task.sizes[task.ranked])
        roomiest = np.maximum.reduceat(task.capacities[covers.indices], covers.indptr[:-1])
        tops = np.append(0, np.cumsum(task.popularity[task.ranked]))
        top = task.regions.weights @ tops[np.searchsorted(ends, roomiest * SPARE, "right")]
        return {
            "random placement": solve(even, method=method, time_limit=10).hit_probability,
            "top files": float(top),
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stored file: tier, station, item."""
        return as_frame(self.lists)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `geocache plan --json` prints them."""
        keys = "lists", "hit_probability", "bound", "gap", "baselines", "added", "dropped"
        content = packing.plain({key: getattr(self, key) for key in keys}, pack=False)
        return {"format_version": FORMAT_VERSION, **content}

    def save(self, path: PathLike) -> None:
        """Write `to_frame` as CSV, which `read_lists` reads back.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_text(path, csv_text(self.to_frame()))

    def save_changes(self, path: PathLike) -> None:
        """Write a CSV of what to "add" and "drop": tier, station, item, change.

        Parameters
        ----------
        path : str or path
            The file.
        """
        import pandas as pd

        if self.added is None or self.dropped is None:
            raise InputError("there are no changes to save without the previous lists")
        parts = [
            as_frame(self.dropped).assign(change="drop"),
            as_frame(self.added).assign(change="add"),
        ]
        write_text(path, csv_text(pd.concat(parts)))

    def save_geojson(self, path: PathLike) -> None:
        """Write a point for each station, with its radius, its users' hits and its files.

        Positions are in degrees, except where the network's `crs` is "local".

        Parameters
        ----------
        path : str or path
            The file.
        """
        task, features = self._task, []
        regions, positions = task.regions, np.vstack(task.layout.positions).tolist()
        by_region = np.zeros(len(regions.weights) + 1)
        by_region[regions.of_user] = self.user_hits
        users, hits = regions.served.sum(axis=1), regions.served @ by_region[:-1]
        radii = np.concatenate([task.layout.radii_of(row) for row in range(len(self.lists))])
        for at, (tier, name) in enumerate(task.labels):
            properties = {
                "tier": tier,
                "station": name,
                "radius": radii[at],
                "capacity": task.capacities[at],
            }
            properties |= {
                "coverage": users[at],
                "hit_probability": hits[at] / users[at] if users[at] else None,
            }
            geometry = {"type": "Point", "coordinates": positions[at]}
            features.append(
                {
                    "type": "Feature",
                    "geometry": geometry,
                    "properties": properties | {"items": self.lists[tier][name]},
                }
            )
        write_text(path, json.dumps({"type": "FeatureCollection", "features": features}) + "\n")

    @cached_property
    def _task(self) -> Task:
        return Task.of(Description(self.deployment), "plan")

    def __repr__(self) -> str:
        return f"Plan(hit_probability={self.hit_probability:.6f}, gap={self.gap:.1e})"

    def __str__(self) -> str:
        share = self.gap / self.bound if self.bound else 0
        lines = [("hit probability", f"{self.hit_probability:.6f}"), ("bound", f"{self.bound:.6f}")]
        lines.append(("gap", f"{self.gap:.6f} ({share:.1%} of the bound)"))
        lines += [
            (name, f"{hit:.6f} ({hit - self.hit_probability:+.6f})")
            for name, hit in self.baselines.items()
        ]
        counted = {"files": self.lists, "added": self.added, "dropped": self.dropped}
        shown = {name: lists for name, lists in counted.items() if lists is not None}
        rows = [
            (
                tier,
                f"{len(own):,}",
                *(f"{sum(map(len, each[tier].values())):,}" for each in shown.values()),
            )
            for tier, own in self.lists.items()
        ]
        tiers = columns([("tier", "stations", *shown), *rows], "<" + ">" * (1 + len(shown)))
        text = f"{columns(lines, '<<')}\n\n{tiers}"
        if any(own is not None for own in self._task.layout.capacities):
            text += "\n\nRandom placement has only the capacity of each tier's smallest station."
        return text
