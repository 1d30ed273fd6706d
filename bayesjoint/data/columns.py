"""Copying a user's table and taking columns out of it, with an error for each way in which they can be unfit."""

import datetime
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Floats, Mask
from bayesjoint.errors import DataWarning, InputError, listing, unknown, warn

_TRUTH = {"1": 1.0, "yes": 1.0, "true": 1.0, "y": 1.0, "0": 0.0, "no": 0.0, "false": 0.0, "n": 0.0}
#: From here on, two integers may round to one float.
_LONG = 2**53
#: A number however it is punctuated, a percentage, a price or a date.
_QUANTITY = (
    r"[-+−(]?[$€£¥]? ?[-+]?[.,]?[0-9][0-9.,' ]*(e[-+]?[0-9]+)? ?[%$€£¥]?\)?"
    r"|[0-9]{1,4}[-/][0-9]{1,2}[-/][0-9]{1,4}([ t][0-9:.]+z?)?"
)
#: A number with a minus sign after it, a limit of detection, or a measurement with its unit.
_ADORNED = r"[0-9][0-9.,]*[-−]|[<>≤≥]=? ?[0-9][0-9.,]*|[-−]?[0-9]+([.,][0-9]+ ?| )[^0-9 ]{1,6}"
_NUMERAL = r"-?(0|[1-9][0-9]*)(\.[0-9]+)?"
_NUMERAL_OR_BAND = rf"([<>≤≥]=? ?)?{_NUMERAL}|{_NUMERAL}(\+| ?[-–] ?{_NUMERAL}| or (more|less|fewer))"
_WITH_A_UNIT = (datetime.timedelta, datetime.date, np.timedelta64, np.datetime64, pd.Period, pd.DateOffset)
#: A table of up to this many cells is copied whole.
_SMALL = 1_000_000


class ForeignTable(Protocol):
    """A Polars, Arrow or Dask table."""

    @property
    def columns(self) -> Iterable[object]: ...


type Table = pd.DataFrame | Mapping[str, ArrayLike] | ForeignTable


