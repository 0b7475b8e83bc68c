"""Solve a description over a grid of its fields."""

import inspect
import math
import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from geocache_cvx.common import checks
from geocache_cvx.common.errors import GeocacheError, InputError, InputWarning, PathLike
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.text import printable
from geocache_cvx.descriptions.builder import Builder
from geocache_cvx.descriptions.loading import built
from geocache_cvx.models.term_errors import Constraints, Term, named
from geocache_cvx.planning.description import Source, Subject, as_description
from geocache_cvx.planning.measure import Measure, Score
from geocache_cvx.planning.policies import Policies, checked_policies
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.studies import grid, workers
from geocache_cvx.studies.fingerprints import fingerprints
from geocache_cvx.studies.sweep_file import RESULTS, Row, SweepFile, frame

Task = tuple[grid.Point, list[str]]  # a point, and the policies still wanted there
_ONE_AT_A_TIME = threading.Lock()  # Dask workers run threads, which cvxpy cannot bear
_FILES_READ: dict[str, Builder] = {}


def sweep(
    subject: Subject | Callable[..., Subject],
    vary: Mapping[str, Iterable[Any]],
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    policies: Iterable[str] = ("OPT",),
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Solve at every combination of the values in `vary`.

    Parameters
    ----------
    subject : Deployment, Description or function
        The network; or a function that takes the fields of `vary` as keywords and returns one.
    vary : mapping of str to list
        The values of each field. For a network, fields are named as in a description:
        "library.zipf", "tier.small.coverage.radius".
    objective, constraints : optional
        A variant's terms, as for `solve`. Every policy is judged by them.
    policies : list of str, default ["OPT"]
        As for `compare`.
    out : str or path, optional
        A CSV file to which rows are saved as they finish. A rerun does only what is missing or
        failed, and is refused if the question or its code has changed.
    jobs : int, optional
        The number of local processes. By default, one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `jobs`.
    solver, tolerance, time_limit : optional
        As for `solve`.
    progress : bool, default True
        Whether to show a bar on standard error.

    Returns
    -------
    pandas.DataFrame
        A row for each point and policy. Its status is "failed" if there is no answer, and
        "infeasible" if the policy breaks a constraint; `reason` then says more.
    """
    settings, terms = SolverSettings(solver, tolerance, time_limit), (objective, named(constraints))
    source: Source | Callable[..., Subject]
    question: object
    if callable(subject):
        source, points, question = subject, grid.points_of(vary, None), [subject, terms]
        try:
            inspect.signature(subject).bind(**points[0])
        except TypeError as error:
            raise InputError(f"vary does not fit the function's parameters: {error}") from None
        listed = [policies] if isinstance(policies, str) else list(policies)
        names = checked_policies(listed, max([2, *(str(each).count("/") + 1 for each in listed)]))
        data_files: tuple[Path, ...] = ()
    else:
        description, terms = as_description(subject, *terms), (None, {})
        source = grid.source_of(description)
        points, question, data_files = (
            grid.points_of(vary, source.document),
            source.document,
            source.data_files,
        )
        names = checked_policies(policies, len(description.deployment.tiers))
    if callable(subject) and (clashes := sorted({*points[0]} & {*RESULTS})):
        raise InputError(f"vary: {clashes[0]!r} is the name of a column of results; choose another")
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or scheduler, not both")
    jobs = joblib.cpu_count() if jobs is None else checks.whole("jobs", jobs, least=1)
    options = {"solver": solver, "tolerance": settings.tolerance, "time_limit": time_limit}

    fields, file = list(points[0]), None
    if out is not None:
        file = SweepFile(out, fields, fingerprints(question, data_files), options)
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

    job = Job(source, terms, options, secrets.token_hex(8))
    finished = (
        workers.on_cluster(job, tasks, scheduler)
        if scheduler
        else workers.locally(job, tasks, jobs)
    )
    if file:
        file.rewrite(rows.values())
    with progress_bar("sweep", len(tasks), progress) as advance, closing(finished):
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

    source: Source | Callable[..., Subject]
    terms: tuple[Term | None, dict[str, Term]]
    options: dict[str, Any]
    run: str

    def __call__(self, task: Task) -> list[Row]:
        point, policies = task
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # given once, when it was loaded
            try:
                question = as_description(self._subject(point), *self.terms)
                maker, measure = Policies(question, **self.options), Measure(question)
            except Exception as error:
                return [_failed(point, policy, error) for policy in policies]
            return [_row(maker, measure, point, policy) for policy in policies]

    def _subject(self, point: grid.Point) -> Subject:
        if not isinstance(source := self.source, Source):
            return source(**point)
        if self.run not in _FILES_READ or len(_FILES_READ[self.run].read) > 16:
            _FILES_READ.clear()
            _FILES_READ[self.run] = Builder(source.folder)
        return built(
            grid.varied(source.document, point), Path(source.name).name, _FILES_READ[self.run]
        )


def _row(maker: Policies, measure: Measure, point: grid.Point, policy: str) -> Row:
    try:
        checked_policies([policy], len(measure.question.deployment.tiers))
        placement, best = maker.placed(policy)
        if best is not None and (policy == "OPT" or not measure.question.is_variant):
            status, gap, score = (
                str(best.status),
                best.gap,
                Score(best.miss_probability, best.objective),
            )
        else:
            score = measure.score(placement)
            status, gap = "infeasible" if score.broken else "feasible", None
    except Exception as error:  # whatever it is, the other points should still be done
        return _failed(point, policy, error)
    figures = score.hit_probability, score.miss_probability, gap, score.objective
    cells = ("" if each is None or math.isnan(each) else repr(float(each)) for each in figures)
    reason = printable(f"it breaks {' and '.join(score.broken)}") if score.broken else ""
    return (*map(grid.cell, point.values()), policy, status, *cells, reason)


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
