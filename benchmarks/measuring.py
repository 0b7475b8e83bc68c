"""Timing, peak memory, and the shape of a result."""

import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Result(NamedTuple):
    case: str
    baseline: str
    measured: str
    target: str
    met: bool


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        gc.collect()
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def peak_megabytes(program: str) -> float:
    """The peak resident memory of a fresh interpreter that runs `program`. Needs Linux."""
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    printed = subprocess.check_output([sys.executable, "-c", f"{program}\n{report}"], text=True)
    return int(printed.split()[-1]) / 1024


def shown(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def faster(case: str, baseline: str, theirs: float, ours: float, least: float, ok: bool) -> Result:
    measured = f"{shown(ours)}, {theirs / ours:,.1f}x faster"
    met = ok and theirs / ours >= least
    return Result(case, f"{baseline}: {shown(theirs)}", measured, f"at least {least}x", met)


def within(case: str, baseline: str, theirs: float, ours: float, most: float, ok: bool) -> Result:
    measured = f"{shown(ours)}, {ours / theirs:.1f}x its time"
    met = ok and ours / theirs <= most
    return Result(case, f"{baseline}: {shown(theirs)}", measured, f"at most {most}x", met)
