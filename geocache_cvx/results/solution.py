"""A placement with its proof."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, read_record, write_record, write_text
from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, ByTier
from geocache_cvx.network.deployment import Deployment, by_tier, miss_probability, storage
from geocache_cvx.network.library import numbered
from geocache_cvx.results import packing
from geocache_cvx.results.records import Answer, Attempt, ConstraintReport, Step, judged
from geocache_cvx.results.summary import summary

if TYPE_CHECKING:
    import pandas as pd

_BEFORE_PROOFS: dict[str, Any] = {"bound": None, "objective_gap": None, "notes": ()}
_SEALS = ("checksum", "hit_probability", "relative_gap")
# Saved checksums cover just these fields, so the list can never change.
_CLAIMS = (
    *("status", "miss_probability", "gap", "objective", "bound", "objective_gap", "proven"),
    *("placement", "names", "prices", "storage", "constraints", "measures", "variables"),
    *("hit_measure", "whole_files"),
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Answer):
    """A feasible placement, tiers x files in the user's order, and everything known about it.

    `bound` is a proven limit on the `objective`, or without one on the miss probability: no
    placement does better. `objective_gap` is the distance from the answer to it, and `proven` says
    that this is within the tolerance. `notes` say what stood in the way of a proof or of grouping.
    `gap` is the hit probability that may be left on the table, and None for a variant.
    `prices` is the gain per extra unit of capacity: in hit probability or, where there is an
    `objective`, in its units. `names` is None for a library without names, and `groups` is the
    number of variables per tier in the model that answered. `uses_hit` is False if no term used
    the hit probability; it is then only a by-product, and NaN where no coverage was given.
    """

    placement: Array
    prices: ByTier
    storage: ByTier
    names: tuple[str, ...] | None
    poisson_means: ByTier | None
    method: str
    groups: int | None = None
    history: tuple[Step, ...] = ()
    objective: float | None = None
    constraints: Mapping[str, ConstraintReport] = field(default_factory=dict)
    measures: Mapping[str, float] = field(default_factory=dict)
    variables: Mapping[str, float | Array] = field(default_factory=dict)
    hit_measure: str | None = None
    whole_files: bool = True
    bound: float | None = None
    objective_gap: float | None = None
    proven: bool = False
    notes: tuple[str, ...] = ()
    uses_hit: bool = True

    @property
    def tier_names(self) -> tuple[str, ...]:
        return tuple(self.prices)

    @property
    def intensity(self) -> Array | None:
        """d = t . B, for Poisson tiers. Unlike the placement, it is unique at the optimum."""
        means = self.poisson_means
        return None if means is None else np.asarray(means) @ self.placement

    def placement_for(self, deployment: Deployment) -> Mapping[str, Array]:
        """The rows by tier name, with files matched by name to those of `deployment`."""
        library, columns = deployment.library, self.placement
        if self.names and library._names and self.names != library._names:
            files = np.array([library._positions.get(name, -1) for name in self.names])
            if (files < 0).all():
                raise InputError("the solution has no file in common with this library")
            if gone := int(columns[:, files < 0].any(axis=0).sum()):
                note = f"left out {counted(gone, 'stored file')} that this library does not have"
                warnings.warn(note, InputWarning, stacklevel=4)
            columns = np.zeros((len(columns), len(library)))
            columns[:, files[files >= 0]] = self.placement[:, files >= 0]
        return dict(zip(self.tier_names, columns, strict=True))

    def to_frame(self) -> "pd.DataFrame":
        """The placement with a row for each file and a column for each tier."""
        import pandas as pd

        items = pd.Index(self.names or numbered(self.placement.shape[1]), name="item")
        return pd.DataFrame(self.placement.T.copy(), items, self.tier_names)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `geocache solve --json` prints them."""
        return {"format_version": FORMAT_VERSION, **packing.plain(self._content(), pack=False)}

    def save(self, path: PathLike) -> None:
        """Write the solution as JSON, with long lists compressed."""
        write_record(path, "solution", packing.plain(self._content(), pack=True))

    def save_placement(self, path: PathLike) -> None:
        """Write `to_frame` as CSV, which `read_placement` reads back."""
        write_text(path, csv_text(self.to_frame().reset_index(allow_duplicates=True)))

    @classmethod
    def load(cls, path: PathLike | ByteSource) -> "Solution":
        """Open what `save` wrote or `geocache solve --json` printed, compressed or not.

        If the file at `path` was edited since, a warning says so, and its claims are withdrawn: the
        status is "feasible", and there is no gap or bound.
        """
        record = read_record(path, "solution", sign="placement")
        path = path.path if isinstance(path, ByteSource) else path
        is_sealed = "checksum" in record or "proven" in record
        try:
            record = (
                _BEFORE_PROOFS
                | {"proven": record["status"] == "optimal", "uses_hit": True}
                | record
            )
            saved = {entry.name: record[entry.name] for entry in fields(cls)}
            solution = cls(**saved | _restored(saved))
            content = solution._content()
        except packing.DAMAGE as error:
            raise InputError(f"{path} is damaged: {error!r:.200}") from None
        if not is_sealed or all(
            record.get(key) == packing.plain(content[key], pack=False) for key in _SEALS
        ):
            return solution
        note = "The file was edited after it was saved, so nothing in it is proven."
        warnings.warn(f"{path}: {note} Check it with verify.", InputWarning, stacklevel=2)
        unproven: dict[str, Any] = _BEFORE_PROOFS | {"proven": False, "gap": None, "notes": (note,)}
        return replace(solution, status="feasible", **unproven)

    def _content(self) -> dict[str, Any]:
        content = {
            "status": self.status,
            "hit_probability": self.hit_probability,
            "relative_gap": self.relative_gap,
            **{entry.name: getattr(self, entry.name) for entry in fields(self)},
            "placement": dict(zip(self.tier_names, self.placement, strict=True)),
            "attempts": [asdict(attempt) for attempt in self.attempts],
            "history": [packing.plain(asdict(step), pack=False) for step in self.history],
            "constraints": {name: vars(report) for name, report in self.constraints.items()},
        }
        return content | {"checksum": packing.checksum([content[key] for key in _CLAIMS])}

    def __str__(self) -> str:
        return summary(self)


