"""The ``bayesjoint`` command."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from bayesjoint import __version__, datasets
from bayesjoint.data.model_file import ModelFile, read_model_file
from bayesjoint.errors import BayesjointWarning, InputError, located
from bayesjoint.models.catalogue import check_keys, model_class
from bayesjoint.results.report import write_report
from bayesjoint.results.summary import printable

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesjoint {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit Bayesian joint regression models that are described in TOML files.

    Exit codes: 0 done; 2 bad input; 3 the result was written but did not converge; 130 interrupted.
    """


def _say(text: object) -> None:
    print(printable(text), file=sys.stderr)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Report bad input and warnings in a line each, without a traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", BayesjointWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
        try:
            yield
        except (InputError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            _say(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            _say("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None


@contextmanager
def _working(task: str) -> Iterator[None]:
    """Show a spinner and the time taken, on a terminal only."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    with Progress(SpinnerColumn(), task, TimeElapsedColumn(), console=Console(stderr=True), transient=True) as progress:
        progress.add_task(task, total=None)
        yield


def _read_data(described: ModelFile, override: Path | None) -> pd.DataFrame:
    if override is None and described.data is None:
        raise InputError('no data. Add data = "FILE" to the model file, or pass --data FILE.')
    if override is None and described.data in datasets.names():
        return datasets.load(described.data)
    return pd.read_csv(override or described.folder / str(described.data))


def _check_unused(output: Path | None, force: bool) -> None:
    if output and output.exists() and not force and (output.is_file() or any(output.iterdir())):
        raise InputError(f"{output} already exists. Choose another --output, or pass --force to overwrite it.")


@app.command()
def fit(
    model_file: Annotated[Path, typer.Argument(help="A TOML file such as models/births.toml.")],
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table to use in place of the model file's.")
    ] = None,
    sample: Annotated[bool, typer.Option("--sample", help="Sample the posterior with NUTS.")] = False,
    output: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Write the tables and plots here.")] = None,
    plots: Annotated[bool, typer.Option(help="Whether the output has plots.")] = True,
    force: Annotated[bool, typer.Option("--force", help="Overwrite existing output.")] = False,
) -> None:
    """Fit a model and print its summary."""
    with _plain_errors():
        _check_unused(output, force)
        described = read_model_file(model_file)
        with located(str(model_file)):
            kind = model_class(described.model, described.arguments)
            for name in ("fit", "sample"):
                with located(f"[{name}]"):
                    check_keys(getattr(kind, name), described.options[name])
        result: Any
        with _working("Fitting (the first run also compiles, for up to a minute)"):
            model = kind(data=_read_data(described, data), **described.arguments)
            result = None if sample else model.fit(**described.options["fit"])
        if sample:
            _say("Sampling.")
            described.options["sample"].setdefault("progressbar", sys.stderr.isatty())
            result = model.sample(**described.options["sample"])
        print(result.summary())
        if output:
            with _working("Writing tables and plots"):
                write_report(result, output, plots=plots)
            _say(f"Wrote {output}")
        if result.problems:
            raise typer.Exit(NOT_CONVERGED)


def main() -> None:
    """Run the command."""
    os.environ.setdefault("MPLBACKEND", "agg")
    app()
