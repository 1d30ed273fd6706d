"""Finding unpenalized columns that other columns already determine."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, listing

_TOLERANCE = 1e-7


class Span:
    """A predictor's unpenalized columns: the parametric ones, and an orthonormal basis of what smooths add."""

    def __init__(self, names: Sequence[str], parametric: Floats) -> None:
        self._names = list(names)
        self.parametric = parametric
        self._triangle = np.linalg.qr(parametric, mode="r")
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
        rows, width = self.parametric.shape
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
        for _ in range(2 if self._names else 0):  # The second pass repairs the normal equations' rounding.
            half = solve_triangular(self._triangle, column @ self.parametric, trans="T")
            step = solve_triangular(self._triangle, half)
            combination = combination + step
            column = column - self.parametric @ step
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