def described(deployment: Deployment, placement: Array, prices: Array) -> dict[str, Any]:
    """The fields of a Solution that follow from its deployment and placement."""
    means = deployment.law.poisson_means
    return {
        "placement": placement,
        "miss_probability": miss_probability(deployment, placement),
        "prices": by_tier(deployment, prices),
        "storage": by_tier(deployment, storage(deployment, placement)),
        "names": deployment.library._names,
        "poisson_means": None if means is None else by_tier(deployment, means),
    }


def proven(
    deployment: Deployment,
    placement: Array,
    prices: Array,
    lower: float,
    tolerance: float,
    **details: Any,
) -> Solution:
    """A solution of the paper's problem, whose best miss probability is at least `lower`."""
    facts = described(deployment, placement, prices)
    status, gap = judged(facts["miss_probability"], lower, tolerance)
    facts |= {"bound": facts["miss_probability"] - gap, "objective_gap": gap}
    return Solution(status=status, gap=gap, proven=status == "optimal", **facts, **details)


def _restored(saved: dict[str, Any]) -> dict[str, Any]:
    def per_tier(key: str) -> ByTier:
        return ByTier({name: float(saved[key][name]) for name in saved["placement"]})

    placement = np.stack([packing.array(row) for row in saved["placement"].values()])
    names = saved["names"] and packing.texts(saved["names"])
    if placement.ndim != 2 or (names and len(names) != placement.shape[1]):
        raise ValueError("the placement does not match the names")
    return {
        "miss_probability": float(
            "nan" if saved["miss_probability"] is None else saved["miss_probability"]
        ),
        "placement": placement,
        "names": names,
        "prices": per_tier("prices"),
        "storage": per_tier("storage"),
        "poisson_means": saved["poisson_means"] and per_tier("poisson_means"),
        "attempts": [Attempt(**attempt) for attempt in saved["attempts"]],
        "history": [Step(**step) for step in saved["history"]],
        "variables": {name: packing.array(value) for name, value in saved["variables"].items()},
        "constraints": {
            name: ConstraintReport(packing.array(report["slack"]), packing.array(report["price"]))
            for name, report in saved["constraints"].items()
        },
    }
