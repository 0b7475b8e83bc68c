"""What `backtest` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, write_text
from geocache_cvx.common.errors import PathLike
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import counted, figure, printable
from geocache_cvx.common.values import Report
from geocache_cvx.replay.verdicts import verdicts
from geocache_cvx.results import packing
from geocache_cvx.stations.plan import Plan

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Report):
    """How each policy did on the periods that were scored.

    A *fetch* is one copy of a file over the backhaul: a miss, a further copy stored after a miss,
    or a file pushed to a station.

    Attributes
    ----------
    totals : mapping
        For each policy, its `requests`, `hits` and `fetches`, and apart from those the files of its
        `first_fill`. With sizes, also `bytes`, `hit_bytes`, `fetched_bytes` and `first_fill_bytes`.
    records : tuple of mappings
        The rows of `rows`.
    planned : tuple of str
        The policies that are refitted. The others only react.
    half_life : str or None
        What the forecast would use after the whole log, for `read_library`. None if all requests
        should count the same, or no policy plans.
    notes : tuple of str
        What had to be assumed.
    sizing : Plan or None
        With a budget or a target, the plan for the warm-up. What a station stores in it was its
        capacity.
    """

    totals: Mapping[str, Mapping[str, float]]
    records: tuple[Mapping[str, Any], ...]
    planned: tuple[str, ...]
    half_life: str | None
    notes: tuple[str, ...]
    sizing: Plan | None = None

    @property
    def rows(self) -> "pd.DataFrame":
        """A row for each scored `period` and `policy`, with the counts of `totals`.

        `start` is the time of its first request, in seconds. `promised` is the hit probability of
        the lists under their forecast. No lists that stay fixed for the period pass `bound` on
        average, for users spread as the network says; a cache that reacts can.
        """
        import pandas as pd

        return pd.DataFrame([dict(record) for record in self.records])

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `geocache backtest --json` prints them."""
        content = {key: getattr(self, key) for key in ("totals", "planned", "half_life", "notes")}
        content["storage"] = self.sizing and self.sizing.storage
        content["rows"] = list(self.records)
        return {"format_version": FORMAT_VERSION, **packing.plain(content, pack=False)}

    def save(self, path: PathLike) -> None:
        """Write `rows` as CSV.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_text(path, csv_text(self.rows))

    def __repr__(self) -> str:
        return f"Backtest({', '.join(self.totals)})"

    def _parts(self) -> list[Part]:
        periods = [record["period"] for record in self.records]
        requests = next(iter(self.totals.values()))["requests"]
        head = (
            f"Per request, over the {requests:,} requests of periods {periods[0]} to {periods[-1]}:"
        )
        notes = [*self._sizes(), *self._verdicts(), *self._forecast(), *self.notes]
        return [head, self._table(), "\n".join(map(printable, notes))]

    def _table(self) -> Table:
        shown = {"hits": ("hits", "requests"), "fetches": ("fetches", "requests")}
        if "bytes" in next(iter(self.totals.values())):
            shown |= {
                "byte hits": ("hit_bytes", "bytes"),
                "bytes fetched": ("fetched_bytes", "bytes"),
            }
        if self.planned:
            shown["first fill"] = ("first_fill", "requests")
        table = [["policy", *shown, "promised"]]
        for name, total in sorted(self.totals.items(), key=lambda each: -each[1]["hits"]):
            shares = [f"{total[part] / total[whole]:.3f}" for part, whole in shown.values()]
            table.append([name, *shares, figure(self._mean(name, "promised"), ".3f")])
        if not self.planned:
            return Table([row[:-1] for row in table], "<" + ">" * len(shown))
        bound = figure(self._mean(self.planned[0], "bound"), ".3f")
        table.append(["fixed lists, in hindsight", bound, *[""] * len(shown)])
        return Table(table, "<" + ">" * (len(shown) + 1))

    def _mean(self, policy: str, column: str) -> float | None:
        own = [each for each in self.records if each["policy"] == policy and each[column] >= 0]
        requests = sum(each["requests"] for each in own)
        return sum(each[column] * each["requests"] for each in own) / requests if own else None

    def _verdicts(self) -> Iterator[str]:
        reactive = [name for name in self.totals if name not in self.planned]
        for name in self.planned if reactive else ():
            rival = "LRU" if "LRU" in reactive else reactive[0]
            yield from verdicts(self.rows, name, rival, bool(self.totals[name]["first_fill"]))

    def _sizes(self) -> Iterator[str]:
        if (sizing := self.sizing) is not None:
            stored = sizing.stations().stored
            yield (
                f"Sized on the warm-up: {sizing.storage:,.12g} on {(stored > 0).sum():,} of "
                f"{counted(len(stored), 'station')}, for a hit probability there of "
                f"{sizing.hit_probability:.3f}. The table says what that delivered afterwards."
            )

    def _forecast(self) -> Iterator[str]:
        if self.half_life is not None:
            yield f'To plan on the same forecast, give the library half_life = "{self.half_life}".'