def as_frame(data: Table) -> pd.DataFrame:
    """Accept a pandas, Polars or Arrow table, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(dict(data))
        except ValueError as error:
            raise InputError(f"data must hold columns of equal length: {error}.") from None
        return _with_exact_integers(frame, lambda name: pd.Series(data[name], frame.index, dtype=object))
    if hasattr(data, "__dask_graph__"):
        raise InputError(
            "only Joint, JointBinary and Survival are fitted on a Dask DataFrame. Call its compute() first."
        )
    if hasattr(data, "to_pandas") and hasattr(data, "__arrow_c_stream__") and hasattr(data, "__getitem__"):
        return _with_exact_integers(data.to_pandas(), lambda name: data[name].to_pandas(integer_object_nulls=True))
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise InputError(f"data must be a table such as a pandas DataFrame, not a {type(data).__name__}.")


def _with_exact_integers(frame: pd.DataFrame, as_objects: Callable[[str], pd.Series]) -> pd.DataFrame:
    """Restore the long integers that pandas rounded to floats because some are missing."""
    for name, values in frame.items():
        if values.dtype == np.float64 and values.abs().max() >= _LONG and values.hasnans:
            original = as_objects(name)
            if pd.api.types.infer_dtype(original.dropna()) == "integer":
                frame[name] = _exact_integers(original).array
    return frame


def has_long_integers(values: pd.Series) -> bool:
    """Tell whether a column of an integer type has values that floats would not keep apart."""
    return values.dtype.kind in "iu" and bool((np.abs(values.to_numpy(dtype=float, na_value=0)) >= _LONG).any())


def _exact_integers(values: pd.Series) -> pd.Series:
    """Give long integers in a type that holds them and the missing values, or as text if there is none."""
    present = values.notna().to_numpy()
    whole = [int(value) for value in values[present].tolist()]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(whole) and max(whole) <= np.iinfo(dtype).max:
            filled = np.zeros(len(values), dtype)
            filled[present] = whole
            return pd.Series(filled if present.all() else pd.arrays.IntegerArray(filled, ~present))
    text = np.full(len(values), np.nan, dtype=object)
    text[present] = list(map(str, whole))
    return pd.Series(text, dtype=object)


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Copy the named columns, each as numbers, as text or as a categorical."""
    found = {name: _column(frame, name) for name in names}
    selected = pd.DataFrame({name: _plain(values) for name, values in found.items()}, pd.RangeIndex(len(frame)))
    selected.index = frame.index
    return selected


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    if not isinstance(name, str):
        raise InputError(f"expected the name of a column, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise unknown_column(name, frame.columns)
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise InputError(f"the data have {found.shape[1]} columns named {name!r}. Rename all but one.")
    return found


def unknown_column(name: str, known: Iterable[object]) -> InputError:
    """Make the error for a missing column, pointing to backticks where a formula would split its name."""
    for candidate in map(str, known):
        if name in "".join(letter if letter.isalnum() or letter in "_." else " " for letter in candidate).split():
            return InputError(f"unknown column {name!r}. To use {candidate!r} in a formula, write `{candidate}`.")
    return unknown("column", name, known)


def _plain(values: pd.Series) -> pd.Series:
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype in (np.int64, np.float64):
        return values
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "index_type"):
        return pd.Series(values.array.__arrow_array__().to_pandas())  # Arrow's dictionary is a categorical.
    if isinstance(values.dtype, pd.SparseDtype):
        return _plain(pd.Series(np.asarray(values), name=values.name))
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("integer", "integer-na", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        rounded = values.to_numpy(dtype=float, na_value=np.nan)
        if kind != "floating" and (np.abs(rounded) >= _LONG).any() and _is_whole(values):
            return _exact_integers(values)
        return pd.Series(rounded.astype(np.int64) if kind == "integer" and not values.hasnans else rounded)
    if kind in ("string", "mixed", "mixed-integer"):
        codes, distinct = pd.factorize(values)
        return pd.Series(np.array([*map(label, distinct), np.nan], dtype=object)[codes], dtype=object)
    raise InputError(f"column {values.name!r} holds {kind} values. Convert it to numbers or to text.")


def _is_whole(values: pd.Series) -> bool:
    return values.dtype.kind in "iu" or all(math.isfinite(x) and x == int(x) for x in values.dropna().tolist())


def label(value: object) -> str:
    """Spell a code the same way whatever its type: 7, 7.0 and "7" are one label."""
    if type(value) in (int, str):  # The tests below are slow, and a factor can have a million levels.
        return str(value)
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and float(value).is_integer():
        return str(int(float(value)))
    return str(value)


def in_single_precision(number: object) -> float | None:
    """Give what a short decimal becomes in single precision, if that differs: 2.1 is stored as 2.0999999046."""
    if not isinstance(number, float) or not abs(number) < 1e6:
        return None
    stored = np.float32(number)
    return float(stored) if float(stored) != number and float(str(stored)) == number else None


def is_numeric(values: pd.Series) -> bool:
    """Tell numbers from labels, in a column that `select` returned."""
    return bool(pd.api.types.is_numeric_dtype(values))


def name_rows(values: pd.Series | pd.DataFrame, faulty: Mask) -> str:
    """Name the rows at fault by their index labels."""
    labels = values.index[faulty]
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels[:7].tolist() + [None] * (len(labels) - 7))}"


def refuse(values: pd.Series, faulty: Mask, problem: str, cure: str) -> None:
    """Raise if any row is at fault, naming the column, the values and the rows."""
    if faulty.any():
        found = listing(values[faulty].drop_duplicates().tolist())
        raise InputError(f"{values.name!r} {problem}: {found} in {name_rows(values, faulty)}. {cure}")


def as_numbers(values: pd.Series) -> Floats:
    """Give a column as finite numbers, with NaN where it is missing."""
    if not is_numeric(values):
        words = pd.to_numeric(values.astype(object), errors="coerce").isna() & values.notna()
        refuse(values, words.to_numpy(), "must hold numbers, but has", "Correct those values or blank them.")
        raise InputError(
            f"{values.name!r} holds numbers stored as labels: {listing(values.dropna().unique(), 3)}. Convert it with "
            f"pd.to_numeric, or read it with numbers=[{values.name!r}]."
        )
    result: Floats = values.to_numpy(dtype=float, na_value=np.nan)
    refuse(values, np.isinf(result), "has infinite values", "Correct them, or blank them to drop the rows.")
    return result


