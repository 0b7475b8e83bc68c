"""Positions of stations and users."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, Value
from geocache_cvx.network.projection import (
    checked_crs,
    converted,
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Points(Value):
    """Positions of stations or users.

    Parameters
    ----------
    x, y : list of float
        Longitudes and latitudes, or eastings and northings.
    names : list of str, optional
        The stations' ids. By default, they are numbered from 1.
    weights : list of float, optional
        How many users stand at each point, on any scale. By default, the same.
    crs : str or int, optional
        Their coordinate system. By default, that of the deployment's `Sites`.
    columns : mapping of str to list of float, optional
        More numbers for each point, which `Stations` can take its radii and capacities from.
    """

    x: Array
    y: Array
    names: tuple[str, ...] | None
    weights: Array | None
    crs: str | None
    columns: Mapping[str, Array] | None = field(default=None, metadata={"optional": True})

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        weights: ArrayLike | None = None,
        crs: str | int | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._set(
            columns={name: checks.numbers(name, values) for name, values in (columns or {}).items()}
            or None,
            x=checks.numbers("x", x, least=-1e12, most=1e12),
            y=checks.numbers("y", y, least=-1e12, most=1e12),
            names=None if names is None else tuple(map(str, names)),
            weights=None if weights is None else checks.shares("weights", weights),
            crs=None if crs is None else checked_crs(crs),
        )
        for what in ("y", "names", "weights"):
            if (values := getattr(self, what)) is not None and len(values) != len(self):
                raise InputError(f"{what} has {len(values):,} entries, but x has {len(self):,}")

    def in_crs(self, crs: str) -> Array:
        """The points as rows of (x, y).

        Parameters
        ----------
        crs : str
            A coordinate system, such as "EPSG:4326".
        """
        return converted(np.column_stack([self.x, self.y]), self.crs or crs, crs)

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Points({counted(len(self), 'point')})"


@dataclass(frozen=True, eq=False)
class Stations(Value):
    """One tier's real stations, under the joint law `Sites`.

    Parameters
    ----------
    sites : Points
        Where they stand.
    radius : float, list of float or str
        Their reach in metres: one for all, one for each, or a name among the sites' `columns`.
    merge : bool, default True
        Whether cells at one position are one station. It takes the name that sorts first, and
        the largest radius and capacity.
    capacity : list of float or str, optional
        A capacity for each station, or the name of a column. Only `plan` heeds it, in place of the
        tier's.
    """

    sites: Points
    _: KW_ONLY
    radius: Any
    merge: bool = True
    capacity: Any = field(default=None, metadata={"optional": True})

    def of_each(self, what: str) -> Array | None:
        """Each site's own radius or capacity, or None if they have none.

        Parameters
        ----------
        what : {"radius", "capacity"}
            Which number.
        """
        if (given := getattr(self, what)) is None or (
            what == "radius" and np.isscalar(given) and not isinstance(given, str)
        ):
            return None
        if isinstance(given, str):
            given = (self.sites.columns or {})[
                one_of(f"column for {what}:", given, self.sites.columns or ())
            ]
        if len(
            values := checks.numbers(what, given, most=1e9 if what == "radius" else math.inf)
        ) != len(self.sites):
            raise InputError(
                f"{what} has {len(values):,} entries for {counted(len(self.sites), 'site')}"
            )
        return values

    def __post_init__(self) -> None:
        if not isinstance(self.sites, Points):
            raise InputError("sites must be Points; read_points() reads them from a file")
        if self.of_each("radius") is None:
            checks.number("radius", self.radius, most=1e9)
        self.of_each("capacity")
        limits.SITES.check(len(self.sites), "narrow the list with where")
