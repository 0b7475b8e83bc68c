"""A file may be pinned before its first request, or stay barred after its last."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from geocache_cvx.common.errors import InputWarning, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.models.description import Description
from geocache_cvx.network.library import Library, with_origin
from geocache_cvx.terms.service import Barred, Pinned


def with_unseen_files(description: Description, known: Collection[str] = ()) -> Description:
    """With the files that only pins and bars name in its library, at a popularity of 0.

    A name may be a slip, so there is a warning unless it is `known` from elsewhere.
    """
    library = description.deployment.library
    unseen = [name for name in _named(description) if library.position_of(name) is None]
    if not unseen or not (library.given_names or known):
        return description
    sizes = library.sizes
    if doubted := sorted({*unseen} - {*known}):
        some = counted(len(doubted), "file")
        doubt = f"pins and bars name {some} without a request, such as {doubted[0]!r}"
        if (advice := suggestion(doubted[0], library.names)).startswith("did you mean"):
            doubt += f" ({advice})"
        if sizes is not None:
            doubt += f"; each is taken to have the median size, {np.median(sizes):,.10g}"
        warnings.warn(doubt, InputWarning, stacklevel=3)
    longer = Library(
        np.append(library.popularity, np.zeros(len(unseen))),
        names=[*library.names, *unseen],
        sizes=None if sizes is None else np.append(sizes, np.full(len(unseen), np.median(sizes))),
    )
    deployment = description.deployment.with_library(with_origin(longer, library.origin))
    return replace(description, deployment=deployment)


def _named(description: Description) -> dict[str, None]:
    given = (getattr(each, "term", each) for each in description.constraints.values())
    lists = (each.files for each in given if isinstance(each, Pinned | Barred))
    return {
        name: None
        for files in lists
        if isinstance(files, Collection) and not isinstance(files, str)
        for name in files
        if isinstance(name, str)
    }
