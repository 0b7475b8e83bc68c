"""Call a user's term, and turn what can go wrong into an error that says what to change."""

import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any, cast

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.errors import (
    GeocacheError,
    InputError,
    InputWarning,
    NotConvexError,
    located,
)
from geocache_cvx.common.values import Array
from geocache_cvx.expressions.evaluation import nodes
from geocache_cvx.expressions.internals import (
    NEGATIVE_BASE,
    is_integer_variable,
    limits_of,
    with_true_curvature,
)
from geocache_cvx.models.refusals import misread_power, refusal
from geocache_cvx.models.variables import Variables
from geocache_cvx.network.deployment import Deployment

Term = Callable[[Variables], Any]
Constraints = Iterable[Term] | Mapping[str, Term]
OBJECTIVES = (cp.Minimize, cp.Maximize)

_NUMPY_ADVICE = (
    "NumPy, math and Python's min, max and if work on numbers, but the variables of a model have "
    "no values yet. Use cvxpy's functions: cp.log, cp.sum, cp.minimum, @ for np.dot, and <= for <. "
    "For a NumPy or SciPy function that cvxpy lacks, write geo.function(f, on=(low, high))(x)."
)
_STAR = (
    "In cvxpy, * between two vectors is their inner product, and between matrices their matrix "
    "product. For a product entry by entry, write cp.multiply(x, y); for the inner one, x @ y."
)
_NESTING_ADVICE = (
    "is nested too deeply for cvxpy. Instead of cp.maximum or cp.minimum in a loop over files, "
    "apply cp.max or cp.min to the whole vector."
)
_NUMPY_SIGNS = re.compile(
    r"NumPy function|ufunc|truth value|array element with a sequence|must be real number, not"
    r"|keyword argument '(out|dtype)'|float\(\) argument|Strict inequalities"
)
_STAR_WARNING = r"\s*This use of ``\*``"
_LONGEST = 200  # characters of an expression, in a message


def named(constraints: Constraints | None) -> dict[str, Term]:
    """Constraints by name: the given one, or else that of the built-in term or function."""
    if isinstance(constraints, Mapping):
        return {str(name): term for name, term in constraints.items()}
    if constraints is not None and not isinstance(constraints, Iterable):
        raise InputError("constraints must be a list of terms, or a mapping from names to terms")
    terms: dict[str, Term] = {}
    for position, term in enumerate(constraints or (), start=1):
        name = getattr(term, "kind", getattr(term, "__name__", type(term).__name__))
        if name == "<lambda>" or name in terms:
            name = f"{'constraint' if name == '<lambda>' else name} {position}"
        terms[name] = term
    return terms


@dataclass(frozen=True)
class FromFile:
    """A `term` or a rule that stands in a user's `file`, at about that `line`."""

    term: Any
    file: str
    line: int

    def __call__(self, argument: Any) -> Any:
        return self.term(argument)

    def blamed(self, error: GeocacheError) -> GeocacheError:
        """`error`, with the file's line that it came from."""
        line = self.line
        cause = cast(BaseException | None, error)
        while cause is not None:
            frames = traceback.extract_tb(cause.__traceback__)
            line = next(
                (f.lineno or line for f in reversed(frames) if f.filename == self.file), line
            )
            cause = cause.__cause__ or cause.__context__
        return type(error)(f"{self.file}, line {line}: {error}")


def called(term: Term, m: Variables, place: str) -> tuple[list[Any], list[cp.Constraint]]:
    """The objectives and the constraints that `term` returns: convex, unless it is marked."""
    if isinstance(term, FromFile):
        try:
            with redirect_stdout(sys.stderr):  # standard output may be JSON
                return called(term.term, m, place)
        except GeocacheError as error:
            raise term.blamed(error) from None
    if not callable(term):
        raise InputError(f"{place} must be a function of the variables, such as lambda m: ...")
    if isinstance(term, type):
        raise InputError(f"{place} is a class; write {term.__name__}(...) to make a term of it")
    m._requests.is_marked = False
    stars: list[Warning | str] = []
    try:
        with _noticing_stars(stars):
            parts = _returned(term, m, place)
    except GeocacheError as error:
        if stars and _STAR not in str(error):
            error.args = (f"{str(error).rstrip('.')}. It has a *. {_STAR}", *error.args[1:])
        raise
    m._requests.has_mark |= m._requests.is_marked
    if stars:
        m._requests.notes += (f"{place.capitalize()} has a *. {_STAR}",)
        warnings.warn(m._requests.notes[-1], InputWarning, stacklevel=2)
    objectives = [part for part in parts if isinstance(part, OBJECTIVES)]
    return objectives, [part for part in parts if isinstance(part, cp.Constraint)]


