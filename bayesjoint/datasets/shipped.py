"""The real data sets. Each has a CSV file, and a text file that describes and credits it."""

from pathlib import Path

import pandas as pd

from bayesjoint.errors import check_choice

_FOLDER = Path(__file__).parent / "files"


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
    """
    return sorted(path.stem for path in _FOLDER.glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
    """
    check_choice("data set", name, names())
    return pd.read_csv(_FOLDER / f"{name}.csv")


def describe(name: str) -> str:
    """Give a data set's columns and source.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
    """
    check_choice("data set", name, names())
    return (_FOLDER / f"{name}.txt").read_text(encoding="utf-8")
