"""Poisson tiers in which a request succeeds if its signal stands out against the interference."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import hyp2f1

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.network.coverage import Coupling, Coverage, Dose
from geocache_cvx.network.curves import Curve, Hyperbolic
from geocache_cvx.network.laws.base import Described
from geocache_cvx.network.scenes import Links, Nearest, poisson_distances, signals, stand_out


@dataclass(frozen=True, eq=False, repr=False)
class Transmitters(Described):
    """One tier's stations under `Interference`. Only the ratios between tiers matter.

    Parameters
    ----------
    density : float
        Stations per square metre, above 0.
    power : float, default 1
        Each one's transmit power, above 0, in watts or any other linear unit.
    """

    word = "transmitters"
    density: float
    power: float = 1

    def __post_init__(self) -> None:
        checks.positive("density", self.density)
        checks.positive("power", self.power)


@dataclass(frozen=True, eq=False, repr=False)
class Interference(Described, Coupling):
    """A joint law of Poisson tiers that all transmit, with Rayleigh fading and no noise.

    A user asks the station that is strongest on average among those that store the file. Each
    tier's coverage is `Transmitters`.

    Parameters
    ----------
    threshold_db : float
        The ratio of signal to interference that a request needs, in decibels, from -30 to 40.
    path_loss : float, default 4
        A signal falls as the distance to this power: above 2, and at most 10.
    attempts : int, default 1
        How often a user tries, each time among new stations, from 1 to 100.
    """

    word = "interference"
    tier_law = Transmitters
    threshold_db: float
    path_loss: float = 4
    attempts: int = 1

    def __post_init__(self) -> None:
        checks.number("threshold_db", self.threshold_db, least=-30, most=40)
        if checks.number("path_loss", self.path_loss, least=-math.inf, most=10) <= 2:
            raise InputError("path_loss must be above 2, or the interference is infinite")
        checks.whole("attempts", self.attempts, least=1, most=100)

    def law(self, given: dict[str, Any]) -> Coverage:
        for name, tier in given.items():
            if not isinstance(tier, Transmitters):
                raise InputError(
                    f"tier {name!r} needs Transmitters (a density and a power) as its coverage"
                )
        return _Interfering(self, tuple(given.values()))


@dataclass(frozen=True, eq=False)
class _Interfering(Coverage):
    """One attempt hits with probability x / (w x + v), where x = shares . b."""

    channel: Interference
    tiers: tuple[Transmitters, ...]

    @property
    def width(self) -> int:
        return len(self.tiers)

    @property
    def dose(self) -> Dose:
        tau = 10 ** (self.channel.threshold_db / 10)
        delta = 2 / self.channel.path_loss
        v = tau**delta * math.pi * delta / math.sin(math.pi * delta)
        # The usual 1 - v + ... cancels badly at high thresholds.
        w = delta / (1 + delta) / tau * float(hyp2f1(1, 1 + delta, 2 + delta, -1 / tau))
        curve = Hyperbolic(
            np.zeros(1), np.ones(1), np.zeros(1), 1.0, w, v, int(self.channel.attempts)
        )
        logs = np.array(
            [math.log(tier.density) + delta * math.log(tier.power) for tier in self.tiers]
        )
        shares = np.exp(logs - logs.max())
        return Dose(curve, shares / shares.sum())

    def outcomes(self) -> tuple[Integers, Array]:
        raise InputError("under interference, no fixed set of stations covers a user")

    def miss(self, placement: Array) -> Array:
        curve, shares = self.dose
        return curve.shape(shares @ placement)

    def curve(self, tier: int, placement: Array) -> Curve:
        curve, shares = self.dose
        others = (
            np.delete(shares, tier) @ np.delete(placement, tier, 0)
            if self.width > 1
            else np.zeros(1)
        )
        return replace(curve, weight=np.ones(placement.shape[1]), offset=others, rate=shares[tier])  # type: ignore[call-arg]

    @property
    def links_per_user(self) -> float:
        return float(sum(self._nearest()) * self.channel.attempts)

    def served(
        self, rng: np.random.Generator, users: int, holds: Callable[[int, Links], Any]
    ) -> Any:
        threshold = 10 ** (self.channel.threshold_db / 10)
        found = np.zeros(users, bool)
        for _ in range(int(self.channel.attempts)):
            offers = []
            faded = []
            beyond = np.zeros(users)
            for row, (tier, nearest) in enumerate(zip(self.tiers, self._nearest(), strict=True)):
                density = tier.density / self.tiers[0].density
                means, rest = signals(rng, users, nearest, density, self.channel.path_loss)
                has_file = holds(row, Links.unshared(np.full(users, nearest))).reshape(means.shape)
                offers.append(tier.power * means * has_file)
                faded.append(tier.power * means * rng.standard_exponential(means.shape))
                beyond += tier.power * rest
            offered = np.hstack(offers)
            received = np.hstack(faded)
            signal = received[np.arange(users), offered.argmax(axis=1)] * offered.any(axis=1)
            found |= signal > threshold * (received.sum(axis=1) + beyond - signal)
        return found

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        return [
            Nearest.on_plane(poisson_distances(rng, users, stations, tier.density), 0, tier.density)
            for tier in self.tiers
        ]

    def reaching(self, rng: np.random.Generator, nearest: Sequence[Nearest], holds: Mask) -> Mask:
        """In one attempt: its signal stands out, and no stronger station has the file."""
        path_loss = self.channel.path_loss
        by_tier = []
        beyond = np.zeros(len(holds))
        for tier, each in zip(self.tiers, nearest, strict=True):
            assert each.distance is not None and each.beyond is not None
            by_tier.append(tier.power * each.distance**-path_loss)
            beyond += tier.power * each.beyond(path_loss)
        means = np.hstack(by_tier)
        received = means * rng.standard_exponential(means.shape)
        is_asked = means >= (means * holds).max(axis=1, keepdims=True)
        return np.asarray(is_asked & stand_out(received, beyond, self.channel.threshold_db))

    def _nearest(self) -> list[int]:
        """How many stations of each tier a scene has: so many that one farther off never serves."""
        tau = 10 ** (self.channel.threshold_db / 10)
        delta = 2 / self.channel.path_loss
        return [10 + int(share * max(80, 12 / tau**delta)) for share in self.dose.reach]
