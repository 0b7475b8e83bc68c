"""Compare a rewriting with the user's own expressions, wherever a bound rests on it."""

from collections.abc import Iterator
from functools import cache

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.decomposition import Decomposition
from geocache_cvx.expressions.evaluation import Values, arguments, largest, summands
from geocache_cvx.expressions.filewise import Filewise
from geocache_cvx.proofs.check import UNDERFLOW

_AGREEMENT = 1e-8  # relative, in the values or in the point that they are taken at
_UNDERFLOW = 1e10 * UNDERFLOW  # a formula's reciprocal of a huge number is no finer than this
_LEVELS = (0.5, 4)  # times the likely share: the points at which any rewriting is tried


def agrees_at_samples(decomposition: Decomposition) -> bool:
    units = decomposition.units
    for level in _LEVELS:
        sample = units.sample(level, units.guesses[0])
        named = {key: sample.of(expression) for key, expression in decomposition.names.items()}
        if not agrees(decomposition, Values({**sample.given, **named})):
            return False
    return True


def agrees(decomposition: Decomposition, values: Values) -> bool:
    """Whether the rewritten loss and constraints equal the user's `values`, where finite."""
    nearby = cache(lambda: list(decomposition.units.nudged(values, _AGREEMENT)))
    with np.errstate(all="ignore"):
        for written, rewritten in _rewritten_values(decomposition, values):
            wanted = values.of(written)
            if rewritten.shape != wanted.shape:
                return False
            error = np.where(np.isfinite(wanted), np.abs(rewritten - wanted), 0)
            allowed = _AGREEMENT * _parts_size(written, values) + _UNDERFLOW
            if (error <= allowed).all():
                continue
            change = largest(*(near.of(written) - wanted for near in nearby()))
            if not (error <= allowed + change).all():
                return False
    return True


def _rewritten_values(
    decomposition: Decomposition, values: Values
) -> Iterator[tuple[cp.Expression, Array]]:
    point = decomposition.point(values)
    coupled = decomposition.coupled_values(values, point)
    for written, traced in decomposition.tracer.roots:
        if isinstance(traced, cp.Expression):
            yield written, coupled.of(traced)
        elif isinstance(traced, Filewise):
            yield written, traced.values(point)
        else:
            excess = np.full(written.shape, -np.inf)
            for entries in traced:
                stored = decomposition.tracer.builder.stored(entries, point)
                excess[entries.where] = stored.reshape(excess[entries.where].shape)
            yield written, excess


def _parts_size(written: cp.Expression, values: Values) -> Array:
    """The size of the largest summand, which sets the rounding error if the summands cancel."""
    if written.size == 1:
        return largest(*(factor * values.of(part) for factor, part in summands(written)))
    parts = [arg for arg in arguments(written) if arg.shape == written.shape]
    return largest(*map(values.of, [written, *parts]))
