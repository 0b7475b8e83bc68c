"""A benchmark's results: their summary, their files, and the Markdown report."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocache_cvx.common.disk import (
    check_writable,
    csv_text,
    read_record,
    sidecar,
    together,
    write_record,
    write_text,
)
from geocache_cvx.common.errors import InputError, PathLike, explained
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import from_cell, printable
from geocache_cvx.common.values import Report

SHIFT = 0.01  # seconds; the usual 10 would hide every difference between runs of milliseconds
UNJUDGED = "unjudged"  # the outcome of a run that only an unproven reference could confirm
# What Markdown would act on, the addresses that it turns into links included.
_MARKUP = re.compile(r"[\\`*_\[\]<>|$&~@#^{]|:(?=\S)|(?<=www)\.", re.IGNORECASE)
COLUMNS: dict[str, Any] = {
    **dict.fromkeys(["instance", "family"], str),
    **dict.fromkeys(["files", "tiers"], int),
    **dict.fromkeys(["model", "formulation", "solver"], str),
    "tolerance": float,
    **dict.fromkeys(["status", "outcome"], str),
    "wrongly_optimal": bool,
    **dict.fromkeys(["error", "violation", "build_seconds", "solve_seconds"], float),
    "iterations": "Int64",
    "peak_megabytes": float,
    "reason": str,
}


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Report):
    """What `benchmark` returns.

    Attributes
    ----------
    rows : pandas.DataFrame
        One row for each run.
    settings : mapping
        The repeats, the time limit in seconds and the memory limit in megabytes.
    machine : mapping
        The versions and the hardware.
    """

    rows: pd.DataFrame
    settings: Mapping[str, float]
    machine: Mapping[str, str]

    def summary(self) -> pd.DataFrame:
        """Rates and the shifted geometric mean time, in which a failure costs the time limit.

        Runs that are unjudged count neither way.
        """
        rows = self.rows[self.rows.outcome != UNJUDGED]
        right = rows.outcome == "right"
        seconds = (rows.build_seconds + rows.solve_seconds).where(
            right, self.settings["time_limit"]
        )
        marked = rows.assign(right=right, log_seconds=np.log(seconds + SHIFT))
        table = marked.groupby(["formulation", "solver", "tolerance"], sort=False).agg(
            runs=("right", "size"),
            success_rate=("right", "mean"),
            wrongly_optimal_rate=("wrongly_optimal", "mean"),
            mean_seconds=("log_seconds", "mean"),
        )
        return table.assign(mean_seconds=np.exp(table.mean_seconds) - SHIFT).reset_index()

    def save(self, folder: PathLike) -> None:
        """Write results.csv, report.md and the report's two pictures.

        Parameters
        ----------
        folder : str or path
            The folder of the rows and the report.
        """
        from geocache_cvx import plots

        place = prepared_folder(folder)
        facts = {"settings": self.settings, "machine": self.machine}
        with together():
            write_record(sidecar(place / "results.csv"), "benchmark", facts)
            write_text(place / "results.csv", csv_text(self.rows))
            by_size = self.rows[
                (self.rows.family == "size") & (self.rows.model == self.rows.model[0])
            ]
            with plots.saved(place / "profiles.png") as ax:
                plots.profiles(self.rows, ax=ax)
            with plots.saved(place / "scaling.png") as ax:
                plots.scaling(by_size if len(by_size) else self.rows, ax=ax)
            write_text(place / "report.md", self._markdown())

    @classmethod
    def load(cls, folder: PathLike) -> "Benchmark":
        """Open what `save` wrote.

        Parameters
        ----------
        folder : str or path
            The folder of the rows and the report.

        Returns
        -------
        Benchmark
        """
        path = Path(folder) / "results.csv"
        facts = read_record(sidecar(path), "benchmark")
        with explained("read", path):
            try:
                cells = pd.read_csv(path, dtype=str, keep_default_na=False)
                rows = pd.DataFrame({name: _typed(cells[name], COLUMNS[name]) for name in COLUMNS})
                return cls(rows.astype(COLUMNS), facts["settings"], facts["machine"])
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path} is damaged: {error!r:.200}") from None

    def _summary_cells(self) -> list[Sequence[str]]:
        heading = (
            "formulation",
            "solver",
            "tolerance",
            "runs",
            "right",
            'wrongly "optimal"',
            "mean ms",
        )
        return [heading] + [
            (
                form,
                solver,
                f"{tolerance:g}",
                str(runs),
                f"{right:.0%}",
                f"{wrong:.0%}",
                f"{mean * 1e3:.1f}",
            )
            for form, solver, tolerance, runs, right, wrong, mean in self.summary().to_numpy()
        ]

    def _markdown(self) -> str:
        failed = self.rows[self.rows.outcome != "right"]
        shown = [
            "instance",
            "model",
            "formulation",
            "solver",
            "status",
            "outcome",
            "error",
            "violation",
        ]
        failures = [[_short(cell) for cell in row] for row in failed[shown].to_numpy()]
        limit = self.settings["time_limit"]
        return f"""# Solver benchmark

An answer is right if its miss probability and its constraints are within the tolerance of the
closed form's, or for a variant of the proven bound, whatever the solver says. The mean is a
geometric one of the time to build and solve, shifted by {SHIFT * 1e3:g} ms;
a run that is not right counts as the limit of {limit:g} s.
Plain models run at the solver's default settings. Every run is in `results.csv`.

{_table(self._summary_cells())}

![Performance profiles](profiles.png)

![Time against the number of files](scaling.png)

## Runs that were not right

{_table([shown, *failures]) if failures else "None."}

## Versions, hardware and settings

{_table([("what", "value"), *((k, str(v)) for k, v in {**self.machine, **self.settings}.items())])}
"""

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Benchmark) and self.rows.equals(other.rows)
        return same and vars(self) | {"rows": None} == vars(other) | {"rows": None}

    def __repr__(self) -> str:
        return f"Benchmark({len(self.rows)} runs)"

    def _parts(self) -> list[Part]:
        limit = f"In the mean, a run that is not right counts as {self.settings['time_limit']:g} s."
        return [Table(self._summary_cells(), "<<>>>>>"), limit]


def prepared_folder(folder: PathLike) -> Path:
    with explained("make the folder", folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
    check_writable(Path(folder, "results.csv"))
    return Path(folder)


def _typed(cells: Iterable[str], kind: object) -> list[Any]:
    if kind is str:
        return [*map(from_cell, cells)]
    return [cell == "True" if kind is bool else float(cell or "nan") for cell in cells]


def _short(cell: object) -> str:
    return ("" if np.isnan(cell) else f"{cell:.1e}") if isinstance(cell, float) else str(cell)


def _table(rows: Iterable[Sequence[str]]) -> str:
    heading, *body = ([_MARKUP.sub(r"\\\g<0>", printable(cell)) for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *body])
