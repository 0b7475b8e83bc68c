"""Keep Ctrl-C and time limits working while a solver is busy in compiled code."""

import atexit
import signal
import threading
import time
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


@atexit.register
def _wait_for_solvers() -> None:
    """A solver that returns into an interpreter that is shutting down aborts the process."""
    for thread in threading.enumerate():
        if thread.name == _NAME:
            thread.join()
