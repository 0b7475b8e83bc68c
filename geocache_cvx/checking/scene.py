"""What a user's metric sees of a random scene."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from geocache_cvx.checking.traffic import DrawnCaches, ListedCaches
from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.network.deployment import Deployment


class Scene:
    """Some requests, each with the stations around it. A metric gives a value for each request.

    The columns go tier by tier, with the nearest station first. No array can be written to.

    Attributes
    ----------
    file : array
        For each request, the position of the file that it asks for.
    tier : array
        For each column, the position of its tier.
    holds : array
        Requests x stations: whether it stores that file. With coded files, the share that it does.
    deployment : Deployment
        The network.
    rng : numpy.random.Generator
        For fading and the like. Each metric has its own, and all start alike.
    """

    rng: np.random.Generator

    def __init__(
        self,
        deployment: Deployment,
        files: Integers,
        caches: DrawnCaches | ListedCaches,
        stations: int,
        rng: np.random.Generator,
    ) -> None:
        # Each part has its own numbers, so that another placement meets the very same stations.
        of_stations, of_caches, self._of_the_law = rng.spawn(3)
        self._nearest = nearest = deployment.law.surroundings(of_stations, len(files), stations)
        self.deployment = deployment
        self.file = _frozen(files)
        widths = [each.in_reach.shape[1] for each in nearest]
        self.tier = _frozen(np.repeat(np.arange(len(nearest)), widths))
        self.holds = _joined(
            [caches.around(tier, files, each, of_caches) for tier, each in enumerate(nearest)]
        )

    @cached_property
    def distance(self) -> Array:
        """Requests x stations, in metres; or in radii, for a law without a radius.

        A tier whose law has only counts has NaN.
        """
        if all(each.distance is None for each in self._nearest):
            raise self._without_geometry(0)
        return _joined(
            [
                np.full(each.in_reach.shape, np.nan) if each.distance is None else each.distance
                for each in self._nearest
            ]
        )

    @cached_property
    def in_reach(self) -> Mask:
        """Requests x stations: whether it covers the user, by the deployment's own law."""
        return _frozen(self.deployment.law.reaching(self._of_the_law, self._nearest, self.holds))

    def beyond(self, path_loss: float, *, power: ArrayLike = 1) -> Array:
        """For each request, the mean interference from all the stations that the scene leaves out.

        Parameters
        ----------
        path_loss : float
            A signal is its power times the distance to minus this.
        power : float, or list of float, default 1
            That of a station, for each tier or for all.
        """
        path_loss = checks.positive("path_loss", path_loss)
        powers = checks.numbers("power", np.atleast_1d(power), ndim=1)
        if len(powers) not in (1, len(self._nearest)):
            raise InputError(f"power needs a number for each tier, and has {len(powers)}")
        total = np.zeros(len(self.file))
        powers = np.broadcast_to(powers, len(self._nearest))
        for tier in np.flatnonzero(powers).tolist():
            if (signal := self._nearest[tier].beyond) is None:
                raise self._without_geometry(tier)
            total += powers[tier] * signal(path_loss)
        return total

    def _without_geometry(self, tier: int) -> InputError:
        return InputError(
            f"the law of tier {self.deployment.tier_names[tier]!r} has only counts, and no "
            "distances. A scene then has file, tier, holds and in_reach"
        )

    def _doubts(self) -> list[str]:
        """Warnings about the arrays that a metric has read. `vars` has only those."""
        deployment = self.deployment
        layout = deployment.law.layout
        doubts = []
        for tier, (name, each) in enumerate(zip(deployment.tier_names, self._nearest, strict=True)):
            if "distance" in vars(self) and each.distance is None:
                doubts.append(f"Tier {name!r} has only counts, so its distances are NaN.")
            has_all = layout is not None and each.in_reach.shape[1] == len(layout.stations[tier])
            if "in_reach" in vars(self) and not has_all:
                last = np.flatnonzero(self.tier == tier)[-1]
                if self.in_reach[:, last].any():
                    doubts.append(f"Tier {name!r} may have more in reach; raise `stations`.")
        if getattr(deployment.coverage, "attempts", 1) > 1:
            doubts.append("A scene is one attempt, where the law has several.")
        return doubts


def _joined(by_tier: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return _frozen(by_tier[0] if len(by_tier) == 1 else np.hstack(by_tier))


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view
