"""What `plan` returns."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, write_text
from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.tables import Part
from geocache_cvx.common.values import Array, Report
from geocache_cvx.models.description import Description
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.lists import ByStation, as_frame, as_matrix
from geocache_cvx.network.projection import LOCAL, LOCAL_WKT
from geocache_cvx.results import packing
from geocache_cvx.stations import baselines
from geocache_cvx.stations.plan_summary import summary
from geocache_cvx.stations.regions import Regions
from geocache_cvx.stations.roles import served_and_lost
from geocache_cvx.stations.task import Task

if TYPE_CHECKING:
    import pandas as pd

_BASELINE_SECONDS = 10
_HURRIED_SECONDS = 0.5  # after a search that the time limit stopped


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
        No lists within the capacities do better, for this popularity; with a budget or a target,
        none with this much storage. It ignores a limit on changes, and the cost of fetches.
    added, dropped : mapping or None
        Against the `previous` lists, what each station must fetch and may delete.
    user_hits : array
        The hit probability of each user, for maps.
    deployment : Deployment
        The network that was planned.
    byte_hit_probability : float or None
        The share of the bytes that is served, where files have sizes.
    by : {"request", "byte"}
        What was maximised. `bound`, `gap`, `baselines`, `previous_hit_probability` and `stations`
        count in the same way.
    previous_hit_probability : float or None
        What the `previous` lists would score.
    budget : float or None
        The limit on all stations' storage together.
    least_storage : float or None
        For a target: no lists reach it with less storage.
    stopped : bool
        Whether the time limit cut the search short.
    log : mapping or None
        From `update`: the log's number of `requests`, and the seconds of its `first` and `last`.
    notes : tuple of str
        From `update`: its doubts about that log.
    """

    lists: ByStation
    hit_probability: float
    bound: float
    added: ByStation | None
    dropped: ByStation | None
    user_hits: Array
    deployment: Deployment = field(compare=False)
    byte_hit_probability: float | None = None
    by: str = "request"
    previous_hit_probability: float | None = None
    budget: float | None = None
    least_storage: float | None = None
    stopped: bool = False
    log: Mapping[str, Any] | None = None
    notes: tuple[str, ...] = ()

    @property
    def gap(self) -> float:
        """From the hits, counted `by` request or byte, up to `bound`."""
        return self.bound - self._hit

    @cached_property
    def storage(self) -> float:
        """What all stations store together, in files or in the unit of the sizes."""
        return float(self._stored.sum(axis=0) @ self._task.sizes)

    @cached_property
    def fetched(self) -> float:
        """How much of `storage` must be fetched: all of it, without previous lists."""
        if self.added is None:
            return self.storage
        added = as_matrix(self.added, self._task.labels, self.deployment.library)
        return float(added.sum(axis=0) @ self._task.sizes)

    @property
    def uncovered(self) -> float:
        """The share of users that no station covers."""
        return float(self._task.layout.weights[self._regions.of_user < 0].sum())

    @cached_property
    def baselines(self) -> dict[str, float]:
        """The hit probability of "random placement" and the "top files", without pins or bars.

        Random placement holds sizes only on average. With a budget or a target, both spread the
        storage evenly over the stations. They are worked out on first use.
        """
        seconds = _HURRIED_SECONDS if self.stopped else _BASELINE_SECONDS
        return {
            "random placement": baselines.random_placement(self._task, seconds),
            "top files": baselines.top_files(self._task),
        }

    def stations(self) -> "pd.DataFrame":
        """A row for each station, after its `tier` and its name, `station`.

        `stored` is in files or in the unit of the sizes. `served` is its share of all requests, in
        which a hit with several holders is split equally. `loss_if_down` is by how much the hit
        probability falls if this station alone is down; with `nearest`, the next one steps in.
        Last come `lon` and `lat`, or `x` and `y` where the `crs` is "local".
        """
        import pandas as pd

        served, lost = self._served_and_lost
        table = pd.DataFrame(self._task.labels, columns=["tier", "station"])
        table = table.assign(
            stored=self._stored @ self._task.sizes, served=served, loss_if_down=lost
        )
        table[["x", "y"] if self._is_local else ["lon", "lat"]] = np.vstack(
            self._task.layout.positions
        )
        return table

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stored file: tier, station, item."""
        return as_frame(self.lists)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `geocache plan --json` prints them."""
        keys: tuple[str, ...] = (
            "lists",
            "hit_probability",
            "bound",
            "gap",
            "baselines",
            "added",
            "dropped",
        )
        keys += "byte_hit_probability", "by", "previous_hit_probability", "storage", "fetched"
        keys += "budget", "least_storage", "uncovered", "stopped", "log", "notes"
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

    def save_stations(self, path: PathLike) -> None:
        """Write `stations` as CSV.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_text(path, csv_text(self.stations()))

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
        """Write a point for each station, with its row of `stations`, its reach and its files.

        Positions are in degrees, unless the network's `crs` is "local", which the file then says.

        Parameters
        ----------
        path : str or path
            The file.
        """
        task = self._task
        features = []
        regions = task.regions
        table = self.stations()
        positions = table.iloc[:, -2:].to_numpy().tolist()
        by_region = np.zeros(len(regions.weights) + 1)
        by_region[regions.of_user] = self.user_hits
        users = regions.served.sum(axis=1)
        hits = regions.served @ by_region[:-1]
        radii = np.concatenate([task.layout.radii_of(row) for row in range(len(self.lists))])
        for at, row in enumerate(table.iloc[:, :-2].to_dict("records")):
            properties = {
                **row,
                "radius": radii[at],
                "capacity": task.capacities[at],
                "coverage": users[at],
                "hit_probability": hits[at] / users[at] if users[at] else None,
                "items": self.lists[row["tier"]][row["station"]],
            }
            geometry = {"type": "Point", "coordinates": positions[at]}
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
        collection: dict[str, Any] = {"type": "FeatureCollection"}
        if self._is_local:
            collection["crs"] = {"type": "name", "properties": {"name": LOCAL_WKT}}
        write_text(path, json.dumps(collection | {"features": features}) + "\n")

    @property
    def _is_local(self) -> bool:
        return getattr(self.deployment.coverage, "crs", None) == LOCAL

    @property
    def _hit(self) -> float:
        by_byte = self.byte_hit_probability
        return by_byte if self.by == "byte" and by_byte is not None else self.hit_probability

    @cached_property
    def _regions(self) -> Regions:
        assert self.deployment.law.layout is not None
        return Regions.of(self.deployment.law.layout)

    @cached_property
    def _stored(self) -> Any:
        return as_matrix(self.lists, self._ceilings.labels, self.deployment.library)

    @cached_property
    def _ceilings(self) -> Task:
        description = Description(self.deployment)
        task = Task.of(description, "plan", is_sizing=True, regions=self._regions)
        return replace(task, by_byte=self.by == "byte")

    @cached_property
    def _task(self) -> Task:
        task = self._ceilings
        if self.least_storage is not None:
            return replace(task, budget=float(self._stored.sum(axis=0) @ task.sizes))
        return replace(task, budget=self.budget)

    @cached_property
    def _served_and_lost(self) -> tuple[Array, Array]:
        return served_and_lost(self._task, self._stored)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        names = [each.name for each in fields(self)]
        super().__setstate__({name: state[name] for name in names if name in state})

    def __repr__(self) -> str:
        return f"Plan(hit_probability={self.hit_probability:.6f}, gap={self.gap:.1e})"

    def _parts(self) -> list[Part]:
        return summary(self)
