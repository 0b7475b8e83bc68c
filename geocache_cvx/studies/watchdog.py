"""A worker process that is killed when it passes a limit. That binds any solver, ECOS included."""

import ctypes
import gc
import os
import sys
import time
from concurrent.futures import wait
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
from cvxpy import SolverError
from joblib.externals import loky

from geocache_cvx.common.errors import GeocacheError, InputError, NotConvexError
from geocache_cvx.network.deployment import Deployment, Tier
from geocache_cvx.network.laws import Poisson
from geocache_cvx.network.library import Library
from geocache_cvx.studies.trials import Problem, Trial, TrialAnswer
from geocache_cvx.studies.workers import processes

MEGABYTE = 2**20
_UNFIT = "cannot take this model"


class Watched(NamedTuple):
    """Without an `answer`, `outcome` and `reason` say why."""

    answer: TrialAnswer | None
    megabytes: float
    outcome: str = ""
    reason: str = ""


class Watchdog:
    def __init__(self, seconds: float, megabytes: float) -> None:
        self.seconds = seconds
        self.megabytes = megabytes
        # Starting takes seconds, so a spare is always on its way.
        self._pool = _started()
        self._spare = _started()

    def run(self, trial: Trial) -> Watched:
        worker = psutil.Process(self._pool.submit(_tidy).result())
        before = peak = worker.memory_info().rss / MEGABYTE
        future = self._pool.submit(_caught, trial)
        deadline = time.monotonic() + self.seconds
        while not wait([future], timeout=0.002).done:
            with suppress(psutil.Error):
                peak = max(peak, worker.memory_info().rss / MEGABYTE)
            if peak - before > self.megabytes:
                return self._replaced(peak - before, "memory", f"past {self.megabytes:g} MB")
            if time.monotonic() > deadline:
                return self._replaced(peak - before, "timeout", f"past {self.seconds:g} s")
        try:
            result: Watched = future.result()
        except loky.BrokenProcessPool:
            return self._replaced(peak - before, "crash", "the process died")
        return result._replace(megabytes=peak - before)

    def close(self) -> None:
        for pool in (self._pool, self._spare):
            pool.shutdown(kill_workers=True)

    def _replaced(self, megabytes: float, outcome: str, reason: str) -> Watched:
        self._pool.shutdown(kill_workers=True)
        self._pool = self._spare
        self._spare = _started()
        return Watched(None, megabytes, outcome, reason)


def _started() -> Any:
    pool = processes(1)
    pool.submit(_warm_up)
    return pool


def _warm_up() -> None:
    """Imports and first calls should not be timed, and solvers should not print."""
    # Loky would replace a worker whose memory has grown, and we would watch the wrong process.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    tiny = Deployment(Library.zipf(1, files=5), [Tier("only", 1, Poisson(mean=2))])
    for solver in ("clarabel", "scs"):
        Trial(Problem(tiny, "joint"), "grouped", solver, 1e-6)()
    gc.freeze()


def _tidy() -> int:
    """Hand freed memory back, so that the next run's peak shows."""
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):  # only glibc holds on to it, and has this
        ctypes.CDLL(None).malloc_trim(0)
    return os.getpid()


def _caught(trial: Trial) -> Watched:
    try:
        return Watched(trial(), 0)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel is no Exception
        reason = str(error) if isinstance(error, GeocacheError) else repr(error)
        is_refusal = (
            isinstance(error, InputError | NotConvexError | SolverError) or _UNFIT in reason
        )
        return Watched(None, 0, "refused" if is_refusal and trial.rule is None else "crash", reason)
