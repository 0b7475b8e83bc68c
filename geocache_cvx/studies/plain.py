"""The paper's problems as a researcher types them into cvxpy: the benchmark's baseline."""

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.network.curves import Hyperbolic
from geocache_cvx.network.deployment import Deployment, slots


def joint(deployment: Deployment) -> tuple[cp.Problem, cp.Variable]:
    a = deployment.library.popularity
    t = deployment.law.means
    b = cp.Variable(deployment.shape)
    constraints = [b >= 0, b <= 1, cp.sum(b, axis=1) == slots(deployment)]
    return cp.Problem(cp.Minimize(a @ cp.exp(-t @ b)), constraints), b


def reduced(deployment: Deployment) -> tuple[cp.Problem, cp.Variable]:
    a = deployment.library.popularity
    t = deployment.law.means
    d = cp.Variable(len(a))
    constraints = [d >= 0, d <= t.sum(), cp.sum(d) == t @ slots(deployment)]
    return cp.Problem(cp.Minimize(a @ cp.exp(-d)), constraints), d


def last_tier(deployment: Deployment, fixed: Array) -> tuple[cp.Problem, cp.Variable]:
    """Problem 4: an exponential if the tiers are Poisson, and otherwise a sum of powers."""
    a = deployment.library.popularity
    law = deployment.law
    b = cp.Variable(len(a))
    if (t := law.poisson_means) is not None:
        miss = (a * np.exp(-t[:-1] @ fixed[:-1])) @ cp.exp(-t[-1] * b)
    elif isinstance(curve := law.curve(len(fixed) - 1, fixed), Hyperbolic):
        x = curve.offset + curve.rate * b
        w = curve.w
        v = curve.v
        attempts = curve.attempts
        miss = a @ cp.pos(1 - 1 / w + v / w * cp.inv_pos(w * x + v)) ** attempts
    else:
        weights: dict[int, Array] = {}
        for (*others, own), chance in zip(*law.table, strict=True):
            missed = np.prod((1 - fixed[:-1]) ** np.array(others)[:, None], axis=0)
            weights[int(own)] = weights.get(int(own), 0.0) + chance * a * missed
        uncovered = np.sum(weights.pop(0, 0.0))
        miss = uncovered + sum(weight @ cp.power(1 - b, n) for n, weight in weights.items())
    return cp.Problem(cp.Minimize(miss), [b >= 0, b <= 1, cp.sum(b) == slots(deployment)[-1]]), b
