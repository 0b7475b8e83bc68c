"""Everything the library raises or warns on purpose."""

import difflib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice

PathLike = str | os.PathLike[str]


class GeocacheError(Exception):
    """The root of every error raised on purpose."""


class InputError(GeocacheError, ValueError):
    """An argument, description or data file is wrong."""


class NotConvexError(GeocacheError):
    """The question is well formed, but no convex model expresses it."""


class InfeasibleError(GeocacheError):
    """No placement does what was asked.

    Parameters
    ----------
    message : str
        What conflicts.
    conflicts : mapping of str to float or None, optional
        How far each constraint involved would have to give if it alone did, in its own units; or
        None where that is not enough.
    """

    def __init__(self, message: str, conflicts: Mapping[str, float | None] | None = None) -> None:
        super().__init__(message)
        self.conflicts = dict(conflicts or {})


class SolverFailure(GeocacheError):
    """No solver gave an answer that survived the recheck."""


class InputWarning(UserWarning):
    """A file was read, but with a guess or with rows skipped."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


@contextmanager
def explained(action: str, path: PathLike) -> Iterator[None]:
    """Turn the operating system's complaint about `path` into an InputError."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"cannot {action} {path!r}: that is not a path")
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action} {path}: {(error.strerror or str(error))}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, or the first few."""
    known = list(islice(choices, 20_000))
    by_lower_case = {choice.lower(): choice for choice in known}
    if nearest := difflib.get_close_matches(word[:200].lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[nearest[0]]!r}?"
    listed = ", ".join(repr(choice[:60]) for choice in known[:16])
    return f"choose from {listed}{', ...' if len(known) > 16 else ''}"


def one_of(what: str, word: object, choices: Iterable[str]) -> str:
    """`word`, provided that it is among `choices`."""
    known = list(choices)
    if not isinstance(word, str) or word not in known:
        raise InputError(f"unknown {what} {word!r}; {suggestion(str(word), known)}")
    return word
