"""The ``bayesjoint`` command."""

import gc
import hashlib
import inspect
import io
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
from bayesjoint.data.tables import read_table
from bayesjoint.datasets.examples import example_file, example_files, purpose
from bayesjoint.errors import BayesjointWarning, DataWarning, InputError, check_keys, located, passed_on, printable
from bayesjoint.models.folder import as_csv, write_folder
from bayesjoint.models.loading import load, model_class
from bayesjoint.models.result import Result
from bayesjoint.progress import working
from bayesjoint.reports.writeup.terminal import wrapped
from bayesjoint.specifications.base import Specification
from bayesjoint.storage.files import write_bytes

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesjoint {__version__}")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")]
Saved = Annotated[Path, typer.Argument(help="A saved result, such as the result.nc that fit --output writes.")]
Folder = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Write report.html, the tables, the plots and result.nc here.")
]
Plots = Annotated[bool, typer.Option(help="Whether the output has plots.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite existing output.")]


@app.callback()
def _main(version: Version = False) -> None:
    """Fit Bayesian joint regression models that are described in TOML files.

    Exit codes: 0 done; 2 bad input; 3 the result was written but did not converge; 130 interrupted.
    """


def _say(text: object) -> None:
    print(printable(text), file=sys.stderr)


@contextmanager
def _command(output: Path | None, force: bool) -> Iterator[None]:
    """Refuse to overwrite output, and report bad input and warnings in a line each, without a traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", BayesjointWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
        try:
            if output and output.exists() and not force and (output.is_file() or any(output.iterdir())):
                raise InputError(f"{output} already exists. Choose another --output, or pass --force to overwrite it.")
            yield
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            _say(f"Error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            _say("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None


def _find_model_file(given: Path) -> Path:
    """Take a bare name for a shipped example's, unless there is such a file."""
    if given.is_file() or str(given) != given.stem:
        return given
    with located(f"there is no file {given}"):
        return example_file(str(given))


def _read_data(described: ModelFile, override: Path | None) -> tuple[pd.DataFrame, str]:
    """Give the table, and words by which to know it again."""
    if override is None and described.data is None:
        raise InputError('no data. Add data = "FILE" to the model file, or pass --data FILE.')
    if override is None and described.data in datasets.names():
        return datasets.load(described.data), f"the shipped data set {described.data}"
    path = (override or described.folder / str(described.data)).expanduser()
    table = read_table(path, **described.options["read"])
    if not path.is_file():
        return table, path.name
    with path.open("rb") as file:
        return table, f"{path.name}, with the SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"


def _report(result: Result[Specification], output: Path | None, plots: bool) -> None:
    if output:  # First, since the summary may take a while.
        output.mkdir(parents=True, exist_ok=True)
        result.save(output / "result.nc")
    summary = result.summary()
    try:
        print(summary)
    finally:  # A closed pipe must not cost a long run its output.
        if output:
            with working("Writing tables and plots"):
                write_folder(result, summary, output, plots=plots)
            _say(f"Wrote {output / 'report.html'}, with the tables, the plots and result.nc beside it.")
    if not result._converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def fit(
    model_file: Annotated[Path, typer.Argument(help="A TOML file, or the name of an example such as endogenous.")],
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table or a Parquet folder to use in place of the model file's."),
    ] = None,
    sample: Annotated[bool, typer.Option("--sample", help="Sample the posterior with NUTS.")] = False,
    output: Folder = None,
    plots: Plots = True,
    force: Force = False,
) -> None:
    """Fit a model and print its summary."""
    with _command(output, force):
        described = read_model_file(_find_model_file(model_file))
        with located(str(model_file)):
            kind = model_class(described.model, described.arguments)
            for name in ("fit", "sample"):
                with located(f"[{name}]"):
                    check_keys(getattr(kind, name), described.options[name])
        result: Result[Specification]
        with passed_on(DataWarning) as doubts:
            table, data_file = _read_data(described, data)
        model = kind(data=table, **described.arguments)
        if sample:
            _say("Sampling.")
            result = model.sample(**described.options["sample"])
        else:
            result = model.fit(**described.options["fit"])
        _report(result._noting(model_file=described.text, data_file=data_file, warnings=doubts), output, plots)


@app.command()
def examples(name: Annotated[str | None, typer.Argument(help="The one to print.")] = None) -> None:
    """List the example model files, or print one to start from."""
    with _command(None, force=False):
        if name is not None:
            print(example_file(name).read_text(encoding="utf-8"), end="")
            return
        for each, path in example_files().items():
            print(*wrapped(f"{each:21}{purpose(path)}", " " * 21), sep="\n")
        print("\nRun one with: bayesjoint fit NAME --output FOLDER\nStart from one: bayesjoint examples NAME > my.toml")


@app.command()
def summary(saved: Saved, output: Folder = None, plots: Plots = True, force: Force = False) -> None:
    """Print the summary of a saved result."""
    with _command(output, force):
        _report(load(saved), output, plots)


@app.command()
def predict(
    saved: Saved,
    data: Annotated[Path, typer.Argument(help="A table of new rows: CSV, TSV, Excel, Parquet, Stata or SPSS.")],
    kind: Annotated[str | None, typer.Option(help="What to predict, such as joint, link or hazard.")] = None,
    time: Annotated[list[float] | None, typer.Option(help="A time for a survival model. It may be repeated.")] = None,
    groups: Annotated[str | None, typer.Option(help="For a multilevel model: how to treat group effects.")] = None,
    new_groups: Annotated[str | None, typer.Option(help="For a multilevel model: error or averaged.")] = None,
    interval: Annotated[bool, typer.Option("--interval", help="Add standard errors and intervals.")] = False,
    level: Annotated[float, typer.Option(help="The probability in each interval.")] = 0.95,
    read_as: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A model file whose [read] options apply to the table.")
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the CSV here, not to the screen.")] = None,
    force: Force = False,
) -> None:
    """Predict new rows from a saved result, as CSV."""
    with _command(output, force):
        result = load(saved)
        flags = {"kind": kind, "times": time, "groups": groups, "new_groups": new_groups}
        given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
        for name in given.keys() - inspect.signature(result.predict).parameters.keys():
            flag = "time" if name == "times" else name.replace("_", "-")
            raise InputError(f"--{flag} does not apply to a {type(result.model).__name__} model. Leave it out.")
        rows = read_table(data, **read_model_file(read_as).options["read"] if read_as else {})
        rows.index = pd.RangeIndex(1, len(rows) + 1, name="row")
        text = as_csv(result.predict(rows, interval=interval, level=level, **given))
        if output:
            write_bytes(output, text.encode())
        else:
            print(printable(text), end="")
        if not result._converged:
            raise typer.Exit(NOT_CONVERGED)


def main() -> None:
    """Run the command."""
    os.environ.setdefault("MPLBACKEND", "agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A Windows code page lacks most letters of other languages.
    gc.freeze()  # The collector need not walk the imported libraries again, least of all at exit.
    app()
