"""The `geocache` command. Heavy imports wait until a command runs, so that help is instant."""

import os
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

import geocache_cvx as geo
from geocache_cvx.cli import planning, studies
from geocache_cvx.cli.options import tell
from geocache_cvx.common.text import columns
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
        print(columns(about.items(), "<<"))


for command in (
    *(planning.solve, planning.verify, planning.compare, planning.place, planning.simulate),
    *(studies.sweep, studies.benchmark, example),
):
    app.command()(command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show is no error
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(prog_name="geocache")
        except geo.GeocacheError as error:
            bad_input = isinstance(error, geo.InputError | geo.NotConvexError)
            _stop(str(error), 2 if bad_input else 1)
        except MemoryError:
            _stop("out of memory; leave out the rarest files, or narrow the area", 1)
        finally:
            _flush()


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    tell(f"warning: {message}")


def _stop(message: str, status: int) -> NoReturn:
    tell(f"error: {message}")
    sys.exit(status)


def _flush() -> None:
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
