"""A placement with its proof."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, read_record, write_record, write_text
from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.tables import Part
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, ByTier
from geocache_cvx.network.deployment import Deployment, by_tier, miss_probability, storage
from geocache_cvx.network.library import numbered
from geocache_cvx.proofs.certificate import PRICES, Certificate
from geocache_cvx.proofs.check import Verdict
from geocache_cvx.proofs.prices import Placed
from geocache_cvx.proofs.verdict import Bounded, checked, notes_on
from geocache_cvx.results import packing
from geocache_cvx.results.records import Answer, Attempt, ConstraintReport, Step
from geocache_cvx.results.summary import summary

if TYPE_CHECKING:
    import pandas as pd

_BEFORE_PROOFS: dict[str, Any] = {"bound": None, "objective_gap": None, "notes": ()}
_LATER_FIELDS: dict[str, Any] = {
    "proven": False,
    "uses_hit": True,
    "certificate": None,
    "strategy": None,
    "on_sites": False,
}
_NO_SEAL = "The file has no checksum, so it is not taken for proven. check-proof can tell."
_SEALS = ("checksum", "hit_probability", "relative_gap")
# Saved checksums cover just these fields, so the list can never change.
_CLAIMS = (
    *("status", "miss_probability", "gap", "objective", "bound", "objective_gap", "proven"),
    *("placement", "names", "prices", "storage", "constraints", "measures", "variables"),
    *("hit_measure", "whole_files"),
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Answer):
    """A feasible placement, and everything that is known about it.

    Attributes
    ----------
    status : {"optimal", "converged", "feasible"}
        How the search ended; see "Status" in the manual. Only "optimal" implies a proof.
    miss_probability : float
        The chance that a request is not served from a cache.
    gap : float or None
        A proven limit on the hit probability that is left to gain. None for a variant.
    solver : str or None
        The solver that answered: "first-order" for gradients, or None for a closed form. If a
        simple policy beat them all, a convex model names the last that was tried.
    attempts : tuple of Attempt
        Every call of a solver, with its scale, accuracy and gap.
    placement : array
        The probability that a station stores a file: tiers x files, in the user's order.
    prices : mapping of str to float
        Each tier's gain per extra unit of capacity, in hit probability or in the objective's units.
    storage : mapping of str to float
        The room that a station of each tier uses.
    names : tuple of str or None
        The files' names, if the library has any.
    poisson_means : mapping of str to float or None
        Each tier's t, if all are Poisson.
    method : {"conic", "analytic"}
        How it was found.
    groups : int or None
        The number of variables per tier in the model that answered.
    history : tuple of Step
        The best answer after each step of a search, if there was one.
    objective : float or None
        A variant's objective.
    constraints : mapping of str to ConstraintReport
        Each constraint's slack and price.
    measures : mapping
        What terms reported: a number, or an array with one for each file.
    variables : mapping
        The values of the terms' own named variables.
    hit_measure : str or None
        What a hit is, if a term has redefined it.
    whole_files : bool
        False if the placement holds coded fractions of files.
    bound : float or None
        A proven limit on the objective, or without one on the miss probability. No placement does
        better.
    objective_gap : float or None
        The distance from the answer to `bound`.
    proven : bool
        Whether that is within the tolerance.
    notes : tuple of str
        What stood in the way of a proof, or of grouping.
    uses_hit : bool
        False if no term used the hit probability. It is then only a by-product, and NaN where no
        coverage was given.
    certificate : Certificate or None
        What `check_proof` needs to confirm the bound. None where there is no bound.
    strategy : {"groups", "newton", "gradient", "full"} or None
        The method that found the answer to a convex model: on groups of files, by Newton's method,
        by gradients, or as one conic model. None for any other route; "prices" in older files.
    on_sites : bool
        Whether the stations are real ones, for which `plan` finds better lists than any placement.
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
    measures: Mapping[str, float | Array] = field(default_factory=dict)
    variables: Mapping[str, float | Array] = field(default_factory=dict)
    hit_measure: str | None = None
    whole_files: bool = True
    bound: float | None = None
    objective_gap: float | None = None
    proven: bool = False
    notes: tuple[str, ...] = ()
    uses_hit: bool = True
    certificate: Certificate | None = None
    strategy: str | None = None
    on_sites: bool = False

    @property
    def tier_names(self) -> tuple[str, ...]:
        return tuple(self.prices)

    @property
    def intensity(self) -> Array | None:
        """d = t . B, for Poisson tiers. Unlike the placement, it is unique at the optimum."""
        means = self.poisson_means
        return None if means is None else np.asarray(means) @ self.placement

    def placement_for(self, deployment: Deployment) -> Mapping[str, Array]:
        """The rows by tier name, with files matched by name to a network's.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        library = deployment.library
        columns = self.placement
        if self.names and library.given_names and self.names != library.given_names:
            files = np.array(
                [-1 if at is None else at for at in map(library.position_of, self.names)]
            )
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
        """Write the solution as JSON, with long lists compressed.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_record(path, "solution", packing.plain(self._content(), pack=True))

    def save_placement(self, path: PathLike) -> None:
        """Write `to_frame` as CSV, which `read_placement` reads back.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_text(path, csv_text(self.to_frame().reset_index(allow_duplicates=True)))

    @classmethod
    def load(cls, path: PathLike | ByteSource) -> "Solution":
        """Open what `save` wrote or `geocache solve --json` printed, compressed or not.

        If the file was edited since, a warning says so, and its claims are withdrawn: the status is
        "feasible", and there is no gap or bound. A file from before there were checksums opens as
        it is, but is not `proven` until `check_proof` says so.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        Solution
        """
        record = read_record(path, "solution", sign="placement")
        path = path.path if isinstance(path, ByteSource) else path
        is_first_version = not record.keys() & {*_BEFORE_PROOFS, *_LATER_FIELDS, "checksum"}
        try:
            record = _BEFORE_PROOFS | _LATER_FIELDS | record
            if lacking := [entry.name for entry in fields(cls) if entry.name not in record]:
                raise InputError(f"it lacks {lacking[0]!r}")
            saved = {entry.name: record[entry.name] for entry in fields(cls)}
            solution = cls(**saved | _restored(saved))
            content = solution._content()
        except packing.DAMAGE as error:
            raise InputError(
                f"{path} is damaged, or not as solve saves it: {error!s:.200}"
            ) from None
        seals = _SEALS[1:] if is_first_version else _SEALS
        if all(record.get(key) == packing.plain(content[key], pack=False) for key in seals):
            return replace(solution, notes=(_NO_SEAL,)) if is_first_version else solution

        note = "The file was edited after it was saved, so its own claims count for nothing."
        warnings.warn(
            f"{path}: {note} check-proof works them out again.", InputWarning, stacklevel=2
        )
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
            "certificate": self.certificate and _listed(self.certificate),
        }
        return content | {"checksum": packing.checksum([content[key] for key in _CLAIMS])}

    def _parts(self) -> list[Part]:
        return summary(self)


def described(
    deployment: Deployment, placement: Array, prices: Array, miss: float | None = None
) -> dict[str, Any]:
    """The fields of a Solution that follow from its deployment and placement."""
    means = deployment.law.poisson_means
    return {
        "placement": placement,
        "miss_probability": miss_probability(deployment, placement) if miss is None else miss,
        "prices": by_tier(deployment, prices),
        "storage": by_tier(deployment, storage(deployment, placement)),
        "names": deployment.library.given_names,
        "poisson_means": None if means is None else by_tier(deployment, means),
        "on_sites": deployment.law.layout is not None,
    }


def proven(
    problem: Bounded,
    deployment: Deployment,
    placement: Array,
    prices: Array,
    multipliers: Array,
    tolerance: float,
    **details: Any,
) -> Solution:
    """A solution of one of the paper's problems, with the verdict that its `multipliers` give."""
    answer = Placed.of(deployment, placement)
    certificate = Certificate(form=PRICES, multipliers=multipliers.copy())
    verdict = checked(problem, answer, certificate, tolerance)
    facts = described(deployment, placement, prices, answer.loss)
    if np.isfinite(verdict.lower):
        facts |= {"bound": verdict.lower, "objective_gap": verdict.gap, "certificate": certificate}
    return Solution(
        **outcome(verdict), proven=verdict.proven, notes=notes_on(verdict), **facts, **details
    )


