"""Applying the user's options to the columns of a format that stores their types."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.data.cells import Declared
from bayesjoint.data.columns import has_long_integers, label
from bayesjoint.data.text import tidy
from bayesjoint.errors import DataWarning, InputError, listing, warn


@dataclass(frozen=True)
class Calendar:
    """How a program stores a date as a number."""

    epoch: str
    milliseconds_per_unit: int
    whole_days: bool

    def dates(self, values: pd.Series) -> pd.Series:
        """Turn the stored numbers into dates."""
        elapsed = values.to_numpy(dtype=float, na_value=np.nan) * self.milliseconds_per_unit
        epoch = np.datetime64(self.epoch, "ms")
        first, last = (np.array(["0001-01-01", "9999-12-31T23:59:59"], "datetime64[ms]") - epoch).astype(float)
        if impossible := values[(elapsed < first) | (elapsed > last)].unique().tolist():
            raise InputError(
                f"{values.name!r} holds dates, but {listing(impossible)} is none. List it in missing=, or keep the "
                f"stored numbers with numbers=[{values.name!r}]."
            )
        microseconds = np.nan_to_num(1000 * elapsed).round().astype("timedelta64[us]")
        moments = pd.Series(epoch + microseconds, values.index, name=values.name).mask(values.isna())
        return moments.dt.date if self.whole_days else moments


@dataclass(frozen=True, eq=False)
class StoredColumn:
    """A column's values, with what its file says of them."""

    values: pd.Series
    #: The labels of its codes.
    labels: Mapping[Any, str] = field(default_factory=dict)
    calendar: Calendar | None = None
    #: Whether it was stored in single precision, and has been widened since.
    single: bool = False

    def convert(self, declared: Declared) -> pd.Series:
        """Keep the column's type, but trim its text, blank what is declared missing and put labels for codes."""
        name = str(self.values.name)
        values = self._blanked(declared)
        if name in declared.numbers:
            return _as_numbers(values)
        if self.calendar:
            values = self.calendar.dates(values)
        return _labelled(values, self.labels, declared)

    def _blanked(self, declared: Declared) -> pd.Series:
        name = str(self.values.name)
        values = self.values
        if pd.api.types.infer_dtype(values, skipna=True) == "string":
            values = values.map(tidy, na_action="ignore")
            values = values.mask(values == "")  # Stata and SPSS have no other missing text.
        if not declared.missing.get(name):
            return values
        missing = declared.is_missing(name, values) | _matches_as_stored(values, declared.codes(name), self.single)
        if self.labels:
            missing |= declared.is_missing(name, values.map(self.labels))
        if missing.any() and has_long_integers(values):
            values = values.convert_dtypes()
        return values.mask(missing).infer_objects()


def _matches_as_stored(values: pd.Series, codes: list[float], single: bool) -> pd.Series:
    """Mark the values that are a code as the column would hold it: 99.9 is 99.90000153 in single precision."""
    plain = values.astype(values.cat.categories.dtype) if _has_float_categories(values) else values
    if pd.api.types.infer_dtype(plain, skipna=True) not in ("floating", "decimal"):
        return pd.Series(False, values.index)
    width = 4 if single else plain.dtype.itemsize
    # A double may have been a single in an earlier file. A whole code could then be rounded to a true value.
    suspects = [code for code in codes if width < 8 or not code.is_integer()]
    with np.errstate(over="ignore"):
        rounded = np.array(suspects, dtype=np.float16 if width == 2 else np.float32)
    stored = [*codes, *rounded[np.isfinite(rounded) & (rounded != 0)].tolist()]
    return pd.Series(np.isin(plain.to_numpy(dtype=float, na_value=np.nan), stored), values.index)


def _has_float_categories(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind == "f"


def _as_numbers(values: pd.Series) -> pd.Series:
    if values.dtype.kind == "m":
        return values.dt.total_seconds()
    if has_long_integers(values):
        return values
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    if words := values[numbers.isna() & values.notna()].unique().tolist():
        raise InputError(f"{values.name!r} must hold numbers, but has {listing(words)}. List those in missing=.")
    return numbers


def _labelled(values: pd.Series, labels: Mapping[Any, str], declared: Declared) -> pd.Series:
    name = str(values.name)
    if not labels and name not in declared.text:
        return values
    codes = values.dropna().drop_duplicates().sort_values().tolist()
    labelled = [code for code in codes if code in labels]
    if name in declared.text or (labelled == codes and not set(codes) <= {0, 1}):
        spelled = {code: tidy(labels.get(code, label(code))) for code in codes}
        if len(set(spelled.values())) < len(codes):
            raise InputError(f"{name!r} has one label for several codes. Keep the codes with numbers=[{name!r}].")
        return values.map(spelled).astype(pd.CategoricalDtype(list(spelled.values())))
    if labelled and not set(codes) <= {0, 1} and pd.api.types.is_numeric_dtype(values):
        meanings = listing(f"{label(code)} = {labels[code]}" for code in labelled)
        warn(
            f"{name!r} is read as numbers, but some are labelled: {meanings}. List those that mean no answer in "
            f"missing=, or confirm with numbers=[{name!r}].",
            DataWarning,
        )
    return values
