"""The `geocache` command. Heavy imports wait until a command runs, so that help is instant."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Annotated, Any, NoReturn

import typer

import geocache_cvx as geo
from geocache_cvx.cli import design, planning, stations, studies
from geocache_cvx.cli.options import tell
from geocache_cvx.common.disk import together
from geocache_cvx.common.tables import facts
from geocache_cvx.descriptions import examples

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(geo.__version__)
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Decide which files the caches of a cellular network should store, and prove the answer.

    Start with `geocache solve --example paper`. Exit status: 0 done, 1 no trustworthy answer,
    2 bad input.
    """


def example(name: Annotated[str | None, typer.Argument(help="The one to print.")] = None) -> None:
    """List the built-in descriptions, or print one."""
    if name is not None:
        print(examples.text(name), end="")
    else:
        about = {
            name: examples.text(name).splitlines()[0].lstrip("# ") for name in examples.names()
        }
        print(facts(about.items()))


def _all_or_nothing(command: Callable[..., None]) -> Callable[..., None]:
    """A command that fails replaces none of its files. A verdict or a closed pipe is fine."""

    @wraps(command)
    def run(**options: Any) -> None:
        ending = None
        with together():
            try:
                command(**options)
            except (typer.Exit, BrokenPipeError) as error:
                ending = error
        if ending is not None:
            raise ending

    return run


_SAVING_AS_THEY_GO = (stations.update, studies.sweep, studies.benchmark)
for command in (
    *(planning.solve, planning.check_proof, planning.verify, planning.compare, planning.place),
    *(planning.simulate, stations.plan, stations.backtest, stations.update, planning.fit),
    *(studies.check_formula, studies.sweep, design.sensitivity, design.tradeoff, design.tune),
    *(studies.benchmark, studies.export, example),
):
    app.command()(command if command in _SAVING_AS_THEY_GO else _all_or_nothing(command))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show is no error
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    with warnings.catch_warnings(), _terminable():
        warnings.showwarning = _show_warning
        try:
            try:
                app(prog_name="geocache")
            finally:
                sys.stdout.flush()
        except geo.GeocacheError as error:
            bad_input = isinstance(error, geo.InputError | geo.NotConvexError)
            _stop(str(error), 2 if bad_input else 1)
        except MemoryError:
            _stop("out of memory; leave out the rarest files, or narrow the area", 1)
        except OSError as error:  # every other file's errors are explained where they occur
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if not isinstance(error, BrokenPipeError):  # a reader such as `head` has seen enough
                _stop(f"cannot write to standard output: {error.strerror or error}", 2)


@contextmanager
def _terminable() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, and do not wait for threads on the way out."""
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    except SystemExit as ending:
        left_behind = ("geocache solver", *["geocache reader"] * (ending.code in (130, 143)))
        if any(thread.name.startswith(left_behind) for thread in threading.enumerate()):
            sys.stderr.flush()
            os._exit(int(ending.code or 0))
        raise
    finally:
        signal.signal(signal.SIGTERM, before)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    tell(f"warning: {message}")


def _stop(message: str, status: int) -> NoReturn:
    tell(f"error: {message}")
    sys.exit(status)