def outcome(verdict: Verdict) -> dict[str, Any]:
    """The status and the gap of an answer to one of the paper's problems."""
    gap = verdict.gap if np.isfinite(verdict.gap) else None
    return {"status": "optimal" if verdict.proven else "feasible", "gap": gap}


def _listed(certificate: Certificate) -> dict[str, Any]:
    parts = {entry.name: getattr(certificate, entry.name) for entry in fields(certificate)}
    return {name: list(part) if isinstance(part, tuple) else part for name, part in parts.items()}


def _certificate(saved: dict[str, Any]) -> Certificate:
    def array(listed: Any) -> Array:
        return np.asarray(packing.array(listed), float)

    evidence = saved.get("evidence")
    return Certificate(
        form=str(saved["form"]),
        multipliers=array(saved["multipliers"]),
        scales=array(saved["scales"]),
        variables=tuple(map(array, saved["variables"])),
        tangent_points=tuple(map(array, saved["tangent_points"])),
        leaves=tuple(map(array, saved.get("leaves", ()))),
        evidence=None if evidence is None else {name: array(evidence[name]) for name in evidence},
    )


def _measure(saved: Any) -> Any:
    """JSON has no NaN, so that is saved as null."""
    return float("nan") if saved is None else packing.array(saved)


def _restored(saved: dict[str, Any]) -> dict[str, Any]:
    """The fields that are not saved as they are."""

    def per_tier(given: Any) -> ByTier:
        return ByTier({name: float(given[name]) for name in saved["placement"]})

    def report(given: Any) -> ConstraintReport:
        return ConstraintReport(packing.array(given["slack"]), packing.array(given["price"]))

    readers: dict[str, Callable[[Any], Any]] = {
        "placement": lambda rows: np.stack([packing.array(row) for row in rows.values()]),
        "names": lambda names: names and packing.texts(names),
        "miss_probability": lambda miss: float("nan" if miss is None else miss),
        "certificate": lambda parts: None if parts is None else _certificate(parts),
        "prices": per_tier,
        "storage": per_tier,
        "poisson_means": lambda means: means and per_tier(means),
        "attempts": lambda attempts: [Attempt(**attempt) for attempt in attempts],
        "history": lambda steps: [Step(**step) for step in steps],
        "measures": lambda given: {name: _measure(x) for name, x in given.items()},
        "variables": lambda given: {name: packing.array(x) for name, x in given.items()},
        "constraints": lambda given: {name: report(x) for name, x in given.items()},
    }
    restored = {}
    for name, read in readers.items():
        try:
            restored[name] = read(saved[name])
        except packing.DAMAGE:
            raise InputError(f"its field {name!r} has another form") from None
    placement, names = restored["placement"], restored["names"]
    if placement.ndim != 2 or (names and len(names) != placement.shape[1]):
        raise InputError("'placement' does not have a number for each tier and each of 'names'")
    return restored
