"""Coverage by the stations whose signal stands out enough against all the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.special import comb, gammaln, roots_jacobi

from geocache_cvx.common import checks
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws.base import Described
from geocache_cvx.network.scenes import Links, Nearest, poisson_distances, signals, stand_out

_NODES = 64
_NEAREST = 150


@dataclass(frozen=True, eq=False, repr=False)
class Sinr(Described, Coverage):
    """Poisson stations that all transmit. A user is covered by each whose signal, over the sum of
    all others, passes a threshold. There is no noise, so density, power and fading do not matter.

    Parameters
    ----------
    threshold_db : float
        The threshold in decibels, from -15 to 60. From 0 up, at most one station covers a user.
    path_loss : float, default 4
        A signal falls as the distance to this power, from 2.1 to 8.
    """

    word = "sinr"
    threshold_db: float
    path_loss: float = 4

    def __post_init__(self) -> None:
        checks.number("threshold_db", self.threshold_db, least=-15, most=60)
        checks.number("path_loss", self.path_loss, least=2.1, most=8)

    def outcomes(self) -> tuple[Integers, Array]:
        """By inclusion and exclusion, from the mean number of sets of n stations that all cover."""
        share = 1 / (1 + 10 ** (-self.threshold_db / 10))  # of all received power
        counts = np.array([*takewhile(lambda n: n * share < 1, count())])
        sets = np.array([1, *(_covering_sets(n, share, 2 / self.path_loss) for n in counts[1:])])
        k = counts[:, None]
        pmf = np.maximum(((-1.0) ** (counts - k) * comb(counts, k)) @ sets, 0)
        return counts, np.where(pmf > 1e-16, pmf, 0)

    @property
    def links_per_user(self) -> float:
        return _NEAREST

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        means, beyond = signals(rng, users, _NEAREST, 1.0, self.path_loss)
        faded = means * rng.standard_exponential(means.shape)
        return [Links.unshared(stand_out(faded, beyond, self.threshold_db).sum(axis=1))]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        density = 1 / math.pi  # the unit of length is the radius that holds one station on average
        distance = poisson_distances(rng, users, max(stations, _NEAREST), density)
        nearest = Nearest.on_plane(distance, 0, density)
        assert nearest.beyond is not None
        faded = distance**-self.path_loss * rng.standard_exponential(distance.shape)
        in_reach = stand_out(faded, nearest.beyond(self.path_loss), self.threshold_db)
        return [nearest._replace(in_reach=in_reach).first(stations)]


def _covering_sets(n: int, share: float, delta: float) -> float:
    """The stations' shares v of the received power are Poisson-Dirichlet. So this is a constant
    times the integral of prod v_i ** (-delta - 1) * (1 - sum v) ** (n delta - 1), over v > `share`.

    That is n convolutions. After each, what is left beside a power of the room s is smooth in s.
    """
    room = 1 - n * share
    i = np.arange(1, n + 1)
    s = room * (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    weights = np.append(0.5, np.append(np.ones(_NODES - 2), 0.5)) * (-1.0) ** np.arange(_NODES)
    smooth = np.ones(_NODES)
    for done in range(n):
        power = n * delta - 1 + done
        nodes, chances = roots_jacobi(_NODES, 0, power)
        left = s[:, None] * (1 + nodes) / 2
        inner = BarycentricInterpolator(s, smooth, wi=weights)(left)
        smooth = (inner * (share + s[:, None] - left) ** (-delta - 1)) @ chances / 2 ** (power + 1)
    logs = gammaln(1 + (i - 1) * delta) - gammaln(1 - delta) - gammaln(i * delta)
    return float(math.exp(logs.sum() - gammaln(n + 1)) * room ** (n * delta - 1 + n) * smooth[-1])
