"""The simulation of each row of a sweep."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from geocache_cvx.checking.estimates import Estimate
from geocache_cvx.checking.metrics import Metric, checked_metrics
from geocache_cvx.checking.simulate import Draws, simulate
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.text import printable
from geocache_cvx.models.description import Description
from geocache_cvx.studies.fingerprints import fingerprints

DISAGREEMENT = "the simulation disagrees with the formula of "
_HIT = "hit_probability"


@dataclass(frozen=True)
class Simulator:
    """Every row has the same `draws`, so that chance hardly shows in their differences."""

    metrics: dict[str, Metric]
    draws: Draws

    @classmethod
    def of(cls, metrics: Mapping[str, Metric], draws: Draws) -> "Simulator":
        own = checked_metrics(metrics)
        for name in own:
            if name == _HIT or name.endswith((".low", ".high")):
                raise InputError(f"metrics: {name!r} would name another column; choose another")
        return cls(own, draws)

    @property
    def digest(self) -> str:
        return fingerprints(self, ())[0]

    def results(self, description: Description, placement: Any) -> dict[str, Any]:
        run = simulate(description, placement, metrics=self.metrics, **asdict(self.draws))
        estimates = dict(run.metrics)
        if run.uses_hit or not self.metrics:
            estimates[_HIT] = Estimate(run.hit_probability, run.interval)
        results: dict[str, Any] = {}
        for name, each in estimates.items():
            results[f"simulated.{name}"] = each.mean
            results[f"simulated.{name}.low"], results[f"simulated.{name}.high"] = each.interval
            if each.expected is not None and name != "objective":
                results[f"measure.{name}"] = each.expected
        if wrong := [repr(name) for name in self.metrics if estimates[name].disagrees]:
            results["reason"] = printable(DISAGREEMENT + " and ".join(wrong))
        elif run.notes and self.metrics:
            results["reason"] = printable(" ".join(run.notes))
        return results
