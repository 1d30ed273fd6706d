"""What the benchmark scripts share: timing, running replicates, and printing tables for the docs."""

import argparse
import os
import timeit
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd


def option(description: str | None, name: str, default: int) -> int:
    """Read a script's one option."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(f"--{name}", type=int, default=default)
    return getattr(parser.parse_args(), name)


def best(function: Callable[[], object], repeats: int = 7) -> float:
    """Give the seconds of a function's quickest run."""
    return min(timeit.repeat(function, number=1, repeat=repeats))


def _start_worker() -> None:
    os.environ["BAYESJOINT_THREADS"] = "1"
    warnings.simplefilter("ignore")  # The scripts count failures themselves.


def replicate(run: Callable[..., list[dict[str, Any]]], jobs: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    """Call ``run(*job)`` for each job, a process to a core, and gather the rows that it returns."""
    with ProcessPoolExecutor(initializer=_start_worker) as pool:
        return pd.DataFrame([row for rows in pool.map(run, *zip(*jobs, strict=True)) for row in rows])


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a table as Markdown."""
    table = table.reset_index().map(lambda value: f"{value:.{digits}f}" if isinstance(value, float) else str(value))
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