@contextmanager
def _noticing_stars(stars: list[Warning | str]) -> Iterator[None]:
    """cvxpy warns of each * that it takes for @. Those warnings go into `stars`."""
    show = warnings.showwarning

    def noticed(message: Warning | str, *where: Any) -> None:
        if re.match(_STAR_WARNING, str(message)):
            stars.append(message)
        else:
            show(message, *where)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _STAR_WARNING)
        warnings.showwarning = noticed  # type: ignore[assignment]
        yield


def _returned(term: Term, m: Variables, place: str) -> list[Any]:
    try:
        with located(place):
            returned = term(m)
    except NotConvexError as error:
        raise NotConvexError(f"{place}: {error}") from None
    except GeocacheError:
        raise
    except RecursionError:
        raise InputError(f"{place} calls itself without end, or {_NESTING_ADVICE}") from None
    except Exception as error:
        if _NUMPY_SIGNS.search(str(error)):
            raise InputError(
                f"{place} computes with a cvxpy expression. {_NUMPY_ADVICE}"
            ) from error
        if "Scalar operands are not allowed" in str(error):
            raise InputError(f"{place} has @ with a single number on one side") from error
        by_name = isinstance(error, IndexError) or "invalid literal for int" in str(error)
        hint = ". For a name, index by m.file(name) or m.tier(name)" if by_name else ""
        raise InputError(f"{place} raised {type(error).__name__}: {error}{hint}") from error

    parts = list(returned) if isinstance(returned, list | tuple) else [returned]
    parts = [x for part in parts for x in (part if isinstance(part, list | tuple) else [part])]
    for position, part in enumerate(parts):
        if not isinstance(part, (*OBJECTIVES, cp.Constraint)):
            raise InputError(
                f"{place} returned a {type(part).__name__}. An objective is cp.Minimize(...) or "
                "cp.Maximize(...), and a constraint compares expressions with <=, >= or ==."
            )
        try:
            parts[position] = with_true_curvature(part, nodes(part))
            _check(parts[position], m, place)
        except RecursionError:
            raise InputError(f"{place} {_NESTING_ADVICE}") from None
    return parts


def _check(part: Any, m: Variables, place: str) -> None:
    for parameter in part.parameters():
        if parameter.value is None:
            raise InputError(f"{place}: parameter {parameter.name()} has no value")
    for leaf in (*part.constants(), *part.parameters()):
        if np.isnan(leaf.value.data if sparse.issparse(leaf.value) else leaf.value).any():
            raise InputError(f"{place} holds a NaN, in data of shape {leaf.shape}")
    if any(
        leaf.is_complex() for leaf in (*part.constants(), *part.parameters(), *part.variables())
    ):
        raise InputError(
            f"{place} has complex numbers, which are not supported. Write it in real and imaginary "
            "parts: abs(x + 1j * y) is cp.norm(cp.vstack([x, y]), axis=0)"
        )
    for variable in filter(is_integer_variable, part.variables()):
        if m._requests.is_marked and limits_of(variable) is None:
            raise InputError(
                f"{place}: all entries of {variable.name()} must take whole values, in one range"
            )
    if m._requests.is_marked and (power := misread_power(part, m._decided)) is not None:
        raise InputError(f"{place}: {NEGATIVE_BASE.format(shown(power, m))}")
    if not m._requests.is_marked and (why := refusal(part, lambda node: shown(node, m))):
        raise NotConvexError(f"{place} {why}")


def shown(node: Any, m: Variables) -> str:
    """`node` as the user wrote it, as near as can be told."""
    try:
        text = str(node)
    except (RecursionError, TypeError):  # cvxpy cannot print every expression, such as x[None]
        return f"a use of {type(node).__name__}"
    for name in ("hit", "total_miss", "miss", "intensity", "storage", "placement"):
        if name in vars(m):
            text = text.replace(str(vars(m)[name]), f"m.{name}")
    text = re.sub(r"\[+[-+\d.e\s\[\]]{24,}\]", "[...]", text)
    text = re.sub(r"Promote\(([^,]+), \([\d, ]*\)\)", r"\1", " ".join(text.split()))
    text = re.sub(r"\b(\w+)Approx\(", lambda atom: f"{atom[1].lower()}(", text)
    text = text.replace("--", "")  # a concave function is kept as minus its negative
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ..."


def told_apart(term: Term, deployment: Deployment) -> list[Array] | None:
    """The per-file data that `term` says it depends on, or None if it does not say."""
    try:
        says = hasattr(term, "tells_apart") and not isinstance(term, type)
        return term.tells_apart(deployment) if says else None  # type: ignore[attr-defined]
    except InputError:
        return None  # calling the term raises it again, with the term's name
