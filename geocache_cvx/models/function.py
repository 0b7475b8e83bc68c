"""Any NumPy function, as something that terms can be written with."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.special import StandIn
from geocache_cvx.separable.sampling import Given

Range = tuple[float, float]
Watcher = Callable[[list[cp.Parameter]], None]

_MOST_FITS = 32  # that are kept, each for one choice of the numbers among the arguments
_SHORTEST = 1e-9  # of its ends: a range that is shorter cannot hold a grid
_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def function(
    f: Callable[..., Any], *, on: Sequence[float] | Sequence[Sequence[float]]
) -> Callable[..., Any]:
    """Make a NumPy function usable in terms, such as one of SciPy's, a quadrature or a lambdify.

    It is sampled on its range, and a spline stands in for it. The spline's error is charged to the
    bound, and the objective is that of `f` itself. If it is convex or concave in the arguments that
    have variables, it follows cvxpy's rules like any atom. Otherwise the term needs `nonconvex`.

    Parameters
    ----------
    f : function
        It takes arrays of one length, and works entry by entry. It must be finite and continuous.
    on : (low, high), or a list of those
        The range of each argument. That is its domain, and so a constraint.

    Returns
    -------
    function
        On cvxpy expressions it gives an expression, and on numbers what `f` gives.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from scipy.special import erfcx
    >>> success = geo.function(lambda b: b * erfcx(0.2 * b + 1.5), on=(0, 1))
    >>> cells = geo.Deployment(geo.Library.zipf(0.8, files=100), [geo.Tier("cells", 10)])
    >>> def objective(m):
    ...     return cp.Maximize(m.popularity @ success(m.placement[0]))
    >>> geo.solve(cells, objective=objective).proven
    True
    """
    if not callable(f):
        raise InputError("function needs a function of NumPy arrays, such as lambda x: ...")
    return OwnFunction(f, _ranges(on))


class OwnFunction:
    """What `function` returns."""

    def __init__(self, f: Callable[..., Any], on: list[Range]) -> None:
        self.f = f
        self.on = on
        self.__name__ = getattr(f, "__name__", type(f).__name__)
        if self.__name__ == "<lambda>":
            self.__name__ = f"<lambda in line {f.__code__.co_firstlineno}>"
        self._stand_ins: dict[Hashable, StandIn] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnFunction, (self.f, self.on)

    def __repr__(self) -> str:
        return f"function({self.__name__}, on={self.on if len(self.on) > 1 else self.on[0]})"

    def __call__(self, *args: Any) -> Any:
        if len(args) != len(self.on):
            raise InputError(f"{self!r} has a range for {len(self.on)} arguments, not {len(args)}")
        is_moving = [isinstance(arg, cp.Expression) and not arg.is_constant() for arg in args]
        numbers = {at: _numbers(arg) for at, arg in enumerate(args) if not is_moving[at]}
        if not any(is_moving):
            arrays = np.broadcast_arrays(*numbers.values())
            values = np.reshape(self.f(*(each.flatten() for each in arrays)), arrays[0].shape)
            return values[()]
        self._require_fitting([numbers.get(at, arg) for at, arg in enumerate(args)], numbers)

        moving = np.flatnonzero(is_moving).tolist()
        data = [at for at, each in numbers.items() if np.ptp(each) > 0]
        ranges = [self.on[at] for at in moving] + [self._span(at, numbers[at]) for at in data]
        arguments = [
            (moving + data).index(at) if at in moving + data else float(numbers[at].flat[0])
            for at in range(len(args))
        ]
        key = repr(arguments), *ranges
        if key not in self._stand_ins:
            if len(self._stand_ins) >= _MOST_FITS:
                self._stand_ins.clear()
            given = Given(self.f, self.__name__, arguments, ranges)
            self._stand_ins[key] = StandIn.of(given, len(moving))
        result = self._stand_ins[key].applied(*(numbers.get(at, args[at]) for at in moving + data))
        shape = np.broadcast_shapes(result.shape, *(each.shape for each in numbers.values()))
        return result if result.shape == shape else result + np.zeros(shape)

    def _require_fitting(self, args: Sequence[Any], numbers: dict[int, Array]) -> None:
        shapes = [arg.shape for arg in args]
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"{self!r} works entry by entry, and got shapes {shapes}") from None
        for at, each in numbers.items():
            low, high = self.on[at]
            for stray in each[~((each >= low) & (each <= high))][:1]:
                raise InputError(f"argument {at + 1} of {self!r} is {stray:g}, outside its range")

    def _span(self, position: int, data: Array) -> Range:
        """The part of an argument's range that some `data` need."""
        low, high = float(data.min()), float(data.max())
        return (low, high) if _is_range(low, high) else self.on[position]


@contextmanager
def watching_parameters(watcher: Watcher) -> Iterator[None]:
    """Parameters among a function's data leave no trace in the model. This sees them beforehand."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def _numbers(arg: Any) -> Array:
    if not isinstance(arg, cp.Expression):
        return np.asarray(arg, float)
    if watcher := _WATCHER.get():
        watcher(arg.parameters())
    return Values({}).of(arg)


def _is_range(low: float, high: float) -> bool:
    return bool(_SHORTEST * max(abs(low), abs(high)) < high - low < np.inf)


def _ranges(on: Any) -> list[Range]:
    try:
        ends = np.atleast_2d(np.asarray(on, float))
    except (TypeError, ValueError):
        ends = np.zeros((0, 0))
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise InputError(f"on must be (low, high), or one such pair for each argument, not {on!r}")
    ranges = [(float(low), float(high)) for low, high in ends]
    for low, high in ranges:
        if not _is_range(low, high):
            raise InputError(f"on needs finite ends, the low one first, not ({low:g}, {high:g})")
    return ranges