def as_binary(values: pd.Series) -> Floats:
    """Give a 0/1, true/false or yes/no column as zeros and ones, with NaN where it is missing."""
    codes, distinct = pd.factorize(values)
    truths = np.array([_TRUTH.get(label(value).strip().lower(), np.inf) for value in distinct] + [np.nan])
    if np.isinf(truths).any():
        spelled = sorted(map(label, distinct))
        cure = "Recode it so that 1 means yes and 0 means no."
        if spelled == ["1", "2"]:
            cure = "1/2 coding needs recoding to 0/1, since either value could mean yes."
        refuse(values, np.isinf(truths[codes]), "must be 0/1, true/false or yes/no, but has", cure)
    return np.asarray(truths[codes])


def as_weights(values: pd.Series) -> Floats:
    """Give a column of weights, which may not be negative."""
    weights = as_numbers(values)
    refuse(values, weights < 0, "has negative weights", "A weight must be zero or more.")
    return weights


def require_complete(frame: pd.DataFrame) -> None:
    """Raise if any value is missing."""
    for name, values in frame.items():
        missing = values.isna().to_numpy()
        if missing.any():
            raise InputError(f"{name!r} is missing in {name_rows(values, missing)}. Fill those in or drop the rows.")


def check_is_factor(values: pd.Series) -> None:
    """Refuse to read as a factor a text column that looks like numbers gone wrong, or spells a label in two ways."""
    name = str(values.name)
    if is_numeric(values) or isinstance(values.dtype, pd.CategoricalDtype) or name.startswith("C("):
        return
    counts = values.value_counts(sort=False)
    distinct = pd.Series(counts.index.map(str), dtype=object)
    otherwise = f"If it is a factor as it stands, write C({name if name.isidentifier() else f'`{name}`'})."
    folded = distinct.str.normalize("NFKC").str.strip().str.casefold()
    numeric = folded.str.fullmatch(_QUANTITY).to_numpy(dtype=bool)
    # A few numerals and bands with no word among them, such as "1", "2" and "3+", were made text on purpose.
    plain = distinct.str.fullmatch(_NUMERAL_OR_BAND).all()
    if numeric.sum() > max(5, 0.75 * len(distinct)) or (not plain and counts[numeric].sum() > counts.sum() / 2):
        try:
            as_numbers(values)
        except InputError as error:
            raise InputError(f"{error} {otherwise}") from None
    adorned = folded.str.fullmatch(_ADORNED).to_numpy(dtype=bool)
    if (numeric | adorned).sum() > max(20, 0.75 * len(distinct)):
        warn(
            f"{name!r} is read as a factor with {len(distinct):,} levels, but {listing(distinct[adorned], 3)} look "
            f"like quantities. Convert it to plain numbers. {otherwise}",
            DataWarning,
        )
    folded = folded.str.removesuffix(".")
    if (repeated := folded.duplicated()).any():
        spellings = distinct[folded == folded[repeated].iloc[0]]
        raise InputError(f"{name!r} has the labels {listing(spellings)}. Spell them alike. {otherwise}")


def refuse_durations(name: str, values: object) -> None:
    """Raise if an argument holds durations or dates, which a cast would turn into counts of some tiny unit."""
    typed = getattr(getattr(values, "dtype", None), "kind", None) in ("m", "M")
    if typed or any(isinstance(value, _WITH_A_UNIT) for value in np.asarray(values, dtype=object).flat):
        raise InputError(
            f"{name} must be numbers in the unit of the fitted times, not durations or dates. Divide a duration by"
            " that unit, as in duration / pd.Timedelta(days=1)."
        )


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep a table as it is now, whatever its owner does to theirs afterwards.

    Copy-on-write does not see writes to a NumPy array that was wrapped with ``copy=False``, so a model also calls
    `detach` for the columns that it reads.
    """
    copied = frame.copy(deep=not _is_shared(frame))
    copied.index = frame.index.copy(deep=True)
    return copied


def detach(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Give a snapshot in which the named columns share no memory with the user's table."""
    if not _is_shared(frame):
        return frame
    detached = frame.copy(deep=False)
    for name in names:
        detached[name] = frame[name].copy()
    return detached


def _is_shared(frame: pd.DataFrame) -> bool:
    """Tell whether a table needs no copy: it is large, and pandas will copy whatever its owner writes to."""
    return frame.size > _SMALL and (not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True)
