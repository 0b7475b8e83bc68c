"""What the built-in laws share: their keys in a description, and a mean given in two ways."""

import math
from dataclasses import MISSING, Field, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers, Value

NEGLIGIBLE = 1e-16  # outcomes rarer than this are left out where a law has infinitely many
TAIL = 1e-13  # the mass of high counts that a long pmf folds into its last one


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Described(Value):
    """A dataclass whose fields are its keys in a description, unless one has a "key" of its own.

    `word` names it there, under `law` or `model`. A joint law may name its `tier_law`.
    """

    word: ClassVar[str]
    tier_law: ClassVar["type[Described] | None"] = None

    @classmethod
    def keys(cls) -> dict[str, Field[Any]]:
        """Each key of a description, with the field that it sets."""
        return {each.metadata.get("key", each.name): each for each in fields(cls)}

    @classmethod
    def required_keys(cls) -> list[str]:
        """The keys that have no default."""
        return [key for key, each in cls.keys().items() if each.default is MISSING]

    def described(self) -> dict[str, Any]:
        """The keys that would build this again."""
        given = {key: getattr(self, each.name) for key, each in self.keys().items()}
        return {key: value for key, value in given.items() if value is not None}

    def __repr__(self) -> str:
        listed = (f"{key}={value:g}" for key, value in self.described().items())
        return f"{type(self).__name__}({', '.join(listed)})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class InDiscs(Described):
    """Stations that cover discs: `mean` = density * pi * radius ** 2 of them reach a user."""

    mean: float = 0.0
    density: float | None = None
    radius: float | None = None

    def _set_mean(
        self,
        mean: float | None,
        density: float | None,
        radius: float | None,
        most: float = math.inf,
    ) -> None:
        if mean is None and density is not None and radius is not None:
            density = checks.number("density", density)
            radius = checks.number("radius", radius)
            mean = density * math.pi * radius * radius
        elif mean is None or density is not None or radius is not None:
            raise InputError(
                f"a {type(self).__name__} law takes either mean, or both density and radius"
            )
        name = "mean" if radius is None else "the mean, density * pi * radius ** 2,"
        self._set(mean=checks.number(name, mean, most=most), density=density, radius=radius)

    @property
    def _plane(self) -> tuple[float, float]:
        """The radius and the density. Without a radius of its own, that is the unit of length."""
        if self.radius is None or self.density is None:
            return 1.0, self.mean / math.pi
        return self.radius, self.density

    def described(self) -> dict[str, Any]:
        given = super().described()
        return given if self.radius is None else {k: v for k, v in given.items() if k != "mean"}


def shortened(pmf: Array) -> tuple[Integers, Array]:
    """A pmf as outcomes, with its tail folded in. No miss changes by more than TAIL of itself."""
    tails = np.cumsum(pmf[::-1])[::-1]
    last = int(np.flatnonzero(tails > TAIL)[-1])
    return np.arange(last + 1), np.append(pmf[:last], tails[last])
