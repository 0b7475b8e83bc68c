"""Solve a description over a grid of its fields."""

import secrets
import threading
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from geocache_cvx.common import checks
from geocache_cvx.common.errors import GeocacheError, InputError, InputWarning, PathLike
from geocache_cvx.common.text import printable
from geocache_cvx.descriptions.builder import Builder
from geocache_cvx.descriptions.loading import built
from geocache_cvx.network.deployment import miss_probability
from geocache_cvx.planning.compare import OPTIMA, checked_policies, optimum, policy_placement
from geocache_cvx.planning.description import Description, Source, Subject, as_description
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.studies import grid, workers
from geocache_cvx.studies.sweep_file import RESULTS, Row, SweepFile, frame

Task = tuple[grid.Point, list[str]]  # a point, and the policies still wanted there
_ONE_AT_A_TIME = threading.Lock()  # Dask workers run threads, which cvxpy cannot bear
_FILES_READ: dict[str, Builder] = {}


def sweep(
    subject: Subject,
    vary: Mapping[str, Iterable[Any]],
    *,
    policies: Iterable[str] = ("OPT",),
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """A row for each policy at each combination of the values in `vary`.

    Fields are named as in a description: "library.zipf", "tier.small.coverage.radius". A point
    that fails is a row with status "failed" and its `reason`. With `out`, rows are saved as they
    finish, and a rerun does only what is missing or failed. Work goes to `jobs` local processes
    (one per core), or to the Dask `scheduler` at that address.
    """
    description = as_description(subject)
    source, settings = grid.source_of(description), SolverSettings(solver, tolerance, time_limit)
    points = grid.points_of(vary, source.document)
    names = checked_policies(policies, len(description.deployment.tiers))
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or scheduler, not both")
    jobs = joblib.cpu_count() if jobs is None else checks.whole("jobs", jobs, least=1)
    options = {"solver": solver, "tolerance": settings.tolerance, "time_limit": time_limit}

    fields, file = list(points[0]), None
    if out is not None:
        file = SweepFile(out, fields, {"description": grid.fingerprint(source), **options})
    key = slice(len(fields) + 1)
    wanted = [(*map(grid.cell, point.values()), name) for point in points for name in names]
    rows = {row[key]: row for row in (file.rows if file else ())}
    for row_key in wanted:
        if row_key in rows and rows[row_key][key.stop] == "failed":
            del rows[row_key]
    missing = [
        (p, [n for n in names if (*map(grid.cell, p.values()), n) not in rows]) for p in points
    ]
    tasks = [task for task in missing if task[1]]

    job = Job(source, options, secrets.token_hex(8))
    finished = (
        workers.on_cluster(job, tasks, scheduler)
        if scheduler
        else workers.locally(job, tasks, jobs)
    )
    if file:
        file.rewrite(rows.values())
    with workers.progress_bar("sweep", len(tasks), progress) as advance, closing(finished):
        for task, done in finished:
            done = done or [_failed(task[0], name, "it killed its worker") for name in task[1]]
            if file:
                file.append(done)
            rows |= {row[key]: row for row in done}
            advance()
    _FILES_READ.clear()
    ordered = [rows.pop(row_key) for row_key in wanted]
    if file:
        file.rewrite([*rows.values(), *ordered])  # rows of an earlier, other grid stay
    return frame(fields, ordered)


@dataclass(frozen=True)
class Job:
    """What a worker does with a point. `run` tells it when the files that it has read are stale."""

    source: Source
    options: dict[str, Any]
    run: str

    def __call__(self, task: Task) -> list[Row]:
        point, policies = task
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # given once, when it was loaded
            try:
                document = grid.varied(self.source.document, point)
                description = built(document, Path(self.source.name).name, self._parts())
            except Exception as error:
                return [_failed(point, policy, error) for policy in policies]
            return [self._row(description, point, policy) for policy in policies]

    def _parts(self) -> Builder:
        if self.run not in _FILES_READ or len(_FILES_READ[self.run].read) > 16:
            _FILES_READ.clear()
            _FILES_READ[self.run] = Builder(self.source.folder)
        return _FILES_READ[self.run]

    def _row(self, description: Description, point: grid.Point, policy: str) -> Row:
        gap = objective = None
        try:
            deployment = description.deployment
            if policy in OPTIMA:
                best = optimum(description, policy, **self.options)
                status, miss = best.status, best.miss_probability
                gap, objective = best.gap, best.objective
            else:
                placement = policy_placement(deployment, policy, SolverSettings(**self.options))
                status, miss = "feasible", miss_probability(deployment, placement)
        except Exception as error:  # whatever it is, the other points should still be done
            return _failed(point, policy, error)
        figures = (
            "" if each is None else repr(float(each)) for each in (1 - miss, miss, gap, objective)
        )
        return (*map(grid.cell, point.values()), policy, status, *figures, "")


def _failed(point: grid.Point, policy: str, cause: Exception | str) -> Row:
    reason = str(cause) if isinstance(cause, GeocacheError | str) else repr(cause)
    blanks = [""] * (len(RESULTS) - 3)
    return (
        *map(grid.cell, point.values()),
        policy,
        "failed",
        *blanks,
        printable(" ".join(reason.split())),
    )
