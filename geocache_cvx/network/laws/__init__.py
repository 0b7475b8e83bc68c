"""One module for each coverage law. A new one needs only a place in a list below."""

from geocache_cvx.network.laws.base import Described
from geocache_cvx.network.laws.d2d import D2D
from geocache_cvx.network.laws.ginibre import Ginibre
from geocache_cvx.network.laws.interference import Interference, Transmitters
from geocache_cvx.network.laws.lattice import Lattice
from geocache_cvx.network.laws.pmf import Pmf
from geocache_cvx.network.laws.poisson import Poisson
from geocache_cvx.network.laws.sinr import Sinr
from geocache_cvx.network.laws.thomas import Thomas

__all__ = [
    "D2D",
    "Ginibre",
    "Interference",
    "Lattice",
    "Pmf",
    "Poisson",
    "Sinr",
    "Thomas",
    "Transmitters",
]

OF_ONE_TIER: tuple[type[Described], ...] = (
    Poisson,
    Pmf,
    Lattice,
    Sinr,
    Ginibre,
    Thomas,
    D2D,
    Transmitters,
)
JOINT: tuple[type[Described], ...] = (Interference,)
