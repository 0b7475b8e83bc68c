"""Keep Ctrl-C and time limits working while a solver is busy in compiled code."""

import atexit
import os
import pickle
import select
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Result = TypeVar("Result")
_POLL = 0.02  # seconds
_NAME = "geocache solver"


def patiently(work: Callable[[], Result], deadline: float) -> Result:
    """The result of `work`, which runs in a thread. Raises TimeoutError at the `deadline`.

    After that, or after Ctrl-C, the thread is left to finish unheeded: it cannot be stopped.
    """
    future: Future[Result] = Future()
    handler = signal.getsignal(signal.SIGINT)
    can_listen = handler is not None and threading.current_thread() is threading.main_thread()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:  # a panic in Clarabel is no Exception
            future.set_exception(error)

    threading.Thread(target=run, name=_NAME, daemon=True).start()
    while not wait([future], _POLL).done:
        if can_listen:  # SCS installs a handler of its own, which forgets Ctrl-C during set-up
            signal.signal(signal.SIGINT, handler)
        if time.monotonic() > deadline:
            raise TimeoutError
    return future.result()


def stoppably(work: Callable[[], Result], deadline: float) -> Result:
    """The result of `work`, which must pickle. Raises TimeoutError at the `deadline`.

    cvxpy's compiler holds the interpreter, so it runs in a copy of this process that can be killed.
    Only Linux copies a process safely; elsewhere it runs in a thread.
    """
    if sys.platform != "linux":
        return patiently(work, deadline)
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # of threads, which are idle and not copied
        child = os.fork()
    if not child:
        try:
            with open(writing, "wb") as pipe:  # noqa: PTH123
                pipe.write(_pickled_outcome(work))
        finally:
            os._exit(0)

    os.close(writing)
    try:
        with open(reading, "rb") as pipe:  # noqa: PTH123
            if not select.select([pipe], [], [], max(deadline - time.monotonic(), 0))[0]:
                raise TimeoutError
            content = pipe.read()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if not content:  # it was killed, as for lack of memory
        raise TimeoutError
    result, error = pickle.loads(content)
    if error is not None:
        raise error
    return result  # type: ignore[no-any-return]


def _pickled_outcome(work: Callable[[], object]) -> bytes:
    try:
        return pickle.dumps((work(), None))
    except Exception as error:
        return pickle.dumps((None, error))


@atexit.register
def _wait_for_solvers() -> None:
    """A solver that returns into an interpreter that is shutting down aborts the process."""
    for thread in threading.enumerate():
        if thread.name == _NAME:
            thread.join()
