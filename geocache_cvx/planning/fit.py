"""Which of the field's laws describes a list of real sites best?"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.values import Array, Report
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import Deployment, miss_probability
from geocache_cvx.network.laws import Ginibre, Poisson, Thomas
from geocache_cvx.planning.solve import solve

_HOPELESS = 1e3  # far worse than any law that can be listed
_LEAST_CHANCE = 1e-15  # so that one impossible count does not rule a law out
_REPULSIONS = (0.01, 1)  # from nearly Poisson to a pure Ginibre process
_CLUSTER_SIZES, _SPREADS = (0.01, 150), (0.02, 20)  # beyond these, clusters look like Poisson
_FIRST_SIZES, _FIRST_SPREADS = (0.1, 1, 5, 30), (0.2, 1, 3)  # the fit has several local optima
_ROUGHLY = {"xatol": 1e-2, "fatol": 1e-6}  # finer than measured counts can tell


@dataclass(frozen=True, eq=False)
class Fit(Report):
    """What `fit` returns. Each mapping is by the law's name, the best prediction first.

    Attributes
    ----------
    hit_probability : float
        The best that was found on the real sites.
    laws : mapping of str to mapping of str to law
        The fitted law of each tier, by the tier's name.
    predicted, delivered : mapping of str to float
        The best hit probability under the law, and what that placement achieves on the real sites.
    """

    hit_probability: float
    laws: Mapping[str, Mapping[str, Any]]
    predicted: Mapping[str, float]
    delivered: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, with each law as the keys of a description."""
        laws = {
            name: {tier: {"law": name, **law.described()} for tier, law in tiers.items()}
            for name, tiers in self.laws.items()
        }
        return {"format_version": FORMAT_VERSION, **vars(self), "laws": laws}

    def _parts(self) -> list[Part]:
        rows = [("coverage", "predicted", "error", "delivered")]
        rows.append(
            ("real sites", f"{self.hit_probability:.6f}", "", f"{self.hit_probability:.6f}")
        )
        for name, hit in self.predicted.items():
            error = f"{hit - self.hit_probability:+.6f}"
            rows.append((name, f"{hit:.6f}", error, f"{self.delivered[name]:.6f}"))
        laws = [(tier, repr(law)) for tiers in self.laws.values() for tier, law in tiers.items()]
        return [Table(rows, "<>>>"), Table([("tier", "fitted law"), *laws], "<<")]


def fit(subject: Subject) -> Fit:
    """Fit Poisson, Ginibre and Thomas laws to real sites, and see which predicts the hits best.

    Each tier's law has the measured mean, and the other parameters that make the measured counts
    likeliest. Fitted tiers are independent, so a prediction misses masts that tiers share.

    Parameters
    ----------
    subject : Deployment or Description
        A network of real sites. Any objective and constraints are left aside.

    Returns
    -------
    Fit
    """
    real = as_description(subject).deployment
    if (layout := real.law.layout) is None:
        raise InputError('fit needs a deployment of real sites (model = "sites")')
    counts, chances = real.law.table
    measured = [np.bincount(column, chances).astype(float) for column in counts.T]
    method: Any = "analytic" if real.library.sizes is None else "conic"
    best = solve(real, method=method).hit_probability
    laws = {}
    predicted = {}
    delivered = {}
    for name, fitter in _FITTERS.items():
        means = zip(measured, real.law.means.tolist(), layout.radii, strict=True)
        fitted = [
            fitter(pmf, mean, radius) if mean else Poisson(mean=0) for pmf, mean, radius in means
        ]
        tiers = [replace(tier, coverage=law) for tier, law in zip(real.tiers, fitted, strict=True)]
        plan = solve(Deployment(real.library, tiers), method=method)
        laws[name] = dict(zip(real.tier_names, fitted, strict=True))
        predicted[name] = plan.hit_probability
        delivered[name] = 1 - miss_probability(real, plan.placement)
    ranked = sorted(laws, key=lambda name: abs(predicted[name] - best))
    return Fit(
        best,
        {n: laws[n] for n in ranked},
        {n: predicted[n] for n in ranked},
        {n: delivered[n] for n in ranked},
    )


def _surprise(law: Coverage, measured: Array) -> float:
    """The mean negative log-likelihood of the measured counts."""
    try:
        counts, chances = law.table
    except InputError:  # clusters too large to list
        return _HOPELESS
    pmf = np.bincount(counts[:, 0], chances, len(measured))[: len(measured)]
    return float(-measured @ np.log(pmf + _LEAST_CHANCE))


def _ginibre(measured: Array, mean: float, radius: float) -> Coverage:
    def law(repulsion: float) -> Coverage:
        return Ginibre(
            density=mean / math.pi / radius**2, radius=radius, repulsion=float(repulsion)
        )

    return law(minimize_scalar(lambda x: _surprise(law(x), measured), bounds=_REPULSIONS).x)


def _thomas(measured: Array, mean: float, radius: float) -> Coverage:
    def law(logs: Array) -> Coverage:
        size, spread = np.exp(logs).tolist()
        return Thomas(
            density=mean / math.pi / radius**2,
            radius=radius,
            cluster_size=size,
            spread=spread * radius,
        )

    box = np.log([_CLUSTER_SIZES, _SPREADS])
    starts = [np.log([size, spread]) for size in _FIRST_SIZES for spread in _FIRST_SPREADS]
    start = min(starts, key=lambda logs: _surprise(law(logs), measured))
    options = dict(_ROUGHLY)
    return law(
        minimize(
            lambda x: _surprise(law(x), measured),
            start,
            method="Nelder-Mead",
            bounds=box,
            options=options,
        ).x
    )


_FITTERS: dict[str, Callable[[Array, float, float], Coverage]] = {
    "poisson": lambda measured, mean, radius: Poisson(
        density=mean / math.pi / radius**2, radius=radius
    ),
    "ginibre": _ginibre,
    "thomas": _thomas,
}
