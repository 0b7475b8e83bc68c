"""The question at each point of a grid, built wherever it is needed."""

import inspect
import secrets
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geocache_cvx.common.errors import InputError
from geocache_cvx.descriptions.builder import Builder
from geocache_cvx.descriptions.loading import built
from geocache_cvx.models.description import Description, Source, Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term, named
from geocache_cvx.studies import grid

_FILES_READ: dict[str, Builder] = {}  # by the run: a worker reads each file once
_MOST_FILES = 16


@dataclass(frozen=True)
class Descriptions:
    """A `source` with `terms` to add. `run` tells a worker when the files it has read are stale.

    Fields that stand `apart` are the study's own, and no part of the description.
    """

    source: Source | Description | Callable[..., Subject]
    terms: tuple[Term | None, dict[str, Term]]
    run: str
    apart: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        subject: Subject | Callable[..., Subject],
        vary: Mapping[str, Iterable[Any]] | None,
        objective: Term | None,
        constraints: Constraints | None,
        results: Collection[str],
        apart: Collection[str] = (),
    ) -> tuple["Descriptions", list[grid.Point]]:
        """With the points of `vary`, or one without fields. No field may be among the `results`."""
        run = secrets.token_hex(8)
        if not callable(subject):
            description = as_description(subject, objective, named(constraints))
            if vary is None:
                return cls(description, (None, {}), run), [{}]
            source = grid.source_of(description)
            points = grid.points_of(vary)
            descriptions = cls(
                source, (None, {}), run, tuple(name for name in vary if name in apart)
            )
            descriptions._document(source, points[0])
            return descriptions, points
        points = [{}] if vary is None else grid.points_of(vary)
        try:
            inspect.signature(subject).bind(**points[0])
        except TypeError as error:
            raise InputError(f"vary does not fit the function's parameters: {error}") from None
        if clashes := sorted({*points[0]} & {*results}):
            raise InputError(
                f"vary: {clashes[0]!r} is the name of a column of results; choose another"
            )
        return cls(subject, (objective, named(constraints)), run), points

    def at(self, point: grid.Point) -> Description:
        source = self.source
        if not isinstance(source, Source):
            return as_description(source(**point) if callable(source) else source, *self.terms)
        if self.run not in _FILES_READ or len(_FILES_READ[self.run].read) > _MOST_FILES:
            forget_files()
            _FILES_READ[self.run] = Builder(source.folder)
        return built(self._document(source, point), Path(source.name).name, _FILES_READ[self.run])

    def _document(self, source: Source, point: grid.Point) -> dict[str, Any]:
        fields = {name: value for name, value in point.items() if name not in self.apart}
        return grid.varied(source.document, fields)


def forget_files() -> None:
    _FILES_READ.clear()
