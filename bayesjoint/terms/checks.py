"""Faults in the columns of terms: too many to allocate, wild values that are likely mistakes, and aliasing."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import qr_delete, solve_triangular

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import name_rows
from bayesjoint.errors import DataWarning, InputError, listing, warn
from bayesjoint.numerics.sparse.bordered import MOST_DENSE
from bayesjoint.terms.design import Columns, Design

MOST_GIGABYTES = 8
WILD_VALUE_CURE = "Correct it, blank it if it is a code for missing, or transform the covariate."
#: The greatest share of the rows that can be wild.
_MOST_WILD = 0.1
#: How much further out than all others a value must be for a warning. Skewed data seldom have such a gap.
_ALARMING = 1000
#: A column is aliased if others determine all but this share of its length.
_TOLERANCE = 1e-7


def check_size(term: str, width: int, dense_rows: int, cure: str) -> None:
    """Raise if a term has too many columns, or too many entries in the rows that it must store."""
    if width > MOST_DENSE:
        raise InputError(f"{term} needs {width:,} coefficients; the limit is {MOST_DENSE:,}. {cure}")
    if (gigabytes := 8 * width * dense_rows / 1e9) > MOST_GIGABYTES:
        raise InputError(f"{term} needs a matrix of {gigabytes:.0f} GB; the limit is {MOST_GIGABYTES} GB. {cure}")


def warn_of_wild_values(values: pd.Series) -> None:
    """Warn if a numeric covariate has values so far out that they decide its term's fit."""
    if wild := describe_wild_values(values, _ALARMING):
        warn(f"{wild}, which distorts its term. {WILD_VALUE_CURE}", DataWarning)


def describe_wild_values(values: pd.Series, times: float) -> str:
    """Name the values beyond a gap, which are over ``times`` as far from the median as any other, if there are any."""
    numbers = values.to_numpy(dtype=float)
    distances = np.abs(numbers - np.nanmedian(numbers))
    ordered = np.sort(distances[np.isfinite(distances)])
    tail = ordered[int((1 - _MOST_WILD) * (len(ordered) - 1)) :]
    before_gap = tail[:-1][(tail[:-1] > 0) & (tail[1:] > times * tail[:-1])]
    if not len(before_gap):
        return ""
    values = values.astype(float)
    wild = distances > before_gap[0]
    found = listing((int(value) if value.is_integer() else value for value in values[wild].unique().tolist()), 3)
    rest = values[~wild]
    return f"{values.name!r} is {found} in {name_rows(values, wild)}, and {rest.min():g} to {rest.max():g} elsewhere"


class Span:
    """A predictor's unpenalized columns: the parametric ones, and an orthonormal basis of what smooths add."""

    def __init__(self, names: Sequence[str], parametric: Columns, condensed: Floats) -> None:
        """``condensed`` is any matrix whose columns have the same inner products as the parametric ones."""
        self._names = list(names)
        self.parametric = parametric
        self._triangle = np.linalg.qr(condensed, mode="r")
        self._smooth: list[Floats] = []

    def dependent_columns(self) -> Iterator[int]:
        """Find the parametric columns that those before them determine."""
        triangle = self._triangle
        kept = 0
        for j in range(len(self._names)):
            if kept < len(triangle) and abs(triangle[kept, kept]) > _TOLERANCE * np.linalg.norm(triangle[:, kept]):
                kept += 1
            else:
                yield j
                triangle = qr_delete(np.eye(len(triangle)), triangle, kept, which="col")[1]

    def require_independent(self) -> None:
        """Raise if the parametric columns are aliased."""
        rows = len(self.parametric)
        width = len(self._names)
        if rows < width:
            raise InputError(f"{width:,} coefficients cannot be told apart in {rows:,} rows.")
        for j in self.dependent_columns():
            combination = solve_triangular(self._triangle[:j, :j], self._triangle[:j, j])
            raise InputError(
                f"{self._names[j]!r} is a linear combination of {self._involved(combination)}, so their effects"
                " cannot be told apart. Remove one of them."
            )

    def _involved(self, combination: Floats) -> str:
        return listing(self._names[j] for j in np.flatnonzero(np.abs(combination) > 1e-6 * np.abs(combination).max()))

    def _regress(self, column: Floats) -> tuple[Floats, Floats]:
        combination = np.zeros(len(self._names))
        design = Design([self.parametric])
        for _ in range(2 if self._names else 0):  # The second pass repairs the normal equations' rounding.
            half = solve_triangular(self._triangle, design.gradient(column[None], len(self._names)), trans="T")
            step = solve_triangular(self._triangle, half)
            combination = combination + step
            column = column - self.parametric(step)
        return combination, column

    def parametric_aliases(self, column: Floats) -> str:
        """Name the parametric columns that determine this one, if they do."""
        combination, residual = self._regress(column)
        aliased = np.linalg.norm(residual) < _TOLERANCE * np.linalg.norm(column)
        return self._involved(combination) if aliased else ""

    def extend(self, column: Floats) -> bool:
        """Add a smooth's column, and tell whether it was new."""
        residual = self._regress(column)[1]
        for other in self._smooth:
            residual = residual - other * (other @ residual)
        length = np.linalg.norm(residual)
        if length <= _TOLERANCE * np.linalg.norm(column):
            return False
        self._smooth.append(residual / length)
        return True
