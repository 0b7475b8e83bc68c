"""What `simulate` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from geocache_cvx.checking.estimates import Estimate
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.tables import Part, Table, facts
from geocache_cvx.common.text import figure, printable
from geocache_cvx.common.values import Report
from geocache_cvx.planning.measure import variant_lines
from geocache_cvx.results import packing


@dataclass(frozen=True, eq=False)
class Simulation(Report):
    """What `simulate` returns.

    Attributes
    ----------
    hit_probability : float
        The share of the simulated requests that hit.
    interval : (float, float)
        Its 95% confidence interval.
    expected_hit_probability : float
        What the optimiser's formula says of the same requests.
    requests : int
        How many were drawn.
    scenes : int
        In how many independent scenes.
    unseen : float
        The share of a replayed log that asks for items outside the library.
    objective : float or None
        A variant's objective, by its formula.
    broken : tuple of str
        The constraints that the placement breaks.
    hit_measure : str or None
        What a hit is, if a term has redefined it.
    metrics : mapping of str to estimate
        For each of your own, and for the built-in `Delay`: its `mean`, its 95% `interval`, what a
        term's formula has `expected` or None, and whether that `disagrees`.
    uses_hit : bool
        False if the objective does not use the hit probability, which then confirms nothing.
    notes : tuple of str
        What was not checked, or what the scenes lack.
    """

    hit_probability: float
    interval: tuple[float, float]
    expected_hit_probability: float
    requests: int
    scenes: int
    unseen: float
    objective: float | None = None
    broken: tuple[str, ...] = ()
    hit_measure: str | None = None
    metrics: Mapping[str, Estimate] = field(default_factory=dict)
    uses_hit: bool = True
    notes: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"metrics": {}} | state)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        metrics = {
            name: {**vars(each), "disagrees": each.disagrees} for name, each in self.metrics.items()
        }
        content = packing.plain({**vars(self), "metrics": metrics}, pack=False)
        return {"format_version": FORMAT_VERSION, **content}

    def _parts(self) -> list[Part]:
        rows = self._of_the_hit() if self.uses_hit or not self.metrics else []
        rows.append(("requests", f"{self.requests:,} in {self.scenes:,} scenes"))
        rows += variant_lines(self.objective, self.broken, self.hit_measure)
        if self.unseen:
            rows.append(("unseen items", f"{self.unseen:.2%} of the log, counted as misses"))
        tables = [facts(rows), self._of_the_metrics()] if self.metrics else [facts(rows)]
        return [*tables, *map(printable, self.notes)]

    def _of_the_hit(self) -> list[tuple[str, str]]:
        low, high = self.interval
        rows = [
            ("hit probability", f"{self.hit_probability:.6f}"),
            ("95% interval", f"{low:.6f} to {high:.6f}"),
        ]
        if self.uses_hit:
            hit = Estimate(self.hit_probability, self.interval, self.expected_hit_probability)
            whose = "the terms' formula" if self.hit_measure else "built-in formula"
            rows.append((whose, f"{self.expected_hit_probability:.6f} ({hit.verdict})"))
        return rows

    def _of_the_metrics(self) -> Table:
        rows = [("metric", "mean", "95% interval", "the terms' formula")]
        for name, each in self.metrics.items():
            formula = "-" if each.expected is None else f"{figure(each.expected)} ({each.verdict})"
            rows.append((name, figure(each.mean), " to ".join(map(figure, each.interval)), formula))
        return Table(rows, "<><<")
