"""Run tasks here, in local processes or on a Dask cluster, and survive the loss of a worker.

Tasks are plain data and models are built where they run, because cvxpy problems do not travel.
"""

import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import suppress
from typing import Any

import psutil
from joblib.externals import loky

from geocache_cvx.common.errors import InputError

# Each task with its result, or with None if it kills its worker.
Finished = Generator[tuple[Any, Any], None, None]
_SILENCE = 30  # seconds without an answer after which a scheduler counts as lost
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def processes(count: int) -> Any:
    """Workers that leave Ctrl-C to their parent, and do not outlive it."""
    return loky.ProcessPoolExecutor(
        count, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def _follow(parent: int) -> None:
    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def locally(work: Callable[[Any], Any], tasks: Sequence[Any], jobs: int) -> Finished:
    if jobs == 1 or len(tasks) <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    waiting = deque(tasks)
    while waiting:
        suspects: list[Any] = []
        yield from _until_a_loss(work, waiting, min(jobs, len(waiting)), suspects)
        for task in suspects:  # alone, a task can be blamed
            guilty: list[Any] = []
            yield from _until_a_loss(work, deque([task]), 1, guilty)
            yield from ((each, None) for each in guilty)


def on_cluster(work: Callable[[Any], Any], tasks: Sequence[Any], scheduler: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask: install the extra "cluster"') from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    logs = map(logging.getLogger, ("distributed", "distributed.client"))
    printers = [printer for log in logs for printer in log.handlers]
    for printer in printers:
        printer.addFilter(_has_no_traceback)  # Dask prints some for a loss that we report
    try:
        futures = dict(zip(client.map(work, tasks, pure=False), tasks, strict=True))
        while futures:
            if not (done := [future for future in futures if future.done()]):
                client.sync(client.scheduler.identity, callback_timeout=_SILENCE)
                time.sleep(0.1)
            for future in done:
                try:
                    result = future.result(_SILENCE)
                except distributed.KilledWorker:
                    result = None
                yield futures.pop(future), result
    except Exception as error:
        if client.status == "running" and not isinstance(
            error, OSError | distributed.CancelledError
        ):
            raise
        raise InputError(f"lost the scheduler at {scheduler}; run again to resume") from None
    finally:
        with suppress(OSError):
            client.close(timeout=1)
        for printer in printers:
            printer.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _until_a_loss(
    work: Callable[[Any], Any], waiting: deque[Any], jobs: int, lost: list[Any]
) -> Finished:
    """Work through `waiting`. If a worker dies, stop, with the tasks under way in `lost`."""
    pool = processes(jobs)
    running: dict[Any, Any] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * jobs:
                running[pool.submit(work, waiting[0])] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future), result
    except loky.BrokenProcessPool:
        lost += running.values()
    finally:
        pool.shutdown(kill_workers=True)
