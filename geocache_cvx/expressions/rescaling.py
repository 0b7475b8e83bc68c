"""Bring an atom's arguments near 1 before cvxpy turns it into cones.

Many cones hold a constant 1, which no later scaling can move. An argument in bit/s beside it leaves
solvers confidently wrong. The unknowns that cvxpy adds for the cones then come out near 1 too.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.evaluation import largest
from geocache_cvx.expressions.internals import (
    GeoMean,
    Huber,
    Pnorm,
    Power,
    QuadForm,
    exact,
    exponent,
    mean_weights,
)
from geocache_cvx.expressions.units import rounded

# f(c x) = c f(x), in all arguments together or in the first.
_HOMOGENEOUS_ENTRYWISE = cp.abs, cp.maximum, cp.minimum, cp.rel_entr, cp.kl_div
_HOMOGENEOUS = (
    *(Pnorm, GeoMean, cp.max, cp.min, cp.norm1, cp.norm_inf, cp.sum_largest, cp.dotsort, cp.cummax),
    *(cp.lambda_max, cp.sigma_max, cp.normNuc, cp.cumsum),
)

SizeOf = Callable[[cp.Expression], Array]  # the usual size of each entry


def rescaled(atom: cp.Expression, args: Sequence[cp.Expression], size_of: SizeOf) -> cp.Expression:
    """An expression that equals `atom` on `args`, which stand for its own arguments."""
    x = args[0]
    if isinstance(atom, Power):
        unit = entrywise_units(size_of(atom.args[0]))
        return scaled_by(unit ** exponent(atom), exact(atom, [scaled_by(1 / unit, x)]))
    if isinstance(atom, cp.exp):
        unit = entrywise_units(size_of(atom))
        if (unit != 1).any():
            return scaled_by(unit, cp.exp(x - np.log(unit)))
    elif isinstance(atom, cp.log):  # log1p too
        written, x = (atom.args[0] + 1, x + 1) if isinstance(atom, cp.log1p) else (atom.args[0], x)
        unit = entrywise_units(size_of(written))
        if (unit != 1).any():
            return cp.log(scaled_by(1 / unit, x)) + np.log(unit)
    elif isinstance(atom, cp.entr):
        unit = entrywise_units(size_of(atom.args[0]))
        if (unit != 1).any():
            return scaled_by(unit, cp.entr(scaled_by(1 / unit, x))) - scaled_by(np.log(unit), x)
    elif isinstance(atom, _HOMOGENEOUS_ENTRYWISE):
        unit = entrywise_units(largest(*map(size_of, atom.args)))
        return scaled_by(unit, exact(atom, [scaled_by(1 / unit, arg) for arg in args]))
    elif isinstance(atom, Huber):
        threshold = float(atom.M.value)
        unit = rounded(np.minimum(size_of(atom.args[0]).max(), threshold))
        if unit != 1:
            return scaled_by(unit**2, cp.huber(scaled_by(1 / unit, x), threshold / unit))
    elif isinstance(atom, GeoMean) and x.ndim == 1 and x.size == len(mean_weights(atom)):
        unit = entrywise_units(size_of(atom.args[0]))
        return scaled_by(
            np.asarray(np.prod(unit ** mean_weights(atom))), exact(atom, [scaled_by(1 / unit, x)])
        )
    elif isinstance(atom, (*_HOMOGENEOUS, QuadForm)):
        unit = rounded(size_of(atom.args[0]).max())
        degree = 2 if isinstance(atom, QuadForm) else 1
        return scaled_by(unit**degree, exact(atom, [scaled_by(1 / unit, x), *args[1:]]))
    elif isinstance(atom, cp.quad_over_lin):
        above, below = (rounded(size_of(arg).max()) for arg in atom.args)
        scaled = [scaled_by(1 / above, x), scaled_by(1 / below, args[1])]
        return scaled_by(above**2 / below, exact(atom, scaled))
    return exact(atom, args)


def balanced(cone: cp.Constraint, args: Sequence[cp.Expression], size_of: SizeOf) -> cp.Constraint:
    """A constraint that says the same as `cone` on `args`, with their entries near 1."""
    if isinstance(cone, cp.PowCone3D):
        x, y = (entrywise_units(size_of(arg)) for arg in cone.args[:2])
        alpha = np.reshape(cone.alpha.value, args[0].shape)
        z = x**alpha * y ** (1 - alpha)
        args = [scaled_by(1 / unit, arg) for unit, arg in zip((x, y, z), args, strict=True)]
    elif isinstance(cone, cp.ExpCone):
        y, z = (entrywise_units(size_of(arg)) for arg in cone.args[1:])
        shifted = args[0] - cp.multiply(np.log(z / y), args[1])
        args = [scaled_by(1 / y, shifted), scaled_by(1 / y, args[1]), scaled_by(1 / z, args[2])]
    elif isinstance(cone, cp.PSD) and args[0].ndim == 2:
        roots = np.sqrt(entrywise_units(np.diag(size_of(cone.args[0]))))
        args = [scaled_by(1 / np.outer(roots, roots), args[0])]
    elif isinstance(cone, cp.SOC):
        unit = rounded(size_of(cone.args[0]).max())
        args = [scaled_by(1 / unit, arg) for arg in args]
    return cone.copy(list(args))


def entrywise_units(sizes: Array) -> Array:
    return rounded(np.where(sizes > 0, sizes, sizes.max()))


def scaled_by(factor: Array, x: cp.Expression) -> cp.Expression:
    return x if (factor == 1).all() else cp.multiply(factor, x)
