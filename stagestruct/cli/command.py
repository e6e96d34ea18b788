"""What all commands share: their first arguments, the cache, and how they report trouble."""

import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
import pandas as pd

from stagestruct.cli.files import PICTURES, Writer, writable, write_all
from stagestruct.cli.models import place_in_model_file, read_request
from stagestruct.cli.tables import TABLES, print_table, table_file
from stagestruct.engine.cache import use_compilation_cache
from stagestruct.states.failure import SolveError

Function = Callable[..., None]
PATH = click.Path(path_type=Path)
_EXPECTED = (ValueError, TypeError, SolveError, OSError, ImportError, MemoryError)


def command(name: str, takes_start: bool = False) -> Callable[[Function], click.Command]:
    """Make a command of a function that takes a `Request` and its own options."""

    def decorate(function: Function) -> click.Command:
        @functools.wraps(function)
        def run(model: str, settings: Any, no_cache: bool, traceback: bool, **options: Any) -> None:
            with warnings.catch_warnings():
                warnings.simplefilter("always", UserWarning)
                warnings.filterwarnings("ignore", "Error (read|writ)ing persistent compilation")
                warnings.showwarning = lambda message, *_, **__: warn(str(message))
                if not no_cache:
                    _use_cache()
                try:
                    function(read_request(model, settings, takes_start), **options)
                except Exception as error:
                    if traceback or not (message := _explain(error)):
                        raise
                    raise click.ClickException(message) from error

        made = click.command(name)(run)
        made.params[:0] = [
            click.Argument(["model"]),
            click.Argument(["settings"], nargs=-1, metavar="[NAME=VALUE]..."),
        ]
        made.params += [
            click.Option(
                ["--no-cache"], is_flag=True, help="Do not turn on the compilation cache."
            ),
            click.Option(["--traceback"], is_flag=True, help="Show where an error came from."),
        ]
        return made

    return decorate


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


def file_option(*flags: str, suffixes: tuple[str, ...], help: str) -> Callable[[Any], Any]:
    """An option that names a file to write, which is checked before the run."""

    def check(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
        try:
            return path and writable(path, suffixes)
        except (ValueError, OSError) as error:
            raise click.ClickException(str(error)) from error

    text = f"{help} ({', '.join(suffixes)})."
    return click.option(*flags, type=PATH, metavar="FILE", callback=check, help=text)


def pair_option(suffix: str) -> Callable[[Any], Any]:
    """The option that names a picture and its data, for `picture_and_data`."""
    text = f"Write NAME.png (or .pdf, .svg) and NAME{suffix}."
    return click.option("-o", "--output", type=PATH, metavar="NAME", help=text)


def table_options(function: Function) -> Function:
    output = file_option("-o", "--output", suffixes=TABLES, help="Write the table to a file")
    return click.option("--csv", is_flag=True, help="Print CSV, with all digits.")(output(function))


plot_option = file_option("--plot", suffixes=PICTURES, help="Also write a picture")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")


def deliver(
    frame: pd.DataFrame,
    csv: bool,
    output: Path | None,
    others: Mapping[Path, Writer] | None = None,
) -> None:
    """Print or write a table, as `table_options` ask, and write any other files."""
    write_all({**({output: table_file(frame)} if output else {}), **(others or {})})
    if csv or not output:
        print_table(frame, csv)


def _use_cache() -> None:
    try:
        use_compilation_cache()
    except OSError as error:
        warn(f"compiled code will not be kept: {error}. --no-cache hides this warning.")


def _explain(error: Exception) -> str | None:
    """One message for bad input; none for a fault of ours, whose traceback is wanted."""
    if isinstance(error, BrokenPipeError):
        return None  # The reader of a pipe has left, which click handles.
    expected = isinstance(error, _EXPECTED)
    text = str(error) if expected and str(error) else f"{type(error).__name__}: {error}"
    # The library's way out is a call, and here it is an option.
    text = text.replace("Pass store='scan.zarr'", "Add --store scan.zarr")
    text = text.replace("scan(..., attractors=True, store=...)", "scan --attractors --store")
    if place := place_in_model_file(error):
        return f"{place}: {text}"
    return text if expected else None
