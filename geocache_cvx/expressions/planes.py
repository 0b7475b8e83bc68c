"""Subgradients for the user's atoms that became formulas, read from the files' responses."""

from collections.abc import Callable, Iterator, Sequence

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.filewise import Filewise
from geocache_cvx.proofs.check import fitted
from geocache_cvx.separable.formulas import Shared, applied_in
from geocache_cvx.separable.responses import Responses

Slopes = Callable[[Responses], Array]  # of an atom with a kink, in the shape of its argument


class Planes:
    """For each such atom, how to read the *hint* from which the checker builds its plane."""

    def __init__(self) -> None:
        self._kinks: dict[int, Callable[[Responses], Sequence[Array]]] = {}
        self._smooth: dict[int, tuple[cp.Expression, Sequence[Filewise | Array]]] = {}

    def add_kink(self, atom: cp.Expression, read: Callable[[Responses], Sequence[Array]]) -> None:
        self._kinks[id(atom)] = read

    def add_smooth(self, atom: cp.Expression, operands: Sequence[Filewise | Array]) -> None:
        self._smooth[id(atom)] = atom, operands

    def hints(self, responses: Responses) -> Iterator[tuple[int, Sequence[Array | None]]]:
        """By the `id` of each atom. A smooth one needs none if its arguments are exact."""
        for key, read in self._kinks.items():
            yield key, read(responses)
        point = responses.point()
        for key, (atom, operands) in self._smooth.items():
            if any(isinstance(each, Filewise) and _is_stood_in_for(each) for each in operands):
                tangent_point = [
                    _mean(each.values(point), arg.shape) if isinstance(each, Filewise) else None
                    for each, arg in zip(operands, atom.args, strict=False)
                ]
                yield key, tangent_point


def signs_of(written: cp.Expression, sizes: Filewise) -> Slopes:
    """The slopes of `sizes`, which are the absolute values of what was `written`."""
    if written.is_nonneg() or written.is_nonpos():
        return lambda _: np.full(sizes.shape, 1.0 if written.is_nonneg() else -1.0)
    return lambda responses: np.subtract(*sizes.gathered(responses.plane))


def _is_stood_in_for(array: Filewise) -> bool:
    """Whether some part is an unknown of the search's own: a height, or a shared one."""
    nodes = [node for formula in array.formulas for node in formula.terms]
    applied = list(applied_in(nodes))
    nodes += [node for each in applied for arg in each.args for node in arg.terms]
    has_shared = any(isinstance(node, Shared) for node in nodes)
    return has_shared or any(each.function.has_kink for each in applied)


def _mean(entries: Array, shape: tuple[int, ...]) -> Array:
    """An argument of that `shape`, from `entries` that may repeat it."""
    if entries.size == np.prod(shape):
        return entries.reshape(shape)
    return np.asarray(fitted(entries, shape) / fitted(np.ones(entries.shape), shape))
