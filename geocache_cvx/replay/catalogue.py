"""The files of a backtest: those of the log, after any that the question's terms name."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.errors import InputWarning
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Description
from geocache_cvx.network.library import Library
from geocache_cvx.network.requests import Requests
from geocache_cvx.terms.unseen import with_unseen_files


class Catalogue(NamedTuple):
    """`files` are the requests' positions in `names`. The first few are `named` by terms."""

    description: Description
    names: tuple[str, ...]
    files: Any
    sizes: Array | None
    named: int

    @classmethod
    def of(cls, description: Description, log: Requests) -> "Catalogue":
        description = with_unseen_files(description, known=log.names)
        library = description.deployment.library
        constraints = dict(description.constraints)
        first: dict[str, None] = {}
        for label, given in constraints.items():
            term: Any = getattr(given, "term", given)
            # Positions change, and names do not.
            if hasattr(term, "positions") and term.files is not None:
                own = library.names_of(term.positions(description.deployment))
                constraints[label] = replace(term, files=own)
                first |= dict.fromkeys(own)
        position = {name: at for at, name in enumerate(first | dict.fromkeys(log.names))}
        moved = np.array([position[name] for name in log.names], np.int32)
        names = tuple(position)
        description = Description(description.deployment, description.objective, constraints)
        sizes = _sizes(library, log, names, moved)
        return cls(description, names, moved[log.files] if first else log.files, sizes, len(first))

    @property
    def room_taken(self) -> Array:
        """By each file."""
        return np.ones(len(self.names)) if self.sizes is None else self.sizes

    def asked(self, counts: Array) -> Description:
        """The question, for these `counts` of the first files."""
        known = len(counts)
        sizes = None if self.sizes is None else self.sizes[:known]
        library = Library(counts, names=self.names[:known], sizes=sizes)
        return replace(
            self.description, deployment=self.description.deployment.with_library(library)
        )


def _sizes(library: Library, log: Requests, names: tuple[str, ...], moved: Any) -> Array | None:
    """The log's own, or else the library's."""
    sizes = np.full(len(names), np.nan)
    if library.sizes is None and log.sizes is None:
        return None
    if library.sizes is None:
        _warn(
            "the log has sizes and the network's library has none; "
            "capacities are taken in the log's unit"
        )
    else:
        positions = [*map(library.position_of, names)]
        sizes[:] = [np.nan if at is None else library.sizes[at] for at in positions]
    if log.sizes is not None:
        sizes[moved] = log.sizes
    if (is_unknown := np.isnan(sizes)).any():
        usual = np.nanmedian(sizes) if library.sizes is None else np.median(library.sizes)
        sizes[is_unknown] = usual
        _warn(
            f"{counted(int(is_unknown.sum()), 'file')} without a size, such as "
            f"{names[is_unknown.argmax()]!r}, got the median of {usual:,.10g}; "
            "read the log with its sizes"
        )
    return sizes


def _warn(doubt: str) -> None:
    warnings.warn(doubt, InputWarning, stacklevel=5)
